"""The derivative of an NLP's optimum with respect to each parameter, by the envelope theorem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..formulations.instance import Instance
from ..support.arrays import Array, Mask
from ..support.symbolic import stack
from ..transcriptions.nlp.program import Program
from ..transcriptions.nlp.scaled import Point


def timing_parameters(instance: Instance) -> Mask:
    """The parameters that move a jump in time which no mesh point follows."""
    model = instance.model
    return model.derived(Discontinuities).timing_parameters() | model.timeline.entangled()


def sensitivities(instance: Instance, program: Program, point: Point) -> Array:
    """The Lagrangian's own derivative, less each multiplier times the derivative of its limit.

    It is NaN for a parameter that moves a jump in time that is no event, as the mesh would have
    to move with it, or an event that coincides with another time.
    It is also NaN for one that moves a narrow peak in a path constraint: the derivative then
    depends on exactly when the limit is touched, which the multipliers do not tell.
    """
    model = instance.model
    if not model.p.numel():
        return np.zeros(0)
    p = ca.MX.sym("p", model.p.numel())
    lagrangian = ca.dot(ca.DM(point.rows), program.symbolic(ca.MX(ca.DM(point.x)), p))
    result = (
        ca.Function("gradient", [p], [ca.gradient(lagrangian, p)])(instance.parameters)
        .full()
        .ravel()
    )

    count = len(instance.lower)
    weights = np.zeros(2 * count)
    for tags, multipliers in ((program.variables, point.bounds), (program.rows, point.rows)):
        each = np.arange(len(tags))
        lower = tags.limits[instance.lower[tags.limits].argmax(axis=0), each]
        upper = tags.limits[instance.upper[tags.limits].argmin(axis=0), each]
        weights += np.bincount(
            np.where(multipliers > 0, count + upper, lower), multipliers, 2 * count
        )
    limits = stack([*model.limits.lower, *model.limits.upper])
    pulled = ca.Function("limits", [model.p], [ca.jtimes(limits, model.p, ca.SX(weights), True)])
    result -= pulled(instance.parameters).full().ravel()
    structure = model.derived(Discontinuities)
    unknown = timing_parameters(instance)
    if instance.fixed_features.stops.size or (
        model.timeline.key and instance.moving_features(point.x[: model.v.numel()]).stops.size
    ):
        unknown |= structure.limit_shaping_parameters()
    return np.where(unknown, np.nan, model.sign * result)
