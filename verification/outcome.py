"""What a plan does at one set of parameter values: its objective, and the limits that it breaks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formulations.instance import Instance
from ..formulations.scenarios.chance import Chances
from ..formulations.scenarios.risk import measured
from ..reductions.rate_states import rate_limited
from ..simulation.rollout import Rollout
from ..simulation.trajectory import Trajectory, scenario_objectives
from ..support.arrays import Array, spread
from ..support.polynomials import lobatto
from ..support.symbolic import evaluate, make_function
from ..transcriptions.accuracy.breaches import (
    bound_breaches,
    boundary_breaches,
    budget_breaches,
    path_breaches,
)
from ..transcriptions.scaling.measure import measure_scales
from ..transcriptions.scaling.nominal import nominal_values, resting_point
from ..transcriptions.scaling.scales import Scales
from .check import LIMIT

#: A plan is simulated to this tolerance, on at least this many pieces. Both leave errors far below
#: what counts as a breach.
RTOL, PIECES = 1e-8, 16
#: Limits are tested at these points of each piece, and around any peak that comes near them.
_PROBES = lobatto(15)


@dataclass(frozen=True)
class Outcome:
    """A simulated `rollout`, with its `scales`, and the largest breach of each limit by its label.

    A breach is relative to the size of the limit's terms, as in the check.
    """

    objective: float
    breaches: dict[str, float]
    rollout: Rollout
    scales: Scales


def nominal_of(instance: Instance) -> Array:
    return nominal_values(instance, resting_point(instance))


@np.errstate(all="ignore")
def outcome(instance: Instance, rollout: Rollout, nominal: Array) -> Outcome:
    model, path, count = instance.model, rollout.path, instance.model.x.numel()
    scales = measure_scales(instance, path, path.states.breaks, nominal, rough=False)
    tau, ends = spread(path.states.breaks, _PROBES), path.states(np.array([0.0, 1.0]))[:, :count]
    first, last = scales.states[[0, -1], :count]
    found = [
        *path_breaches(instance, path, scales, tau),
        boundary_breaches(instance, path, scales),
        budget_breaches(instance, rollout, scales),
        bound_breaches(instance, model.initial_limits, ends[0], first),
        bound_breaches(instance, model.final_limits, ends[1], last, travel=scales.travel[:count]),
        bound_breaches(instance, model.control_limits, path.controls(tau), scales.controls),
        bound_breaches(instance, model.static_limits, path.statics, scales.statics),
    ]
    limited, breaches = (
        np.isfinite(instance.lower) | np.isfinite(instance.upper),
        dict[str, float](),
    )
    limited[model.initial_limits[np.array(model.limits.fixed)[model.initial_limits]]] = False
    for b in (b for b in found if len(b.limits)):
        largest = b.by_terms.reshape(-1, len(b.limits)).max(axis=0)
        for k, breach in zip(b.limits[limited[b.limits]], largest[limited[b.limits]], strict=True):
            label = model.limits.labels[k]
            breaches[label] = max(breaches.get(label, 0.0), float(breach))
    breaches |= _rate_breaches(instance, path, tau, scales)
    objective, scenarios = rollout.objective(instance), model.declared.scenarios
    if scenarios is not None and scenarios.tie_break is not None:
        objective = pure_risk(instance, path)[0]
    return Outcome(model.sign * objective, _within_chances(instance, breaches), rollout, scales)


def pure_risk(instance: Instance, path: Trajectory) -> tuple[float, float]:
    """The risk of the scenarios' objectives, and their mean. Both are signed for minimisation."""
    model, scenarios = instance.model, instance.model.declared.scenarios
    assert scenarios is not None
    costs = model.sign * scenario_objectives(instance, path)
    weights = instance.parameters[model.derived(Chances).weights]
    return float(measured(costs, weights, scenarios.level)), float(costs @ weights)


def _within_chances(instance: Instance, breaches: dict[str, float]) -> dict[str, float]:
    """Leave out the breaches of each limit that is still kept with its probability."""
    chances, labels = instance.model.derived(Chances), instance.model.limits.labels
    if not chances.names:
        return breaches
    lifted = {labels[k]: chances.flag_of[k] for k in np.flatnonzero(chances.flag_of >= 0)}
    lost = instance.parameters[chances.flags] != 0
    lost.flat[[flag for label, flag in lifted.items() if breaches.get(label, 0) > LIMIT]] = True
    kept = np.repeat(lost @ instance.parameters[chances.weights] <= chances.spare, lost.shape[1])
    return {
        key: size for key, size in breaches.items() if key not in lifted or not kept[lifted[key]]
    }


def _rate_breaches(
    instance: Instance, path: Trajectory, tau: Array, scales: Scales
) -> dict[str, float]:
    """How far each control with a `max_rate` gets ahead of that rate, as a share of its scale."""
    model, times, found = instance.model, instance.clock(path.statics)(tau.ravel()), {}
    for q in rate_limited(instance):
        assert q.rate is not None
        limits = make_function("rates", [model.p], [q.rate.lower, q.rate.upper])
        for name, *rates in zip(q.entries, *evaluate(limits, instance.parameters), strict=True):
            k = model.names["control"].index(name)
            values = path.controls(tau.ravel())[:, k]
            sides = [
                (way, rate) for way, rate in zip((-1, 1), rates, strict=True) if np.isfinite(rate)
            ]
            leads = [way * (values - rate * (times - times[0])) for way, rate in sides]
            excess = max(((lead - np.minimum.accumulate(lead)).max() for lead in leads), default=0)
            found[f"the max_rate of '{name}'"] = float(excess / scales.controls[k])
    return found
