"""From a file's columns to ordered series under the problem's names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...formulations.model import Model
from ...support.arrays import Array, Index
from ...support.errors import InputError
from .columns import MAX_TIMES, Column
from .headings import TIME, Headings

#: A message names at most this many of a file's columns, to stay readable.
_MOST_LISTED = 30
#: This avoids a division by zero when a series that is zero throughout is scaled.
_TINY = 1e-300


@dataclass(frozen=True)
class Series:
    """A file's values at increasing `times`, and its static decisions.

    A time that is repeated marks a jump.
    """

    times: Array
    values: dict[str, Array]
    statics: dict[str, float]
    #: Where the first and the last time are in the file.
    ends: tuple[str, str]
    #: What was assumed or left out.
    notes: list[str]


def _named(columns: list[Column], model: Model, given: list[str] | None) -> list[Column]:
    """Name the variables of a table that has no header, or whose names the user has `given`.

    They are taken to be its columns, or its rows if only the number of rows fits.
    """
    if len(columns) == 1 and (table := columns[0].values()).ndim == 2:
        columns = [Column("", column.copy) for column in table.T]
    elif given is None and any(column.name for column in columns):
        return columns
    controls = model.names["control"]
    names = given or ["time" if "t" in model.layout.slots else "t", *controls]
    if len(columns) != len(names) and all(np.size(c.values()) == len(names) for c in columns):
        columns = [Column("", row.copy) for row in np.column_stack([c.values() for c in columns])]
    if len(columns) != len(names):
        raise InputError(
            f"it has {len(columns)} columns and no header, so their meaning is not clear. Add a "
            "header, or name them all with columns=[...]; "
            f"time and then {', '.join(controls)} need neither"
        )
    return [
        Column(name, column.values, column.place)
        for name, column in zip(names, columns, strict=True)
    ]


def read_series(columns: list[Column], model: Model, given: list[str] | None) -> Series:
    bare = given is None and not any(column.name for column in columns)
    columns = _named(columns, model, given)
    listed = ", ".join(repr(column.name) for column in columns[:_MOST_LISTED])
    notes = [f"It has no header, and is read as {listed}."] * bare
    matches = Headings(model).match([column.name for column in columns])
    if [TIME] not in matches and not columns[0].name:  # as pandas writes an index with no name
        matches[0] = [TIME]
        notes.append("Its first column has no heading, and is read as the time.")
    clock = next(
        (column for column, entries in zip(columns, matches, strict=True) if entries == [TIME]),
        None,
    )
    if clock is None:
        raise InputError(f"it has no time: call that 't' or 'time'. It has {listed}")
    for name in model.names["control"]:
        if not any(name in entries for entries in matches):
            raise InputError(f"it has no control '{name}'. It has {listed}")
    times = clock.values()
    if times.ndim != 1 or not 1 < len(times) <= MAX_TIMES:
        raise InputError(
            f"'{clock.name}' must be a list of 2 to {MAX_TIMES:,} times, but has the shape "
            f"{times.shape}"
        )
    _refuse_gaps(clock, times)
    values: dict[str, Array] = {}
    statics: dict[str, float] = {}
    for column, entries in zip(columns, matches, strict=True):
        if entries and entries[0] in model.names["variable"]:
            data = np.atleast_1d(column.values())
            _refuse_gaps(column, data)
            statics.update(zip(entries, data.ravel().tolist(), strict=False))
        elif entries and entries != [TIME] and entries[0] not in model.layout.names("output"):
            values.update(zip(entries, _rows(column, len(entries), len(times)), strict=True))
    order = _order(times, np.array(list(values.values())).reshape(-1, len(times)), clock)
    ignored = [
        column.name
        for column, entries in zip(columns, matches, strict=True)
        if column.name and not entries
    ]
    notes += [f"Not used: {', '.join(ignored)}."] * bool(ignored)
    ends = clock.place(order[0]), clock.place(order[-1])
    return Series(
        times[order], {name: row[order] for name, row in values.items()}, statics, ends, notes
    )


def _refuse_gaps(column: Column, values: Array) -> None:
    for place in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{column.place(int(place[-1]))}: '{column.name}' is missing, NaN or infinite"
        )


def _rows(column: Column, entries: int, times: int) -> Array:
    """One row for each entry, whichever way round the file has them."""
    data = np.atleast_2d(column.values())
    if entries == times > 1 and data.shape == (times, times):
        raise InputError(
            f"'{column.name}' is square, so it is not clear which way time runs. Give each entry "
            f"its own name"
        )
    if data.shape not in ((entries, times), (times, entries)):
        raise InputError(
            f"'{column.name}' has the shape {data.shape}, but needs {entries} value(s) at each of "
            f"{times} times"
        )
    data = data if data.shape == (entries, times) else data.T
    _refuse_gaps(column, data)
    return data


def _order(times: Array, table: Array, clock: Column) -> Index:
    """The indices that sort the rows by time, leaving out exact repeats.

    Two rows with the same time are the sides of a jump. If the file is sorted, forward or backward,
    its order says which side comes first. Otherwise each side is put next to the neighbouring row
    that it resembles more.
    """
    steps = np.diff(times)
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
