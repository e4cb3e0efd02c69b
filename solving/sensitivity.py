"""The derivative of the optimum with respect to each parameter, by the envelope theorem."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ..formulations.anatomy import Anatomy
from ..formulations.arrays import Array
from ..formulations.bundle import Policy
from ..formulations.case import Case
from ..formulations.errors import ProblemError
from ..formulations.model import stack
from ..formulations.piecewise import Piecewise
from ..transcriptions.nlp import Point
from ..transcriptions.program import Program
from .pontryagin import ON_BOUND
from .session import Candidate
from .trials import Trials

#: A parameter is moved by this share of its value, or by its square if the value is zero.
_STEP = 1e-4
#: The slopes on both sides may differ by this share. Beyond that there is no derivative.
_KINK = 0.02


def derivatives(candidate: Candidate) -> Callable[[], Array]:
    """What computes a result's sensitivities, when they are first asked for."""
    if candidate.jump is not None:
        return partial(_by_simulation, candidate)
    return partial(sensitivities, candidate.nlp.case, candidate.nlp.program, candidate.point)


@np.errstate(all="ignore")
def _by_simulation(candidate: Candidate) -> Array:
    """Differences of the simulated Lagrangian, which feels a jump move as the NLP does not."""
    trials, case = Trials(candidate), candidate.nlp.case
    jump = candidate.jump
    assert candidate.multipliers is not None and jump is not None
    trials.lagrangian.weights = weights = candidate.multipliers
    result = np.empty(len(case.parameters))
    for k, value in enumerate(case.parameters):
        slopes, step = [], _STEP * (abs(value) or _STEP)
        for change in (step, -step):
            try:
                other = case.at(case.parameters + change * (np.arange(len(result)) == k))
                trial = trials.alone(_on_new_bounds(trials, other), _STEP, other)
            except ProblemError:  # the limits cross
                trial = None
            parts = trials.change(trial) * weights / change
            # The multipliers of constraints on controls leave the jump out, so they cannot serve.
            doubtful = np.abs(parts[trials.lagrangian.on_controls]).sum() * jump.incomplete
            slopes.append(np.nan if doubtful > _KINK * abs(parts.sum()) else parts.sum())
        smooth = not abs(slopes[0] - slopes[1]) > _KINK * np.abs(slopes).sum() + 1e-8 / step
        known = [slope for slope in slopes if np.isfinite(slope)]
        result[k] = np.mean(known) if smooth and known else np.nan
    return case.model.sign * candidate.sizes.objective * result


def _on_new_bounds(trials: Trials, new: Case) -> Policy:
    """The result's policy, with each decision that is on a bound moved along with that bound."""
    old, policy, sizes, model = trials.case, trials.policy, trials.sizes, new.model

    def moved(values: Array, size: Array, before: Any, after: Any) -> Array:
        on = [np.abs(values - side) < ON_BOUND * size for side in before]
        return values + np.select(on, np.nan_to_num(np.subtract(after, before)))

    controls, limits = policy.controls.coefficients.copy(), model.control_limits
    controls[:, 0] = moved(controls[:, 0], sizes.controls, old.bounds(limits), new.bounds(limits))
    statics = (case.bounds(model.static_limits) for case in (old, new))
    return Policy(
        Piecewise(policy.controls.breaks, controls, *new.bounds(limits)),
        moved(policy.start, sizes.states[0, : len(policy.start)], old.initial, new.initial),
        moved(policy.statics, sizes.statics, *statics),
    )


def sensitivities(case: Case, program: Program, point: Point) -> Array:
    """The Lagrangian's own derivative, less each multiplier times the derivative of its limit.

    It is NaN for a parameter that moves a jump in time, as the mesh would have to move with it.
    """
    model = case.model
    if not model.p.numel():
        return np.zeros(0)
    p = ca.MX.sym("p", model.p.numel())
    lagrangian = ca.dot(ca.DM(point.rows), program.symbolic(ca.MX(ca.DM(point.x)), p))
    result = (
        ca.Function("gradient", [p], [ca.gradient(lagrangian, p)])(case.parameters).full().ravel()
    )

    count = len(case.lower)
    weights = np.zeros(2 * count)
    for tags, multipliers in ((program.variables, point.bounds), (program.rows, point.rows)):
        each = np.arange(len(tags))
        lower = tags.limits[case.lower[tags.limits].argmax(axis=0), each]
        upper = tags.limits[case.upper[tags.limits].argmin(axis=0), each]
        weights += np.bincount(
            np.where(multipliers > 0, count + upper, lower), multipliers, 2 * count
        )
    limits = stack([*model.limits.lower, *model.limits.upper])
    pulled = ca.Function("limits", [model.p], [ca.jtimes(limits, model.p, ca.SX(weights), True)])
    result -= pulled(case.parameters).full().ravel()
    return np.where(model.derived(Anatomy).timing_parameters(), np.nan, model.sign * result)
