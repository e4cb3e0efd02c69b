"""Numbers as people and programs write them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_SPACES = re.compile(r"(?<=\d)[\s'’_](?=\d{3})")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?%?", re.ASCII)
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|none|#.*[!?a]|", re.ASCII)
#: 1,234 and 1.234 could each be a thousand or a little over one.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")


def _tidy(cell: str) -> str:
    text = (
        _SPACES.sub("", unicodedata.normalize("NFKC", cell).strip().lower())
        .replace("\u2212", "-")
        .replace(" %", "%")
    )
    return re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text.lstrip("'"))  # Fortran writes 1.0D-3


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(_tidy(cell)))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the first unambiguous number shows to be the decimal one."""
    for cell in cells:
        text = _tidy(cell)
        marks = re.findall("[.,]", text)
        if marks and _NUMBER.fullmatch(text) and not _EITHER.fullmatch(text):
            repeated = len(marks) > 1 and len(set(marks)) == 1
            return {".": ",", ",": "."}[marks[0]] if repeated else str(marks[-1])
    return None


def parse(cell: str, mark: str | None) -> float:
    """Raises `ValueError`, with the reason, unless `cell` is a number with this decimal mark."""
    text = _tidy(cell)
    if _MISSING.fullmatch(text):
        return float(text if text.endswith(("inf", "infinity")) and "#" not in text else "nan")
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    if mark is None and "," in text:
        raise ValueError(
            "could have a decimal comma or a thousands separator: give decimal=',' or '.'"
        )
    mark = mark or "."
    group = "," if mark == "." else "."
    whole, _, fraction = text.rstrip("%").partition(mark)
    grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+", whole)
    if (group in whole and not grouped) or group in fraction or mark in fraction:
        raise ValueError(f"does not fit the decimal mark '{mark}' of the other numbers")
    value = float(whole.replace(group, "") + ("." + fraction if mark in text else ""))
    return value / 100 if text.endswith("%") else value
