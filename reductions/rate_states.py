"""`RateStates`: a control with a `max_rate` becomes a state, whose slope is a bounded control."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ..formulations.declarations import Quantity, Range, numbers
from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.rewriting.operations import Expressions
from ..formulations.scenarios.names import name_for, owner
from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import SAMPLES, Trajectory
from ..support.arrays import merge_points, spread
from ..support.symbolic import stack
from ..transcriptions.initial_guess import InitialGuesses
from .reduction import Reduction


def rate_limited(source: Instance) -> list[Quantity]:
    """The controls whose slope is limited. A held one has its steps limited by the model itself."""
    return [q for q in source.model.of_kind("control") if q.rate is not None and q.grid is None]


class RateStates(Reduction):
    """The control u stays, fixed at zero, for the baselines to set.

    The model then sees c w + u, where w is the new state, and c is a control that is 1 but on a
    baseline.
    """

    @staticmethod
    def applies(source: Instance) -> bool:
        return bool(rate_limited(source))

    def __init__(self, guesses: InitialGuesses) -> None:
        self.source = source = guesses.instance
        model, limited = source.model, rate_limited(source)
        assert isinstance(model.declared, Problem)
        problem, self._levels = model.declared.copied(), dict[str, ca.SX]()
        problem.alike, controlled = model.declared.alike, 1
        if model.baselines:
            controlled = problem.hidden(problem.unused_name("controlled"), "control", 1, 1)
        slopes, guess = {}, dict(zip(model.names["control"], guesses.constants, strict=True))
        for q in limited:
            assert q.rate is not None
            for k, entry in enumerate(q.entries):
                name = problem.unused_name(name_for(owner(entry), f"{entry}(t)"))
                free, bounds = Range.unbounded(1), (q.bounds.lower[k], q.bounds.upper[k])
                ends = {"initial": free, "final": free, "start": ca.SX.sym(f"initial({name})")}
                self._levels[entry] = problem.hidden(name, "state", *bounds, guess[entry], **ends)
                rate = problem.unused_name(name_for(owner(entry), f"max_rate of {entry}"))
                slopes[name] = problem.hidden(rate, "control", q.rate.lower[k], q.rate.upper[k])
            zero = Range(numbers(0, q.size), numbers(0, q.size))
            problem.quantities[q.name] = replace(q, bounds=zero, rate=None, value=np.zeros(q.size))
        old, new = stack(q.symbol for q in limited), stack(self._levels.values())
        new = controlled * new + old if model.baselines else new
        expressions = Expressions(problem, running=True)
        expressions.store(ca.substitute(expressions.column, old, new), problem)
        problem.equations |= slopes
        for c in problem.constraints.values():  # scenarios join their controls at an instant
            if c.times is not None:
                problem.constraints[c.name] = replace(c, body=ca.substitute(c.body, old, new))
        self.instance = source.restated(problem)

    @property
    def stand_ins(self) -> dict[str, ca.SX]:
        return self._levels

    def forward(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        """Each new state starts on its control, and its slope on the chord of each piece."""
        model, breaks = source.model, merge_points(path.states.breaks, path.controls.breaks)
        tau, columns = (
            spread(breaks, SAMPLES),
            list(map(model.names["control"].index, self._levels)),
        )
        controls = path.controls(tau)
        levels, controls[..., columns] = controls[..., columns], 0
        durations = np.diff(source.clock(path.statics)(breaks))[:, None, None]
        slopes = np.broadcast_to((levels[:, -1:] - levels[:, :1]) / durations, levels.shape)
        controls = np.dstack([controls, np.ones((*tau.shape, bool(model.baselines) * 1)), slopes])
        copies = np.split(path.states(tau), 1 + len(model.baselines), axis=2)
        states = np.dstack([part for copy in copies for part in (copy, levels)])
        bounds = self.instance.bounds(self.instance.model.control_limits)
        longer = replace(
            path,
            states=Piecewise.through(breaks, SAMPLES, states),
            controls=Piecewise.through(breaks, SAMPLES, controls).clipped(*bounds),
            costates=None,
        )
        return self._placed(source, longer)
