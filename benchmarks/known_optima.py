"""Solve generated problems whose optimum is known, and look for verified answers that are wrong.

python benchmarks/known_optima.py [--count 2000] [--first 0] [--seeds 3 17] [--method lgr|shooting]
                                  [--jobs 2] [--time-limit 30] [--all] [--events] [--families NAME]

With --events, the problems are those with events, jumps and kinks, whose seeds start at 100000.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from generated import FIRST_EVENT_SEED, Case, family_name, generate
from generated.reports import misreport, nearest_optimum
from generated.simulation import simulate, violations

import ocpkit as ok

METHODS = {"lgr": ok.LGR, "shooting": ok.MultipleShooting}
# The known optima are good to 1e-7, so a relative error beyond this is the library's.
OBJECTIVE_TOLERANCE = 1e-4
# A limit may be passed by this share of the size of its terms, which allows for a finite mesh.
LIMIT_TOLERANCE = 1e-4
# Failing is honest, but a library that fails more often than this on smooth problems is of no use.
LEAST_SHARE_VERIFIED = 0.97
# In seconds, for each solve. It is far beyond a typical one, and only ends those that are stuck.
TIME_LIMIT = 30.0

FAULTS = ("WRONG", "BROKEN", "MISSTATED", "INFEASIBLE", "CRASH")
VERDICTS = ("right", "failed", *FAULTS)


@dataclass
class Trial:
    """`error` is the objective's relative error, positive if it is worse than the optimum."""

    seed: int
    family: str
    features: list[str]
    smooth: bool
    method: str
    verdict: str = "failed"
    status: str = ""
    verified: bool = False
    error: float = math.nan
    seconds: float = 0.0
    note: str = ""

    def __str__(self) -> str:
        return (
            f"{self.seed:6} {self.verdict:10} {self.family:16} {self.method:8} "
            f"{self.status:13} error {self.error:8.1e} {self.seconds:5.1f} s  "
            f"[{' '.join(self.features)}] {self.note}"
        )


def broken_limit(case: Case, s: ok.Solution) -> str:
    """The limit that the solution's controls break most, if any, when SciPy simulates them."""
    # Costs are left out. One that jumps with a control would only slow the integrator.
    try:
        run = simulate(replace(case.model, running=[], terminal=[]), case.declaration.policy(s))
    except ArithmeticError as failure:
        return f"the controls cannot be simulated: {failure}"
    excess, limit = max(violations(case.model, run), default=(0.0, ""))
    return "" if excess <= LIMIT_TOLERANCE else f"{limit} is broken by {excess:.1e}"


def trial(seed: int, method: str | None = None, time_limit: float = TIME_LIMIT) -> Trial:
    """Solve one problem and judge the answer. Without a method, even seeds use "lgr"."""
    case, method = generate(seed), method or list(METHODS)[seed % len(METHODS)]
    result = Trial(seed, case.family, case.features, case.smooth, method)
    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ok.OcpkitWarning)
            start = case.warm_start(METHODS[method](), time_limit)
            s = ok.solve(case.problem, METHODS[method](), warm_start=start, time_limit=time_limit)
    except ok.SolveError as failure:
        s = failure.solution
    except Exception as crash:
        return replace(result, verdict="CRASH", note=f"{type(crash).__name__}: {crash}")
    result.seconds = time.perf_counter() - began
    result.status, result.verified = s.status, s.verified
    optimum = nearest_optimum(case.declaration, s)
    excess = s.objective / case.declaration.objective_unit - optimum.value
    result.error = excess / abs(case.model.optimum)
    if not s.verified:
        result.verdict = "INFEASIBLE" if s.status == "infeasible" else "failed"
        return result
    result.note = broken_limit(case, s)
    if not abs(result.error) <= OBJECTIVE_TOLERANCE:
        result.verdict = "WRONG"
    elif result.note:
        result.verdict = "BROKEN"
    else:
        result.note = misreport(case.declaration, s, optimum)
        result.verdict = "MISSTATED" if result.note else "right"
    return result


def print_table(trials: list[Trial]) -> None:
    groups = {
        family: [t for t in trials if t.family == family]
        for family in sorted({t.family for t in trials})
    }
    groups["all smooth"] = [t for t in trials if t.smooth]
    groups["all switching"] = [t for t in trials if not t.smooth]
    groups["total"] = trials
    print(
        f"\n{'family':16}" + "".join(f"{title:>11}" for title in ("count", *VERDICTS, "median s"))
    )
    for name, group in groups.items():
        if group:
            counts = Counter(t.verdict for t in group)
            cells = "".join(f"{n:11}" for n in (len(group), *(counts[v] for v in VERDICTS)))
            print(f"{name:16}{cells}{np.median([t.seconds for t in group]):11.2f}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="solve these alone")
    parser.add_argument("--events", action="store_true", help="events, jumps and kinks")
    parser.add_argument("--families", nargs="+", help="of the seeds, keep those of these families")
    parser.add_argument("--method", choices=METHODS, help="by default they alternate")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds a solve")
    parser.add_argument("--all", action="store_true", help="print the right answers too")
    options = parser.parse_args()
    first = options.first + FIRST_EVENT_SEED * options.events
    seeds = options.seeds or range(first, first + options.count)
    if options.families:
        seeds = [seed for seed in seeds if family_name(seed) in options.families]
        if missing := set(options.families) - set(map(family_name, seeds)):
            parser.error(f"None of the seeds is of the family {min(missing)}.")
    run = partial(trial, method=options.method, time_limit=options.time_limit)
    trials = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for result in (pool.map if options.jobs > 1 else map)(run, seeds):
            trials.append(result)
            if options.all or result.verdict != "right":
                print(result, flush=True)
    print_table(trials)
    smooth = [t.verified for t in trials if t.smooth]
    print(f"\n{sum(smooth)} of {len(smooth)} smooth problems are verified.")
    too_few = sum(smooth) < LEAST_SHARE_VERIFIED * len(smooth)
    return int(too_few or any(t.verdict in FAULTS for t in trials))


if __name__ == "__main__":
    sys.exit(main())
