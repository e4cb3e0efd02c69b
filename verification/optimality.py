"""The tests of optimality. `solve` and `NLP.solution` both judge a result by this list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..solvers.runner import Runner
from .across import across_thresholds
from .agreement import as_written
from .descent import descent_off_kinks
from .each_scenario import each_scenario
from .finding import Test, Verdict
from .fits import possible_means
from .hamiltonian_search import lower_hamiltonian
from .impulses import sharper_impulses
from .nearby import nearby_policies
from .orders import neighbouring_orders
from .saddles import stationarity

TESTS: tuple[Test, ...] = (
    stationarity,
    lower_hamiltonian,
    nearby_policies,
    descent_off_kinks,
    neighbouring_orders,
    across_thresholds,
    sharper_impulses,
    each_scenario,
    possible_means,
)


def judged(verdict: Verdict, runner: Runner, tests: Sequence[Test] = TESTS) -> Verdict:
    """`verdict` with all that the tests find, if it is feasible on the model as written."""
    with runner.checking():
        verdict = as_written(verdict) if verdict.feasible else verdict
        if not verdict.feasible:
            return verdict
        for test in tests:
            verdict = verdict.including(*test(verdict, runner))
    return replace(verdict, tested=True)
