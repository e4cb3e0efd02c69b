"""From a file's columns to ordered series under the problem's names."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..formulations.model import Model
from ..support.arrays import Array
from ..support.errors import InputError
from . import long_format
from .columns import MAX_TIMES, Column, refuse_gaps
from .dates import read_times, unit_named
from .headings import TIME, Headings, costate, is_costate, is_date_heading, unit_in
from .row_order import row_order

#: A message names at most this many of a file's columns, to stay readable.
_MOST_LISTED = 30
#: The times may miss the ends of the horizon by this fraction of its length, because printed
#: numbers are rounded.
SLACK = 1e-4


@dataclass(frozen=True)
class Series:
    """A file's values at increasing `times`, and its static decisions.

    A time that is repeated marks a jump.
    """

    times: Array
    values: dict[str, Array]
    statics: dict[str, float]
    #: The controls that have one value for each interval between two times, and keep it throughout.
    stepped: list[str]
    #: Where the first and the last time are in the file.
    ends: tuple[str, str]
    #: What was assumed or left out.
    notes: list[str]


def _named(columns: list[Column], model: Model, given: list[str] | None) -> list[Column]:
    """Name the variables of a table that has no header, or whose names the user has `given`.

    They are taken to be its columns, or its rows if only the number of rows fits.
    """
    if len(columns) == 1 and not columns[0].texts() and (table := columns[0].values()).ndim == 2:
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
    return [replace(column, name=name) for name, column in zip(names, columns, strict=True)]


def _listed(columns: list[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns[:_MOST_LISTED])


def _spans_horizon(column: Column, model: Model) -> bool:
    try:
        times = read_times(column, model, []) - model.start
    except InputError:
        return False
    if times.size < 2 or not np.isfinite(times).all():
        return False
    length = model.length or times.max()
    return bool(length > 0 and max(abs(times.min()), abs(times.max() - length)) <= SLACK * length)


def _matched(
    columns: list[Column], model: Model, notes: list[str]
) -> tuple[Column, list[tuple[Column, list[str]]]]:
    """The column of times, and each other column with the entries that it stands for."""
    headings = Headings(model)
    matches = headings.match(
        [column.name for column in columns], lambda k: _spans_horizon(columns[k], model)
    )
    if [TIME] not in matches and not columns[0].name:  # as pandas writes an index with no name
        matches[0] = [TIME]
        notes.append("Its first column has no heading, and is read as the time.")
    if [TIME] not in matches:
        own = [c.name for c in columns if c.name.casefold() in ("t", "time")]
        raise InputError(
            "it has no time: call that 't' or 'time'. "
            + "".join(f"'{name}' is a name in the problem, so it is not the time. " for name in own)
            + f"It has {_listed(columns)}"
        )
    clock = columns[matches.index([TIME])]
    pairs = [pair for pair in zip(columns, matches, strict=True) if pair[0] is not clock]
    if not any(set(entries) & set(model.names["control"]) for entries in matches):
        others = [column for column, _ in pairs]
        if key := long_format.names_column(others, headings):
            others = [column for column in others if column is not key]
            clock, *wide = long_format.widened(clock, key, others, model, notes)
            pairs = list(zip(wide, headings.match_names([c.name for c in wide]), strict=True))
            columns = [clock, *wide]
    for name in model.names["control"]:
        if not any(name in entries for _, entries in pairs):
            raise InputError(f"it has no control '{name}'. It has {_listed(columns)}")
    return clock, pairs


def _times(clock: Column, model: Model, notes: list[str]) -> Array:
    times = read_times(clock, model, notes)
    if times.ndim != 1 or not 1 < len(times) <= MAX_TIMES:
        raise InputError(
            f"'{clock.name}' must be a list of 2 to {MAX_TIMES:,} times, but has the shape "
            f"{times.shape}"
        )
    refuse_gaps(clock, times)
    if is_date_heading(clock.name) and times.min() - model.start > np.ptp(times):
        raise InputError(
            f"'{clock.name}' holds dates written as numbers, such as {times[0]:.15g}, whose unit "
            f"is not known. Give the time from the start of the horizon, in a column 't'"
        )
    theirs, ours = unit_in(clock.name), unit_named(model.layout.time_unit)
    if theirs and ours and theirs != ours:
        if model.length is None:  # no known end would reveal the mistake
            raise InputError(f"'{clock.name}' is in {theirs}s, but the problem is in {ours}s")
        notes.append(f"'{clock.name}' is read in {ours}s, which is the problem's unit.")
    return times


def read_series(columns: list[Column], model: Model, given: list[str] | None) -> Series:
    bare = given is None and not any(column.name for column in columns)
    columns = _named(columns, model, given)
    notes = [f"It has no header, and is read as {_listed(columns)}."] * bare
    clock, pairs = _matched(columns, model, notes)
    times, controls = _times(clock, model, notes), model.names["control"]
    values: dict[str, Array] = {}
    sources: dict[str, Column] = {}
    statics: dict[str, float] = {}
    for column, entries in pairs:
        if not entries or entries[0] in model.layout.names("output"):
            continue
        data = np.atleast_1d(column.values())
        if np.isnan(data).all():
            if entries[0] in controls:
                raise InputError(f"'{column.name}' is missing, NaN or empty at every time")
            notes.append(f"'{column.name}' is empty, and is not used.")
        elif entries[0] in model.names["variable"]:
            refuse_gaps(column, data)
            statics.update(zip(entries, data.ravel().tolist(), strict=False))
        else:
            rows = _rows(column, data, len(entries), len(times), _may_end_early(entries[0], model))
            values.update(zip(entries, rows, strict=True))
            sources.update(dict.fromkeys(entries, column))
    order = row_order(times, np.array(list(values.values())).reshape(-1, len(times)), clock)
    stepped = []
    for name, row in values.items():
        if _may_end_early(name, model) and len(order) > 1 and np.isnan(row[order[-1]]):
            row = row.copy()
            row[(times == times[order[-1]]) & np.isnan(row)] = row[order[-2]]
            if name in controls:
                stepped.append(name)
            else:
                notes.append(f"'{sources[name].name}' keeps its last value to the final time.")
        refuse_gaps(sources[name], row)
        values[name] = row[order]
    notes += [
        f"'{name}' has no value at the final time, so each of its values holds until the next time."
        for name in stepped
    ]
    lacking = [name for name in model.names["state"] if costate(name) not in values]
    if lacking and any(map(is_costate, values)):
        notes.append(f"Its costates are not used, as it has none for {', '.join(lacking)}.")
    ignored = [column.name for column, entries in pairs if column.name and not entries]
    notes += [f"Not used: {', '.join(ignored)}."] * bool(ignored)
    ends = clock.place(order[0]), clock.place(order[-1])
    return Series(times[order], values, statics, stepped, ends, list(dict.fromkeys(notes)))


def _may_end_early(entry: str, model: Model) -> bool:
    """Many programs have one control and one multiplier for each interval, not for each time."""
    return entry in model.names["control"] or is_costate(entry)


def _rows(column: Column, data: Array, entries: int, times: int, may_end_early: bool) -> Array:
    """One row for each entry, whichever way round the file has them. A short row ends in NaN."""
    data = np.atleast_2d(data)
    for count in (times, times - 1) if may_end_early else (times,):
        if entries == count > 1 and data.shape == (count, count):
            raise InputError(
                f"'{column.name}' is square, so it is not clear which way time runs. Give each "
                f"entry its own name"
            )
        if data.shape in ((entries, count), (count, entries)):
            rows = data if data.shape == (entries, count) else data.T
            return np.pad(rows, [(0, 0), (0, times - count)], constant_values=np.nan)
    raise InputError(
        f"'{column.name}' has the shape {data.shape}, but needs {entries} value(s) at each of "
        f"{times} times" + ", or at all but the last" * may_end_early
    )
