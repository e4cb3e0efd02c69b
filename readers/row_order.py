"""Sort a file's rows by time, with the two sides of each jump the right way round."""

from __future__ import annotations

import numpy as np

from ..support.arrays import Array, Index
from ..support.errors import InputError
from .columns import Column

#: This avoids a division by zero when a series that is zero throughout is scaled.
_TINY = 1e-300


def row_order(times: Array, table: Array, clock: Column) -> Index:
    """The indices that sort the rows by time, leaving out exact repeats.

    Two rows with the same time are the sides of a jump. If the file is sorted, forward or backward,
    its order says which side comes first. Otherwise each side is put next to the neighbouring row
    that it resembles more.
    """
    if len(times) == 1:
        return np.arange(1)
    steps, table = np.diff(times), np.where(np.isfinite(table), table, 0.0)
    order = np.arange(len(times))[:: -1 if (steps <= 0).all() else 1]
    order = order[np.argsort(times[order], kind="stable")]
    _, firsts = np.unique(np.column_stack([times, table.T])[order], axis=0, return_index=True)
    order = order[np.sort(firsts)]
    again = int(np.argmax(steps < 0)) + 1
    whole = all(
        part[0] == times.min() < part[-1] == times.max() for part in np.split(times, [again])
    )
    if whole and order.max() >= again:
        raise InputError(
            f"{clock.place(again)}: the time starts again, as if for a second run. Keep one run"
        )
    repeats = np.flatnonzero(np.diff(times[order]) == 0)
    for k in repeats[1:][np.diff(repeats) == 1][:1]:
        raise InputError(
            f"{clock.place(order[k + 1])}: the time {times[order[k]]:g} has three different rows, "
            f"but a jump has two"
        )
    if (steps >= 0).all() or (steps <= 0).all():
        return order
    scaled = table / (np.abs(table).max(axis=1, keepdims=True) + _TINY)
    for k in repeats:
        neighbour, side = (k - 1, 0) if k else (k + 2, 1)
        if neighbour < len(order):
            distances = np.abs(scaled[:, order[k : k + 2]] - scaled[:, order[[neighbour]]]).sum(
                axis=0
            )
            if distances[side] > distances[1 - side]:
                order[k : k + 2] = order[[k + 1, k]]
    return order
