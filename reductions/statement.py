"""`Statement`: a problem after a chain of reductions, and the way back to it as it was written."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..formulations.instance import Instance
from ..simulation.rollout import Rollout
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, locate, midpoints, spread
from ..support.polynomials import gauss
from ..transcriptions.initial_guess import InitialGuesses
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp.dynamics import Dynamics
from ..transcriptions.scaling.measure import measure_scales
from ..transcriptions.scaling.scales import Scales
from .reduction import Reduction, at

R = TypeVar("R", bound=Reduction)

#: The Gauss points on each piece for spending that has a kink. The error falls with their square.
_POINTS = 64


@dataclass(frozen=True, eq=False)
class Statement:
    """The `instance` that an NLP is built from, and the `chain` of reductions that led to it."""

    instance: Instance
    chain: tuple[Reduction, ...] = ()
    _measured: list[Any] = field(default_factory=list, init=False, repr=False)

    @property
    def written(self) -> Instance:
        """The problem as the user wrote it."""
        return self.chain[0].source if self.chain else self.instance

    @property
    def last(self) -> Reduction | None:
        return self.chain[-1] if self.chain else None

    @property
    def exact(self) -> bool:
        return all(reduction.exact for reduction in self.chain)

    @property
    def has_jumps(self) -> bool:
        """Whether a decision moves a jump of the model as written.

        A result may then lie on that jump, and only a solver's barrier keeps it on the right side.
        """
        return bool(self.written.model.derived(Discontinuities).decided_jumps)

    @property
    def key(self) -> tuple[Hashable, ...]:
        """What tells this chain from another."""
        return tuple(reduction.key for reduction in self.chain)

    @cached_property
    def order(self) -> Hashable:
        """What tells this chain and this order of its events from others.

        That is the ranks of the symbolic marks, and the fixed time before each. A count of the
        fixed times would not do, as those around a narrow peak differ between timelines.
        """
        instance, timeline = self.instance, self.instance.model.timeline
        if not timeline.marks.moving.any():
            return self.key
        times = timeline.marks.times(timeline.statics, instance.parameters)[0]
        fixed = np.sort(np.append(timeline.fixed_times, [-np.inf, instance.model.start]))
        ranks = np.searchsorted(np.sort(times), times)
        return self.key, np.append(
            ranks, fixed[np.searchsorted(fixed, times, "right") - 1]
        ).tobytes()

    @cached_property
    def guesses(self) -> InitialGuesses:
        return InitialGuesses(self.instance)

    def scales(self, guess: Trajectory, mesh: Mesh, rough: bool) -> Scales:
        """The scales along `guess`. The last are kept, as a mesh and its NLP both need them."""
        kept = self._measured
        if not (kept and kept[0] is guess and kept[1:3] == [mesh.key, rough]):
            scales = measure_scales(self.instance, guess, mesh.points, self.guesses.nominal, rough)
            kept[:] = guess, mesh.key, rough, scales
        return kept[3]

    def find(self, kind: type[R]) -> R | None:
        """The reduction of this kind in the chain, if there is one."""
        return next((reduction for reduction in self.chain if isinstance(reduction, kind)), None)

    def on(self, instance: Instance) -> Statement:
        """The same chain, with its problem on another timeline or under other limits."""
        return replace(self, instance=instance)

    def at(self, parameters: Array) -> Statement:
        """The same chain and timeline, with other values of the user's parameters."""
        chain = tuple(reduction.at(parameters) for reduction in self.chain)
        return Statement(at(self.instance, parameters), chain)

    def reduced(self, reduction: Reduction, path: Trajectory) -> tuple[Statement, Trajectory]:
        """The statement after one more reduction, and `path` as a start for it."""
        instance, path = reduction.forward(self.instance, path)
        return Statement(instance, (*self.chain, reduction)), path

    def forward(self, path: Trajectory) -> tuple[Statement, Trajectory]:
        """A path of the problem as written, carried through the whole chain."""
        statement = Statement(self.written) if self.chain else self
        for reduction in self.chain:
            statement, path = statement.reduced(reduction, path)
        return statement, path

    def back(self, path: Trajectory, length: int = 0) -> tuple[Statement, Trajectory]:
        """Undo the reductions after the first `length`; so by default, all of them."""
        statement = self
        for reduction in reversed(self.chain[length:]):
            instance, path = reduction.back(statement.instance, path)
            statement = Statement(instance, statement.chain[:-1])
        return statement, path

    @np.errstate(all="ignore")
    def rolled_back(self, rollout: Rollout, length: int = 0) -> tuple[Statement, Rollout]:
        """As `back`, for a path with its integrals."""
        statement, path = self.back(rollout.path, length)
        if statement is self:
            return self, rollout
        model, clock = self.instance.model, self.instance.clock(rollout.path.statics)
        middles = np.interp(midpoints(rollout.path.states.breaks), clock.knots, clock.shares)
        integrals = np.zeros((len(path.states.breaks) - 1, rollout.integrals.shape[1]))
        np.add.at(integrals, locate(path.states.breaks, middles), rollout.integrals)
        # In a budget that does not bind, a slack may be loose, and then overstates the spending.
        added = model.u[statement.instance.model.u.numel() :, 0]
        rates = ca.vertsplit(model.rates)
        if loose := [k for k in range(1, len(rates)) if ca.depends_on(rates[k], added)]:
            integrals[:, loose] = _integrals(statement.instance, path)[:, loose]
        return statement, Rollout(path, integrals)


def _integrals(instance: Instance, path: Trajectory) -> Array:
    dynamics, (unit, weights) = instance.model.derived(Dynamics), gauss(_POINTS)
    tau = spread(path.states.breaks, unit)
    rates = dynamics.reduced.at(dynamics.sample(path, tau), tau[..., None], instance.parameters)
    return np.diff(path.states.breaks)[:, None] * (weights @ rates[..., dynamics.rates])
