"""Estimate a result's errors piece by piece, without integrating: what steers the refinement."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre as series

from ...formulations.instance import Instance
from ...formulations.model import Model
from ...simulation.rollout import Rollout
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, Mask, locate, midpoints, nan_to_num, spread
from ...support.polynomials import gauss, legendre
from ..mesh import Mesh, Shortfall
from ..nlp.dynamics import Dynamics
from ..scaling.scales import Scales
from .breaches import path_breaches
from .pontryagin import Conditions, conditions

#: A control jumps if it changes at once by this share of its size.
JUMP = 0.02
#: What a breach buys is overestimated, so on one piece it may be this many times the tolerance.
_BOUGHT = 3
#: A straight line through a unit step misses it by 1/16 in the mean square, which costs half that.
_SMEARED = 1 / 32
#: Steps of unit height miss a ramp by 1/12 in the mean square, which likewise costs half that.
_STAIRS = 1 / 24
#: Each piece is sampled at this many Gauss points, or at this many more than the states' degree, so
#: that the quadrature is far more accurate than the scheme.
_LEAST_POINTS, _EXTRA_POINTS = 12, 4
#: A stiff state forgets an error within this many of its time constants, so on a longer piece only
#: that part of its defect counts.
_FORGOTTEN = 4
#: A state is on its limit within this share of its scale. The limit binds if moving it by that
#: whole scale would change the objective by this share.
_ON_LIMIT, _BINDING = 1e-5, 1e-8
#: An error that is NaN or infinite counts as this, so that its piece is refined as far as it can
#: be.
_UNKNOWN = 1e3


@dataclass(frozen=True)
class Estimate:
    """Relative errors on each piece of `breaks`.

    `within` is the states' largest error inside the piece, and `carried` what the piece passes on
    to later states and to the integrals. `violation` is of bounds and path constraints, and
    `breach` is the same as the check measures it. `gap` is
    what better controls could gain, as a share of the objective. `on_limit` marks the pieces in
    which a state is on a limit that binds. `bought` is the share of the objective that breaches
    have gained.
    """

    breaks: Array
    within: Array
    carried: Array
    violation: Array
    breach: Array
    gap: Array
    roughness: Array
    on_limit: Mask
    tau: Array
    conditions: Conditions
    bought: float

    @property
    def dynamics(self) -> float:
        return float(max(self.within.max(), self.carried.sum(), self.violation.max()))

    def shortfall(
        self, mesh: Mesh, tolerance: float, gap_tolerance: float, junctions: Array, states: int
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
        # A violation falls slowly with the width, and not at all with the degree.
        controls = np.maximum((self.violation / tolerance) ** 2, summed(self.gap, gap_tolerance))
        roughness = np.where(self.violation > tolerance, 1.0, self.roughness)
        firsts = np.flatnonzero(np.diff(locate(mesh.points, midpoints(self.breaks)), prepend=-1))
        worst = np.maximum.reduceat([dynamics, controls, roughness], firsts, axis=1)
        return Shortfall(worst[0], worst[1], worst[2], junctions, states)


@cache
def _integration(count: int) -> Array:
    """From values at Gauss points to the integral from 0 up to each of them, and up to 1."""
    unit, _ = gauss(count)
    antiderivatives = series.legint(np.linalg.inv(legendre(unit, count - 1)), lbnd=-1) / 2
    return legendre(np.append(unit, 1.0), count) @ antiderivatives


def roughness(path: Trajectory, scales: Array) -> Array:
    """The factor by which the states' Legendre coefficients fall from one degree to the next."""
    tail = (np.abs(path.states.coefficients) / scales[:, None]).max(axis=2)
    degree = np.maximum(tail.shape[1] - 1 - np.argmax(tail[:, ::-1] > 0, axis=1), 1)
    piece, back = np.arange(len(tail)), np.minimum(degree, 2)
    return nan_to_num((tail[piece, degree] / tail[piece, degree - back]) ** (1 / back), nan=1.0)


@np.errstate(all="ignore")
def estimate(
    instance: Instance, rollout: Rollout, scales: Scales, multipliers: Array, inner: Array
) -> Estimate:
    """Put the result back into the equations between its nodes, and integrate what is left over.

    `multipliers` has a row for each piece: those of the states' bounds and the path constraints.
    `inner` is the part of it at nodes inside the piece.
    """
    model, dynamics, path = instance.model, instance.model.derived(Dynamics), rollout.path
    breaks, count = path.states.breaks, max(_LEAST_POINTS, path.states.degree + _EXTRA_POINTS)
    unit, weights = gauss(count)
    widths, tau = np.diff(breaks)[:, None], spread(breaks, np.concatenate([[0.0], unit, [1.0]]))
    nodes = dynamics.sample(path, tau)
    values = dynamics.reduced.at(nodes, tau[..., None], instance.parameters)

    change = widths[..., None] * (_integration(count) @ values[:, 1:-1, : dynamics.rates.stop])
    states, slopes = nodes[..., dynamics.states], values[..., dynamics.ode]
    # The ends are sampled a hair inside the piece, and an impulse moves a state even in that time.
    hair = (tau[:, :1] - breaks[:-1, None])[..., None]
    defects = states[:, 1:] - states[:, :1] - change[..., dynamics.ode] + hair * slopes[:, 1:2]
    defects[:, -1:] += hair * slopes[:, -2:-1]
    drift = np.abs(defects)
    drift /= (scales.states * np.maximum(1, widths * scales.decay / _FORGOTTEN))[:, None]
    totals = dynamics.weights(scales.budgets, midpoints(breaks))
    totals[:, 0] = scales.objective
    quadrature = np.abs(change[:, -1, dynamics.rates] - rollout.integrals) / totals

    limited = np.concatenate([states[..., : model.x.numel()], values[..., dynamics.path]], axis=2)
    lower, upper = instance.bounds(np.append(model.state_limits, model.path.limits))
    slack = np.minimum(limited - lower, upper - limited)
    mixed = np.append(np.zeros(model.x.numel(), dtype=bool), dynamics.mixed)
    scale = np.column_stack(
        [scales.states[:, : model.x.numel()], np.tile(scales.path, (len(tau), 1))]
    )
    breaches = path_breaches(instance, path, scales, tau)
    violation = np.max([b.for_refinement.max(axis=(1, 2)) for b in breaches], axis=0)
    by_terms = np.max([b.by_terms.max(axis=(1, 2)) for b in breaches], axis=0)

    variation = _variation(nodes[..., dynamics.controls] / scales.controls)
    # A control off its bounds can be wrong by about as much as it varies nearby. On a singular arc
    # the Hamiltonian's slope is all noise, and must not count over the control's whole range.
    found = conditions(instance, path, scales, tau, np.maximum(variation, widths)[:, None])
    # Along a binding state limit, the costate jumps at every node and says little between them.
    # The limit then dictates one control, which can lose only the multiplier times the slack.
    # Beside a jump of the controls the gain is real: it shows a junction stuck on a mesh point.
    gains, slack = found.gain[:, 1:-1], slack[:, 1:-1]
    binding = ~mixed & (multipliers * scale > _BINDING * scales.objective)
    on_limit = (slack < _ON_LIMIT * scale[:, None]) & binding[:, None]
    steady = ~_beside_jumps(nodes[..., dynamics.controls] / scales.controls, model)
    order = np.argsort(np.argsort(-gains, axis=2), axis=2)
    dictated = (order < on_limit.sum(axis=2, keepdims=True)) & steady[:, None, None]
    lost = (multipliers * (weights @ np.where(on_limit, np.abs(slack), 0))).sum(axis=1)
    free, excused = (
        widths[:, 0] * ((gains * m).sum(axis=2) @ weights) for m in (~dictated, dictated)
    )
    gap = free + np.minimum(lost, excused)
    # Where a state meets its limit inside a piece, the costate's polynomial smears its jump, and so
    # does the control's. That loses at most the multiplier times the slack, or what the control's
    # variation is worth.
    smeared = (inner * ~mixed * (weights @ nan_to_num(slack, posinf=0).clip(0))).sum(axis=1)
    worth = _SMEARED * widths[:, 0] * (found.curvature.max(axis=1) * variation**2).sum(axis=1)
    gap += np.minimum(smeared, worth.clip(0))
    # A constraint that ties a control to the states may make the costate, and the other controls
    # with it, climb in steps from node to node. The Hamiltonian then shows nothing amiss.
    tied = (mixed & (multipliers * scale > _BINDING * scales.objective)).any(axis=1)
    if tied.any():
        steps = _stairs(nodes[..., dynamics.controls] / scales.controls)
        stepped = (found.curvature.mean(axis=1).clip(0) * steps**2).sum(axis=1)
        gap = np.maximum(gap, _STAIRS * tied * widths[:, 0] * stepped)
    # A breach between the nodes buys a better objective, at the price of the multipliers around it.
    around = multipliers.copy()
    around[:-1] += multipliers[1:]
    around[1:] += multipliers[:-1]
    breach = np.where(mixed, weights @ (-slack).clip(0), (-slack).clip(0).max(axis=1))
    bought = nan_to_num(around / 2 * breach, posinf=0).sum(axis=1) / scales.objective
    violation = np.maximum(violation, bought / _BOUGHT)

    errors = (
        drift.max(axis=(1, 2)),
        np.maximum(drift[:, -1].max(axis=1), quadrature.max(axis=1)),
        violation,
        np.maximum(by_terms, violation),
        gap / scales.objective,
    )
    within, carried, violation, by_terms, gap = (
        nan_to_num(e, nan=_UNKNOWN, posinf=_UNKNOWN) for e in errors
    )
    return Estimate(
        breaks,
        within,
        carried,
        violation,
        by_terms,
        gap,
        roughness(path, scales.states),
        on_limit.any(axis=(1, 2)),
        tau,
        found,
        float(bought.sum()),
    )


def _variation(controls: Array) -> Array:
    """How much each control varies on each piece, with the near ends of its neighbours."""
    before, after = np.roll(controls[:, -1:], 1, axis=0), np.roll(controls[:, :1], -1, axis=0)
    before[0], after[-1] = controls[0, :1], controls[-1, -1:]
    return np.ptp(np.concatenate([before, controls, after], axis=1), axis=1)


def _stairs(controls: Array) -> Array:
    """How far each control jumps on both sides of each piece. A lone jump thus counts for nothing.

    An interval may be two pieces, so the jumps may lie one piece further away.
    """
    jumps = np.pad(np.abs(controls[1:, 0] - controls[:-1, -1]), [(2, 2), (0, 0)])
    nearby = np.maximum(jumps[:-1], jumps[1:])
    return np.asarray(np.minimum(nearby[:-2], nearby[2:]))


def _beside_jumps(controls: Array, model: Model) -> Mask:
    """The pieces at one of whose ends a control jumps, though it is not held."""
    varying = np.array([grid is None for grid in model.holds], dtype=bool)
    jumps = (np.abs(controls[1:, 0] - controls[:-1, -1]) * varying > JUMP).any(axis=1)
    return np.append(jumps, False) | np.append(False, jumps)
