"""Long tables, whose rows each give a time, the name of a variable and one value."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..formulations.model import Model
from ..support.arrays import Array, Index
from ..support.errors import InputError
from .columns import MAX_TIMES, Column, refuse_gaps
from .dates import read_times
from .headings import Headings, is_costate
from .row_order import row_order

_VALUE_HEADINGS = ("value", "values", "val")
#: A column of names is recognised from this many of its different cells, which keeps the search
#: quick on a long column of something else.
_MOST_NAMES = 2_000


def _names(column: Column) -> list[str]:
    return list(dict.fromkeys(column.texts()))


def names_column(others: list[Column], headings: Headings) -> Column | None:
    """The column whose cells are the problem's names, if there is one."""
    counts = [sum(map(headings.is_name, _names(column)[:_MOST_NAMES])) for column in others]
    return others[int(np.argmax(counts))] if any(counts) else None


def _value_column(key: Column, others: list[Column]) -> Column:
    headed = [column for column in others if column.name]
    chosen = [c for c in headed if c.name.strip().casefold() in _VALUE_HEADINGS] or headed
    if len(chosen) != 1:
        raise InputError(
            f"it is in long format, with names under '{key.name}', so exactly one column must be "
            f"called 'value'"
        )
    return chosen[0]


def _refuse_several_runs(name: str, rows: Index, times: Array, labels: list[Column]) -> None:
    """Two rows at one time are a jump, unless another column tells them apart."""
    repeats = np.flatnonzero(np.diff(times[rows]) == 0)
    for column in labels if len(repeats) else []:
        cells = column.texts()
        for k in repeats if len(cells) == len(times) else []:
            if cells[rows[k]] != cells[rows[k + 1]]:
                raise InputError(
                    f"{column.place(rows[k + 1])}: '{name}' has a value for more than one "
                    f"'{column.name}' at the time {times[rows[k]]:g}. Keep one '{column.name}'"
                )
    if len(repeats) and 2 * len(repeats) == len(rows):
        raise InputError(f"'{name}' has two values at every time, as if for two runs. Keep one run")


def _sampled(own: Array, values: Array, grid: Array, stepped: bool) -> Array:
    """One variable on the common grid. The first of two equal times is the side before a jump."""
    before = np.append(np.diff(grid) == 0, False)
    after = np.where(before, np.searchsorted(own, grid), np.searchsorted(own, grid, "right"))
    low, high = (after - 1).clip(0), after.clip(max=len(own) - 1)
    if stepped:
        return values[low]
    width = own[high] - own[low]
    share = np.divide(grid - own[low], width, out=np.zeros(len(grid)), where=width > 0)
    return values[low] + share * (values[high] - values[low])


def _place(column: Column, rows: Index) -> Callable[[int], str]:
    return lambda k: column.place(int(rows[k]))


def widened(
    clock: Column, key: Column, others: list[Column], model: Model, notes: list[str]
) -> list[Column]:
    """The time and then one column for each name. Each variable may have times of its own."""
    value = _value_column(key, others)
    times, values = read_times(clock, model, notes), value.values()
    if not times.shape == values.shape == (len(key.texts()),):
        raise InputError(f"'{clock.name}', '{key.name}' and '{value.name}' differ in length")
    groups: dict[str, list[int]] = {}
    for k, name in enumerate(key.texts()):
        groups.setdefault(name, []).append(k)
    # A column with a different cell in every row numbers the rows, and does not label runs.
    labels = [c for c in others if c is not value and c.name and len(_names(c)) < len(times)]
    matches = dict(zip(groups, Headings(model).match_names(list(groups)), strict=True))
    columns, paths = [], {}
    for name, entries in matches.items():
        rows = np.array(groups[name])
        if len(entries) > 1:
            raise InputError(f"'{name}' has several entries, so each needs a name of its own")
        if not entries or entries[0] in model.layout.names("variable", "output"):
            columns.append(Column(name, values[rows].copy, _place(value, rows)))
        elif np.isnan(values[rows]).all():
            columns.append(Column(name, partial(np.empty, 0)))
        else:
            part = Column(clock.name, times[rows].copy, _place(clock, rows))
            refuse_gaps(part, times[rows])
            _refuse_several_runs(name, rows[np.argsort(times[rows], kind="stable")], times, labels)
            paths[name] = rows[row_order(times[rows], values[None, rows], part)]
    if not paths:
        raise InputError(f"it has no values of a control or a state under '{value.name}'")

    used = np.concatenate(list(paths.values()))
    distinct, firsts = np.unique(times[used], return_index=True)
    if len(distinct) > MAX_TIMES:
        raise InputError(f"it has more than {MAX_TIMES:,} times, which is the limit")
    jumps = [times[rows][1:][np.diff(times[rows]) == 0] for rows in paths.values()]
    counts = 1 + np.isin(distinct, np.concatenate(jumps))
    grid, place = np.repeat(distinct, counts), _place(clock, np.repeat(used[firsts], counts))
    for name, rows in paths.items():
        entry, own, data = matches[name][0], times[rows], values[rows]
        may_end_early = entry in model.names["control"] or is_costate(entry)
        if may_end_early and np.array_equal(np.unique(own), distinct[:-1]):
            own, data = np.append(own, grid[-1]), np.append(data, np.nan)
        stepped = may_end_early and bool(np.isnan(data[-1]))
        refuse_gaps(Column(name, data.copy, _place(value, rows)), data[: len(data) - stepped])
        if own[0] > grid[0] or own[-1] < grid[-1]:
            raise InputError(
                f"'{name}' runs from the time {own[0]:g} to {own[-1]:g}, but the file runs from "
                f"{grid[0]:g} to {grid[-1]:g}"
            )
        columns.append(Column(name, _sampled(own, data, grid, stepped).copy, place))
    notes.append(f"It is in long format, with names under '{key.name}'.")
    return [Column(clock.name, grid.copy, place), *columns]
