"""`CoarsePolicies`: policies of a few numbers each, for searches by simulation."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...formulations.model import Model
from ...simulation.bundle import Policy
from ...simulation.piecewise import Piecewise
from ...simulation.rollout import Accuracy, Rollout, roll_out
from ...support.arrays import Array, locate, merge_points, midpoints, nan_to_num
from ...support.symbolic import evaluate, make_function
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.nlp.dynamics import Dynamics

#: A policy is constant on each of this many stretches.
STRETCHES = 8
#: Policies are simulated on this many pieces, to a tolerance that is enough to rank them.
_PIECES, RTOL = 4 * STRETCHES, 1e-6
#: A horizon is at least this share of the first guess, as one of zero cannot be simulated.
_SHORTEST = 1e-3
#: Newton's method meets the controls' equalities in at most this many steps. After a relative step
#: below `_MET`, what is left is rounding.
_NEWTON_STEPS, _MET = 12, 1e-7


class CoarsePolicies:
    """A policy is `controls`, with a row for each stretch, and `numbers`.

    The numbers are the static variables and then the initial states. Both are counted from rest, in
    units of their nominal values, and have the bounds `control_bounds` and `number_bounds`.
    """

    def __init__(self, guesses: InitialGuesses, pieces: int = _PIECES) -> None:
        self.instance = instance = guesses.instance
        model, dynamics = instance.model, instance.model.derived(Dynamics)
        self.breaks = merge_points(instance.grid, np.linspace(0, 1, pieces + 1))
        #: A first guess of the algebraic states.
        self.roots = guesses.rest[dynamics.algebraics]
        middles = midpoints(self.breaks)
        times = [middles if g is None else midpoints(g)[locate(g, middles)] for g in model.holds]
        self._stretch = (np.reshape(times, (-1, len(middles))).T * STRETCHES).astype(np.intp)
        self._phases = instance.control_bounds(middles)
        self.rest, self.nominal = (a[dynamics.controls] for a in (guesses.rest, guesses.nominal))
        low, high = instance.bounds(model.path.limits)
        on_states = dynamics.path_uses[:, np.r_[dynamics.states, dynamics.algebraics]].any(axis=1)
        rows = dynamics.mixed_rows
        self._equalities = tuple(rows[((low == high) & ~on_states)[rows]].tolist())
        self._targets = low[list(self._equalities)]
        numbers = np.r_[dynamics.statics, : model.x.numel()]
        self._centre, self._scale = guesses.rest[numbers], guesses.nominal[numbers]
        bounds = np.hstack([instance.bounds(model.static_limits), instance.initial])
        if model.length is None:
            bounds[0, 0] = max(
                bounds[0, 0], model.start + _SHORTEST * instance.duration(guesses.statics)
            )
        self.number_bounds = (bounds - self._centre) / self._scale
        self.control_bounds = (
            np.array(instance.bounds(model.control_limits)) - self.rest
        ) / self.nominal

    def policy(self, controls: Array, numbers: Array) -> Policy:
        values, start, statics = self.decisions(controls, numbers)
        return Policy(Piecewise(self.breaks, values[:, None]), start, statics)

    def decisions(self, controls: Array, numbers: Array) -> tuple[Array, Array, Array]:
        """The controls on each piece, the initial states and the statics, over any leading axes."""
        values = (self.rest + self.nominal * controls)[
            ..., self._stretch, np.arange(len(self.rest))
        ]
        statics, start = np.split(
            self._centre + self._scale * numbers, [self.instance.model.v.numel()], axis=-1
        )
        return self._on_equalities(values, statics[..., None, :]), start, statics

    def stretching(self, factors: Any) -> Any:
        """The number that makes a free horizon these multiples of its first guess."""
        return (factors - 1) * self.instance.duration(self._centre) / self._scale[0]

    def simulated(self, policy: Policy) -> Rollout:
        """Raises `SimulationError` if the policy has no path."""
        accuracy = Accuracy(RTOL, rough=True)
        return roll_out(
            self.instance, policy.controls, policy.start, policy.statics, self.breaks, accuracy
        )

    @np.errstate(all="ignore")
    def _on_equalities(self, controls: Array, statics: Array) -> Array:
        """The nearest controls within bounds that meet their equalities, such as |u| = 1."""
        controls, tau = np.clip(controls, *self._phases), midpoints(self.breaks)[:, None]
        for _ in range(_NEWTON_STEPS if self._equalities else 0):
            function = self.instance.model.derived(_equalities, self._equalities)
            values, slopes = evaluate(function, tau, controls, statics, self.instance.parameters)
            slopes = nan_to_num(slopes.reshape(*values.shape, -1))
            misses = nan_to_num(values - self._targets)[..., None]
            move = (np.linalg.pinv(slopes) @ misses)[..., 0]
            controls = np.clip(controls - nan_to_num(move, posinf=0, neginf=0), *self._phases)
            if np.abs(move).max() <= _MET * np.abs(controls).max():
                break
        return controls


def _equalities(model: Model, rows: tuple[int, ...]) -> ca.Function:
    body = model.path.body[list(rows)]
    slopes = ca.vec(ca.jacobian(body, model.u).T)
    return make_function("equalities", [model.tau, model.u, model.v, model.p], [body, slopes])
