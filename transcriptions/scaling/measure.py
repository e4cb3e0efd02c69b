"""`measure_scales`: the magnitude of every variable and row of the NLP along a path."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ...formulations.instance import Instance
from ...simulation.budgets import budget_limits
from ...simulation.rollout import by_period
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, locate, midpoints, nan_to_num, spread
from ...support.polynomials import gauss
from ...support.symbolic import evaluate
from ..nlp.dynamics import Dynamics
from ..nlp.elements import Smooth
from .control_scales import FAR, natural_controls
from .influence import NEGLIGIBLE, UNDERFLOW, influence, underflowed
from .scales import Scales, first_positive

#: A quantity's scale is at least this share of the terms of its equation. A smaller value is only
#: the difference of larger terms, or the noise of a control on its bound.
NOISE = 1e-4
#: A state that decays, or rises from zero, keeps its relative accuracy to this share of its peak,
#: which is near the precision of a float.
DEPTH = 1e-15
#: An objective below this share of what its terms could make it is zero but for rounding, so that
#: its errors cannot be relative to its own value.
ZERO_OBJECTIVE = 1e-8
#: These replace `DEPTH`, `NOISE` and `NEGLIGIBLE` along a rough guess. They are larger because the
#: small values of a guess say little about those of the solution.
_ROUGH_DEPTH, _ROUGH_NOISE, _ROUGH_NEGLIGIBLE = 1e-3, 1e-2, 1e-6
#: `DEPTH` is multiplied by this for a state that grows again later. The time at which it recovers
#: depends on how low it fell, so even its tiniest values need relative accuracy.
_RECOVERY_DEPTH = 1e-30
#: On any one interval, the scale of a control or a constraint is at most this many times its
#: magnitude there, so that the solver still resolves it. Otherwise one scale serves at all times.
_SPREAD = 1e3
#: A state that stays far from zero, as a radius does from the Earth's centre, is scaled by at most
#: this many times the distance that it travels. Its offset would otherwise hide its errors.
_OFFSET = 100
#: Such a state's scale is still at least this share of its peak, so that rounding stays below the
#: solver's tolerance. A state that travels less than the square of this share counts as constant.
_ROUNDING = 1e-6
#: Over the whole horizon, a decision's scale is at least this share of its nominal value, because
#: a decision that is near zero along this path may move away from zero in the solve.
_LEAST_NOMINAL = 0.1
#: An algebraic state's scale is at least this share of its peak, because it may pass through zero.
_LEAST_ALGEBRAIC = 1e-3
#: A control's scale is lowered to no less than this many times its natural magnitude, which is only
#: the least value that has an effect. The optimal value may be well above it.
_CONTROL_HEADROOM = 10
#: Each pass carries the states' scales one link further along a chain of states that drive each
#: other. A few passes give a scale to states that are still zero along the path.
_COUPLING_PASSES = 3
#: An objective whose terms nearly cancel is scaled by this share of those terms rather than by its
#: value, so that its scaled gradient stays moderate.
_LEAST_OBJECTIVE_SHARE = 0.01
#: That floor is at most this many times the magnitude that the objective's errors are relative to,
#: so that the solver's tolerance still resolves those errors.
_MOST_OBJECTIVE_FACTOR = 100
#: A budget's limit serves as its scale only up to this many times what could be spent. A limit
#: beyond that is unlikely to bind, and would hide errors in the spending.
_MOST_BUDGET_FACTOR = 10
#: To measure how an output responds, each variable moves by a share of its scale in this range:
#: large enough for a square to show, and small enough to stay near the path.
_LEAST_NUDGE, _MOST_NUDGE = 0.03, 0.1
#: Tiny states that are still being reached after this many links of a chain are all real.
_MOST_CLEARINGS = 4
#: Each interval is sampled at this many Gauss points, which is enough for an order of magnitude,
#: and then at its two ends. The count is odd, so that one point is the interval's middle.
_GAUSS_POINTS = 3
#: The positions of an interval's middle, start and end among its samples.
_MIDDLE, _START, _END = _GAUSS_POINTS // 2, _GAUSS_POINTS, _GAUSS_POINTS + 1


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
        """The magnitude of the terms that make up each output."""
        return self.total(scales[:, self.columns])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


class _Samples:
    """A path and the model's outputs along it, at a few times in each interval.

    `tau`, `nodes` and `values` are indexed by interval and then by sample. They hold the times, a
    node's variables, and the magnitudes of the outputs. The others have one row for each interval:
    `seen` is each variable's largest magnitude, `spent` holds the integrals of the magnitudes of
    the running cost and of the rates of spending, and `sensitivity` is taken in the middle.
    """

    def __init__(self, instance: Instance, path: Trajectory, breaks: Array) -> None:
        dynamics, parameters = instance.model.derived(Dynamics), instance.parameters
        unit, weights = gauss(_GAUSS_POINTS)
        self.widths = np.diff(breaks)[:, None]
        self.tau = spread(breaks, np.concatenate([unit, [0.0, 1.0]]))
        self.nodes = _without_rounding(instance, dynamics.sample(path, self.tau), self.tau)
        self.values = _finite(dynamics.reduced.at(self.nodes, self.tau[..., None], parameters))
        self.sensitivity = _Sensitivity(
            dynamics.direct, self.nodes[:, _MIDDLE], midpoints(breaks)[:, None], parameters
        )
        self.seen = _finite(self.nodes).max(axis=1)
        self.seen[:, underflowed(instance, self.seen, self.sensitivity.entries)] = UNDERFLOW
        rates = self.values[:, :_GAUSS_POINTS, dynamics.rates]
        self.spent = self.widths * np.einsum("j,kjr->kr", weights, rates)


def _without_rounding(instance: Instance, nodes: Array, tau: Array) -> Array:
    """`nodes`, with exact zeros for the states that start at zero and that nothing else moves.

    They have no magnitude but the solver's rounding, which they may pass on to each other.
    """
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    peaks = np.abs(nodes[..., dynamics.states]).max(axis=(0, 1))
    still = np.tile(instance.empty, dynamics.copies) & (peaks < DEPTH)
    if not peaks[still].any():
        return nodes
    jumping = [name for jump in model.declared.jumps for name in jump.names]
    still &= np.tile(~np.isin(model.names["state"], jumping), dynamics.copies)
    for _ in range(_MOST_CLEARINGS):
        cleared = nodes.copy()
        cleared[..., np.flatnonzero(still)] = 0
        rates = dynamics.reduced.at(cleared, tau[..., None], instance.parameters)[..., dynamics.ode]
        if not (moved := still & rates.any(axis=(0, 1))).any():
            return cleared
        still &= ~moved
    return nodes


@np.errstate(all="ignore")
def measure_scales(
    instance: Instance, path: Trajectory, breaks: Array, nominal: Array, rough: bool
) -> Scales:
    """The scales along `path`, for each interval of `breaks`.

    `nominal` is the magnitude expected of each of a node's variables before any path is known. If
    the path is only a `rough` guess, its small values say little about the solution's, and count
    for less.
    """
    dynamics, samples = instance.model.derived(Dynamics), _Samples(instance, path, breaks)
    states, controls = dynamics.states, dynamics.controls

    growth, effects = _influences(instance, samples, nominal, rough)
    local, inflow = _variables(instance, samples.seen, growth, samples.sensitivity, nominal, rough)
    travel, most = _travel(samples, states, inflow)
    if not rough:
        local[:, states] = np.minimum(local[:, states], most)

    terms, could = _terms(instance, samples, local)
    if (lowered := _lowered_controls(instance, samples, local, could)) is not None:
        local[:, controls] = lowered
        terms, could = _terms(instance, samples, local)

    rates = np.maximum(samples.spent, (_ROUGH_NOISE if rough else NOISE) * could)
    ends = samples.nodes[[0, -1], [_START, _END]]
    inner = instance.model.instants[1:-1]
    if len(inner):
        ends = np.insert(ends, 1, dynamics.sample(path, inner), axis=0)
    end_values, end_terms = _at_ends(instance, ends, local[locate(breaks, instance.model.instants)])
    objective, objective_scale = _objective(samples, could, end_values[0], end_terms[0], rough)
    constraints, local_path = _path_constraints(
        terms[:, dynamics.path], samples.values[..., dynamics.path]
    )
    return Scales(
        breaks,
        states=local[:, states],
        controls=local[:, controls].max(axis=0),
        algebraics=local[:, dynamics.algebraics],
        statics=local[0, dynamics.statics],
        residuals=first_positive(terms[:, dynamics.residuals]),
        rates=first_positive(rates, rates.max(axis=0)),
        path=constraints,
        boundary=first_positive(end_terms[1:], end_values[1:]),
        budgets=_budgets(instance, *(by_period(instance.model, breaks, a) for a in (rates, could))),
        effects=effects,
        nominal=nominal,
        decay=samples.sensitivity.decay[:, dynamics.ode],
        objective=objective,
        objective_scale=objective_scale,
        travel=travel,
        local_controls=local[:, controls],
        local_path=local_path,
    )


def _influences(
    instance: Instance, samples: _Samples, nominal: Array, rough: bool
) -> tuple[Array, Array]:
    """The factor by which each state would have to grow to matter, and each control's influence."""
    seen, totals = samples.seen, samples.values.mean(axis=(0, 1))
    is_state = np.arange(seen.shape[1]) < instance.model.derived(Dynamics).states.stop
    # A decision that is zero along this path could still act, so it counts at its nominal value.
    moved = np.where(is_state, seen, np.maximum(seen, nominal))
    shares, effects = influence(instance, samples.sensitivity.entries, moved, totals)
    return np.where(shares > 0, (_ROUGH_NEGLIGIBLE if rough else NEGLIGIBLE) / shares, 0), effects


def _travel(samples: _Samples, states: slice, inflow: Array) -> tuple[Array, Array]:
    """How far each state moves or could move, and the cap on its scale if it stays far from 0."""
    peak = samples.seen[:, states].max(axis=0)
    travel = np.maximum(np.ptp(samples.nodes[..., states], axis=(0, 1)), inflow.max(axis=0))
    # A constant state has no distance to be scaled by, so its value remains its scale.
    travel = np.where(travel > _ROUNDING**2 * peak, travel, np.inf)
    offset = travel < peak / _OFFSET
    return travel, np.where(offset, np.maximum(_OFFSET * travel, _ROUNDING * peak), np.inf)


def _terms(instance: Instance, samples: _Samples, local: Array) -> tuple[Array, Array]:
    """The magnitude of each output's terms, and how large those could make each integral.

    Both have a row for each interval, on which the variables have the scales `local`.
    """
    dynamics = instance.model.derived(Dynamics)
    terms = samples.sensitivity.terms(local)
    could = samples.widths * terms[:, dynamics.rates]
    nodes, tau = samples.nodes[:, _MIDDLE], samples.tau[:, _MIDDLE, None]
    rise = _rise(dynamics.reduced, dynamics.rates.start, nodes, tau, local, instance)
    could[:, 0] = np.maximum(could[:, 0], samples.widths[:, 0] * rise)
    return terms, could


def _lowered_controls(
    instance: Instance, samples: _Samples, local: Array, could: Array
) -> Array | None:
    """The controls' scales, lowered where they far exceed the natural magnitudes; None if never."""
    controls = instance.model.derived(Dynamics).controls
    steep = bool((could[:, 0] / samples.widths[:, 0]).max() > FAR * samples.spent[:, 0].sum())
    natural = natural_controls(
        instance, samples.nodes, samples.tau, local, samples.sensitivity.entries, steep
    )
    far_below = _SPREAD * natural < local[:, controls]
    if not far_below.any():
        return None
    needed = np.maximum(samples.seen[:, controls], _CONTROL_HEADROOM * natural)
    lowered = np.maximum(needed, DEPTH * local[:, controls].max(axis=0))
    return np.where(far_below, lowered, local[:, controls])


def _objective(
    samples: _Samples, could: Array, end_value: float, end_terms: float, rough: bool
) -> tuple[float, float]:
    """What the objective's errors are relative to, and what the NLP scales it by."""
    magnitude, terms = samples.spent[:, 0].sum() + end_value, could[:, 0].sum() + end_terms
    # The test for zero also uses the terms at a typical time. Otherwise one short stretch with huge
    # terms could make an ordinary objective look like rounding error.
    typical = _typical(could[:, 0], samples.widths[:, 0]) + end_terms
    trusted = magnitude > ZERO_OBJECTIVE * min(terms, typical) and not rough
    noise = _ROUGH_NOISE if rough else NOISE
    objective = float(first_positive(magnitude if trusted else max(magnitude, noise * terms)))
    least = min(_LEAST_OBJECTIVE_SHARE * terms, _MOST_OBJECTIVE_FACTOR * objective)
    return objective, float(first_positive(np.clip(magnitude, least, terms), magnitude))


def _path_constraints(terms: Array, values: Array) -> tuple[Array, Array]:
    """The scale of each path constraint over the whole horizon, and on each interval."""
    overall = first_positive(terms.max(axis=0), values.max(axis=(0, 1)))
    here = np.maximum(terms, values.max(axis=1))
    here = np.where(here > 0, np.maximum(here, DEPTH * np.maximum.accumulate(here)), np.inf)
    return overall, np.minimum(overall, _SPREAD * here)


def _typical(integrals: Array, widths: Array) -> float:
    """The median over time of the rates that give the `integrals`, where they are not zero."""
    kept = np.flatnonzero(integrals > 0)
    order = kept[np.argsort(integrals[kept] / widths[kept])]
    middle = order[np.cumsum(widths[order]) >= widths[kept].sum() / 2][:1]
    return float((integrals[middle] / widths[middle]).sum())


def _budgets(instance: Instance, used: Array, could: Array) -> Array:
    """A budget's scale is its limit, unless that is far beyond anything that could be spent."""
    limits = np.abs(budget_limits(instance))
    least = np.where(limits > 0, limits, np.inf).min(axis=0, initial=np.inf)
    near = np.where(least <= _MOST_BUDGET_FACTOR * np.maximum(could, used), least, 0)
    return first_positive(np.maximum(used, near), least)


def _at_ends(instance: Instance, nodes: Array, scales: Array) -> tuple[Array, Array]:
    """The magnitudes of the terminal cost and the boundary constraints, and of their terms."""
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    if not model.has_ends:
        return np.zeros(1), np.zeros(1)
    own = dynamics.end_columns
    point, scale = (np.append(a[:, own], a[-1, dynamics.statics])[None] for a in (nodes, scales))
    nothing = np.zeros((1, 0))
    terms = _Sensitivity(dynamics.ends, point, nothing, instance.parameters).terms(scale)[0]
    terms[0] = max(terms[0], _rise(dynamics.ends, 0, point, nothing, scale, instance)[0])
    return _finite(dynamics.ends.at(point, nothing, instance.parameters))[0], terms


def _variables(
    instance: Instance,
    seen: Array,
    growth: Array,
    sensitivity: _Sensitivity,
    nominal: Array,
    rough: bool,
) -> tuple[Array, Array]:
    """The scales of a node's variables on each interval, and the inflow to each state there.

    The inflow is how far the other terms of a state's equation could move it. `seen` holds the
    variables' largest magnitudes on each interval, and `growth` the factor by which each state
    would have to grow to matter.
    """
    dynamics = instance.model.derived(Dynamics)
    states, count = dynamics.states, instance.model.x.numel()
    depth, noise = (_ROUGH_DEPTH, _ROUGH_NOISE) if rough else (DEPTH, NOISE)
    recovery_depth = 1 if rough else _RECOVERY_DEPTH
    peak = seen.max(axis=0)
    local = np.tile(first_positive(np.maximum(peak, _LEAST_NOMINAL * nominal)), (len(seen), 1))
    # A control's scale is capped by its usual value so far. Otherwise a brief spike, or growth late
    # in the horizon, would set its scale at all times.
    controls = seen[:, dynamics.controls]
    usual = np.minimum(np.median(controls, axis=0), np.maximum.accumulate(controls))
    usual = _SPREAD * np.maximum(nominal[dynamics.controls], usual)
    local[:, dynamics.controls] = np.minimum(
        local[:, dynamics.controls], np.maximum(controls, usual)
    )
    floor = depth * np.maximum.accumulate(seen[:, states])
    # A state that later climbs back above the floor gets a much lower floor, because the depth of
    # its minimum decides when it recovers.
    returns = np.maximum.accumulate(seen[::-1, states])[::-1] > floor
    own = np.maximum(seen[:, states], floor * np.where(returns, recovery_depth, 1))
    own = np.where(np.tile(instance.empty, dynamics.copies), _rising(own), own)
    # A state that can change sign passes through zero, where relative accuracy means nothing.
    signed = ~np.tile(instance.nonnegative, dynamics.copies)
    diagonal = (sensitivity.rows == sensitivity.columns) & (sensitivity.rows < states.stop)
    relaxation = np.maximum(sensitivity.total(diagonal)[:, states], 1)
    # A state that is too small to matter is scaled as if it were just large enough to.
    local[:, states] = own = np.where(growth > 1, peak[states] * growth, own)
    for _ in range(_COUPLING_PASSES):
        inflow = (
            sensitivity.total(local[:, sensitivity.columns] * ~diagonal)[:, states] / relaxation
        )
        local[:, states] = np.maximum(
            own, np.maximum(noise * inflow, signed * np.minimum(inflow, peak[states]))
        )
    # A baseline's copy of a state has at least the scale of the controlled state.
    local[:, states] = np.maximum(local[:, states], np.tile(local[:, :count], dynamics.copies))
    local[:, states] = first_positive(
        local[:, states], local[:, states].max(axis=0), nominal[states]
    )
    inner = seen[:, dynamics.algebraics]
    local[:, dynamics.algebraics] = first_positive(
        np.maximum(inner, _LEAST_ALGEBRAIC * inner.max(axis=0)), nominal[dynamics.algebraics]
    )
    return local, inflow


def _rising(scales: Array) -> Array:
    """Replace the first, unreliable scales of states that start at zero.

    Far along a chain, such a state's first values are the simulation's noise, and some are zero.
    The intervals before it has risen to `DEPTH` of its peak take the scale of the first one after.
    """
    first = np.argmax(scales >= DEPTH * scales.max(axis=0), axis=0)
    return np.take_along_axis(scales, np.maximum(np.arange(len(scales))[:, None], first), axis=0)


@cache
def _nudges(count: int) -> Array:
    """No move, and one each way in a direction that no symmetry of a model is likely to share."""
    return np.array([0.0, 1.0, -1.0])[:, None, None] * np.random.default_rng(0).uniform(
        _LEAST_NUDGE, _MOST_NUDGE, count
    )


def _rise(
    smooth: Smooth, output: int, nodes: Array, data: Array, scales: Array, instance: Instance
) -> Array:
    """How much an output changes when all variables move a little.

    A finite step is needed because the Jacobian misses a square, which has no slope at zero.
    """
    moved = nodes + _nudges(nodes.shape[1]) * scales
    values = smooth.at(moved, data, instance.parameters)[..., output]
    changes = np.abs(values[1:] - values[0])
    return nan_to_num(np.fmin(*changes), posinf=0)
