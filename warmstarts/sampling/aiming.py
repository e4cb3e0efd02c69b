"""Steer a coarse policy at the problem's limits, to give the solver a start that nearly meets them.

From a guess that ends far from its target, IPOPT leaves the dynamics and may never find back. Here
every iterate is a simulation, and Gauss-Newton steps within a trust region reduce what it misses.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...simulation.budgets import budget_limits
from ...simulation.bundle import Policy, differences_around
from ...simulation.rollout import Rollout
from ...simulation.trajectory import Trajectory, end_values, observe
from ...support.arrays import Array, nan_to_num, spread
from ...support.errors import SimulationError
from ...support.least_squares import trust_region_fit
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.measure import measure_scales
from .policies import RTOL, STRETCHES, CoarsePolicies

#: The step of the differences, in nominal values. All its simulations share their steps.
_STEP = 1e-5
#: A round ends after this many simulations, or when a step gains less than this share.
_MOST_SIMULATIONS, _ENOUGH = 25, 1e-3
#: There are this many rounds, and the scales and the weights are renewed after each.
_ROUNDS = 2
#: A policy whose relative misses are below this is as good a start as any.
_NEAR = 1e-2
#: With more unknowns than this, the differences would cost more than another start of the solver.
_MOST_UNKNOWNS = 100
#: Each relative miss of a policy that cannot be simulated.
_FAILED = 1e6
#: Each condition's weight, and its scale, is at least this share of the largest that it is set
#: against.
_LIGHTEST = 0.1
_ENDS = np.array([0.0, 1.0])


@np.errstate(all="ignore")
def aimed(guesses: InitialGuesses) -> Trajectory | None:
    """A path that is nearer to the limits, if the first guess is far from them."""
    try:
        return _Aim(guesses).nearer()
    except SimulationError:
        return None


class _Aim:
    def __init__(self, guesses: InitialGuesses) -> None:
        self._space = space = CoarsePolicies(guesses)
        self._guesses = guesses
        controls = np.tile((guesses.constants - space.rest) / space.nominal, STRETCHES)
        self._first = np.append(controls, np.zeros(space.number_bounds.shape[1]))
        bounds = np.hstack([np.tile(space.control_bounds, STRETCHES), space.number_bounds])
        self._free = bounds[0] < bounds[1]
        self._free[len(controls) + space.instance.model.implied] = False
        self._bounds, self._split = bounds[:, self._free], len(controls)
        self._y = np.clip(self._first[self._free], *self._bounds)
        self._last = space.simulated(self._policy(self._y))
        units = np.tile(_units(guesses, space), STRETCHES)
        self._units = np.append(units, np.ones(space.number_bounds.shape[1]))[self._free]
        self._rescale()
        self._weights: Array = np.ones(1)
        self._earned = np.full(len(self._end_scales), _LIGHTEST)
        self._weights = np.ones(len(self._misses(self._last)))

    def nearer(self) -> Trajectory | None:
        """The path after the rounds; or None if it was near enough, or has not moved."""
        y = before = self._y
        misses = self._misses(self._last) / self._weights
        if not 0 < len(y) <= _MOST_UNKNOWNS or not np.linalg.norm(misses) > _NEAR:
            return None
        for _ in range(_ROUNDS):
            self._reweigh(y)
            y = trust_region_fit(
                self._residuals,
                self._jacobian,
                y,
                self._bounds,
                self._units,
                _ENOUGH,
                _MOST_SIMULATIONS,
            )[1]
            self._residuals(y)
            self._rescale()
            if np.linalg.norm(self._misses(self._last) / self._weights) < _NEAR:
                break
        return self._last.path if np.abs((y - before) / self._units).max() > _NEAR else None

    def _reweigh(self, y: Array) -> None:
        """Give most weight to the conditions that would take the longest step to meet.

        A plain sum of squares would meet the easy ones, and settle in a local minimum that way.
        No weight falls again, so that a hard condition stays met.
        """
        ends = slice(len(self._end_scales))
        slopes = np.linalg.norm(self._jacobian(y) * self._units, axis=1)
        steps = nan_to_num(np.abs(self._misses(self._last)) / slopes, posinf=0)[ends]
        self._earned = np.maximum(steps / (steps.max() or 1), self._earned)
        self._weights[ends] = self._earned

    def _rescale(self) -> None:
        """A condition with a target is measured against that, unless its terms are far larger."""
        instance, path = self._space.instance, self._last.path
        self._scales = scales = measure_scales(
            instance, path, self._space.breaks, self._guesses.nominal, rough=True
        )
        terms = np.append(scales.states[:, : instance.model.x.numel()].max(axis=0), scales.boundary)
        target = np.abs(
            np.clip(
                0.0, *np.hstack([instance.final, instance.bounds(instance.model.boundary.limits)])
            )
        )
        self._end_scales = np.where(target > 0, np.maximum(target, _LIGHTEST * terms), terms)

    def _policy(self, y: Array) -> Policy:
        whole = self._first.copy()
        whole[self._free] = y
        return self._space.policy(whole[: self._split].reshape(STRETCHES, -1), whole[self._split :])

    def _residuals(self, y: Array) -> Array:
        try:
            self._last = self._space.simulated(self._policy(y))
        except SimulationError:
            return np.full(len(self._weights), _FAILED)
        return nan_to_num(self._misses(self._last), nan=_FAILED).clip(-_FAILED, _FAILED)

    def _jacobian(self, y: Array) -> Array:
        """Differences around the last simulation, which SciPy has just made at `y`."""
        steps = np.where(y + _STEP < self._bounds[1], _STEP, -_STEP)
        policies = [self._policy(row) for row in (y, *(y + np.diag(steps)))]
        changes = differences_around(self._space.instance, self._last, policies, self._misses, RTOL)
        return changes.T / steps

    def _misses(self, rollout: Rollout) -> Array:
        """How far each limit is broken, over its scale. A path counts by its mean square."""
        instance, path, scales = self._space.instance, rollout.path, self._scales
        model, count = instance.model, instance.model.x.numel()
        tau = spread(self._space.breaks, _ENDS)
        x, weights = (
            path.states(tau)[..., :count],
            np.sqrt(np.diff(self._space.breaks) / 2)[:, None, None],
        )
        sizes = scales.states[:, :count].max(axis=0)
        ends = np.append(x[-1, -1], end_values(instance, path)[1:])
        parts: list[tuple[Array, Any, Array]] = [
            (
                ends,
                np.hstack([instance.final, instance.bounds(model.boundary.limits)]),
                self._end_scales,
            ),
            (rollout.spent(model), budget_limits(instance), scales.budgets),
            (x, instance.bounds(model.state_limits), sizes / weights),
            (
                observe(instance, path, tau)[2],
                instance.bounds(model.path.limits),
                scales.path / weights,
            ),
        ]
        return self._weights * np.concatenate(
            [((v - np.clip(v, *limits)) / size).ravel() for v, limits, size in parts]
        )


def _units(guesses: InitialGuesses, space: CoarsePolicies) -> Array:
    """How far each control may move in one step, in its nominal values.

    A nominal value is the least that matters, and a target may need far more. So controls that
    share a path constraint, as the parts of a direction do, all take the largest of their guesses.
    """
    dynamics = guesses.instance.model.derived(Dynamics)
    sizes = np.abs(guesses.constants - space.rest)
    found = np.where(sizes > 0, sizes, space.nominal)
    for uses in dynamics.path_uses[:, dynamics.controls]:
        found[uses] = found[uses].max(initial=0)
    shared = dynamics.path_uses[:, dynamics.controls].any(axis=0)
    return np.where(shared, found / space.nominal, 1.0)
