"""What a fit seeks: the static variables and initial values, on scales that suit a search.

An unknown rate may be 1e-9 or 1e3. So each unknown gets a natural magnitude from the equations, and
is searched as y = asinh(value / unit), which is a logarithm above the unit.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...formulations.analysis.ties import Ties
from ...formulations.instance import Instance
from ...formulations.timeline.placement import time_range
from ...support.arrays import Array, Mask, midpoints, nan_to_num
from ...support.symbolic import evaluate, make_function, stack
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.angles import ANY_TIME
from ...transcriptions.scaling.scales import first_positive

#: The values at which an unknown's effect on the equations is tried.
_MAGNITUDES = 10.0 ** np.arange(-18, 18.1, 0.5)
#: The other unknowns are moved by this factor meanwhile, as terms cancel where all are 1.
_UNEVEN = 0.73
#: Samples lie between these powers of ten times the natural magnitude. A rate of that magnitude
#: acts once in the horizon, and data seldom resolve one that acts a hundred times.
_DECADES = (-0.7, 1.8)
#: An initial value may be a seed, far below the largest state.
_SEED_DECADES = (-6.0, 0.0)
#: The unit is this share of the natural magnitude. It is the second for a seed, a noise or the
#: factor of an observation, which matter however small they are.
_LINEAR, _DEEP = 1e-2, 1e-8
#: Bounds that differ by this factor span decades, and are filled evenly in logarithms.
_WIDE = 100
#: An unknown that ends nearer zero than this many units is guessed there, as that sets its scale.
_LEAST = 1e-2


class Unknowns:
    """Those of the static variables, and then of the initial states, that are `free`.

    The other masks are over the free ones. An `outer` one moves only the observations or the noise.
    """

    def __init__(self, instance: Instance) -> None:
        model, marks = instance.model, instance.model.timeline.marks
        #: Rows of a time, a state and its value, where the data give that outright.
        self.seen = _seen_states(instance)
        self.instance = instance = _starting_on(self.seen, instance)
        self.guesses = guesses = InitialGuesses(instance)
        self._first, self.statics = np.append(guesses.statics, guesses.start), len(guesses.statics)
        lower, upper = np.hstack([marks.bounds(instance.parameters), instance.initial])
        for k in np.flatnonzero(marks.timing).tolist():
            lower[k], upper[k] = time_range(marks, guesses.statics, instance.parameters, k)
        self._ties = model.derived(Ties)
        self.free = free = (lower < upper) & ~np.append(
            np.zeros(self.statics, bool), self._ties.tied
        )
        free[model.peaks] = False
        free[: min(1, self.statics)] &= model.length is not None
        starts = np.ones(model.x.numel(), dtype=bool)
        acting, seeding, natural = _magnitudes(instance, guesses)
        self.timing = np.append(marks.timing, ~starts)[free]
        self.outer = ~np.append(acting | seeding | marks.timing, starts)[free]
        self.guessed = ~np.isnan(np.append(model.values["variable"], model.values["state"]))[free]
        self._seeds = np.append(seeding & ~acting & ~marks.timing, starts)[free]
        self._on_data = np.append(acting & False, ~np.isnan(instance.guessed_start))[free]
        lower, upper, self._natural = lower[free], upper[free], natural[free]
        deep = (self._seeds | self.outer) & (lower >= 0)
        unit = np.where(deep, _DEEP, _LINEAR) * np.minimum(self._natural, upper - lower)
        self._wide = (lower > 0) & (upper > _WIDE * lower) & ~self.timing
        # A time has no natural zero, so it is searched on a linear scale.
        self._origin = np.where(self.timing, lower, 0.0)
        self._unit = np.where(self.timing, upper - lower, np.where(self._wide, lower, unit))
        self.lower, self.upper = self.inward(lower), self.inward(upper)
        self.first = self.inward(self._first[free]).clip(self.lower, self.upper)

    def inward(self, values: Array) -> Array:
        return np.arcsinh((values - self._origin) / self._unit)

    def outward(self, y: Array) -> Array:
        return self._origin + self._unit * np.sinh(y)

    def values(self, y: Array) -> tuple[Array, Array]:
        """The static variables and the initial states, for `y` or for each of its rows."""
        values = np.tile(self._first, (*y.shape[:-1], 1))
        values[..., self.free] = self.outward(y)
        statics, start = values[..., : self.statics], values[..., self.statics :]
        return statics, self._ties.applied(start, statics, self.instance.parameters)

    def samples(
        self, random: np.random.Generator, count: int, resolution: float, wider: float
    ) -> Array:
        """A Latin hypercube around the natural magnitudes. A third of it fills any finite bounds.

        Data at short intervals, of which the horizon has `resolution`, can show a rate that fast.
        The range is `wider` by so many decades to either side.
        """
        shape, (lower, upper) = (
            (count, len(self.first)),
            map(self.outward, (self.lower, self.upper)),
        )
        shares = (random.permuted(np.indices(shape)[0], axis=0) + random.random(shape)) / count
        fastest = max(_DECADES[1], np.log10(resolution))
        low, high = np.where(self._seeds[:, None], _SEED_DECADES, (_DECADES[0], fastest)).T
        signs = np.where((upper <= 0) | ((lower < 0) & (random.random(shape) < 0.25)), -1, 1)
        values = signs * self._natural * 10 ** (low - wider + (high - low + 2 * wider) * shares)
        evenly = (values < lower) | (values > upper) | (np.arange(count) % 3 == 0)[:, None]
        filling = np.where(
            self._wide, lower * (upper / lower) ** shares, lower + shares * (upper - lower)
        )
        values = np.where(evenly & np.isfinite(upper - lower), filling, values).clip(lower, upper)
        return np.where(self._on_data & ~self.guessed | self.outer, self.first, self.inward(values))

    def slowest(self) -> Array:
        """The first guess, with each rate that it lacks no faster than the slowest sample."""
        least = self.inward(self._natural * 10 ** _DECADES[0])
        rates = ~(self.guessed | self.timing | self._seeds | self.outer)
        return np.where(rates & (self.first > least), least, self.first).clip(
            self.lower, self.upper
        )

    def on_bounds(self, y: Array) -> Mask:
        return np.asarray(np.minimum(y - self.lower, self.upper - y) < _LEAST * ~self.timing + 1e-9)

    def off_zero(self, y: Array) -> Array:
        away = np.where(self.upper > 0, _LEAST, -_LEAST)
        return np.where((np.abs(y) < _LEAST) & ~self.timing, away, y).clip(self.lower, self.upper)


def _seen_states(instance: Instance) -> Array:
    """Where an observed entry is a monotone function of one state alone, its data give that."""
    model, found = instance.model, [np.zeros((0, 3))]
    columns = {x.element_hash(): k for k, x in enumerate(model.x.nonzeros())}
    signed = ~instance.nonnegative
    known = {p.element_hash() for p in model.p.nonzeros()}
    for o in (o for o in model.declared.observations.values() if o.total is None):
        data = o.data.values / (o.data.spread if o.data.noise == "binomial" else 1)
        for body, values in zip(ca.vertsplit(model.flat([o.body])), data.T, strict=True):
            symbols = [s for s in ca.symvar(body) if s.element_hash() not in known]
            if len(symbols) != 1 or (k := columns.get(symbols[0].element_hash())) is None:
                continue
            tried = _MAGNITUDES[0] * 1.1 ** np.arange(870)
            tried = np.append(-tried[::-1], tried) if ca.is_linear(body, symbols[0]) else tried
            function = make_function("observed", [symbols[0], model.p], [body])
            curve = evaluate(function, tried[:, None], instance.parameters)[0][:, 0]
            way = np.sign(curve[-1] - curve[0])
            if np.isfinite(curve).all() and way and (way * np.diff(curve) >= 0).all():
                states = np.interp(way * values, way * curve, tried)
                # A datum of zero or less is no sign that a population has died out.
                kept = ~np.isnan(values) & ((states > _MAGNITUDES[1]) | signed[k])
                found.append(np.column_stack([o.data.times, 0 * states + k, states])[kept])
    return np.vstack(found)


def _starting_on(seen: Array, instance: Instance) -> Instance:
    """The instance in which each observed state that has no guess starts on its first datum."""
    other = instance.at(instance.parameters)
    other.guessed_start = start = instance.guessed_start.copy()
    for _, k, value in seen[np.argsort(seen[:, 0], kind="stable")]:
        if np.isnan(start[int(k)]) and value and not instance.model.derived(Ties).tied[int(k)]:
            start[int(k)] = value
    return other


def _magnitudes(instance: Instance, guesses: InitialGuesses) -> tuple[Mask, Mask, Array]:
    """Which static variables act on the path, which on its start, and each unknown's magnitude.

    That is the least value that changes a state by its own magnitude. For a constant of saturation,
    whose effect never gets that large, it is where the effect is near its largest. The initial
    states take the largest magnitude of any state or datum.
    """
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    count, node, ties = model.x.numel(), guesses.rest.copy(), model.derived(Ties)
    data = [np.nanmax(np.abs(o.data.values)) for o in model.declared.observations.values()]
    largest = float(first_positive(np.abs(guesses.start).max(), max(data)))
    sizes = first_positive(np.abs(guesses.start), largest)
    node[dynamics.states] = np.tile(
        np.where(guesses.start == 0, sizes, guesses.start), dynamics.copies
    )
    node[dynamics.controls] = guesses.constants
    node[dynamics.statics] *= np.where(model.timeline.marks.timing, 1, _UNEVEN)
    rows, columns = dynamics.reduced.jacobian_pattern
    found = first_positive(np.abs(guesses.statics))
    on_path = stack([model.ode, model.residuals, model.jumped])
    acting = np.array([ca.depends_on(on_path, v) for v in model.v.nonzeros()], dtype=bool)
    seeding, sought = np.zeros(len(found), dtype=bool), np.isnan(model.values["variable"])
    times = np.append(ANY_TIME, midpoints(model.phases.breaks))[:, None, None]
    for k in np.flatnonzero(~model.timeline.marks.timing):
        nodes = np.tile(node, (len(_MAGNITUDES), 1))
        nodes[:, dynamics.statics.start + k] = _MAGNITUDES
        start = np.tile(guesses.start, (len(nodes), 1))
        start = ties.applied(start, nodes[:, dynamics.statics], instance.parameters)
        effects = np.abs(start - start[0]).max(axis=1) / largest
        seeding[k] = effects.any()
        if not sought[k]:
            continue
        if acting[k]:
            own = (columns == dynamics.statics.start + k) & (rows < count)
            slopes = evaluate(dynamics.reduced.jacobian, nodes, times, instance.parameters)[0]
            slopes = nan_to_num(np.abs(slopes[..., own]) / sizes[rows[own]], posinf=0)
            effects = slopes.max(axis=(0, 2), initial=0) * _MAGNITUDES
        if effects[0] > max(effects[-1], 1):  # a time constant, which mirrors a rate
            found[k] = _MAGNITUDES[np.argmax(effects <= 1)] / 10 ** sum(_DECADES)
        elif effects.any():
            found[k] = _MAGNITUDES[np.argmax(effects >= min(1, effects.max() / 2))]
        elif acting[k]:  # it has no slope, so it is a threshold or the size of a jump
            found[k] = max(data) / 10 ** _DECADES[1]
    return acting, seeding, np.append(found, np.full(count, max(largest, *data)))
