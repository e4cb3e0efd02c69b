"""A rough fit by simulation, from which the NLP starts.

An unknown rate may be 1e-9 or 1e3, and a misfit has many local minima. So each unknown gets a
natural magnitude from the equations, samples around those are simulated, and the best few are
improved by Gauss-Newton steps on a logarithmic scale.
"""

from __future__ import annotations

import numpy as np

from ..formulations.instance import Instance
from ..formulations.model import Model
from ..formulations.timeline.placement import in_order, time_range
from ..simulation.bundle import Policy, differences_around
from ..simulation.rollout import Accuracy, Rollout, roll_out
from ..simulation.trajectory import misfits
from ..support.arrays import Array, Mask, midpoints, nan_to_num
from ..support.errors import ProblemError, SimulationError
from ..support.least_squares import trust_region_fit
from ..support.symbolic import evaluate
from ..transcriptions.initial_guess import InitialGuesses, within_phases
from ..transcriptions.nlp.dynamics import Dynamics
from ..transcriptions.scaling.angles import ANY_TIME
from ..transcriptions.scaling.scales import first_positive

#: The values at which an unknown's effect on the equations is tried.
_MAGNITUDES = 10.0 ** np.arange(-18, 18.1, 0.5)
#: Samples lie between these powers of ten times the natural magnitude. A rate of that magnitude
#: acts once in the horizon, and data seldom resolve one that acts a hundred times.
_DECADES = (-0.7, 1.8)
#: An initial value may be a seed, far below the largest state.
_START_DECADES = (-5.0, 0.0)
#: This many samples are simulated, and at most this many of the best are improved.
_SAMPLES, _MOST_STARTS = 48, 4
#: In stages, the earliest of the data are fitted first, up to these shares of them, and each stage
#: ends when a step gains less than `_ROUGHLY`.
_STAGES, _ROUGHLY = (0.2, 0.5), 0.05
#: A sum of squares over n values is about n. Beyond this times (n + this), chance cannot explain
#: it.
_POOR = 4
#: No further start is needed once two have ended within this share of the least misfit.
_AGREED = 0.02
#: The search is logarithmic down to this share of the natural magnitude, and linear below it.
_LINEAR = 1e-2
#: An unknown that ends nearer zero is guessed at this share of its natural magnitude, as the guess
#: also sets its scale.
_LEAST = 1e-4
#: The integrator's tolerance, and the step of the differences, which share the integrator's steps.
_RTOL, _STEP = 1e-6, 1e-5
#: Each improvement ends when a step gains less than this share, or after this many simulations.
_ENOUGH, _MOST_SIMULATIONS = 1e-3, 40
#: The misfit of a sample that cannot be simulated.
_FAILED = 1e100


def roughly_fitted(instance: Instance) -> Instance:
    """`instance`, with guesses of its static variables and free initial values from a rough fit."""
    fit = _Fit(instance)
    if not fit.unguessed.any():
        return instance
    samples = fit.samples()
    squares = np.square([fit.residuals(sample) for sample in samples])
    costs, ends = squares.sum(axis=1), list[tuple[float, Array]]()
    # An oscillation or an outbreak is first fitted over its beginning, where it has one optimum.
    early = np.argsort(squares[:, fit.first_share(_STAGES[0])].sum(axis=1))
    for turn, pair in enumerate(zip(np.argsort(costs), early, strict=True)):
        starts = [samples[pair[0]]] * bool(costs[pair[0]] < _FAILED)
        if (
            turn == 0
        ):  # with rates that are too fast, a misfit has no slope, but with slow ones it has
            starts.append(fit.slowest())
        ends = sorted(
            [*ends, *map(fit.improved, starts), fit.improved_in_stages(samples[pair[1]])],
            key=lambda end: end[0],
        )
        agreed = (
            len(ends) > 1 and ends[1][0] - ends[0][0] < _AGREED * ends[0][0] + _RTOL * costs.min()
        )
        if turn + 1 == _MOST_STARTS or (
            agreed and not is_poor(instance.model, ends[0][0], squares.shape[1])
        ):
            break
    return fit.guessing(ends[0][1]) if ends[0][0] < _FAILED else instance


def is_poor(model: Model, squares: float, freedom: int) -> bool:
    """Whether a sum of squares is beyond what the given sigmas could explain."""
    known = not any(o.data.scaled for o in model.declared.observations.values())
    return known and squares > _POOR * (max(freedom, 0) + _POOR)


class _Fit:
    """The misfits as a function of y = asinh(unknown / unit), for the unknowns that are free.

    The unknowns are the static variables and then the initial states.
    """

    def __init__(self, instance: Instance) -> None:
        model, marks = instance.model, instance.model.timeline.marks
        self._instance, self._guesses = instance, InitialGuesses(instance)
        self._first = np.append(self._guesses.statics, self._guesses.start)
        lower, upper = np.hstack([marks.bounds(instance.parameters), instance.initial])
        self._timing = np.append(marks.timing, np.zeros(model.x.numel(), dtype=bool))
        for k in np.flatnonzero(marks.timing).tolist():
            lower[k], upper[k] = time_range(marks, self._guesses.statics, instance.parameters, k)
        self._free = lower < upper
        self._free[model.peaks] = False
        self._free[:1] &= model.length is not None
        self.unguessed = np.isnan(np.append(model.values["variable"], model.values["state"]))[
            self._free
        ]
        self._natural = _natural_magnitudes(instance, self._guesses)[self._free]
        # A time has no natural zero, so it is searched on a linear scale.
        timing, width = self._timing[self._free], (upper - lower)[self._free]
        self._origin = np.where(timing, lower[self._free], 0.0)
        self._unit = np.where(timing, width, _LINEAR * np.minimum(self._natural, width))
        self._bounds = self._inward(lower[self._free]), self._inward(upper[self._free])
        series = [o.data for o in model.declared.observations.values()]
        self._times = np.concatenate([d.times[np.nonzero(~np.isnan(d.values))[0]] for d in series])
        self._last: tuple[Instance, Rollout] | None = None

    def samples(self) -> Array:
        """A Latin hypercube. An unknown with a guess keeps it, and one with bounds fills them."""
        random, (lower, upper) = np.random.default_rng(0), map(self._outward, self._bounds)
        shape = (_SAMPLES, len(lower))
        shares = (
            random.permuted(np.indices(shape)[0], axis=0) + random.uniform(size=shape)
        ) / _SAMPLES
        of_state = (np.arange(len(self._free)) >= len(self._guesses.statics))[self._free]
        low, high = np.where(of_state[:, None], _START_DECADES, _DECADES).T
        # Data at short intervals can show a rate that is that much faster.
        gaps = np.diff(np.unique(np.append(self._times, self._instance.model.start)))
        high = np.where(
            of_state, high, np.maximum(high, np.log10(gaps.sum() / gaps.min() if len(gaps) else 1))
        )
        signs = np.where((upper <= 0) | ((lower < 0) & (random.uniform(size=shape) < 0.25)), -1, 1)
        values = signs * self._natural * 10 ** (low + (high - low) * shares)
        evenly = (values < lower) | (values > upper) | self._timing[self._free]
        evenly |= (np.arange(_SAMPLES) % 3 == 0)[:, None]
        values = np.where(
            evenly & np.isfinite(upper - lower), lower + shares * (upper - lower), values
        )
        values = np.where(self.unguessed, values.clip(lower, upper), self._first[self._free])
        return self._inward(np.vstack([self._first[self._free].clip(lower, upper), values]))

    def slowest(self) -> Array:
        """The first guess, with each rate that it lacks no faster than the slowest sample."""
        first, least = self._first[self._free], self._natural * 10 ** _DECADES[0]
        rates = (
            self.unguessed
            & ~self._timing[self._free]
            & (np.flatnonzero(self._free) < len(self._guesses.statics))
        )
        return self._inward(np.where(rates & (first > least), least, first)).clip(*self._bounds)

    def residuals(self, y: Array) -> Array:
        try:
            instance, policy = self._policy(y)
            rollout = roll_out(
                instance,
                policy.controls,
                policy.start,
                policy.statics,
                instance.grid,
                Accuracy(_RTOL, rough=True),
            )
        except (ProblemError, SimulationError):
            self._last = None
            return np.full(self._instance.model.misfits.numel(), _FAILED)
        self._last = instance, rollout
        return nan_to_num(misfits(instance, rollout.path), nan=_FAILED).clip(-_FAILED, _FAILED)

    def improved(self, y: Array) -> tuple[float, Array]:
        """The least sum of squares near `y`, and where it is."""
        return trust_region_fit(
            self.residuals, self._jacobian, y, self._bounds, 1.0, _ENOUGH, _MOST_SIMULATIONS
        )

    def first_share(self, share: float) -> Mask:
        """Which misfits are among the earliest `share` of them."""
        return np.asarray(self._times <= np.quantile(self._times, share))

    def improved_in_stages(self, y: Array) -> tuple[float, Array]:
        for share in _STAGES:
            y = self._roughly_fitted(y, self.first_share(share))
        return self.improved(y)

    def _roughly_fitted(self, y: Array, kept: Mask) -> Array:
        return trust_region_fit(
            lambda y: self.residuals(y)[kept],
            lambda y: self._jacobian(y)[kept],
            y,
            self._bounds,
            1.0,
            _ROUGHLY,
            _MOST_SIMULATIONS // 4,
        )[1]

    def guessing(self, y: Array) -> Instance:
        least = np.arcsinh(_LEAST * self._natural / self._unit) * ~self._timing[self._free]
        away = np.where(self._bounds[1] > 0, least, -least)
        instance, policy = self._policy(
            np.where(np.abs(y) < least, away, y).clip(*self._bounds), anew=True
        )
        instance = instance.at(instance.parameters)
        instance.guessed, instance.guessed_start = policy.statics, policy.start
        return instance

    def _jacobian(self, y: Array) -> Array:
        """Differences around the last simulation, which SciPy has just made at `y`."""
        if self._last is None:
            return np.zeros((self._instance.model.misfits.numel(), len(y)))
        instance, rollout = self._last
        path, count = rollout.path, len(self._guesses.start)
        base = np.append(path.statics, path.states(0.0)[:count])
        changes = np.zeros((1 + len(y), len(base)))
        changes[1:, self._free] = np.diag(self._outward(y + _STEP) - self._outward(y))
        policies = [Policy(path.controls, row[-count:], row[:-count]) for row in base + changes]
        return (
            differences_around(
                instance, rollout, policies, lambda r: misfits(instance, r.path), _RTOL
            ).T
            / _STEP
        )

    def _policy(self, y: Array, anew: bool = False) -> tuple[Instance, Policy]:
        """The last timeline serves while its order holds, unless one is wanted `anew`."""
        instance, values = self._instance, self._first.copy()
        values[self._free] = self._outward(y)
        statics, start = np.split(values, [len(self._guesses.statics)])
        if self._timing.any():
            statics = in_order(instance.model.timeline.marks, statics, instance.parameters)
            instance = self._last[0] if self._last and not anew else instance
            if (
                anew
                or not (instance.model.timeline.lengths(statics, instance.parameters)[0] > 0).all()
            ):
                instance = instance.arranged(statics)
                statics = np.where(instance.model.timeline.marks.timing, instance.guessed, statics)
        return instance, Policy(within_phases(instance, self._guesses.constants), start, statics)

    def _inward(self, values: Array) -> Array:
        return np.arcsinh((values - self._origin) / self._unit)

    def _outward(self, y: Array) -> Array:
        return self._origin + self._unit * np.sinh(y)


def _natural_magnitudes(instance: Instance, guesses: InitialGuesses) -> Array:
    """For each static variable, the least value that changes a state by its own magnitude.

    For a constant of saturation, whose effect never gets that large, it is where the effect is near
    its largest. The initial states, which follow, take the largest magnitude of any state or datum.
    """
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    count, node = model.x.numel(), guesses.rest.copy()
    data = [np.nanmax(np.abs(o.data.values)) for o in model.declared.observations.values()]
    largest = float(first_positive(np.abs(guesses.start).max(), max(data)))
    sizes = first_positive(np.abs(guesses.start), largest)
    node[dynamics.states] = np.tile(
        np.where(guesses.start == 0, sizes, guesses.start), dynamics.copies
    )
    node[dynamics.controls] = guesses.constants
    rows, columns = dynamics.reduced.jacobian_pattern
    found = first_positive(np.abs(guesses.statics))
    sought = np.isnan(model.values["variable"]) & ~model.timeline.marks.timing
    times = np.append(ANY_TIME, midpoints(model.phases.breaks))[:, None, None]
    for k in np.flatnonzero(sought):
        own = (columns == dynamics.statics.start + k) & (rows < count)
        nodes = np.tile(node, (len(_MAGNITUDES), 1))
        nodes[:, dynamics.statics.start + k] = _MAGNITUDES
        slopes = evaluate(dynamics.reduced.jacobian, nodes, times, instance.parameters)[0][..., own]
        effects = (
            nan_to_num(np.abs(slopes) / sizes[rows[own]], posinf=0).max(axis=(0, 2), initial=0)
            * _MAGNITUDES
        )
        if effects.any():
            if effects[0] > max(effects[-1], 1):  # a time constant, which mirrors a rate
                found[k] = _MAGNITUDES[np.argmax(effects <= 1)] / 10 ** sum(_DECADES)
            else:
                found[k] = _MAGNITUDES[np.argmax(effects >= min(1, effects.max() / 2))]
    return np.append(found, np.full(count, max(largest, *data)))
