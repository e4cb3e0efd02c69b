"""`Pulses`: restate the impulses of a control as brief pulses, whose times and sizes are decided.

A control that enters linearly and has no bound may be best spent all at once. No function of time
does that, and a mesh would be refined around each impulse for ever. A pulse of fixed, very short
length at a free event comes as near as the tolerance asks, and can move.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..formulations.declarations import Range, Window
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..formulations.problem import Problem
from ..formulations.rewriting.operations import Expressions
from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, Mask
from ..transcriptions.nlp.dynamics import Dynamics
from .reduction import Reduction

#: A spike is this many times the control's mean magnitude.
_SPIKE = 8
#: A pulse lasts this share of the horizon. A shorter one would be too near to what a mesh can hold.
_LENGTH = 2e-5
#: Between its pulses, a control may be this many times its mean magnitude.
_CAP = 1.5 * _SPIKE
#: A spike with less than this share of the control's whole integral is no pulse.
_LEAST = 1e-3
#: Where a control starts or stops is read on this many cells. Within this many around a spike, it
#: does so with its pulse.
_CELLS, _BESIDE = 400, 5


@dataclass(frozen=True)
class _Pulse:
    """The index of a `control`, and guesses of when a pulse of it starts and of its integral."""

    control: int
    time: float
    size: float


def heights(path: Trajectory) -> Array:
    """The largest magnitude of each control's mean on any piece."""
    return np.abs(path.controls.coefficients[:, 0]).max(axis=0)


def spikes(instance: Instance, path: Trajectory) -> Mask:
    """The controls that have a spike, and that could be impulses."""
    values, lengths = _means(instance, path)
    return _unlimited(instance) & (
        heights(path) > _SPIKE * lengths @ np.abs(values) / lengths.sum()
    )


class Pulses(Reduction):
    """A pulse for each spike that the masked `controls` have on a path.

    The pulses' length is the last parameter. `reading` counts how often they have been read anew.
    """

    @staticmethod
    def applies(source: Instance) -> bool:
        return bool(_unlimited(source).any())

    def __init__(self, source: Instance, path: Trajectory, controls: Mask, reading: int) -> None:
        self.source, self.controls, self.reading = source, controls, reading
        (values, lengths), duration = _means(source, path), source.duration(path.statics)
        self._usual, self.length = lengths @ np.abs(values) / duration, _LENGTH * duration
        starts = source.clock(path.statics)(path.controls.breaks)
        pulses, junctions, caps = list[_Pulse](), list[float](), {}
        for k in np.flatnonzero(controls).tolist():
            usual, high = self._usual[k], self._is_high(values)[:, k]
            for first, last in np.flatnonzero(np.diff(high, prepend=0, append=0)).reshape(-1, 2):
                time = min((starts[first] + starts[last]) / 2, starts[-1] - 2 * self.length)
                size = float(lengths[first:last] @ values[first:last, k])
                pulses += [_Pulse(k, float(time), size)] * bool(
                    abs(size) > _LEAST * usual * duration
                )
            junctions += _junctions(starts, values[:, k], usual)[: len(pulses)]
            caps[k] = _CAP * usual
        self._added = np.concatenate([*((pulse.time, pulse.size) for pulse in pulses), junctions])
        problem, totals = _with_pulses(source.model, pulses, caps, junctions)
        self._totals = {source.model.names["control"][k]: totals[k] for k in caps}
        self.instance = source.restated(problem, np.array([self.length]))

    @property
    def key(self) -> Hashable:
        return Pulses, self.reading

    @property
    def stand_ins(self) -> dict[str, ca.SX]:
        return self._totals

    def forward(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        """The spikes are taken out of the controls, as the pulses hold them now."""
        values = _means(source, path)[0]
        controls = Piecewise(path.controls.breaks, (values * ~self._is_high(values))[:, None])
        controls = controls.clipped(*self.instance.bounds(self.instance.model.control_limits))
        statics = np.append(path.statics, self._added)
        return self._placed(source, replace(path, controls=controls, statics=statics))

    def _is_high(self, values: Array) -> Mask:
        return self.controls & (np.abs(values) > _SPIKE / 2 * self._usual)


def _unlimited(instance: Instance) -> Mask:
    """The controls that could be impulses: they enter linearly, and nothing limits their height."""
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    lower, upper = instance.bounds(model.control_limits)
    constrained = dynamics.path_uses[:, dynamics.controls].any(axis=0)
    return np.isinf(upper - lower) & dynamics.linear_controls & ~constrained & (not model.baselines)


def _means(instance: Instance, path: Trajectory) -> tuple[Array, Array]:
    """The controls' means on each piece, and the pieces' lengths in the user's time."""
    times = instance.clock(path.statics)(path.controls.breaks)
    return path.controls.coefficients[:, 0], np.diff(times)


def _junctions(starts: Array, values: Array, usual: float) -> list[float]:
    """When a control starts or stops, away from its spikes.

    Pieces too short to matter may hold anything, so the control is read on an even grid.
    """
    times, spent = np.linspace(starts[0], starts[-1], _CELLS + 1), np.diff(starts) * values
    rates = np.diff(np.interp(times, starts, np.append(0, spent.cumsum()))) / np.diff(times)
    beside = np.convolve(np.abs(rates) > _SPIKE / 2 * usual, np.ones(_BESIDE), "same") > 0
    return times[1:-1][np.diff(np.abs(rates) < usual / 2) & ~beside[1:]].tolist()


def _with_pulses(
    model: Model, pulses: list[_Pulse], caps: dict[int, float], junctions: list[float]
) -> tuple[Problem, ca.SX]:
    """The problem with `pulses`, and its controls with those added. Between them, `caps` hold.

    Each pulse adds two variables: its time, and its integral. Then each of `junctions` adds a free
    mesh point, as a pulse could not move far if the arc after it ended at a fixed one.
    """
    problem = model.declared.copied()
    assert isinstance(problem, Problem)
    length, totals = problem.parameter(problem.unused_name("pulse length"), 1e-9), ca.SX(model.u)
    for pulse in pulses:
        name = model.names["control"][pulse.control]
        time = problem.hidden(
            problem.unused_name(f"time of a pulse of {name}"),
            "variable",
            problem.start,
            problem.end,
            pulse.time,
        )
        lower, upper = (0, None) if pulse.size > 0 else (None, 0)
        size = problem.hidden(
            problem.unused_name(f"pulse of {name}"), "variable", lower, upper, pulse.size
        )
        window = Window(ca.SX.sym("pulse"), time, time + length)
        problem.windows.append(window)
        problem.ordered.append((window.last, ca.SX(problem.final_time)))
        totals[pulse.control] += window.symbol * size / length
    for guess in junctions:
        time = problem.hidden(
            problem.unused_name("junction"), "variable", problem.start, problem.end, guess
        )
        problem.windows.append(Window(ca.SX.sym("arc"), ca.SX(problem.start), time))
    expressions = Expressions(problem, running=True)
    expressions.store(ca.substitute(expressions.column, model.u, totals), problem)
    for k, cap in caps.items():
        q = next(q for q in problem.of_kind("control") if model.names["control"][k] in q.entries)
        entry, lower, upper = (
            q.entries.index(model.names["control"][k]),
            ca.SX(q.bounds.lower),
            ca.SX(q.bounds.upper),
        )
        lower[entry], upper[entry] = ca.fmax(lower[entry], -cap), ca.fmin(upper[entry], cap)
        problem.quantities[q.name] = replace(q, bounds=Range(lower, upper))
    return problem, totals
