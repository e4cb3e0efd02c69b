"""The Lagrangian of a simulated policy: its objective, plus each limit's multiplier times its use.

A change of the decisions that spends more, or misses an end condition, is charged for it at the
margin. So at an optimum no small change lowers the Lagrangian, whether it keeps the limits or not.
The multipliers are only the solver's offer of proof: with wrong ones a result fails, never passes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..formulations.instance import Instance
from ..simulation.rollout import Rollout
from ..simulation.trajectory import end_values, observer
from ..solvers.candidate import Candidate
from ..support.arrays import HAIR, MERGE_GAP, Array, Index, Mask, nan_to_num
from ..support.symbolic import evaluate
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.dynamics import Dynamics

#: A multiplier counts if moving its limit by its own size changes the objective by this share.
_BINDING = 1e-9
#: A limit is reached if it is this near, as a share of its size.
_REACHED = 1e-5
#: A small step moves a jump by less than this share of the horizon.
_BESIDE = 0.01


class Lagrangian:
    """`weights @ terms(...)`, relative to the size of the objective.

    The terms are the objective; the `integral` limits, which are the budgets, the constraints at
    the ends and the final states; and then the limits on the path, at each node where they bind.
    Each is less its limit.
    """

    def __init__(self, candidate: Candidate) -> None:
        self._instance = instance = candidate.nlp.instance
        model, program, point = instance.model, candidate.nlp.program, candidate.point
        variables, rows, count = program.variables, program.rows, model.x.numel()
        scales = np.append(candidate.scales.of(variables), candidate.scales.of(rows))
        role, column, tau, limits = (
            np.concatenate([getattr(variables, tag), getattr(rows, tag)], axis=-1)
            for tag in ("role", "column", "tau", "limits")
        )
        each, multipliers = np.arange(len(role)), np.append(point.bounds, point.rows)
        lower = limits[instance.lower[limits].argmax(axis=0), each]
        upper = limits[instance.upper[limits].argmin(axis=0), each]
        nlp = candidate.nlp
        values = np.append(point.x, program.values(point.x, instance.parameters))
        below, above = values - instance.lower[lower], instance.upper[upper] - values
        # A multiplier with the wrong sign proves nothing, nor does one of a state's undershoot.
        room = np.where(multipliers > 0, above, below)
        undershoot = np.append((nlp.lb < 0) & (instance.lower[lower[: nlp.n]] >= 0), rows.role < 0)
        multipliers = multipliers * np.isfinite(room) * ~(undershoot & (multipliers < 0))
        multipliers /= candidate.scales.objective

        state = (role == Role.STATE) & (column < count)
        final = np.flatnonzero(state & (tau == tau[state].max()))
        integral = np.concatenate([*(each[role == r] for r in (Role.BUDGET, Role.BOUNDARY)), final])
        algebraic = (role == Role.ALGEBRAIC) & (column < model.z.numel())
        on_path = (state & (tau > 0)) | algebraic | (role == Role.PATH)
        on_path[final] = False
        binding = np.abs(multipliers) * scales > _BINDING
        points = np.flatnonzero(on_path & binding)
        chosen = np.append(integral, points)

        self.weights = np.append(1 / candidate.scales.objective, multipliers[chosen])
        self.integral = slice(1, 1 + len(integral))
        #: Which of the integral limits are reached from above, and which from below.
        self.at_lower, self.at_upper = ((r < _REACHED * scales)[integral] for r in (below, above))
        #: What the multipliers say that the limits' unused room is worth.
        self.unused = (not candidate.carried) * float(
            np.abs(multipliers[chosen]) @ nan_to_num(room[chosen], posinf=0).clip(0)
        )
        self._limits = np.where(above < below, len(instance.lower) + upper, lower)[chosen]
        self._priced = np.where(multipliers > 0, upper, lower)[chosen[binding[chosen]]]
        self._tau = tau[points]
        mixed = np.append(model.derived(Dynamics).mixed, False)
        one_sided = instance.lower[lower] < instance.upper[upper]
        on_controls = mixed[np.where(role == Role.PATH, column, -1)] & one_sided
        #: The terms of the inequalities that a control can move at once.
        self.on_controls = np.append(False, on_controls[chosen])
        first = np.select([state, algebraic], [0, count], count + model.z.numel())
        self._columns = (first + column)[points]

    @property
    def follows_path(self) -> bool:
        """Whether the terms need the states between the breaks."""
        return bool(len(self._tau))

    def binds_near(self, tau: Array) -> Mask:
        """Whether a limit on the path has a multiplier at or beside each of these times."""
        return (np.abs(tau[:, None] - self._tau) < _BESIDE).any(axis=1)

    def priced(self, limits: Index) -> Mask:
        """Which of the model's `limits` have a multiplier, if only of zero as an equality may."""
        return np.isin(limits, self._priced) | np.equal(*self._instance.bounds(limits))

    def terms(
        self, rollouts: Sequence[Rollout], breaks: Array, instance: Instance | None = None
    ) -> Array:
        """A row for each rollout, whose controls have moved from `breaks`.

        The nodes move with the controls' pieces. `instance` may have other parameter values.
        """
        instance = instance or self._instance
        model, rows = instance.model, []
        for rollout in rollouts:
            path = rollout.path
            ends = end_values(instance, path)
            final = path.states.coefficients[-1, :, : model.x.numel()].sum(axis=0)
            objective = rollout.integrals[:, 0].sum() + ends[0]
            rows.append(np.concatenate([[objective], rollout.spent(model), ends[1:], final]))
        table = np.hstack([np.array(rows), self._on_path(instance, rollouts, breaks)])
        limits = np.append(instance.lower, instance.upper)[self._limits]
        return table - np.append(0.0, np.where(np.isfinite(limits), limits, 0))

    def _on_path(self, instance: Instance, rollouts: Sequence[Rollout], breaks: Array) -> Array:
        if not self.follows_path:
            return np.zeros((len(rollouts), 0))
        model, (times, place) = instance.model, np.unique(self._tau, return_inverse=True)
        paths = [rollout.path for rollout in rollouts]
        tau = np.array([np.interp(times, breaks, path.controls.breaks) for path in paths])
        pairs = list(zip(paths, tau, strict=True))
        # Where the simulation restarts, a multiplier at the break belongs to the stretch before,
        # unless it is that of a state after its jump.
        since = times[:, None] - model.jump_points
        back = 3 * HAIR * ~((since > 0) & (since < MERGE_GAP)).any(axis=1)
        x = np.array([path.states(t - back)[:, : model.x.numel()] for path, t in pairs])
        if self._columns.max() >= model.x.numel():
            u = np.array([path.controls(t) for path, t in pairs])
            z = np.array([path.algebraics(t)[:, : model.z.numel()] for path, t in pairs])
            statics = np.array([path.statics for path in paths])[:, None]
            arguments = tau[..., None], x, u, z, statics, instance.parameters
            z, _, constraints = evaluate(model.derived(observer), *arguments)
            x = np.concatenate([x, z, constraints], axis=-1)
        return x[:, place, self._columns]
