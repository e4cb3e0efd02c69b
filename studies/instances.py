"""Read a study's instances from a table in text, with a column for each setting."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..analysis.files import read_table
from ..readers import numerals
from ..readers.columns import Column, refuse_gaps
from ..readers.headings import Headings
from ..support.errors import InputError
from ..support.files import PathLike

#: A column with such a heading only tells the rows apart.
_LABELS = ("", "id", "index", "instance", "label", "name", "scenario", "unnamed: 0")
_NAME = re.compile(r"([^\W\d]\w*)(?:\[(\d+)\])?")


class _Settings(Headings):
    """Matches headings loosely with the `known` settings.

    Those of a model file are not known until it runs, so any name counts as a heading too.
    """

    def __init__(self, known: Iterable[str]) -> None:
        self._begin({name: [name] for name in known}, [], set())

    def is_known(self, heading: str) -> bool:
        word = heading.strip()
        return self.is_name(word) or bool(_NAME.fullmatch(word) and not numerals.is_missing(word))


def read_instances(path: PathLike, known: Iterable[str]) -> list[dict[str, Any]]:
    """The settings in each row. Columns such as "effect[0]" and "effect[1]" make one list."""
    headings = _Settings(known)
    return read_table(path, headings, lambda columns, kept: _rows(columns, kept, headings))


def _rows(columns: list[Column], kept: Any, headings: Headings) -> list[dict[str, Any]]:
    table: dict[str, dict[int | None, list[Any]]] = {}
    for column in columns:
        heading = column.name.strip()
        matched = [] if "[" in heading else headings.match_names([heading])[0]
        if not matched and heading.casefold() in _LABELS:
            continue
        if (name := _NAME.fullmatch(matched[0] if matched else heading)) is None:
            raise InputError(f"'{heading}' is not the name of a setting")
        entries, index = table.setdefault(name[1], {}), None if name[2] is None else int(name[2])
        if index in entries:
            raise InputError(f"it has '{heading}' twice")
        entries[index] = _values(column, kept)
    if not table:
        raise InputError("no heading names a setting")
    values = {}
    for key, entries in table.items():
        if set(entries) not in ({None}, set(range(len(entries)))):
            raise InputError(f"'{key}' needs one column, or one for each entry from {key}[0] on")
        if None in entries:
            values[key] = entries[None]
        else:
            ordered = (entries[k] for k in range(len(entries)))
            values[key] = [list(row) for row in zip(*ordered, strict=True)]
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]


def _values(column: Column, kept: Any) -> list[Any]:
    """Numbers, which stay whole if all are; or else words, if no cell is a number or is missing."""
    cells = [cell for cell, keep in zip(column.texts(), kept, strict=True) if keep]
    if cells and all(_NAME.match(cell) and not numerals.is_missing(cell) for cell in cells):
        return [{"true": True, "false": False}.get(cell.casefold(), cell) for cell in cells]
    refuse_gaps(column, np.where(kept, numbers := column.values(), 0))
    whole = all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells)
    return [int(number) if whole else float(number) for number in numbers[kept]]
