"""`ScaledNLP`: a transcript at given parameter values, scaled, with the callbacks of cyipopt."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import casadi as ca
import numpy as np

from ...formulations.instance import Instance
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, Index, nan_to_num, sum_by
from ...support.cancellation import check_cancelled
from ..method import Transcript
from ..scaling.scales import Scales
from .assembly import Role, Tags
from .dynamics import Dynamics
from .elements import Pattern

#: A state that the dynamics keep non-negative may dip below zero by this share of its scale while
#: the solver iterates. A bound at zero itself is degenerate wherever the state rests there; this
#: one is never active at a solution, yet rules out the optima with negative populations.
UNDERSHOOT = 0.5
#: A budget of zero, spent by controls that cannot go negative, would leave the NLP no interior. It
#: gets this much, in scaled units.
_LEAST_BUDGET = 1e-8
#: To see whether the model is defined below zero, a state is put this share of its scale there.
_PROBE = 1e-3
#: A mesh's error may take such a state this share of its scale below zero.
_BELOW_ZERO = 1e-5


@dataclass(frozen=True)
class Point:
    """Unscaled variables, and the multipliers of the rows (the objective's, 1, first) and bounds.

    A multiplier is positive at an upper limit and negative at a lower one.
    """

    x: Array
    rows: Array
    bounds: Array


class ScaledNLP:
    """Minimise `objective(x)` with `lb <= x <= ub` and `cl <= constraints(x) <= cu`.

    Variables are the problem's divided by `variable_sizes`, and rows are divided by `row_sizes`,
    of which the first is the objective's.
    """

    def __init__(
        self,
        instance: Instance,
        transcript: Transcript,
        scales: Scales,
        guess: Trajectory,
        objective_size: float,
    ) -> None:
        self.instance, self.transcript, self.scales = instance, transcript, scales
        self.program = program = transcript.program
        self.variable_sizes, self.row_sizes = scales.of(program.variables), scales.of(program.rows)
        self.row_sizes[0] = objective_size
        self.n, self.m = len(program.variables), len(program.rows) - 1
        self._set_limits(guess)
        self.x0 = self.sampled(guess)
        #: How often each of the rows, their Jacobian and the Hessian were evaluated.
        self.evaluations = {"functions": 0, "jacobians": 0, "hessians": 0}
        self._last: dict[str, tuple[bytes, Array]] = {}

    def on(self, instance: Instance, transcript: Transcript) -> Self:
        """The same bounds and scaling, for a transcript with the same variables and rows."""
        other = copy.copy(self)
        for cached in ("_split", "_jacobian_factors", "_hessian_factors"):
            vars(other).pop(cached, None)
        other.instance, other.transcript, other.program = instance, transcript, transcript.program
        other._last, other.evaluations = {}, dict(self.evaluations)
        return other

    def under(self, instance: Instance) -> Self:
        """The same NLP and scaling, for an instance of the same model at other parameters.

        The floors of the states that are proved non-negative stay, so see `keeps_its_floors`.
        """
        other, old = copy.copy(self), self.instance
        other.instance, other._last = instance, {}
        if not (
            np.array_equal(instance.lower, old.lower) and np.array_equal(instance.upper, old.upper)
        ):
            other._set_limits(None)
            floored = self._floored
            other.lb[floored] = np.where(other.lb[floored] > 0, other.lb[floored], self.lb[floored])
        return other

    def keeps_its_floors(self, x: Array) -> bool:
        """Whether `x` has no need of the room that states are given below their declared bounds."""
        return bool(x[self._floored].min(initial=0) > -_BELOW_ZERO)

    def sampled(self, path: Trajectory) -> Array:
        """The scaled variables of a path, within their bounds."""
        return np.clip(self._sample(path) / self.variable_sizes, self.lb, self.ub)

    def evaluated_since(self, before: dict[str, int]) -> dict[str, int]:
        """What has been evaluated since `before`, which is a copy of `evaluations`."""
        return {kind: count - before[kind] for kind, count in self.evaluations.items()}

    def forget_last_point(self) -> None:
        """Make the next evaluations count, though they be at the same point as the last."""
        self._last = {}

    def objective(self, x: Array) -> float:
        return float(self._values(x)[0])

    def constraints(self, x: Array) -> Array:
        return self._values(x)[1:].copy()

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(self.n)
        gradient[self.program.jacobian_pattern[1][: self._split]] = self._derivatives(x)[
            : self._split
        ]
        return gradient

    def jacobianstructure(self) -> Pattern:
        rows, columns = self.program.jacobian_pattern
        return rows[self._split :] - 1, columns[self._split :]

    def jacobian(self, x: Array) -> Array:
        return self._derivatives(x)[self._split :].copy()

    def hessianstructure(self) -> Pattern:
        return self.program.hessian_pattern

    def hessian(self, x: Array, multipliers: Array, objective_factor: float) -> Array:
        self.evaluations["hessians"] += 1
        weights = np.append(objective_factor, multipliers) / self.row_sizes
        return (
            self.program.hessian(x * self.variable_sizes, self.instance.parameters, weights)
            * self._hessian_factors
        )

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        """The gradient of the objective plus `multipliers` times the constraints."""
        rows, columns = self.program.jacobian_pattern
        return sum_by(columns, self._derivatives(x) * np.append(1.0, multipliers)[rows], self.n)

    def symbolic(self, parameters: ca.MX | None = None) -> dict[str, ca.MX]:
        """The NLP as the dictionary that `casadi.nlpsol` takes, by default at its parameters."""
        x = ca.MX.sym("x", self.n)
        values = ca.DM(self.instance.parameters) if parameters is None else parameters
        rows = self.program.symbolic(x * self.variable_sizes, values) / self.row_sizes
        return {"x": x, "f": rows[0], "g": rows[1:]}

    def unscale(self, x: Array, multipliers: Array, bounds: Array) -> Point:
        # Bindings differ on the multipliers of fixed variables, so those come from stationarity.
        bounds = np.where(self.lb == self.ub, -self.lagrangian_gradient(x, multipliers), bounds)
        # A row with no gradient, such as 0 >= 0 outside a window, can take any multiplier at all.
        felt = sum_by(self.program.jacobian_pattern[0], self._derivatives(x) != 0, self.m + 1) > 0
        rows = np.append(1.0, multipliers * felt[1:]) * self.row_sizes[0] / self.row_sizes
        return Point(
            x * self.variable_sizes, rows, bounds * self.row_sizes[0] / self.variable_sizes
        )

    def scale(self, point: Point) -> tuple[Array, Array, Array]:
        x = np.clip(point.x / self.variable_sizes, self.lb, self.ub)
        multipliers = (point.rows * self.row_sizes / self.row_sizes[0])[1:]
        return x, multipliers, point.bounds * self.variable_sizes / self.row_sizes[0]

    @cached_property
    def _split(self) -> int:
        """Where the objective's row ends among the non-zeros."""
        return int(np.searchsorted(self.program.jacobian_pattern[0], 1))

    @cached_property
    def _jacobian_factors(self) -> Array:
        rows, columns = self.program.jacobian_pattern
        return self.variable_sizes[columns] / self.row_sizes[rows]

    @cached_property
    def _hessian_factors(self) -> Array:
        rows, columns = self.program.hessian_pattern
        return self.variable_sizes[rows] * self.variable_sizes[columns]

    def _values(self, x: Array) -> Array:
        if self._is_new("functions", x):
            values = self.program.values(x * self.variable_sizes, self.instance.parameters)
            self._last["functions"] = np.asarray(x).tobytes(), values / self.row_sizes
        return self._last["functions"][1]

    def _derivatives(self, x: Array) -> Array:
        if self._is_new("jacobians", x):
            values = self.program.jacobian(x * self.variable_sizes, self.instance.parameters)
            self._last["jacobians"] = np.asarray(x).tobytes(), values * self._jacobian_factors
        return self._last["jacobians"][1]

    def _is_new(self, kind: str, x: Array) -> bool:
        new = kind not in self._last or self._last[kind][0] != np.asarray(x).tobytes()
        if new:
            check_cancelled()
            self.evaluations[kind] += 1
        return new

    def _set_limits(self, guess: Trajectory | None) -> None:
        program = self.program
        self.lb, self.ub = (side / self.variable_sizes for side in self._limits(program.variables))
        self.cl, self.cu = ((side / self.row_sizes)[1:] for side in self._limits(program.rows))
        self.cu[(program.rows.role[1:] == Role.BUDGET) & (self.cu == 0) & (self.cl < 0)] = (
            _LEAST_BUDGET
        )
        if guess is not None:
            self._protect_positive_states(guess)

    def _limits(self, tags: Tags) -> tuple[Array, Array]:
        return self.instance.lower[tags.limits].max(axis=0), self.instance.upper[tags.limits].min(
            axis=0
        )

    def _sample(self, path: Trajectory) -> Array:
        tags = self.program.variables
        x = np.zeros(self.n)
        x[tags.of(Role.STATIC)] = path.statics
        for role, curve in (
            (Role.STATE, path.states),
            (Role.CONTROL, path.controls),
            (Role.ALGEBRAIC, path.algebraics),
        ):
            k = tags.of(role)
            new = np.diff(tags.tau[k], prepend=-1) != 0
            x[k] = curve(tags.tau[k][new])[np.cumsum(new) - 1, tags.column[k]]
        return nan_to_num(x)

    def _protect_positive_states(self, guess: Trajectory) -> None:
        """Let states proved non-negative undershoot, unless the model has a pole or no value."""
        dynamics, tags = self.instance.model.derived(Dynamics), self.program.variables
        columns = np.flatnonzero(np.tile(self.instance.nonnegative, dynamics.copies))
        #: The variables whose lower bounds are set here.
        self._floored: Index = np.zeros(0, np.intp)
        if not columns.size:
            return
        nodes = np.tile(dynamics.sample(guess, np.array(0.5)), (len(columns), 1))
        nodes[np.arange(len(columns)), columns] = -_PROBE * self.scales.states[:, columns].min(
            axis=0
        )
        defined = np.isfinite(
            dynamics.direct.at(nodes, np.full(1, 0.5), self.instance.parameters)
        ).all(axis=1)
        if dynamics.denominators is not None:
            both = np.stack([nodes, nodes])
            deepest = -UNDERSHOOT * self.scales.states[:, columns].max(axis=0)
            both[:, np.arange(len(columns)), columns] = 0 * deepest, deepest
            above, below = dynamics.denominators.at(both, np.full(1, 0.5), self.instance.parameters)
            defined &= ~((np.sign(above) != np.sign(below)) & np.isfinite(above)).any(axis=1)
        floor = np.full(dynamics.x.numel(), np.nan)
        floor[columns] = np.where(defined, -UNDERSHOOT, 0.0)
        states: Index = tags.of(Role.STATE)
        states = states[
            (tags.tau[states] > 0) & (self.lb[states] <= 0) & (self.lb[states] < self.ub[states])
        ]
        wanted = floor[tags.column[states]]
        self._floored = states[~np.isnan(wanted)]
        self.lb[self._floored] = wanted[~np.isnan(wanted)]
