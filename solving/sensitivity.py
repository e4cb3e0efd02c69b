"""The derivative of the optimum with respect to each parameter, by the envelope theorem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..formulations.arrays import Array
from ..formulations.case import Case
from ..formulations.kinks import timing_parameters
from ..formulations.model import stack
from ..transcriptions.nlp import Point
from ..transcriptions.program import Program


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
    return np.where(timing_parameters(model), np.nan, model.sign * result)
