"""The derivative of the optimum with respect to each parameter."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.scenarios.chance import Chances
from ..simulation.bundle import Policy
from ..simulation.piecewise import Piecewise
from ..solvers.envelope import sensitivities
from ..support.arrays import Array, nan_to_num
from ..support.errors import ProblemError
from ..transcriptions.accuracy.pontryagin import ON_BOUND
from ..verification.finding import Verdict
from ..verification.nearby import Nearby
from ..verification.trials import Trials

#: A parameter is moved by this share of its value, or by its square if the value is zero.
_STEP = 1e-4
#: The slopes on both sides may differ by this share. Beyond that there is no derivative.
_KINK = 0.02
#: The simulated Lagrangian is good to about this share of the objective.
_NOISE = 1e-8


def derivatives(verdict: Verdict) -> Callable[[], Array]:
    """What computes a result's sensitivities, when they are first asked for."""
    candidate, nearby = verdict.candidate, verdict.found(Nearby)
    if nearby is not None and nearby.jump is not None:
        return partial(_by_simulation, verdict, nearby.weights, nearby.jump.incomplete)
    return partial(sensitivities, candidate.instance, candidate.nlp.program, candidate.point)


def among_weights(instance: Instance, gradient: Array) -> Array:
    """Scenarios' weights are scaled to add up to one, so one of them grows at the others' cost."""
    weights, gradient = instance.model.derived(Chances).weights, gradient.copy()
    gradient[weights] -= gradient[weights] @ instance.parameters[weights]
    return gradient


@np.errstate(all="ignore")
def _by_simulation(verdict: Verdict, weights: Array, incomplete: bool) -> Array:
    """Differences of the simulated Lagrangian, which feels a jump move as the NLP does not."""
    candidate, trials = verdict.candidate, Trials(verdict)
    instance, trials.lagrangian.weights = candidate.instance, weights
    result = np.empty(len(instance.parameters))
    for k, value in enumerate(instance.parameters):
        slopes, step = [], _STEP * (abs(value) or _STEP)
        for change in (step, -step):
            try:
                other = instance.at(instance.parameters + change * (np.arange(len(result)) == k))
                trial = trials.alone(_on_new_bounds(trials, other), _STEP, other)
            except ProblemError:  # the limits cross
                trial = None
            parts = trials.change(trial) * weights / change
            # The multipliers of constraints on controls leave the jump out, so they cannot serve.
            doubtful = np.abs(parts[trials.lagrangian.on_controls]).sum() * incomplete
            slopes.append(np.nan if doubtful > _KINK * abs(parts.sum()) else parts.sum())
        smooth = not abs(slopes[0] - slopes[1]) > _KINK * np.abs(slopes).sum() + _NOISE / step
        known = [slope for slope in slopes if np.isfinite(slope)]
        result[k] = np.mean(known) if smooth and known else np.nan
    return instance.model.sign * candidate.scales.objective * result


def _on_new_bounds(trials: Trials, new: Instance) -> Policy:
    """The result's policy, with each decision that is on a bound moved along with that bound."""
    old, policy, scales, model = trials.instance, trials.policy, trials.scales, new.model

    def moved(values: Array, size: Array, before: Any, after: Any) -> Array:
        on = [np.abs(values - side) < ON_BOUND * size for side in before]
        return values + np.select(on, nan_to_num(np.subtract(after, before)))

    controls, limits = policy.controls.coefficients.copy(), model.control_limits
    controls[:, 0] = moved(controls[:, 0], scales.controls, old.bounds(limits), new.bounds(limits))
    statics = (instance.bounds(model.static_limits) for instance in (old, new))
    return Policy(
        Piecewise(policy.controls.breaks, controls, *new.bounds(limits)),
        moved(policy.start, scales.states[0, : len(policy.start)], old.initial, new.initial),
        moved(policy.statics, scales.statics, *statics),
    )
