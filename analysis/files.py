"""Read scenarios from a table in text, with a column or a row for each uncertain parameter."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ..formulations.layout import Layout
from ..readers import numerals, other_formats
from ..readers.columns import MAX_BYTES, Column, refuse_gaps
from ..readers.headings import Headings
from ..readers.text_tables import is_comment, read_text_table
from ..support.arrays import Array, Mask
from ..support.errors import InputError, unknown
from ..support.files import PathLike, decode, read_bytes

T = TypeVar("T")

_WEIGHT, _LABEL = "<weight>", "<label>"
#: A row with such a label is a spreadsheet's sum, and no scenario.
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
#: These headings mean a weight, or a column to ignore, unless a parameter has that name.
_WORDS = {
    _WEIGHT: ("weight", "weights", "probability", "prob"),
    _LABEL: (
        "scenario",
        "scenarios",
        "name",
        "label",
        "id",
        "index",
        "case",
        "sample",
        "run",
        "Unnamed: 0",
    ),
}


class _Parameters(Headings):
    """Matches headings with parameters, as loosely as those of a warm start are with states."""

    def __init__(self, layout: Layout) -> None:
        slots = {**layout.slots, **layout.entries}
        entries = layout.names("parameter")
        names = {n: entries[s.columns] for n, s in slots.items() if s.kind == "parameter"}
        taken = {name.casefold() for name in names}
        for meaning, words in _WORDS.items():
            names |= {
                w: [meaning + w * (meaning == _LABEL)] for w in words if w.casefold() not in taken
            }
        vectors = [
            (n, s.size) for n, s in layout.slots.items() if n in names and s.vector and not s.shape
        ]
        self._begin(names, vectors, set())

    def is_known(self, heading: str) -> bool:
        return self.is_name(heading)


def read_scenarios(path: PathLike, layout: Layout) -> tuple[dict[str, Array], Array | None]:
    """The values of each entry of a parameter that the file has, and its weights if it has any."""
    headings = _Parameters(layout)
    found = read_table(path, headings, partial(_matched, headings, layout))
    return found, found.pop(_WEIGHT, None)


def read_table(path: PathLike, headings: Headings, read: Callable[[list[Column], Mask], T]) -> T:
    """What `read` makes of a file's columns, given which of the rows are no sums."""
    data = read_bytes(path, MAX_BYTES)
    try:
        other_formats.refuse_other_binary(data)
        if "\x00" in (text := decode(data)) or text.lstrip().startswith(("{", "[")):
            raise InputError("it is not a table in text, such as CSV")
        other_formats.refuse_other_text(text)
        columns = read_text_table(_widened(text, headings), headings, None)
        for column in (c for c in columns if len(c.texts()) != len(columns[0].texts())):
            raise InputError(
                f"'{column.name}' and '{columns[0].name}' have different numbers of values"
            )
        sums = [[bool(_TOTAL.fullmatch(cell)) for cell in c.texts()] for c in columns]
        return read(columns, ~np.any(sums, axis=0))
    except InputError as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None


def _widened(text: str, headings: Headings) -> str:
    """A table of one column or one row gains a second, without which its form cannot be told."""
    lines = text.split("\n")
    filled = [k for k, line in enumerate(lines) if line.strip(" \t;,\r") and not is_comment(line)]
    only = lines[filled[0]].strip() if len(filled) == 1 else ""
    if mark := re.search(r"([\t;|,]| +)(?=[-+.\s]*\d)", only):
        count = len(only.strip(";,").split(mark[0]))
        return f"{text}\n{mark[0].join(['scenario', *['0'] * (count - 1)])}"
    cells = {k: lines[k].strip(' \t;,"\r') for k in filled}
    alone = [
        k
        for k, cell in cells.items()
        if numerals.is_number(cell) or not re.search(r"[\t;|,]", cell)
    ]
    # The heading is a known name; or else a single word, which is then reported as unknown.
    words = [k for k in alone[:1] if k == filled[0] and re.fullmatch(r"[^\W\d]\S*", cells[k])]
    named = [k for k in alone if headings.is_known(cells[k])] or words
    if named and set(below := [k for k in filled if k > named[0]]) <= set(alone):
        lines[: named[0] + 1] = [""] * named[0] + [f"{cells[named[0]]}\tscenario"]
        for k in below:
            is_value = re.search(r"\d", cells[k]) or numerals.is_missing(cells[k])
            lines[k] = cells[k] + "\t0" * bool(is_value)
    return "\n".join(lines)


def _matched(
    headings: Headings, layout: Layout, columns: list[Column], kept: Mask
) -> dict[str, Array]:
    parameters = [name for name, slot in layout.slots.items() if slot.kind == "parameter"]
    found: dict[str, Array] = {}
    for column, entries in zip(
        columns, headings.match_names([c.name for c in columns]), strict=True
    ):
        # A column of numbers under a misspelt name must not be dropped without a word.
        if not entries and column.name and any(map(numerals.is_number, column.texts())):
            raise InputError(unknown("parameter", column.name, parameters))
        if entries and not entries[0].startswith(_LABEL):
            refuse_gaps(column, np.where(kept, values := column.values(), 0))
            found |= dict.fromkeys(entries, values[kept])
    if not found.keys() - {_WEIGHT}:
        raise InputError(
            f"no heading names a parameter. The problem has {', '.join(parameters) or 'none'}"
        )
    for k in np.flatnonzero(found.get(_WEIGHT, np.zeros(0)) < 0)[:1]:
        raise InputError(f"{columns[0].place(int(k))}: a weight cannot be negative")
    return found
