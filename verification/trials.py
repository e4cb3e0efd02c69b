"""`Trials`: simulate policies near a result, and give the terms of their Lagrangian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..formulations.instance import Instance
from ..simulation.bundle import Policy, roll_out_together
from ..simulation.crossings import path_features
from ..simulation.rollout import Rollout, roll_out
from ..simulation.trajectory import SAMPLES
from ..support.arrays import HAIR, Array, merge_points, midpoints, nan_to_num, spread
from ..support.errors import SimulationError
from ..support.symbolic import evaluate
from ..transcriptions.accuracy.breaches import all_breaches, path_breaches, violation
from ..transcriptions.nlp.dynamics import Dynamics
from .check import LIMIT, accuracy_for
from .finding import Verdict
from .jumps import crossings
from .lagrangian import Lagrangian
from .variations import Variation, Variations, following

#: Policies that share the integrator's steps need only a loose tolerance, unless they meet kinks.
_LOOSE, _TIGHT = 1e-5, 1e-10
#: Once the dynamics have magnified a step this much, the trial restarts from the result, and the
#: costates give the worth of the difference.
_MAGNIFIED = 30
#: A control follows a jump of the model if it jumps there too, by this share of its size.
_JUMPS = 1e-3
#: A breach costs this many times a multiplier that is not believed.
_DEAR = 100
#: The controls are compared this far to each side of a jump, which is beyond any blur of their own.
_BESIDE = 1e-4
#: A jump that moves by less than this has not moved.
_UNMOVED = 1e-14
#: A breach of this relative size is within the error of a simulation.
_SLIGHT = 1e-6
#: The times at which the dynamics' rate of growth is sampled.
_GROWTH_TIMES = midpoints(np.linspace(0, 1, 13))


@dataclass(frozen=True)
class Trial:
    """One policy's `rollout`, and the `terms` of its Lagrangian.

    If the simulation has `restarted`, the first term includes what the costates say that was worth.
    """

    rollout: Rollout
    terms: Array
    restarted: bool


class Trials:
    """Simulations around one candidate."""

    def __init__(self, verdict: Verdict, wary: bool = False) -> None:
        """Prepare the simulations.

        If `wary`, the multipliers of constraints on controls are not believed, as they leave out a
        jump. Each such constraint then acts as a bound: its slack earns nothing, and a breach is
        dear.
        """
        self._wary, candidate = wary, verdict.candidate
        self.instance, self.scales = candidate.nlp.instance, candidate.scales
        self._path = path = candidate.rollout.path
        self._structure = self.instance.model.derived(Discontinuities)
        self._crossings = crossings(self.instance, path)
        on_path = path_features(self.instance, path)
        self.variations = Variations(candidate, on_path.points)
        self.lagrangian, self.policy = Lagrangian(candidate), self.variations.policy
        self._breaks = self.policy.controls.breaks
        self._peaked = bool(len(on_path.stops))
        self._windows = verdict.check.windows
        sides = [path.controls(self._crossings.times + way * _BESIDE) for way in (-1, 1)]
        self._tracked = (np.abs(sides[1] - sides[0]) > _JUMPS * self.scales.controls).any(axis=1)
        self._constrained = self.lagrangian.binds_near(self._crossings.times)
        self._constrained &= np.isin(self._crossings.nodes, self._structure.constraint_jumps)
        self._tracked |= self._constrained

    @cached_property
    def base(self) -> Trial | None:
        """The candidate's own policy."""
        return self._simulated(self.instance, self.policy, LIMIT / _MAGNIFIED)

    def change(self, trial: Trial | None) -> Array:
        """How the terms differ from the candidate's; NaN if either could not be simulated."""
        if trial is None or self.base is None:
            return np.full(len(self.lagrangian.weights), np.nan)
        return self._charged(trial.terms - self.base.terms)

    def _charged(self, changes: Array) -> Array:
        if not self._wary:
            return changes
        factors = _DEAR * (changes * self.lagrangian.weights > 0)
        return changes * np.where(self.lagrangian.on_controls, factors, 1)

    def alone(self, policy: Policy, step: float, instance: Instance | None = None) -> Trial | None:
        """Simulate as `ocpkit.simulate` does, a policy that is `step` away from the candidate's.

        If that moves a jump at which the controls jump too, they are tried both ways: following it
        and not. Multipliers on the path always follow, as they belong to one side of the jump.
        """
        instance = instance or self.instance
        trial = self._simulated(instance, policy, step)
        if trial is None or not self._tracked.any():
            return trial
        old, new = self._crossings, crossings(instance, trial.rollout.path)
        before = np.interp(old.times, self._breaks, policy.controls.breaks)[self._tracked]
        distance = np.abs(before[:, None] - np.append(new.times, np.inf))
        distance[:, :-1][old.nodes[self._tracked, None] != new.nodes] = np.inf
        kept = np.isfinite(distance.min(axis=1))
        after = new.times[distance.argmin(axis=1)[kept]]
        if kept.all() and np.abs(after - before).max() < _UNMOVED:
            return trial
        followed = following(policy, instance, before[kept], after) if kept.any() else None
        other = None if followed is None else self._simulated(instance, followed, step)
        if self._constrained.any():
            return other if kept.all() else None
        done = [trial] if other is None else [trial, other]
        return min(done, key=lambda trial: trial.terms @ self.lagrangian.weights)

    def along(self, variation: Variation, step: float) -> Trial | None:
        """One step along a variation; None if it cannot be simulated, or cannot be judged.

        Controls that an event has passed are in another phase, whose limits have no price there.
        """
        trial = self.alone(variation.applied(self.policy, step), step)
        if trial is None or self.base is None or not variation.passing:
            return trial
        return trial if self._on_path(trial) <= 2 * self._on_path(self.base) + _SLIGHT else None

    def _on_path(self, trial: Trial) -> float:
        """The largest breach of a limit on the path, or of a control's bounds in its phase.

        A peak counts as a limit at the candidate's level. A simulation raises it with the path.
        """
        instance, path, peaks = self.instance, trial.rollout.path, self.instance.model.peaks
        statics = path.statics.copy()
        statics[peaks] = self.policy.statics[peaks]
        path = replace(path, statics=statics)
        tau = spread(merge_points(path.states.breaks, instance.grid), SAMPLES)
        middle = tau[:, len(SAMPLES) // 2]
        excess = violation(path.controls(middle), *instance.control_bounds(middle))
        errors = [b.by_terms for b in path_breaches(instance, path, self.scales, tau)]
        return max(float(e.max(initial=0)) for e in (*errors, excess / self.scales.controls))

    def changes(self, moves: Sequence[tuple[Variation, float]]) -> Array:
        """The change of the terms for each small step along a variation, as cheaply as can be."""
        policies = [variation.applied(self.policy, step) for variation, step in moves]
        table = np.full((len(moves), len(self.lagrangian.weights)), np.nan)
        shared = [k for k, (variation, _) in enumerate(moves) if self._keeps_features(variation)]
        if shared:
            steps = np.abs([0.0, *(moves[k][1] for k in shared)])
            table[shared] = self._together([self.policy, *(policies[k] for k in shared)], steps)
        for k in np.flatnonzero(np.isnan(table[:, 0])).tolist():
            table[k] = self.change(self.alone(policies[k], moves[k][1]))
        return table

    def breaches(self, rollout: Rollout) -> tuple[float, float]:
        """The largest breach of any limit, and of any limit that has no multiplier."""
        found = all_breaches(self.instance, rollout, self.scales)
        unpriced = [b.by_terms[..., ~self.lagrangian.priced(b.limits)] for b in found]
        return (
            max(float(b.by_terms.max(initial=0)) for b in found),
            max(float(errors.max(initial=0)) for errors in unpriced),
        )

    def keeps_path_limits(self, trial: Trial) -> bool:
        """Whether a trial keeps the equalities on the path, and the priced constraints."""
        path = trial.rollout.path
        found = path_breaches(self.instance, path, self.scales, spread(path.states.breaks, SAMPLES))
        errors = (b.by_terms[..., self.lagrangian.priced(b.limits)] for b in found)
        return all(error.max(initial=0) <= LIMIT for error in errors)

    @cached_property
    def _may_restart(self) -> bool:
        """Whether the dynamics can magnify a step much, going by the eigenvalues of df/dx.

        The costates leave out the jumps, so beside those only the check's own need counts.
        """
        if len(self._crossings.times) or self._windows > 1:
            return self._windows > 1
        dynamics, count = self.instance.model.derived(Dynamics), len(self.policy.start)
        tau, (rows, columns) = _GROWTH_TIMES, dynamics.reduced.jacobian_pattern
        nodes, own = dynamics.sample(self._path, tau), (rows < count) & (columns < count)
        slopes = evaluate(dynamics.reduced.jacobian, nodes, tau[:, None], self.instance.parameters)[
            0
        ]
        matrices = np.zeros((len(tau), count, count))
        matrices[:, rows[own], columns[own]] = nan_to_num(slopes[:, own], posinf=0, neginf=0)
        growth = np.linalg.eigvals(matrices).real.max(axis=1).clip(0).mean()
        return bool(growth > np.log(_MAGNIFIED))

    def _keeps_features(self, variation: Variation) -> bool:
        """Whether the policy's own pieces still resolve the model after a step."""
        if self._tracked.any() or self._peaked or variation.retimed:
            return False
        if not np.any(variation.statics):
            return True
        fixed = merge_points(self.instance.grid, self.instance.fixed_features.stops)
        return len(self.instance.stops(self.policy.statics)) <= len(fixed)

    def _together(self, policies: list[Policy], steps: Array) -> Array:
        count, starts = len(self.policy.start), self._breaks[:-1] + HAIR
        assert self._path.costates is not None
        claimed, costates = (c(starts)[:, :count] for c in (self._path.states, self._path.costates))
        rtol = _TIGHT if self._structure.on_path and self._structure.on_path.switches else _LOOSE
        accuracy = accuracy_for(self.instance, self.scales, rtol)
        assert accuracy.scales is not None
        scales, worth = accuracy.scales(midpoints(self._breaks))[:, :count], np.zeros(len(steps))
        allowed = _MAGNIFIED * steps[:, None]

        def anchors(k: int, x: Array) -> Array:
            """The first policy is the candidate's own, and is kept on its claimed path."""
            apart = x - x[0]
            far = (np.abs(apart) > allowed * scales[k]).any(axis=1)
            if far.any() and self._may_restart:
                worth[far] += apart[far] @ costates[k]
                apart[far] = 0
            return claimed[k] + apart

        unit = SAMPLES if self.lagrangian.follows_path else SAMPLES[[0, -1]]
        try:
            rollouts = roll_out_together(
                self.instance, policies, self._path, unit, accuracy, anchors
            )
        except SimulationError:
            return np.full(1, np.nan)
        terms = self.lagrangian.terms(rollouts, self._breaks)
        terms[:, 0] += worth
        return self._charged(terms[1:] - terms[0])

    def _simulated(self, instance: Instance, policy: Policy, step: float) -> Trial | None:
        path, count, worth = self._path, len(policy.start), list[float]()
        accuracy = accuracy_for(instance, self.scales, _TIGHT)

        def anchor(start: float, _: float, x: Array) -> Array:
            assert path.costates is not None and accuracy.scales is not None
            if start == 0:
                worth.clear()
                return x
            tau = np.interp(start, policy.controls.breaks, self._breaks) + HAIR
            apart = x - path.states(tau)[:count]
            far = np.abs(apart) > _MAGNIFIED * abs(step) * accuracy.scales(tau)[:count]
            if not (far.any() and self._may_restart):
                return x
            worth.append(float(apart @ path.costates(tau)[:count]))
            return x - apart

        try:
            rollout = roll_out(
                instance,
                policy.controls,
                policy.start,
                policy.statics,
                policy.controls.breaks,
                accuracy,
                roots=path.algebraics(0.0)[: instance.model.z.numel()],
                anchor=anchor,
            )
        except SimulationError:
            return None
        terms = self.lagrangian.terms([rollout], self._breaks, instance)[0]
        terms[0] += sum(worth)
        return Trial(rollout, terms, bool(worth)) if np.isfinite(terms).all() else None
