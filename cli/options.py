"""Turn the options that several commands share into a problem and a method."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

from ..formulations.problem import Problem
from ..formulations.sources import open_problem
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


def chosen_problem(options: Namespace) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the parameters that are left to pass to a solve."""
    if options.scenarios is None and (options.risk or options.learn_at):
        raise ProblemError("--risk and --learn-at need --scenarios FILE.")
    found = open_problem(options.problem, pairs(options.set, "--set"), options.data)
    if options.scenarios is None:
        return found
    from ..analysis.plain import with_scenarios

    time = None if options.learn_at is None else _value(options.learn_at)
    wanted = {"scenarios": options.scenarios, "risk": options.risk or "mean", "learn_at": time}
    return with_scenarios(*found, wanted)


def method(options: Namespace) -> Method:
    keys = ("intervals", "degree", "scheme", "steps", "integrator", "tolerance")
    given = {key: value for key in keys if (value := getattr(options, key, None)) is not None}
    return make_method(options.method, given)
