"""`warm_start`: arrays in memory as a warm start."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.layout import Layout
from ..formulations.problem import Problem
from ..support.arrays import Array, finite_array
from ..support.errors import InputError, ProblemError, unknown
from ..warmstarts.result import WarmStart
from .columns import MAX_TIMES
from .headings import costate
from .reader import from_series
from .series import Series


def warm_start(
    problem: Problem,
    times: Any,
    values: Mapping[str, Any],
    *,
    costates: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> WarmStart:
    """Make a warm start from arrays, such as the prediction of a trained model.

    Values are interpolated linearly, controls are clipped to their bounds, and the states that are
    not given are simulated.

    Parameters
    ----------
    problem : Problem
        The problem that the start is for.
    times : array_like
        Rising times that span the horizon, at most 100,000. A time that is repeated marks a jump.
    values : mapping of str to array_like
        Every control, and any states and static variables, by name. A control or a state is a
        number, or has a value at each time; a vector has a row for each time. A control with one
        value fewer keeps each value until the next time.
    costates : mapping of str to array_like, optional
        The costate of every state, with the signs of `Solution.costate`.
    parameters : mapping, optional
        Values, by name, that replace those of the problem's parameters.

    Returns
    -------
    WarmStart
        Those values, with the objective from a simulation of the controls.

    Raises
    ------
    ProblemError
        If a name, a shape or the times do not fit the problem.

    Examples
    --------
    >>> start = ok.warm_start(ok.catalogue.load("si"), [0, 25], {"u": [0.8, 0]})
    >>> print(f"{start['u'](12.5):.2f}")
    0.40
    """
    began, instance = time.perf_counter(), Instance(problem, parameters)
    layout, names, grid = instance.model.layout, instance.model.names, finite_array(times, "times")
    if grid.ndim != 1 or not 1 < len(grid) <= MAX_TIMES or (np.diff(grid) < 0).any():
        raise ProblemError(f"times must be a rising list of 2 to {MAX_TIMES:,} numbers.")
    given = _entries(layout, values, "values", ("control", "state", "variable"), len(grid))
    adjoint = _entries(
        layout, {} if costates is None else costates, "costates", ("state",), len(grid)
    )
    for name in (name for name in names["control"] if name not in given):
        raise ProblemError(f"values has no control '{name}'.")
    for name in (name for name in names["state"] if adjoint and name not in adjoint):
        raise ProblemError(f"costates has none for '{name}'. Give them for all states, or none.")
    statics = {name: float(given.pop(name)[0]) for name in names["variable"] if name in given}
    stepped = [name for name, row in given.items() if len(row) < len(grid)]
    given |= {name: np.append(given[name], given[name][-1]) for name in stepped}
    given |= {costate(name): row for name, row in adjoint.items()}
    series = Series(grid, given, statics, stepped, ("the first", "the last"), [])
    try:
        return from_series(instance, series, "arrays", began)
    except InputError as error:
        raise ProblemError(f"Cannot make this warm start: {str(error).rstrip('.')}.") from None


def _entries(
    layout: Layout, table: Mapping[str, Any], what: str, groups: tuple[str, ...], count: int
) -> dict[str, Array]:
    """A row for each entry that `table` names, with its values at `count` times."""
    if not isinstance(table, Mapping):
        raise ProblemError(f"{what} must map names to arrays, not be a {type(table).__name__}.")
    slots = {n: s for n, s in {**layout.slots, **layout.entries}.items() if s.group in groups}
    rows: dict[str, Array] = {}
    for name, value in table.items():
        if name not in slots:
            raise ProblemError(unknown(f"name in {what}:", name, slots))
        slot, array = slots[name], finite_array(value, f"'{name}' in {what}")
        lengths = {"variable": [1], "state": [count], "control": [count, count - 1]}[slot.group]
        if array.ndim == 0 or (array.shape == (slot.size,) and slot.vector):
            array = np.broadcast_to(array, (lengths[0], slot.size))
        elif slot.group == "variable":
            array = array[None]
        if len(array) not in lengths or array.size != len(array) * slot.size:
            raise ProblemError(
                f"'{name}' in {what} has the shape {np.shape(value)}, but needs {slot.size} "
                "value(s)" + f" at each of {count} times" * (slot.group != "variable") + "."
            )
        columns = array.reshape(len(array), slot.size).T
        rows.update(zip(layout.names(slot.group)[slot.columns], columns, strict=True))
    return rows
