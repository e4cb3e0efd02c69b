"""`ocpkit solve --vary`."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.frontier import MAX_VALUES, Frontier, vary
from ..formulations.problem import Problem
from ..support.errors import ProblemError
from ..support.files import file_stem
from ..transcriptions.method import Method


def varied(
    options: Namespace, problem: Problem, method: Method, parameters: dict[str, Any]
) -> Frontier:
    unused = {
        "--warm-start": options.warm_start != "cold",
        "--starts": options.starts != 1,
        "--option": options.option,
        "--binding": options.binding,
        "--time-limit": options.time_limit,
    }
    for flag in (flag for flag, given in unused.items() if given):
        raise ProblemError(f"--vary cannot be combined with {flag}.")
    name, _, text = options.vary.rpartition("=")
    try:
        first, last, count = text.split(":")
        ends, number = (float(first), float(last)), int(count)
    except ValueError:
        ends, number = (0, 0), 0
    if not name or not 0 < number <= MAX_VALUES:
        raise ProblemError(
            f"--vary takes NAME=FROM:TO:COUNT, with a count up to {MAX_VALUES:,}, "
            f"not {options.vary!r}."
        )
    return vary(problem, name, np.linspace(*ends, number), method, parameters=parameters)


def report(frontier: Frontier, problem: Problem, options: Namespace) -> bool:
    """Whether each value is verified or found infeasible, and any is verified."""
    text = str(frontier)
    if options.out:
        stem = Path(options.out) / file_stem(f"{problem.name}-{frontier.name}")
        frontier.to_csv(f"{stem}.csv")
        frontier.plot(f"{stem}.png")
        text += f"\nSaved {stem}.csv and .png"
    data: dict[str, Any] = {"name": frontier.name, "statuses": frontier.statuses}
    for key in ("values", "objectives", "slopes", "changes"):
        data[key] = [float(x) if math.isfinite(x) else None for x in getattr(frontier, key)]
    print(json.dumps(data) if options.json else text)
    return set(frontier.statuses) - {"infeasible"} == {"verified"}
