"""IPOPT's iterations from the solution at a parameter 1% away, and from its controls alone.

python benchmarks/neighbours.py [--method shooting] [--change 0.1] [--rough] [NAME ...]

A catalogue problem is changed in each of its first parameters in turn. The suite's problems have
none, so one is put in that multiplies the rates of all their states.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import casadi as ca
import numpy as np
from timing import heading, row

import ocpkit as ok

METHODS = {"lgr": ok.LGR, "shooting": ok.MultipleShooting}
#: A suite problem is smooth if it has none of these traits.
ROUGH = {"bang-bang", "singular", "chattering", "kink", "state constraint", "mixed constraint"}
PARAMETERS = 4


def paced(name: str) -> ok.Problem:
    """A problem of the suite, with every rate multiplied by the parameter "pace"."""
    ode, pace = ok.Problem.ode, []

    def faster(problem: ok.Problem, state: Any, rate: Any) -> None:
        pace.append(pace[0] if pace else problem.parameter("pace", 1.0))
        ode(problem, state, pace[0] * (ca.vertcat(*rate) if isinstance(rate, list) else rate))

    with patch.object(ok.Problem, "ode", faster):
        return ok.suite.load(name)


def problems(rough: bool) -> Iterator[tuple[str, ok.Problem]]:
    for name in () if rough else ok.catalogue.names():
        yield name, ok.catalogue.load(name)
    for name in ok.suite.names():
        if bool(ROUGH & set(ok.suite.entry(name).traits)) == rough:
            yield name, paced(name)


def counts(p: ok.Problem, method: Any, change: float) -> Iterator[tuple[int, int]]:
    """For each change: the iterations from the whole solution, and from its controls."""
    s = ok.solve(p, method, throw=False, time_limit=10)
    changed = [name for name, value in s.parameters.items() if np.any(value)][:PARAMETERS]
    for name in changed if s.verified else ():
        for factor in (1 - change, 1 + change):
            values = {name: factor * np.asarray(s.parameters[name])}
            try:
                starts = s, ok.simulate(p, s, parameters=values)
            except ok.SimulationError:
                continue
            whole, alone = (
                ok.solve(p, method, parameters=values, warm_start=w, throw=False, time_limit=10)
                for w in starts
            )
            if whole.verified or alone.verified:
                yield tuple(
                    sum(a.iterations for a in one.attempts if a.stage != "check")
                    for one in (whole, alone)
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--method", choices=METHODS, default="lgr")
    parser.add_argument("--intervals", type=int, default=50, help="0 for an adaptive mesh")
    parser.add_argument("--change", type=float, default=0.01, help="of the parameter, relative")
    parser.add_argument("--rough", action="store_true", help="the suite's other problems instead")
    options, pairs = parser.parse_args(), []
    warnings.simplefilter("ignore", ok.OcpkitWarning)
    heading("Iterations after each change", ("problem", "from the solution", "from its controls"))
    for name, p in problems(options.rough):
        if name in (options.names or [name]):
            own = list(
                counts(p, METHODS[options.method](options.intervals or None), options.change)
            )
            pairs += own
            row(name, *(" ".join(str(pair[k]) for pair in own) for k in range(2)))
    whole, alone = np.transpose(pairs)
    print(
        f"\nOf {len(pairs)} changes, the solution takes more on {(whole > alone).sum()}, and fewer "
        f"on {(whole < alone).sum()}. The medians are {np.median(whole):g} and "
        f"{np.median(alone):g}, and the sums {whole.sum()} and {alone.sum()}."
    )


if __name__ == "__main__":
    main()
