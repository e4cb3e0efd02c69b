"""Estimate a result's errors piece by piece, without integrating: what steers the refinement."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre as series

from ..formulations.arrays import Array, locate, midpoints, spread
from ..formulations.case import Case
from ..formulations.piecewise import gauss, legendre
from ..formulations.rollout import Rollout
from ..formulations.trajectory import Trajectory
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.mesh import Mesh, Shortfall
from ..transcriptions.scaling import Sizes
from .pontryagin import Conditions, conditions


@dataclass(frozen=True)
class Estimate:
    """Relative errors on each piece of `breaks`.

    `within` is the states' largest error inside the piece, and `carried` what the piece passes on
    to later states and to the integrals. `violation` is of bounds and path constraints. `gap` is
    what better controls could gain, as a share of the objective.
    """

    breaks: Array
    within: Array
    carried: Array
    violation: Array
    gap: Array
    roughness: Array
    tau: Array
    conditions: Conditions

    @property
    def dynamics(self) -> float:
        return float(max(self.within.max(), self.carried.sum(), self.violation.max()))

    def shortfall(
        self, mesh: Mesh, tolerance: float, gap_tolerance: float, junctions: Array
    ) -> Shortfall:
        """Errors that add up get an allowance in proportion to their piece's width."""
        widths = np.diff(self.breaks)
        share = (widths + 1 / len(widths)) / 2

        def summed(errors: Array, allowed: float) -> Array:
            """Only the pieces that have to shrink for the sum to fit."""
            ratios = errors / (allowed * share)
            order = np.argsort(ratios)
            ratios[order[np.cumsum(errors[order]) <= allowed / 2]] = 0
            return ratios * (errors.sum() > allowed)

        dynamics = np.maximum(self.within / tolerance, summed(self.carried, tolerance))
        controls = np.maximum(self.violation / tolerance, summed(self.gap, gap_tolerance))
        firsts = np.flatnonzero(np.diff(locate(mesh.points, midpoints(self.breaks)), prepend=-1))
        per_interval = (
            np.maximum.reduceat(a, firsts) for a in (dynamics, controls, self.roughness)
        )
        return Shortfall(*per_interval, junctions)  # type: ignore[call-arg]


@cache
def _integration(count: int) -> Array:
    """From values at Gauss points to the integral from 0 up to each of them, and up to 1."""
    unit, _ = gauss(count)
    antiderivatives = series.legint(np.linalg.inv(legendre(unit, count - 1)), lbnd=-1) / 2
    return legendre(np.append(unit, 1.0), count) @ antiderivatives


def outside(values: Array, lower: Array, upper: Array) -> Array:
    """How far values lie beyond their limits; infinitely far if they are NaN."""
    return np.nan_to_num(np.maximum(np.maximum(lower - values, values - upper), 0), nan=np.inf)


def roughness(path: Trajectory, sizes: Array) -> Array:
    """The factor by which the states' Legendre coefficients fall from one degree to the next."""
    tail = (np.abs(path.states.coefficients) / sizes[:, None]).max(axis=2)
    degree = np.maximum(tail.shape[1] - 1 - np.argmax(tail[:, ::-1] > 0, axis=1), 1)
    piece, back = np.arange(len(tail)), np.minimum(degree, 2)
    return np.nan_to_num((tail[piece, degree] / tail[piece, degree - back]) ** (1 / back), nan=1.0)


@np.errstate(all="ignore")
def estimate(case: Case, rollout: Rollout, sizes: Sizes) -> Estimate:
    """Put the result back into the equations between its nodes, and integrate what is left over."""
    model, dynamics, path = case.model, case.model.derived(Dynamics), rollout.path
    breaks, count = path.states.breaks, max(12, path.states.degree + 4)
    unit, weights = gauss(count)
    widths, tau = np.diff(breaks)[:, None], spread(breaks, np.concatenate([[0.0], unit, [1.0]]))
    nodes = dynamics.sample(path, tau)
    values = dynamics.reduced.at(nodes, tau[..., None], case.parameters)

    change = widths[..., None] * (_integration(count) @ values[:, 1:-1, : dynamics.rates.stop])
    states = nodes[..., dynamics.states]
    drift = np.abs(states[:, 1:] - states[:, :1] - change[..., dynamics.ode])
    drift /= (sizes.states * np.maximum(1, widths * sizes.decay / 4))[:, None]
    totals = np.column_stack([
        np.full(len(widths), sizes.objective),
        dynamics.weights(sizes.budgets, midpoints(breaks))[:, 1:],
    ])  # fmt: skip
    quadrature = np.abs(change[:, -1, dynamics.rates] - rollout.integrals) / totals

    own = slice(model.x.numel())
    beyond = (
        outside(states[..., own], *case.bounds(model.state_limits)) / sizes.states[:, None, own]
    )
    broken = outside(values[..., dynamics.path], *case.bounds(model.path.limits)) / sizes.path

    # On a singular arc the slope is all noise, and the control can be wrong only by about as much
    # as it varies nearby.
    controls = nodes[..., dynamics.controls] / sizes.controls
    padded = np.concatenate(
        [np.roll(controls[:, -1:], 1, 0), controls, np.roll(controls[:, :1], -1, 0)], 1
    )
    padded[0, 0], padded[-1, -1] = controls[0, 0], controls[-1, -1]
    found = conditions(case, path, sizes, tau, np.maximum(np.ptp(padded, axis=1), widths)[:, None])
    gap = widths[:, 0] * (found.gain[:, 1:-1].sum(axis=2) @ weights) / sizes.objective

    errors = (
        drift.max(axis=(1, 2)),
        np.maximum(drift[:, -1].max(axis=1), quadrature.max(axis=1)),
        np.concatenate([beyond, broken], axis=2).max(axis=(1, 2)),
        gap,
    )
    within, carried, violation, gap = (np.nan_to_num(e, nan=1e3, posinf=1e3) for e in errors)
    return Estimate(
        breaks, within, carried, violation, gap, roughness(path, sizes.states), tau, found
    )
