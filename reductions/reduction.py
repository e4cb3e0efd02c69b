"""`Reduction`: the one interface by which a problem is restated as a simpler one."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, Self

import casadi as ca
import numpy as np

from ..formulations.instance import Instance
from ..simulation.piecewise import Piecewise
from ..simulation.result import without_slivers
from ..simulation.trajectory import SAMPLES, Trajectory
from ..support.arrays import Array, spread
from ..support.errors import ProblemError
from ..support.symbolic import stack
from .expressions import along


def at(instance: Instance, parameters: Array) -> Instance:
    """`instance` with other values of the user's parameters, which come before any added."""
    return instance.at(np.append(parameters, instance.parameters[len(parameters) :]))


class Reduction(ABC):
    """A restatement of `source`, which is `instance`.

    It keeps all the states, controls, static variables and parameters of its source, and declares
    its own after them. A path is always passed with the instance on whose timeline it lies.
    """

    #: Whether a feasible policy of the restatement is one of the source, with the same objective.
    #: If not, its results serve only as starts.
    exact: ClassVar[bool] = True

    source: Instance
    instance: Instance

    @staticmethod
    @abstractmethod
    def applies(source: Instance) -> bool:
        """Whether the problem has anything that this reduction could restate."""

    @abstractmethod
    def forward(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        """A path of the source as a start for the restatement."""

    def at(self, parameters: Array) -> Self:
        """The same restatement, with other values of the user's parameters."""
        other = copy.copy(self)
        other.source, other.instance = (at(one, parameters) for one in (self.source, self.instance))
        return other

    def holds(self) -> bool:
        """Whether the restatement is still exact, after `at` has changed the parameters."""
        return True

    @property
    def key(self) -> Hashable:
        """What tells this restatement from others of the same source."""
        return type(self)

    @property
    def stand_ins(self) -> dict[str, ca.SX]:
        """The expressions that have taken the place of some of the source's controls, by name."""
        return {}

    @np.errstate(all="ignore")
    def back(self, instance: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        """A path of the restatement as one of the source, on the timeline that it has reached."""
        source, model = self.source, self.source.model
        clock, statics = instance.clock(path.statics), path.statics[: model.v.numel()]
        with suppress(ProblemError):  # a solve that failed may have left the times in any state
            if np.isfinite(statics).all():
                source = source.arranged(statics, separate=False)
        controls = without_slivers(instance, path.controls, clock).select(slice(model.u.numel()))
        if stand_ins := self.stand_ins:
            tau = spread(path.states.breaks, SAMPLES)
            values = Piecewise(controls.breaks, controls.coefficients)(tau)
            replaced = [model.names["control"].index(name) for name in stand_ins]
            values[..., replaced] = along(instance, path, stack(stand_ins.values()), tau)
            controls = Piecewise.through(path.states.breaks, SAMPLES, values)
            controls = controls.clipped(*source.bounds(model.control_limits))
        copies = np.arange(path.states.columns).reshape(-1, instance.model.x.numel())
        columns = copies[:, : model.x.numel()].ravel()
        periods = sum(len(account.limits) for account in source.model.accounts)
        shorter = Trajectory(
            path.states.select(columns),
            controls,
            path.algebraics,
            statics,
            # A warm start may bring the costates of the controlled states, but no baseline's.
            path.costates and path.costates.select(columns[columns < path.costates.columns]),
            None if path.prices is None else np.resize(path.prices, periods),
        )
        return source, shorter.retimed(clock.knots, clock.shares)

    def _placed(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        """End `forward`: put a path that has all the new columns on the restatement's timeline."""
        marks, clock = (
            self.instance.model.timeline.marks,
            source.clock(path.statics[: len(source.guessed)]),
        )
        instance = self.instance.arranged(
            path.statics.clip(*marks.bounds(self.instance.parameters))
        )
        statics = np.where(marks.timing, instance.guessed, path.statics)
        return instance, replace(path.retimed(clock.knots, clock.shares), statics=statics)
