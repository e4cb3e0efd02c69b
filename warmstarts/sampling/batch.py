"""The objective of many coarse policies, and what they miss, by rough simulations of all at once.

The results rank starts, and nothing reported rests on them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...simulation.budgets import budget_limits
from ...simulation.trajectory import risk_variables, terminal_objectives
from ...support.arrays import HAIR, MERGE_GAP, Array, midpoints
from ...support.cancellation import check_cancelled
from ...support.rows import Rows
from ...support.symbolic import Mapped
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.scales import Scales
from .policies import CoarsePolicies

#: A state keeps its relative accuracy down to this share of its largest scale.
_DEPTH = 1e-6
#: A piece may take this many times as many steps as it leaves for each later one.
_GREED = 2


@dataclass(frozen=True)
class Outcomes:
    """For each policy, its objective, and a row of how far it breaks each limit.

    The limits are the budgets, the constraints at instants, the final states, the states' bounds
    and the path constraints. The objective is infinite if the simulation has failed.
    """

    objectives: Array
    misses: Array


class Batch:
    """Simulates `count` policies of `space` at a time, near a path that has these `scales`.

    Each call takes at most so many `steps`, and the policies that need more fail.
    """

    def __init__(self, space: CoarsePolicies, scales: Scales, count: int, steps: int) -> None:
        self._space, self._steps = space, steps
        self._instance = instance = space.instance
        self._dynamics = dynamics = instance.model.derived(Dynamics)
        self._mapped = Mapped(dynamics.reduced.value, count, steps)
        self._mapped.inputs[0][:, dynamics.algebraics] = space.roots
        self._mapped.inputs[2][:] = instance.parameters
        self._restarts = dynamics.restarts(space.breaks)
        least = np.maximum(scales.states.min(axis=0), _DEPTH * scales.states.max(axis=0))
        floors = np.append(least, scales.rates.sum(axis=0))
        self._rows = Rows(
            self._mapped, dynamics.ode.stop, floors, instance.model.x.numel(), dynamics.path
        )

    @np.errstate(all="ignore")
    def __call__(self, controls: Array, numbers: Array) -> Outcomes:
        instance, dynamics, breaks = self._instance, self._dynamics, self._space.breaks
        model, count, node = instance.model, instance.model.x.numel(), self._mapped.inputs[0]
        values, start, statics = self._space.decisions(controls, numbers)
        node[:, dynamics.statics], x = statics, np.tile(start, dynamics.copies)
        # For each piece: the states and integrals at its end, and the range of what is limited.
        ends = np.zeros((len(breaks) - 1, len(node), dynamics.rates.stop))
        ranges = np.zeros((len(ends), 2, len(node), count + len(model.path.names)))
        self._rows.steps[:], left = np.inf, self._steps
        for k, y in enumerate(ends):
            check_cancelled()
            y[:, dynamics.ode], node[:, dynamics.controls] = (
                self._entered(k, x, statics),
                values[:, k],
            )
            most = left * _GREED / (len(ends) - k - 1 + _GREED)
            left -= self._rows.cross(y, ranges[k], breaks[k] + HAIR, breaks[k + 1] - HAIR, most)
            x = y[:, dynamics.ode]

        bodies, middles = ranges[..., count:], midpoints(breaks)
        if len(model.peaks):  # a peak is whatever the path makes it
            rise = bodies[..., model.peak_rows].max(axis=(0, 1))
            statics[:, model.peaks] += rise
            bodies[..., model.peak_rows] -= rise
        terms = self._at_instants(start, ends[..., :count], values, statics)
        integrals, imposed = ends[..., dynamics.rates], model.phases.imposed_at(middles)
        spent = [
            np.add.reduceat(integrals[..., k], middles.searchsorted(account.grid[:-1])).T
            for k, account in enumerate(model.accounts, 1)
        ]
        on_path = _beyond(bodies, instance.bounds(model.path.limits)) * imposed[:, None, None]
        misses = np.hstack([
            _beyond(np.hstack([terms[:, :0], *spent]), budget_limits(instance)),
            _beyond(terms[:, 1:], instance.bounds(model.boundary.limits)),
            _beyond(x[:, :count], instance.final),
            _beyond(ranges[..., :count], instance.bounds(model.state_limits)).max(axis=(0, 1)),
            on_path.max(axis=(0, 1)),
        ])  # fmt: skip
        objectives = integrals[..., 0].sum(axis=0) + terms[:, 0]
        lost = ~np.isfinite(objectives + misses.sum(axis=1) + x.sum(axis=1))
        objectives[lost], misses[lost] = np.inf, 0
        return Outcomes(objectives, misses)

    def _entered(self, k: int, x: Array, statics: Array) -> Array:
        """The states at the start of piece `k`, after any jump and any restart of a baseline."""
        model, tau = self._instance.model, self._space.breaks[k]
        if len(model.jump_points) and np.abs(model.jump_points - tau).min() <= MERGE_GAP:
            before = np.hstack([x, statics])
            x = self._dynamics.jump.at(before, np.full(1, tau), self._instance.parameters)
        if model.baselines and self._restarts[k].any():
            controlled = np.tile(x[:, : model.x.numel()], self._dynamics.copies)
            x = np.where(self._restarts[k], controlled, x)
        return x

    def _at_instants(self, start: Array, states: Array, controls: Array, statics: Array) -> Array:
        """The terminal cost, and then the constraints at instants."""
        model = self._instance.model
        if not model.has_ends:
            return np.zeros((len(start), 1))
        roots = np.tile(self._space.roots[: model.z.numel()], (len(start), 1))
        parts = [start, controls[:, 0], roots]
        for k in midpoints(self._space.breaks).searchsorted(model.instants[1:]) - 1:
            parts += [states[k], controls[:, k], roots]
        if len(model.implied) > len(model.peaks):  # the path determines those that state a risk
            costs = model.sign * terminal_objectives(self._instance, np.hstack([*parts, statics]))
            columns, values = risk_variables(self._instance, costs)
            statics[:, columns] = values
        point = np.hstack([*parts, statics])
        return self._dynamics.ends.at(point, np.zeros(0), self._instance.parameters)


def _beyond(values: Array, limits: tuple[Array, Array] | Array) -> Array:
    return np.maximum(np.maximum(limits[0] - values, values - limits[1]), 0)
