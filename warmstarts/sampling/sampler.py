"""Search among coarse policies by the cross-entropy method, from a varied first generation.

See Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population", section 3.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...reductions.statement import Statement
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.method import Method
from ...transcriptions.scaling.scales import Scales, first_positive
from .batch import Batch, Outcomes
from .policies import STRETCHES, CoarsePolicies

#: A control without a bound is drawn up to a radius from rest, in its nominal values, that is
#: itself drawn from this range on a logarithmic scale.
_RADII = math.log(0.5), math.log(30)
#: Constant controls are tried at these multiples of their nominal values.
_MULTIPLES = 10.0 ** np.linspace(-3, 3, 25)
#: A static variable or an initial state is drawn within this many nominal values of rest. A free
#: horizon is drawn from this range of multiples of its first guess.
_NUMBER_RADIUS, _HORIZONS = 0.9, (math.log(0.3), math.log(10))
#: Draws reach this share of their range beyond a bound, and so some lie on it.
_OVERREACH = 0.25
#: A policy that fades is multiplied by a factor from this range on each stretch.
_FADING = 0.3, 1.0
#: This share of each generation is the elite, to which the next is fitted.
_ELITE = 0.1
#: The policies are also sorted into this many regions, by their distance from the best. The best of
#: each has its level and its tilt changed by about this share.
_REGIONS, _CHANGE = 10, 0.4

Merit = Callable[[Outcomes], Array]


@dataclass(frozen=True)
class Generation:
    """Policies with a row of `decisions` each, and their `merits`, the lowest first."""

    decisions: Array
    merits: Array


class Sampler:
    """Draws policies near the rest of `guesses`, and simulates them as `scales` require."""

    def __init__(self, guesses: InitialGuesses, scales: Scales) -> None:
        self._guesses, self._scales = guesses, scales
        self.space = CoarsePolicies(guesses, STRETCHES)
        model, self._width = guesses.instance.model, len(self.space.rest)
        numbers = self.space.number_bounds.copy()
        # The marks of a timeline must keep their order, so the times that they depend on stay.
        numbers[:, : model.v.numel()][:, model.timeline.marks.timing & bool(model.timeline.key)] = 0
        if model.length is None:  # a horizon of nothing would often seem the nearest to feasible
            shortest = self.space.stretching(np.exp(_HORIZONS[0]))
            numbers[0, 0] = min(max(numbers[0, 0], shortest), numbers[1, 0])
        self._bounds = np.hstack([np.tile(self.space.control_bounds, STRETCHES), numbers])

    @staticmethod
    def around(statement: Statement, method: Method) -> Sampler:
        """The sampler for when there is only the first guess to give the scales."""
        guesses, mesh = statement.guesses, method.first_mesh(statement.instance)
        return Sampler(guesses, statement.scales(guesses.first, mesh, rough=True))

    def search(
        self,
        random: np.random.Generator,
        count: int,
        rounds: int,
        steps: int,
        merit: Merit,
        first: Array | None = None,
    ) -> Generation:
        """The best policies of so many `rounds` of `count` each, in at most `steps` each.

        Any `first` policies take the place of as many draws.
        """
        batch = Batch(self.space, self._scales, count, steps)
        decisions, merits = np.zeros((0, self._bounds.shape[1])), np.zeros(0)
        for _ in range(rounds):
            sound = decisions[np.isfinite(merits)]
            drawn = (
                self._bred(random, count, sound) if len(sound) > 1 else self.drawn(random, count)
            )
            if first is not None and not len(merits):
                drawn[: len(first)] = first
            merits = np.append(merits, merit(batch(*self._split(drawn))))
            order = merits.argsort(kind="stable")[:count]
            decisions, merits = np.vstack([decisions, drawn])[order], merits[order]
        return Generation(decisions, merits)

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """Policies of every kind: constant, fading, with a few switches, or with many."""
        shape, (lower, upper) = (count, STRETCHES, self._width), self.space.control_bounds
        each, stretches = (count, 1, 1), np.arange(STRETCHES)[:, None]
        radius = np.exp(random.uniform(*_RADII, each))
        # Half of the policies use the whole range between two bounds, however wide that is.
        whole = (random.random(each) < 0.5) & np.isfinite(upper - lower)
        low = np.where(whole, lower, np.maximum(lower, -radius))
        high = np.where(whole, upper, np.minimum(upper, radius))
        levels = low + (high - low) * random.uniform(-_OVERREACH, 1 + _OVERREACH, shape)
        switching = random.random(shape) < random.random(each) ** 2
        # Half of them fade from a strong start, as the controls of a regulator do.
        fading = random.random(each) < 0.5
        latest = np.maximum.accumulate(switching * ~fading * stretches, axis=1)
        envelope = np.where(fading, random.uniform(*_FADING, each), 1) ** stretches
        controls = (envelope * np.take_along_axis(levels, latest, axis=1)).reshape(count, -1)
        size = self._bounds.shape[1] - controls.shape[1]
        numbers = random.uniform(-_NUMBER_RADIUS, _NUMBER_RADIUS, (count, size))
        if self.space.instance.model.length is None:
            numbers[:, 0] = self.space.stretching(np.exp(random.uniform(*_HORIZONS, count)))
        return np.hstack([controls, numbers]).clip(*self._bounds)

    def constants(self) -> Array:
        """Rest, and constant controls of every magnitude each way from it."""
        levels = np.concatenate([[0], _MULTIPLES, -_MULTIPLES])[:, None]
        of_controls = np.arange(self._bounds.shape[1]) < STRETCHES * self._width
        return (levels * of_controls).clip(*self._bounds)

    def path(self, decisions: Array) -> Trajectory:
        """One policy's path, by an accurate simulation; or straight lines if that fails."""
        policy, guesses = self.space.policy(*self._split(decisions)), self._guesses
        return guesses.attempt(
            policy.controls,
            lambda: guesses.simulated(policy.controls, policy.start, policy.statics),
        )

    def _bred(self, random: np.random.Generator, count: int, ranked: Array) -> Array:
        """Half of the draws are around the elite, and half around the best of other regions.

        The elite alone would soon lie in the widest valley, which need not be the deepest.
        """
        elite, half = ranked[: max(round(_ELITE * len(ranked)), 2)], count // 2
        near = elite[(len(elite) * random.random(half) ** 2).astype(np.intp)]
        near += random.random((half, 1)) * elite.std(axis=0) * random.normal(size=near.shape)
        by_distance = np.abs(ranked - ranked[0]).max(axis=1).argsort(kind="stable")
        leaders = [part.min() for part in np.array_split(by_distance, min(_REGIONS, len(ranked)))]
        controls, numbers = self._split(ranked[random.choice(leaders, count - half)])
        level, tilt = _CHANGE * random.normal(size=(2, count - half, 1, self._width))
        controls = controls * np.exp(level + 2 * tilt * np.linspace(0, 1, STRETCHES)[:, None])
        numbers = numbers + _CHANGE / 2 * random.normal(size=numbers.shape)
        far = np.hstack([controls.reshape(count - half, -1), numbers])
        return np.vstack([near, far]).clip(*self._bounds)

    def _split(self, decisions: Array) -> tuple[Array, Array]:
        controls, numbers = np.split(decisions, [STRETCHES * self._width], axis=-1)
        return controls.reshape(*decisions.shape[:-1], STRETCHES, self._width), numbers


class Balanced:
    """A merit for when no multipliers are known, which the first generation calibrates.

    A typical miss of a limit costs `weight` times the typical spread of the objective.
    """

    def __init__(self, weight: float) -> None:
        self._weight = weight
        self._prices: Array | None = None

    def __call__(self, outcomes: Outcomes) -> Array:
        sound = np.isfinite(outcomes.objectives)
        if self._prices is None and sound.any():
            spread = first_positive(np.ptp(np.quantile(outcomes.objectives[sound], [0.1, 0.6])))
            typical = [np.median(m[m > 0]) if m.any() else np.inf for m in outcomes.misses.T]
            self._prices = self._weight * spread / np.array(typical)
        if self._prices is None:
            return outcomes.objectives
        with np.errstate(over="ignore"):
            return outcomes.objectives + outcomes.misses @ self._prices
