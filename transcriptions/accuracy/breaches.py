"""How far a path breaks its limits, relative to the size of their terms at that time.

A limit such as `u x <= 1` balances two sides, and a breach is measured against those, however large
`x` is elsewhere. A limit such as `x >= 0` has nothing on one side, so there the variables' nominal
sizes have to serve. A constant offset, as in `r <= R + h`, is no excuse: a state's term counts for
no more than the distance that the state travels.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...formulations.instance import Instance
from ...formulations.model import Model
from ...simulation.budgets import budget_limits
from ...simulation.rollout import Rollout, by_period
from ...simulation.trajectory import SAMPLES, Trajectory, end_point, observe
from ...support.arrays import Array, Index, locate, nan_to_num, spread
from ...support.symbolic import evaluate
from ..nlp.dynamics import Dynamics
from ..nlp.elements import Smooth
from ..scaling.scales import Scales

#: Refinement holds a breach to this many times the tolerance, if it is measured against its own
#: terms or a control can cause it at once. A control overshoots a limit at a junction in proportion
#: to the interval's width, and so too briefly to matter.
ROOM = 30
#: The terms of a limit count as at least this share of those at the variables' nominal sizes at
#: that time. Below that, the errors of the variables themselves would show as breaches.
_DEPTH = 1e-3
#: They also count as this share of their largest so far, so that no vanishing tail is followed.
_TAIL = 1e-6
#: A peak between the samples can exceed them by about this share of their range. Where that could
#: reach a limit, the piece is sampled this many times, which leaves 1e-5 of the range unseen.
_CLOSE, _DENSE = 0.03, 257


@dataclass(frozen=True)
class Breaches:
    """Breaches of `limits`, which run along the last axis.

    `by_terms` is relative to the size of each limit's terms, and decides whether a result passes.
    `for_refinement` is what an adaptive mesh holds to its tolerance.
    """

    limits: Index
    by_terms: Array
    for_refinement: Array

    @staticmethod
    def of(limits: Index, excess: Array, terms: Array, nominal: Array) -> Breaches:
        """`nominal` already includes any room that refinement gives."""
        return Breaches(limits, excess / terms, excess / np.minimum(nominal, ROOM * terms))


def violation(values: Array, lower: Array, upper: Array) -> Array:
    """How far values lie beyond their limits; infinitely far if they are NaN."""
    return nan_to_num(np.maximum(np.maximum(lower - values, values - upper), 0), nan=np.inf)


def bound_breaches(
    instance: Instance,
    limits: Index,
    values: Array,
    nominal: Array,
    room: float = 1,
    travel: Array | float = np.inf,
) -> Breaches:
    """Of bounds on variables that have the `nominal` sizes, and move by at most `travel`."""
    lower, upper = instance.bounds(limits)
    limit = np.abs(_nearest(values, lower, upper))
    terms = np.where(limit > 0, np.clip(limit, _DEPTH * nominal, nominal), nominal)
    terms = np.minimum(terms, np.maximum(travel, _DEPTH * nominal))
    return Breaches.of(limits, violation(values, lower, upper), terms, room * nominal)


def path_breaches(
    instance: Instance, path: Trajectory, scales: Scales, tau: Array
) -> list[Breaches]:
    """Of the bounds of the states, of the algebraic states, and of the path constraints.

    `tau` has a row of times for each piece of a grid at least as fine as that of `scales`.
    """
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    count, roots = model.x.numel(), model.z.numel()
    tau = _at_peaks(instance, path, tau) if instance.limits_path else tau
    piece, nodes = locate(scales.breaks, tau[:, tau.shape[1] // 2]), dynamics.sample(path, tau)
    states, algebraics = scales.states[piece, None], scales.algebraics[piece, None]
    x, travel = nodes[..., :count], scales.travel[:count]
    found = [bound_breaches(instance, model.state_limits, x, states[..., :count], travel=travel)]
    if roots:
        first = dynamics.algebraics.start
        nodes[..., first : first + roots] = solved = observe(instance, path, tau)[0]
        limits = model.implicit_limits
        found.append(bound_breaches(instance, limits, solved, algebraics[..., :roots], ROOM))
    if model.path.names:
        nominal = np.empty((len(piece), 1, nodes.shape[-1]))
        nominal[..., dynamics.states], nominal[..., dynamics.algebraics] = states, algebraics
        nominal[..., dynamics.controls] = np.minimum(
            scales.local_controls[piece, None], scales.nominal[dynamics.controls]
        )
        nominal[..., dynamics.statics] = scales.statics
        smooth, limits = model.derived(_path_constraints), model.path.limits
        travel = np.full(nodes.shape[-1], np.inf)
        travel[dynamics.states] = np.maximum(scales.travel, _DEPTH * scales.states.max(axis=0))
        counted = np.clip(nodes, -travel, travel)
        excess, terms = _against_terms(
            instance, smooth, limits, nodes, tau[..., None], nominal, nodes - counted
        )
        # A constraint whose terms vanish altogether has only its largest size to go by.
        terms = np.where(terms > 0, np.minimum(terms, scales.path), scales.path)
        room = np.where(dynamics.mixed, ROOM, 1)
        found.append(Breaches.of(limits, excess, terms, room * scales.path))
    return found


def boundary_breaches(instance: Instance, path: Trajectory, scales: Scales) -> Breaches:
    """Of the constraints at single instants."""
    model = instance.model
    if not model.boundary.names:
        return Breaches(model.boundary.limits, np.zeros(0), np.zeros(0))
    point = end_point(instance, path)[None, None]
    smooth, limits = model.derived(_boundary_constraints), model.boundary.limits
    none = np.zeros(point.shape)
    excess, terms = _against_terms(instance, smooth, limits, point, np.zeros(0), none, none)
    terms = np.where(terms > 0, terms, np.inf).clip(_DEPTH * scales.boundary, scales.boundary)
    return Breaches.of(limits, excess[0, 0], terms[0, 0], scales.boundary)


def budget_breaches(instance: Instance, rollout: Rollout, scales: Scales) -> Breaches:
    """Of each budget in each period."""
    model, (lower, upper) = instance.model, budget_limits(instance)
    spent, limits = (
        rollout.spent(model),
        [np.zeros(0, np.intp), *(a.limits for a in model.accounts)],
    )
    turnover = by_period(model, rollout.path.states.breaks, np.abs(rollout.integrals))
    limit = np.abs(_nearest(spent, lower, upper))
    terms = np.where(limit > 0, np.maximum(limit, turnover), np.inf)
    terms = terms.clip(_TAIL * scales.budgets, scales.budgets)
    return Breaches.of(
        np.concatenate(limits), violation(spent, lower, upper), terms, scales.budgets
    )


def all_breaches(instance: Instance, rollout: Rollout, scales: Scales) -> list[Breaches]:
    """Of every limit that a simulation can break."""
    path, count = rollout.path, instance.model.x.numel()
    final = path.states(1.0)[:count]
    return [
        budget_breaches(instance, rollout, scales),
        boundary_breaches(instance, path, scales),
        bound_breaches(
            instance,
            instance.model.final_limits,
            final,
            scales.states[-1, :count],
            travel=scales.travel[:count],
        ),
        *path_breaches(instance, path, scales, spread(path.states.breaks, SAMPLES)),
    ]


def _at_peaks(instance: Instance, path: Trajectory, tau: Array) -> Array:
    """`tau`, with the nearest sample moved onto each peak that comes close to a limit."""
    model = instance.model
    lower, upper = instance.bounds(np.append(model.state_limits, model.path.limits))

    def excess(times: Array) -> Array:
        values = path.states(times)[..., : model.x.numel()]
        if model.path.names:
            values = np.concatenate([values, observe(instance, path, times)[2]], axis=-1)
        return np.maximum(lower - values, values - upper)

    sampled = excess(tau)
    close = sampled.max(axis=1) > -_CLOSE * np.ptp(sampled, axis=1)
    pieces = np.flatnonzero(close.any(axis=1))
    if not len(pieces):
        return tau
    dense = np.linspace(tau[pieces, 0], tau[pieces, -1], _DENSE, axis=1)
    row, column = np.nonzero(close[pieces])
    peaks = dense[row, excess(dense).argmax(axis=1)[row, column]]
    moved = tau.copy()
    moved[pieces[row], np.abs(tau[pieces[row]] - peaks[:, None]).argmin(axis=1)] = peaks
    return moved


def _nearest(values: Array, lower: Array, upper: Array) -> Array:
    """The limit nearest each value, or zero if it has none."""
    limit = np.where(upper - values < values - lower, upper, lower)
    return np.where(np.isfinite(limit), limit, 0.0)


def _path_constraints(model: Model) -> Smooth:
    return Smooth(model.derived(Dynamics).local, model.tau, model.p, model.path.body)


def _boundary_constraints(model: Model) -> Smooth:
    variables = model.derived(Dynamics).ends.inputs[0]
    return Smooth(variables, ca.SX(0, 1), model.p, model.boundary.body)


def _against_terms(
    instance: Instance,
    smooth: Smooth,
    limits: Index,
    nodes: Array,
    data: Array,
    nominal: Array,
    offsets: Array,
) -> tuple[Array, Array]:
    """The excess of each output at `nodes` (pieces, times, variables), and the size of its terms.

    A constraint g(z) has the terms z_i dg/dz_i, and the constant g(0) - limit. They count as at
    least `_DEPTH` times those at the `nominal` sizes, or as all of those if they never balance.
    Where the variables' constant `offsets` make up most of the terms, only the rest counts.
    """
    values = smooth.at(nodes, data, instance.parameters)
    slopes = nan_to_num(evaluate(smooth.jacobian, nodes, data, instance.parameters)[0], posinf=0)
    rows, columns = smooth.jacobian_pattern
    by_row = np.eye(values.shape[-1])[rows]
    terms, (lower, upper) = slopes * nodes[..., columns], instance.bounds(limits)
    constant = smooth.at(np.zeros(nodes.shape[-1]), data, instance.parameters)
    constant = np.where(np.isfinite(constant), constant, values - terms @ by_row)
    constant = constant - _nearest(values, lower, upper)
    both_sides = [(way * terms).clip(0) @ by_row + (way * constant).clip(0) for way in (1, -1)]
    balance = nan_to_num(np.minimum(*both_sides)).max(axis=1, keepdims=True)
    floor = (np.abs(slopes) * nominal[..., columns]) @ by_row
    floor = floor.max(axis=1, keepdims=True) * np.where(balance.any(axis=0), _DEPTH, 1)
    floor = np.maximum(floor, np.maximum(balance, _TAIL * np.maximum.accumulate(balance)))
    size = np.maximum(np.abs(terms) @ by_row * balance.any(axis=0), floor)
    moving = np.maximum(np.abs(nodes - offsets), _DEPTH * nominal)
    moving, fixed = (np.abs(slopes * part[..., columns]) @ by_row for part in (moving, offsets))
    size = np.where((fixed > moving) & (moving > 0), np.minimum(size, moving), size)
    return violation(values, lower, upper), size
