"""Tables in text: CSV, TSV, or columns apart by spaces, with one variable a column or a row."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import zip_longest

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from . import numerals
from .columns import MAX_TIMES, Column
from .dates import is_date
from .headings import Headings

#: The delimiters in order of preference. The last two are the least certain, because a comma may
#: also be a decimal mark, and a space may be part of a name.
_DELIMITERS = ("\t", ";", "|", ",", " ")
#: A spreadsheet's error values, such as #N/A, do not start comments.
_COMMENT = re.compile(r"(?!\s*#[A-Z/0]+([!?]|/A))\s*(#|%|//)+\s*")
#: A line's number and its cells.
_Row = tuple[int, list[str]]
#: The delimiter is chosen from this many lines at the end of the file, cut to this many characters.
#: That is quick on a large file, and avoids its title and header.
_SAMPLE_LINES, _SAMPLE_WIDTH = 200, 2_000
#: A delimiter will do if it splits at least this fraction as many lines as the best one, so that a
#: few odd lines cannot overturn the order of preference.
_NEARLY_BEST = 0.9
#: A file may have this many lines beyond the limit on times, for its title, header and comments.
_EXTRA_LINES = 100
#: A header with its own delimiter is looked for in this many lines at the top, since each has to be
#: split in every possible way.
_HEADER_LINES = 200


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets stays with its name
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]\d][^)\]]*[)\]])?', line)
        return [cell.strip('"') for cell in cells]
    try:
        cells = [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _is_value(cell: str) -> bool:
    return numerals.is_number(cell) or is_date(cell)


def _is_data(cells: Sequence[str]) -> bool:
    return any(map(_is_value, cells)) and all(_is_value(c) or numerals.is_missing(c) for c in cells)


def _delimiter(lines: list[tuple[int, str]]) -> str:
    """The first delimiter that splits the lines into numbers about as well as any other does."""
    sample = [line for _, line in lines[-_SAMPLE_LINES:] if not _COMMENT.match(line)]

    def fits(delimiter: str, mostly_numbers: bool) -> int:
        rows = [_cells(line[:_SAMPLE_WIDTH], delimiter) for line in sample]
        counts = [(sum(map(_is_value, row)), len(row)) for row in rows if len(row) > 1]
        return sum(n > 0 and (2 * n >= size - 1 or not mostly_numbers) for n, size in counts)

    scores = [fits(delimiter, True) for delimiter in _DELIMITERS]
    if not any(scores):  # a long table may have many columns of labels
        scores = [fits(delimiter, False) for delimiter in _DELIMITERS]
    if not any(scores):  # all the columns but the first may be empty
        scores = [sum(delimiter in line for line in sample) for delimiter in _DELIMITERS]
    # With decimal commas and spaces between the columns, commas split the lines too, but badly.
    spaced = any(re.search(r"\d,\d+ +[-+\d]", line) for line in sample) and scores[-1] >= scores[-2]
    best = next(
        d
        for d, score in zip(_DELIMITERS, scores, strict=True)
        if score >= _NEARLY_BEST * max(scores)
    )
    return " " if best == "," and spaced else best


def read_text_table(text: str, headings: Headings, decimal: str | None) -> list[Column]:
    """The columns of a table. With no header, their names are empty."""
    is_known = cache(headings.is_known)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t;,|"\u00a0')
    ]
    if len(lines) > MAX_TIMES + _EXTRA_LINES:
        raise InputError(f"it has more than {MAX_TIMES:,} rows, which is the limit")
    delimiter = _delimiter(lines)
    rows = [
        (number, _cells(_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line, delimiter))
        for number, line in lines
    ]
    comments = {number for number, line in lines if _COMMENT.match(line)}
    body = [row for row in rows if row[0] not in comments and row[1]]
    mark = (
        decimal
        or numerals.decimal_mark(c for _, cells in body for c in cells if not is_date(c))
        or (
            ","
            if delimiter == ";"
            and not any(
                "." in c and numerals.is_number(c) and not is_date(c)
                for _, cells in body
                for c in cells
            )
            else None
        )
    )

    across = [(n, cells) for n, cells in body if is_known(cells[0]) and _is_data(cells[1:])]
    headers = [(n, cells) for n, cells in rows if sum(map(is_known, cells)) >= 2]
    first = next((n for n, cells in body if len(cells) > 1 and _is_data(cells)), None)
    if first is None:
        headers = [row for row in headers if not any(map(_is_value, row[1]))]
        headers = headers or _above_labelled_rows(body, headings, len(across) >= 2)
    if len(across) >= 2 and not headers:
        named = [(n, cells) for n, cells in body if n >= across[0][0] or _is_data(cells[1:])]
        return [
            _column(cells[0], [(n, cell) for cell in cells[1:]], mark, across=True)
            for n, cells in named
        ]

    if first is not None and not headers:
        headers = _split_otherwise(lines, first, len(dict(body)[first]), is_known)
    if headers and (first is None or headers[0][0] < first):
        start, header = max(
            (row for row in headers if first is None or row[0] < first),
            key=lambda row: (sum(map(is_known, row[1])), row[0]),
        )
    elif first is None:
        raise InputError("it holds no table of numbers, and is not plain JSON")
    else:
        above = [row for row in rows if row[0] < first and len(row[1]) == len(dict(body)[first])]
        start, header = (
            above[-1]
            if above and (above[-1][0] not in comments or any(map(is_known, above[-1][1])))
            else (first - 1, [])
        )
    data = [(n, cells) for n, cells in body if n > start and cells != header]
    while data and not any(map(_is_value, data[0][1])):  # a row of units, or a rule
        data.pop(0)
    while data and len(data[-1][1]) == 1 and not _is_value(data[-1][1][0]):  # a footnote
        data.pop()
    # Spaces do not show which cells are blank, so only the controls may be left off the last row.
    if delimiter == " " and data:
        number, cells = data[-1]
        if (rest := header[len(cells) :]) and headings.are_the_controls(rest):
            data[-1] = number, cells + [""] * len(rest)
    return _columns(header, data, mark, delimiter)


def _above_labelled_rows(body: list[_Row], headings: Headings, by_rows: bool) -> list[_Row]:
    """The header of a table whose rows all hold some text, as those of a long table do."""
    widths = {len(cells) for _, cells in body if any(map(_is_value, cells))}
    options = [
        (number, cells)
        for number, cells in body[:_HEADER_LINES]
        if len(cells) > 1 and any(map(headings.is_known, cells)) and not any(map(_is_value, cells))
    ]
    fitting = [row for row in options if len(row[1]) in widths]
    # Above variables that each fill a row, a line of another width is a title.
    return (fitting if by_rows else fitting or options)[:1]


def _split_otherwise(
    lines: list[tuple[int, str]], first: int, width: int, is_known: Callable[[str], bool]
) -> list[_Row]:
    """Find headers whose delimiter is not that of the data, as `numpy.savetxt` allows."""
    found = [
        (number, _cells(line.lstrip("#%/ "), delimiter))
        for number, line in lines[:_HEADER_LINES]
        if number < first
        for delimiter in _DELIMITERS
    ]
    return [
        (n, cells) for n, cells in found if len(cells) == width and sum(map(is_known, cells)) >= 2
    ]


def _columns(header: list[str], data: list[_Row], mark: str | None, delimiter: str) -> list[Column]:
    if not data:
        raise InputError("it has a header but no rows of numbers")
    usual = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    if header and usual == len(header) + 1 and _is_counter([cells[0] for _, cells in data]):
        header = ["", *header]  # R numbers the rows, and gives that column no heading
    width = len(header) or usual
    for number, cells in data:
        if len(cells) > width or (delimiter == " " and len(cells) < width):
            hint = " Decimal commas need another delimiter, such as a semicolon." * (
                delimiter == ","
            )
            raise InputError(
                f"line {number} has {len(cells)} values where {width} are expected.{hint}".rstrip(
                    "."
                )
            )
    lines = [number for number, _ in data]
    table = zip_longest(*(cells for _, cells in data), fillvalue="")
    return [
        _column(name, list(zip(lines, cells or [""] * len(lines), strict=True)), mark)
        for name, cells in zip_longest(header or [""] * width, table)
    ]


def _is_counter(cells: list[str]) -> bool:
    return cells == [str(k + 1) for k in range(len(cells))]


def _column(
    name: str, cells: list[tuple[int, str]], mark: str | None, across: bool = False
) -> Column:
    def place(k: int) -> str:
        return f"line {cells[k][0]}" + f", value {k + 1}" * across

    values = partial(_numbers, name, cells, mark, place)
    return Column(name, values, place, lambda: [cell.strip() for _, cell in cells])


def _numbers(
    name: str, cells: list[tuple[int, str]], mark: str | None, place: Callable[[int], str]
) -> Array:
    values = np.empty(len(cells))
    for k, (_, cell) in enumerate(cells):
        try:
            values[k] = numerals.parse(cell, mark)
        except ValueError as reason:
            under = f" under '{name}'" * bool(name)
            raise InputError(f"{place(k)}: {cell[:40]!r}{under} {reason}") from None
    return values
