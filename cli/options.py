"""Turn the options that several commands share into a problem and a method."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

from ..support.errors import ProblemError
from ..transcriptions.method import Method
from ..transcriptions.registry import make_method


def _value(text: str) -> Any:
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.startswith("[["):
        return [_value(f"[{row}]") for row in re.findall(r"\[([^][]*)\]", text)]
    if text != "," and "," in text or text.startswith("["):
        return [_value(item) for item in text.strip("[]()").split(",") if item.strip()]
    top, slash, bottom = text.partition("/")
    for read in (int, float):
        try:
            return float(top) / float(bottom) if slash else read(text)
        except (ValueError, ZeroDivisionError):
            continue
    return text


def pairs(items: list[str], flag: str) -> dict[str, Any]:
    """KEY=VALUE items as a dictionary. Values are parsed, never evaluated."""
    result = {}
    for item in items:
        key, equals, text = item.partition("=")
        if not (equals and key.strip()):
            raise ProblemError(f"{flag} takes KEY=VALUE, not {item!r}.")
        result[key.strip()] = _value(text)
    return result


def method(options: Namespace) -> Method:
    keys = ("intervals", "degree", "scheme", "steps", "integrator", "tolerance")
    given = {key: value for key in keys if (value := getattr(options, key, None)) is not None}
    return make_method(options.method, given)
