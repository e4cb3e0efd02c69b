"""`Scales`: the natural magnitude of everything in a problem, measured along a path.

The NLP is scaled by them, and errors are relative to them. Each follows its own quantity's unit,
so neither depends on the units that a problem is stated in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...formulations.instance import Instance
from ...simulation.budgets import budget_limits
from ...simulation.rollout import by_period
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, locate, midpoints, spread
from ...support.polynomials import gauss
from ...support.symbolic import evaluate
from ..nlp.assembly import Role, Tags
from ..nlp.dynamics import Dynamics
from ..nlp.elements import Smooth
from .control_scales import FAR, natural_controls
from .influence import NEGLIGIBLE, influence

#: A quantity counts as at least this share of what the terms of its equation could make it.
#: Below that, it is the difference of larger terms, or the noise of a control on its bound.
NOISE = 1e-4
#: A state that decays, or rises from zero, keeps its relative accuracy to this share of its peak.
DEPTH = 1e-15
#: An objective below this share of what its terms could make it is zero but for rounding, so that
#: its errors cannot be relative to its own value.
ZERO_OBJECTIVE = 1e-8
#: On any one interval, a control or a constraint is scaled by at most this many times its own size
#: there. Short of that, one scale serves for the whole horizon.
_SPREAD = 1e3
#: A state that stays far from zero, as a radius does from the Earth's centre, is scaled by at most
#: this many times the distance that it travels, but by no less than rounding allows.
_OFFSET, _ROUNDING = 100, 1e-6
_ROUGH_DEPTH, _ROUGH_NOISE, _ROUGH_NEGLIGIBLE = 1e-3, 1e-2, 1e-6


@dataclass(frozen=True)
class Scales:
    """`states`, `algebraics`, `residuals` and `rates` have a row for each interval of `breaks`, and
    so have `local_controls` and `local_path`, whose largest values are `controls` and `path`.

    `objective` is what its errors are relative to. `objective_scale` is what it is scaled by, which leaves
    out any constant part. `decay` is the rate at which each state forgets an error. `effects`
    are the controls' influences. `nominal` is the size of each of a node's variables without a path.
    `travel` is how far each state moves, or the other terms of its equation could move it.
    """

    breaks: Array
    states: Array
    controls: Array
    algebraics: Array
    statics: Array
    residuals: Array
    rates: Array
    path: Array
    boundary: Array
    budgets: Array
    decay: Array
    objective: float
    objective_scale: float
    effects: Array
    nominal: Array
    local_controls: Array
    local_path: Array
    travel: Array

    def of(self, tags: Tags) -> Array:
        """The size of each variable or row."""
        scales = np.ones(len(tags))
        piece = locate(self.breaks, tags.tau)
        tables = {
            Role.STATE: self.states, Role.DEFECT: self.states, Role.CONTROL: self.local_controls,
            Role.TIE: self.local_controls, Role.ALGEBRAIC: self.algebraics,
            Role.STATIC: self.statics, Role.RESIDUAL: self.residuals, Role.PATH: self.local_path,
            Role.BOUNDARY: self.boundary, Role.BUDGET: self.budgets,
        }  # fmt: skip
        for role, table in tables.items():
            k = tags.of(role)
            scales[k] = (
                table[tags.column[k]] if table.ndim == 1 else table[piece[k], tags.column[k]]
            )
        return scales


def first_positive(*choices: Array | float) -> Array:
    """Entry by entry, the first choice that is positive and finite, or else 1."""
    result = np.ones(())
    for choice in reversed(choices):
        result = np.where(np.isfinite(choice) & (np.asarray(choice) > 0), choice, result)
    return result


class _Sensitivity:
    """The magnitudes of a function's Jacobian at some points."""

    def __init__(self, smooth: Smooth, local: Array, data: Array, parameters: Array) -> None:
        self.rows, self.columns = smooth.jacobian_pattern
        self._signed = evaluate(smooth.jacobian, local, data, parameters)[0]
        self.entries = _finite(self._signed)
        self._shape = len(local), smooth.output.numel()
        self._places = (np.arange(len(local))[:, None] * self._shape[1] + self.rows).ravel()

    @property
    def decay(self) -> Array:
        """How fast each output falls as the variable of the same index rises."""
        return self.total((self.rows == self.columns) & (self._signed < 0))

    def total(self, weights: Array) -> Array:
        sums = np.bincount(self._places, (self.entries * weights).ravel(), math.prod(self._shape))
        return sums.reshape(self._shape)

    def terms(self, scales: Array) -> Array:
        """The size of the terms that make up each output."""
        return self.total(scales[:, self.columns])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


@np.errstate(all="ignore")
def measure_scales(
    instance: Instance, path: Trajectory, breaks: Array, nominal: Array, rough: bool
) -> Scales:
    """Sizes along `path`, for each interval of `breaks`.

    `nominal` is the size of each of a node's variables that is known without a path. If the path is
    only a `rough` guess, its small values say little about the solution's, and count for less.
    """
    noise = _ROUGH_NOISE if rough else NOISE
    dynamics = instance.model.derived(Dynamics)
    unit, weights = gauss(3)
    tau = spread(breaks, np.concatenate([unit, [0.0, 1.0]]))
    nodes = dynamics.sample(path, tau)
    values = _finite(dynamics.reduced.at(nodes, tau[..., None], instance.parameters))
    sensitivity = _Sensitivity(
        dynamics.direct, nodes[:, 1], midpoints(breaks)[:, None], instance.parameters
    )
    seen, totals = _finite(nodes).max(axis=1), values.mean(axis=(0, 1))
    # A control at zero still has the effect that it could have.
    moved = np.where(
        np.arange(seen.shape[1]) < dynamics.states.stop, seen, np.maximum(seen, nominal)
    )
    shares, effects = influence(instance, sensitivity.entries, moved, totals)
    slight = np.where(shares > 0, (_ROUGH_NEGLIGIBLE if rough else NEGLIGIBLE) / shares, 0)
    local, inflow = _variables(instance, seen, slight, sensitivity, nominal, rough)
    peak, states = seen[:, dynamics.states].max(axis=0), dynamics.states
    travel = np.maximum(np.ptp(nodes[..., states], axis=(0, 1)), inflow.max(axis=0))
    # A state that does not move at all has only its value to go by.
    travel = np.where(travel > _ROUNDING**2 * peak, travel, np.inf)
    if not rough:
        offset = travel < peak / _OFFSET
        most = np.where(offset, np.maximum(_OFFSET * travel, _ROUNDING * peak), np.inf)
        local[:, states] = np.minimum(local[:, states], most)
    widths, controls = np.diff(breaks)[:, None], dynamics.controls
    spent = widths * np.einsum("j,kjr->kr", weights, values[:, :3, dynamics.rates])

    def effects_of_sizes() -> tuple[Array, Array]:
        terms = sensitivity.terms(local)
        could = widths * terms[:, dynamics.rates]
        rise = _rise(
            dynamics.reduced, dynamics.rates.start, nodes[:, 1], tau[:, 1:2], local, instance
        )
        could[:, 0] = np.maximum(could[:, 0], widths[:, 0] * rise)
        return terms, could

    terms, could = effects_of_sizes()
    steep = bool((could[:, 0] / widths[:, 0]).max() > FAR * spent[:, 0].sum())
    natural = natural_controls(instance, nodes, tau, local, sensitivity.entries, steep)
    largest = local[:, controls].max(axis=0)
    if (far_below := _SPREAD * natural < local[:, controls]).any():
        lowered = np.maximum(np.maximum(seen[:, controls], 10 * natural), DEPTH * largest)
        local[:, controls] = np.where(far_below, lowered, local[:, controls])
        terms, could = effects_of_sizes()
    rates = np.maximum(spent, noise * could)
    end_values, end_terms = _at_ends(instance, nodes[[0, -1], [3, 4]], local[[0, -1]])
    magnitude, objective_scale = spent[:, 0].sum() + end_values[0], could[:, 0].sum() + end_terms[0]
    # The terms of a typical time decide that, so that no one steep stretch can make it seem zero.
    typical = _typical(could[:, 0], widths[:, 0]) + end_terms[0]
    real = magnitude > ZERO_OBJECTIVE * min(objective_scale, typical) and not rough
    objective = float(
        first_positive(magnitude if real else max(magnitude, noise * objective_scale))
    )
    least = min(0.01 * objective_scale, 100 * objective)
    path_terms, path_values = terms[:, dynamics.path], values[..., dynamics.path]
    constraints = first_positive(path_terms.max(axis=0), path_values.max(axis=(0, 1)))
    here = np.maximum(path_terms, path_values.max(axis=1))
    here = np.where(here > 0, np.maximum(here, DEPTH * np.maximum.accumulate(here)), np.inf)
    return Scales(
        breaks,
        states=local[:, dynamics.states],
        controls=local[:, dynamics.controls].max(axis=0),
        algebraics=local[:, dynamics.algebraics],
        statics=local[0, dynamics.statics],
        residuals=first_positive(terms[:, dynamics.residuals]),
        rates=first_positive(rates, rates.max(axis=0)),
        path=constraints,
        boundary=first_positive(end_terms[1:], end_values[1:]),
        budgets=_budgets(instance, *(by_period(instance.model, breaks, a) for a in (rates, could))),
        effects=effects,
        nominal=nominal,
        decay=sensitivity.decay[:, dynamics.ode],
        objective=objective,
        objective_scale=float(
            first_positive(np.clip(magnitude, least, objective_scale), magnitude)
        ),
        travel=travel,
        local_controls=local[:, dynamics.controls],
        local_path=np.minimum(constraints, _SPREAD * here),
    )


def _typical(integrals: Array, widths: Array) -> float:
    """The median over time of the rates that give the `integrals`, where they are not zero."""
    kept = np.flatnonzero(integrals > 0)
    order = kept[np.argsort(integrals[kept] / widths[kept])]
    middle = order[np.cumsum(widths[order]) >= widths[kept].sum() / 2][:1]
    return float((integrals[middle] / widths[middle]).sum())


def _budgets(instance: Instance, used: Array, could: Array) -> Array:
    """A budget's size is its limit, unless that is far beyond anything that could be spent."""
    limits = np.abs(budget_limits(instance))
    least = np.where(limits > 0, limits, np.inf).min(axis=0, initial=np.inf)
    near = np.where(least <= 10 * np.maximum(could, used), least, 0)
    return first_positive(np.maximum(used, near), least)


def _at_ends(instance: Instance, nodes: Array, scales: Array) -> tuple[Array, Array]:
    """The terminal cost and the boundary constraints: their values, and the size of their terms."""
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    if not model.has_ends:
        return np.zeros(1), np.zeros(1)
    first = dynamics.algebraics.start
    own = np.r_[: model.x.numel(), dynamics.controls, first : first + model.z.numel()]
    point, size = (np.append(a[:, own], a[1, dynamics.statics])[None] for a in (nodes, scales))
    nothing = np.zeros((1, 0))
    terms = _Sensitivity(dynamics.ends, point, nothing, instance.parameters).terms(size)[0]
    terms[0] = max(terms[0], _rise(dynamics.ends, 0, point, nothing, size, instance)[0])
    return _finite(dynamics.ends.at(point, nothing, instance.parameters))[0], terms


def _variables(
    instance: Instance,
    seen: Array,
    slight: Array,
    sensitivity: _Sensitivity,
    nominal: Array,
    rough: bool,
) -> tuple[Array, Array]:
    """Sizes of a node's variables on each interval, given the largest values `seen` there; and how
    far the other terms of each state's equation could move it.

    A state is `slight` by the factor that it would have to grow by to matter.
    """
    dynamics = instance.model.derived(Dynamics)
    states, count = dynamics.states, instance.model.x.numel()
    depth, trough, noise = (_ROUGH_DEPTH, 1, _ROUGH_NOISE) if rough else (DEPTH, 1e-30, NOISE)
    peak = seen.max(axis=0)
    local = np.tile(first_positive(np.maximum(peak, 0.1 * nominal)), (len(seen), 1))
    # Neither a brief spike in a control nor its later growth makes it count as large throughout.
    controls = seen[:, dynamics.controls]
    usual = np.minimum(np.median(controls, axis=0), np.maximum.accumulate(controls))
    usual = _SPREAD * np.maximum(nominal[dynamics.controls], usual)
    local[:, dynamics.controls] = np.minimum(
        local[:, dynamics.controls], np.maximum(controls, usual)
    )
    floor = depth * np.maximum.accumulate(seen[:, states])
    # A trough from which the state returns decides when it does, and counts much deeper.
    returns = np.maximum.accumulate(seen[::-1, states])[::-1] > floor
    own = np.maximum(seen[:, states], floor * np.where(returns, trough, 1))
    own = np.where(np.tile(instance.empty, dynamics.copies), _rising(own), own)
    # A state that can change sign passes through zero, where relative accuracy means nothing.
    signed = ~np.tile(instance.nonnegative, dynamics.copies)
    diagonal = (sensitivity.rows == sensitivity.columns) & (sensitivity.rows < states.stop)
    relaxation = np.maximum(sensitivity.total(diagonal)[:, states], 1)
    local[:, states] = own = np.where(slight > 1, peak[states] * slight, own)
    for _ in range(3):
        inflow = (
            sensitivity.total(local[:, sensitivity.columns] * ~diagonal)[:, states] / relaxation
        )
        local[:, states] = np.maximum(
            own, np.maximum(noise * inflow, signed * np.minimum(inflow, peak[states]))
        )
    local[:, states] = np.maximum(local[:, states], np.tile(local[:, :count], dynamics.copies))
    local[:, states] = first_positive(
        local[:, states], local[:, states].max(axis=0), nominal[states]
    )
    inner = seen[:, dynamics.algebraics]
    local[:, dynamics.algebraics] = first_positive(
        np.maximum(inner, 1e-3 * inner.max(axis=0)), nominal[dynamics.algebraics]
    )
    return local, inflow


def _rising(scales: Array) -> Array:
    """Sizes by interval, for states that start at zero.

    Far along a chain, such a state's first values are the simulation's noise, and some are zero.
    Until it has risen to `DEPTH` of its peak, it counts as its first size beyond that.
    """
    first = np.argmax(scales >= DEPTH * scales.max(axis=0), axis=0)
    return np.take_along_axis(scales, np.maximum(np.arange(len(scales))[:, None], first), axis=0)


@cache
def _nudges(count: int) -> Array:
    """No move, and one each way in a direction that no symmetry of a model is likely to share."""
    return np.array([0.0, 1.0, -1.0])[:, None, None] * np.random.default_rng(0).uniform(
        0.03, 0.1, count
    )


def _rise(
    smooth: Smooth, output: int, nodes: Array, data: Array, scales: Array, instance: Instance
) -> Array:
    """How much an output changes when all variables move a little: a square has no slope at 0."""
    moved = nodes + _nudges(nodes.shape[1]) * scales
    values = smooth.at(moved, data, instance.parameters)[..., output]
    changes = np.abs(values[1:] - values[0])
    return np.nan_to_num(np.fmin(*changes), posinf=0)
