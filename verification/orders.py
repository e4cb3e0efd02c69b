"""The test of the neighbouring orders of events, for a result that presses one mark on another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..formulations.instance import LONGEST_STRETCH
from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..solvers.runner import Runner
from .agreement import simulated
from .check import LIMIT
from .finding import Finding, Verdict
from .swaps import has_moved_on, next_stride, renewed, reordered, swapped

_UNTRIED = "an event presses on another time, and the solver could not try it on the other side"


def neighbouring_orders(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """What the first better order gains. Only a gain that a simulation confirms fails a result."""
    candidate = verdict.candidate
    if not candidate.instance.model.timeline.marks.moving.any() or not verdict.check.passed:
        return
    for plan in _neighbours(candidate):
        trial = runner.solve(replace(plan, auxiliary=True))
        if not trial.run.converged:
            if not trial.infeasible:
                yield Finding("order", np.inf, _UNTRIED)
            continue
        gain = trial.gain_over(candidate)
        if gain > max(candidate.method.tolerance, verdict.error) or has_moved_on(trial, candidate):
            onward = replace(
                plan, guess=trial.path, mesh=trial.mesh, trusted=True, point=trial.point
            )
            key = "refined", plan.statement.order
            onward = replace(onward, key=key, stride=next_stride(plan, 0), accept=_always)
            confirmed = gain > LIMIT and simulated(trial, LIMIT).feasible
            where = "another order of its events is better"
            yield Finding("order", gain * confirmed, where, better=[onward].copy)


def _always(trial: Candidate) -> bool:
    return True


def _neighbours(candidate: Candidate) -> Iterator[Plan]:
    instance = candidate.instance
    # Functions of time have been searched for switches only so far beyond the guessed final time.
    reach = LONGEST_STRETCH * instance.duration(instance.guessed)
    beyond = instance.has_features_in_time and instance.duration(candidate.statics) > reach
    if beyond and (plan := renewed(candidate)):
        yield plan
    seen = {candidate.statement.order}
    for statics, _ in swapped(candidate):
        plan = reordered(candidate, statics, "another order of events", keep_mesh=True, along=False)
        if plan and plan.statement.order not in seen:
            seen.add(plan.statement.order)
            yield plan
