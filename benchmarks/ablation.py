"""Switch off each start, move and stop of the default strategy in turn, and count what is lost.

python benchmarks/ablation.py [--count 200] [--first 0] [--jobs 2] [--time-limit 10] [PART ...]

The problems are the suite by both methods, and `count` each of the generated problems with and
without events, and of the mixed ones. A part is switched off only on those that have used it.
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest.mock import patch

from generated import FIRST_EVENT_SEED, generate
from mixed import features
from timing import heading, row

import ocpkit as ok
from ocpkit.solving import search
from ocpkit.solving.strategy import DEFAULT

METHODS = (ok.LGR, ok.MultipleShooting)
GROUPS = ("starts", "explore", "improve", "stops")
#: An objective that differs by more than this share belongs to another optimum.
OTHER = 2e-4
#: A problem's source, its name or seed, and the index of its method.
Key = tuple[str, Any, int]


@dataclass(frozen=True)
class Outcome:
    """`objective` is signed for minimisation, and infinite if the result is not verified."""

    objective: float
    iterations: int
    used: frozenset[str]

    def beats(self, other: Outcome) -> bool:
        return self.objective + OTHER * abs(self.objective) < other.objective


def watched(part: Callable[..., Any], used: set[str]) -> Callable[..., Any]:
    def move(*arguments: Any) -> Iterator[Any]:
        for plan in part(*arguments):
            used.add(part.__name__)
            yield plan

    def stop(history: Any) -> Any:
        if halt := part(history):
            used.add(part.__name__)
        return halt

    return stop if part in DEFAULT.stops else move


def outcome(key: Key, time_limit: float, without: str = "") -> Outcome:
    (source, name, index), used, start = key, set[str](), None
    method = METHODS[index]()
    parts = {
        group: [watched(p, used) for p in getattr(DEFAULT, group) if p.__name__ != without]
        for group in GROUPS
    }
    changed = partial(search.search, strategy=replace(DEFAULT, **parts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ok.OcpkitWarning)
        try:
            if source == "generated":
                case = generate(name)
                problem, start = case.problem, case.warm_start(method, time_limit)
            else:
                problem = (
                    ok.suite.load(name) if source == "suite" else features.generate(name).problem
                )
            with patch.object(search, "search", changed):
                s = ok.solve(problem, method, warm_start=start, time_limit=time_limit, throw=False)
        except ok.OcpkitError:
            return Outcome(float("inf"), 0, frozenset())
    objective = (-1 if s.maximize else 1) * s.objective if s.verified else float("inf")
    return Outcome(objective, s.iterations, frozenset(used))


def problems(first: int, count: int) -> list[Key]:
    keys: list[Key] = [("suite", name, k) for name in ok.suite.names() for k in range(2)]
    for seed in range(first, first + count):
        keys += [("generated", seed, seed % 2), ("generated", FIRST_EVENT_SEED + seed, seed % 2)]
        keys.append(("mixed", seed, seed % 2))
    return keys


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all but the two plain starts")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=10, help="seconds a solve")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    names = dict.fromkeys(part.__name__ for group in GROUPS for part in getattr(DEFAULT, group))
    keys, run = (
        problems(options.first, options.count),
        partial(outcome, time_limit=options.time_limit),
    )
    with ProcessPoolExecutor(options.jobs) as pool:
        usual = dict(zip(keys, pool.map(run, keys), strict=True))
        columns = ("without", "used by", "lost or worse", "better", "iterations", "such as")
        heading(f"{len(keys)} solves", columns)
        for name in options.parts or [
            n for n in names if n not in ("warm_start", "simulated_guess")
        ]:
            users = [key for key in keys if name in usual[key].used]
            found = dict(zip(users, pool.map(partial(run, without=name), users), strict=True))
            lost = [f"{key[0]} {key[1]}" for key in users if usual[key].beats(found[key])]
            won = sum(found[key].beats(usual[key]) for key in users)
            after, before = (sum(one[key].iterations for key in users) for one in (found, usual))
            row(
                name,
                len(users),
                len(lost),
                won,
                f"x {after / max(before, 1):.2f}",
                ", ".join(lost[:4]),
            )


if __name__ == "__main__":
    main()
