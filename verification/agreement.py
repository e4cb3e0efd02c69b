"""Whether a simulation agrees with a result: on the problem that was solved, and as written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers.attempts import CHECK
from ..solvers.candidate import Candidate
from ..solvers.runner import Runner
from ..support.arrays import nan_to_num
from ..transcriptions.scaling.measure import measure_scales
from .check import LIMIT, check
from .finding import Finding, Verdict

_GROWING = "its decisions grow with every solve, so the problem may be unbounded"
_BOUGHT = "the objective is better than it can be, as limits are broken between the nodes"
#: A mesh this many times finer confirms optimality. If the gap falls with the square of the width,
#: that mesh recovers 8/9 of it, so its gain is multiplied by a little over 9/8.
_FINER, _REMAINDER = 3, 1.2


def gap_finding(gap: float) -> Finding:
    """What better controls could gain, as a share of the objective."""
    return Finding("optimality", gap, "a finer mesh would change the objective")


def simulated(candidate: Candidate, target: float) -> Verdict:
    """The check's simulation, run accurately enough to measure errors as small as `target`."""
    tolerance = candidate.method.tolerance
    found = check(candidate.instance, candidate.rollout, candidate.scales, tolerance, target)
    findings = [Finding("breaches", candidate.estimate.bought, _BOUGHT)]
    findings += [Finding("growth", np.inf, _GROWING)] * candidate.outgrown
    return Verdict(candidate, *found).including(*findings)


def on_fixed_mesh(candidate: Candidate, runner: Runner) -> Verdict:
    """The check of a result that is not refined. A finer mesh measures a gap that is large."""
    limit, finer = max(LIMIT, candidate.method.tolerance), candidate.mesh.split(_FINER)
    with runner.deadline.timing("check"):
        verdict, gap = simulated(candidate, limit), float(candidate.estimate.gap.sum())
    too_large = candidate.method.too_large(candidate.instance.model, finer)
    if verdict.check.passed and gap > limit / 2 and not too_large:
        plan = candidate.finer_plan("a finer mesh, to confirm optimality", finer)
        with runner.stage(CHECK):
            other = runner.solve(replace(plan, auxiliary=True))
        if other.run.converged:
            gap = _REMAINDER * abs(other.gain_over(candidate))
    return verdict.including(gap_finding(gap))


def as_written(verdict: Verdict) -> Verdict:
    """For the result of a restatement: add the errors of its controls on the user's own model."""
    candidate, tolerance = verdict.candidate, verdict.candidate.method.tolerance
    if not candidate.statement.chain:
        return verdict
    written, claim = candidate.statement.rolled_back(candidate.rollout)
    instance, path = written.instance, claim.path
    scales = measure_scales(
        instance, path, path.states.breaks, written.guesses.nominal, rough=False
    )
    found = check(instance, claim, scales, tolerance, max(tolerance, LIMIT))[0]
    differs = abs(found.objective - instance.model.sign * candidate.objective) / scales.objective
    errors = {
        **found.errors,
        "objective": max(found.errors.get("objective", 0), nan_to_num(differs)),
    }
    findings = (
        Finding(
            kind,
            float(error),
            f"on the model as written, {found.where.get(kind, '')}",
            found.tolerances[kind],
        )
        for kind, error in errors.items()
    )
    verdict = verdict.including(*findings)
    return replace(verdict, check=replace(verdict.check, objective=found.objective))
