"""Gauss-Newton steps within a trust region and within bounds.

SciPy's least squares would need a sum of squares, which a likelihood with an unknown noise is not.
"""

from __future__ import annotations

import numpy as np

from ...support.arrays import Array, Mask, nan_to_num
from ...support.cancellation import time_gone
from .misfit import Misfit, Point

#: The first radius of the trust region, and its largest. A step of 1 is a factor of e.
_RADIUS, _WIDEST = 1.0, 4.0
#: A step that is shorter than this is below what the differences resolve.
_SHORTEST = 1e-6
#: The damping is found among these shares of the largest that could be needed.
_DAMPINGS = 2.0 ** -np.arange(0, 70, 0.5)
#: Data are not fitted more closely than to this share of their size, as the simulation is rough.
_RESOLVED = 1e-5
#: The search ends once this share of a time limit is gone, which leaves time for the NLP.
_IN_TIME = 0.6


def is_late() -> bool:
    return time_gone() > _IN_TIME


def variance(misfit: Misfit, point: Point) -> float:
    """The mean square of the residuals. Costs that differ by much less than this are the same."""
    if point.terms is None or point.fitted is None:
        return np.inf
    count, terms = misfit.likelihood.count, point.terms
    sizes = terms.information[:count] * point.fitted[:count] ** 2
    squares = np.minimum(terms.residuals**2, np.maximum(terms.cost, 1))  # a count can be far off
    own = float(squares.mean() + _RESOLVED**2 * sizes.sum())
    return own if misfit.likelihood.is_known or misfit.likelihood.is_scaled else min(own, 1.0)


@np.errstate(all="ignore")
def descended(
    misfit: Misfit, point: Point, moving: Mask, enough: float, most: int, kept: Mask | None = None
) -> Point:
    """The best point near `point`, for the `moving` unknowns and the `kept` measurements.

    It ends after `most` simulations, or when a step promises less than `enough` variances.
    """
    unknowns, radius = misfit.unknowns, _RADIUS
    kept = np.ones(misfit.likelihood.count, dtype=bool) if kept is None else kept
    lower, upper, simulating = unknowns.lower, unknowns.upper, (moving & ~unknowns.outer).any()
    while most > 0 and moving.any() and point.terms is not None and np.isfinite(point.cost(kept)):
        jacobian, terms = misfit.jacobian(point, moving) * np.tile(kept, 2)[:, None], point.terms
        slope = nan_to_num(terms.slope) @ jacobian
        curvature = jacobian.T @ (nan_to_num(terms.steps)[:, None] * jacobian)
        if not np.isfinite(curvature).all():
            break
        room, least = (
            ((lower - point.y)[moving], (upper - point.y)[moving]),
            enough * variance(misfit, point),
        )
        if not _gain(slope, curvature, _step(slope, curvature, room, _RADIUS)) > least:
            break
        before = point
        while point is before and most > 0 and radius > _SHORTEST:
            step, y = _step(slope, curvature, room, radius), point.y.copy()
            y[moving] += step
            trial = misfit.at(y, point.anchored) if simulating else misfit.with_outer(point, y)
            gained, length = point.cost(kept) - trial.cost(kept), float(np.linalg.norm(step))
            share, most = gained / _gain(slope, curvature, step), most - 1
            radius = min(max(radius, 2 * length), _WIDEST) if share > 0.6 else radius
            radius = radius if share > 0.2 else min(length, radius) / 3
            point = trial if gained > 0 else point
        if point is before or (simulating and is_late()):
            break
    return point


def _gain(slope: Array, curvature: Array, step: Array) -> float:
    return float(-(2 * slope + curvature @ step) @ step)


def _step(slope: Array, curvature: Array, room: tuple[Array, Array], radius: float) -> Array:
    """The damped step within `radius`. Each unknown that would pass a bound is held there."""
    step, (low, high) = np.zeros(len(slope)), room
    free = np.where(slope > 0, low < 0, high > 0)
    while free.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        pull = vectors.T @ (slope + curvature @ (step * ~free))[free]
        dampings = np.linalg.norm(pull) / radius * _DAMPINGS + np.finfo(float).tiny
        steps = -pull / (values.clip(0) + dampings[:, None])
        within = int(np.count_nonzero(np.square(steps).sum(axis=1) <= radius**2))
        step[free] = vectors @ steps[max(within - 1, 0)]
        beyond, step = free & ((step < low) | (step > high)), step.clip(low, high)
        if not beyond.any():
            break
        free &= ~beyond
    return step
