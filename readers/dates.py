"""Dates and durations as times in a problem's own unit."""

from __future__ import annotations

import calendar
import re
from datetime import UTC, datetime

import numpy as np

from ..formulations.model import Model
from ..support.arrays import Array
from ..support.errors import InputError
from .columns import Column

#: Each unit of time, with the other ways to write it.
UNITS = {
    "second": "seconds sec secs s",
    "minute": "minutes min mins",
    "hour": "hours hr hrs h",
    "day": "days d",
    "week": "weeks wk wks",
    "month": "months mo",
    "year": "years yr yrs y",
}
_SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12}
_MONTH_NAME = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)|\d{4}-\d\d"
    rf"|(\d\d?[-. ]+)?{_MONTH_NAME}[-., ]+(\d\d?,? )?\d{{2,4}})([t ]\d\d?:.*)?",
    re.ASCII | re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?(?!\d)", re.ASCII)
#: Time spans, as NumPy and pandas print them, and times of day.
_DURATION = re.compile(r"\d+ (days?|weeks|hours|minutes|[a-z]*seconds|months|years)\b.*|\d+:\d\d.*")
_ADVICE = "Give the time as numbers, in a column 't'"


def unit_named(word: str) -> str | None:
    """The unit that a word such as "Days" or "h" stands for, if any."""
    word = word.strip().casefold()
    return next((unit for unit, rest in UNITS.items() if word in (unit, *rest.split())), None)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell.strip().lstrip("'")))


def _moment(column: Column, k: int, cell: str) -> datetime:
    """Only dates with the year first are read, since 01/02/2021 has two meanings."""
    text = cell.strip().lstrip("'")
    try:
        if found := _YEAR_FIRST.match(text):
            year, month, day = found.groups("1")
            return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{text[found.end() :]}")
    except ValueError:
        pass
    raise InputError(
        f"{column.place(k)}: '{column.name}' holds dates, but {cell[:40]!r} is not one of the form "
        f"2021-01-31 or 2021-01-31 12:00. {_ADVICE}, or write the dates in that form"
    )


def _whole_months(moments: list[datetime]) -> Array | None:
    """The number of each date's month, if all the dates have the same place in their months."""
    same_day = len({moment.day for moment in moments}) == 1
    last_day = all(m.day == calendar.monthrange(m.year, m.month)[1] for m in moments)
    if not (same_day or last_day) or len({moment.time() for moment in moments}) > 1:
        return None
    return np.array([12.0 * moment.year + moment.month for moment in moments])


def read_times(column: Column, model: Model, notes: list[str]) -> Array:
    """A column of times as numbers. The earliest date is the start of the horizon."""
    cells = column.texts()
    first = next((cell for cell in cells if cell), "")
    if _DURATION.fullmatch(first):
        raise InputError(
            f"'{column.name}' holds durations or times of day, such as {first[:40]!r}. {_ADVICE}"
        )
    if not is_date(first):
        return column.values()
    unit = unit_named(model.layout.time_unit)
    if unit is None:
        raise InputError(
            f"'{column.name}' holds dates, such as {first[:40]!r}, but the problem has no "
            f"time_unit such as 'day' to count them in. {_ADVICE}, or declare that unit"
        )
    moments = [_moment(column, k, cell) for k, cell in enumerate(cells)]
    if len({moment.tzinfo is None for moment in moments}) > 1:
        raise InputError(f"only some of the dates under '{column.name}' have a time zone")
    if unit in _SECONDS:
        aware = [m if m.tzinfo else m.replace(tzinfo=UTC) for m in moments]
        counts = np.array([(m - aware[0]).total_seconds() for m in aware]) / _SECONDS[unit]
    elif (months := _whole_months(moments)) is not None:
        counts = months / _MONTHS[unit]
    else:
        raise InputError(
            f"'{column.name}' holds dates that are not whole months apart, and {unit}s differ in "
            f"length. {_ADVICE}"
        )
    notes.append(
        f"Its dates are counted in {unit}s, with {cells[int(counts.argmin())]} as the time "
        f"{model.start:g}."
    )
    return model.start + counts - counts.min()
