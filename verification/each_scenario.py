"""Check each scenario by a simulation of its own, on the problem that the scenarios were made from.

The main check has simulated all of them together, as they were written out. This one would also see
a mistake in writing them out.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.scenarios.chance import Chances
from ..formulations.scenarios.names import mentioned, original
from ..simulation.result import Result, Scenario
from ..simulation.simulate import followed_plan
from ..solvers.candidate import Candidate
from ..solvers.runner import Runner
from ..support.arrays import Array, nan_to_num
from ..support.errors import SimulationError
from .check import Check
from .finding import Finding, Verdict
from .outcome import PIECES, RTOL, nominal_of, outcome, pure_risk


def each_scenario(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """The largest error of any scenario, scaled to the objective's tolerance."""
    candidate, check = verdict.candidate, verdict.check
    if (declared := candidate.instance.model.declared.scenarios) is None or not check.passed:
        return
    written, rollout = candidate.statement.rolled_back(candidate.rollout)
    instance, problem = written.instance, cast(Problem, declared.original)
    scenarios = Result(**Result.fields(instance, rollout)).scenarios
    nominal = nominal_of(Instance(problem, scenarios[0].parameters))
    excused = _given_up(instance, len(scenarios))
    errors = (
        _largest_error(problem, claim, nominal, check, labels)
        for claim, labels in zip(scenarios, excused, strict=True)
    )
    (error, what), k = max((found, k) for k, found in enumerate(errors))
    yield Finding("scenarios", error, f"in scenario {k}, its own simulation {what}")
    if declared.tie_break is not None:
        where = "the share of the mean that breaks ties may have moved the risk"
        yield Finding("tie-break", tie_break_loss(candidate), where)


def tie_break_loss(candidate: Candidate) -> float:
    """The most that mixing in a share e of the mean can have cost the risk, relative to its size.

    No plan's mean is above its risk, so that is e (risk - mean) at the result.
    """
    written, path = candidate.statement.back(candidate.path)
    instance, scenarios = written.instance, written.instance.model.declared.scenarios
    assert scenarios is not None and scenarios.tie_break is not None
    risk, mean = pure_risk(instance, path)
    share = instance.parameters[instance.model.layout.slots[scenarios.tie_break].first]
    return float(abs(share) * (risk - mean) / candidate.scales.objective)


def _given_up(instance: Instance, count: int) -> list[set[str]]:
    """For each scenario, the labels of the limits that it gives up, in the original's names."""
    chances, found = instance.model.derived(Chances), [set[str]() for _ in range(count)]
    flags = instance.parameters[chances.flags].ravel()
    for label, flag in zip(instance.model.limits.labels, chances.flag_of, strict=True):
        if flag >= 0 and flags[flag] and mentioned(label) == flag % count:
            found[flag % count].add(original(label))
    return found


def _largest_error(
    problem: Problem, claim: Scenario, nominal: Array, check: Check, excused: set[str]
) -> tuple[float, str]:
    # Unstable dynamics are followed from one mesh point to the next, as no simulation gets further.
    anchor = (lambda start, _, x: claim.path.states(start)) if check.windows > 1 else None
    try:
        instance, rollout = followed_plan(
            problem, claim, claim.parameters, RTOL, PIECES, anchor=anchor
        )
    except SimulationError as error:
        return np.inf, f"fails: {error}"
    truth, points = outcome(instance, rollout, nominal), claim.path.states.breaks
    count, allowed = claim.path.states.columns, check.tolerances
    apart = np.abs(rollout.path.states(points)[:, :count] - claim.path.states(points))
    shares = nan_to_num(apart / truth.scales.states.max(axis=0)[:count], nan=np.inf).max(axis=0)
    return max(
        (abs(truth.objective - claim.objective) / truth.scales.objective, "has another objective"),
        (
            float(shares.max()) * allowed["objective"] / allowed["states"],
            f"differs in '{instance.model.names['state'][shares.argmax()]}'",
        ),
        *(
            (breach, f"breaks {label}")
            for label, breach in truth.breaches.items()
            if label not in excused
        ),
    )
