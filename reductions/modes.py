"""`Modes`: turn a problem's switches into events, once the order of their modes is known.

Between two events each switch keeps its mode, so the problem is smooth. Where a state crosses a
threshold, a condition at the event says so, and the costates then jump as they should. A control
can jump, so its events are free, and it is kept on the right side of its threshold instead.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from ..formulations.declarations import Constraint, Range, Window
from ..formulations.describe import formulas
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..formulations.problem import Problem
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array
from ..support.symbolic import numbers_of, stack
from .reduction import Reduction
from .sequences import MOST_EVENTS, MOST_IN_ALL, Sequence
from .switches import Switches, Threshold, argument_of, has_switches, in_mode

#: A state is kept off its threshold from this share of the horizon after an event until as long
#: before the next. At the events it is on the threshold.
_INSET = 2e-3


class Modes(Reduction):
    """Each threshold goes through its sequence. The thresholds' arguments have these `ranges`.

    Its result is one of the source only if it keeps to those modes, which a simulation has to show.
    """

    applies = staticmethod(has_switches)

    def __init__(self, source: Instance, ranges: Array, sequences: list[Sequence]) -> None:
        self.source, self.ranges, self.sequences = source, ranges, sequences
        #: A first guess of the time of each new event.
        self.times = [t for sequence in sequences for t in sequence.times if isinstance(t, float)]

    @property
    def too_many(self) -> bool:
        counts = [sum(isinstance(t, float) for t in sequence.times) for sequence in self.sequences]
        return max(counts, default=0) > MOST_EVENTS or sum(counts) > MOST_IN_ALL

    @cached_property
    def instance(self) -> Instance:  # type: ignore[override]
        """Raises `ProblemError` if a mode lies outside the bounds."""
        return self.source.restated(_in_modes(self.source.model, self.sequences))

    @property
    def key(self) -> Hashable:
        """Fixed times count, as two orders of a held control may differ only in them."""
        return tuple(
            (s.modes, s.guarded, s.margin, tuple(str(t) * isinstance(t, ca.SX) for t in s.times))
            for s in self.sequences
        )

    def forward(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        statics = np.append(path.statics, self.times)
        return self._placed(source, replace(path, statics=statics, prices=None))


def _in_modes(model: Model, sequences: list[Sequence]) -> Problem:
    """The problem in which each threshold goes through its sequence. New variables come last."""
    problem, switches = model.declared.copied(), model.derived(Switches)
    assert isinstance(problem, Problem)
    pairs = list(zip(switches.thresholds, sequences, strict=True))
    edges = [_events(problem, *pair) for pair in pairs]
    windows = [
        [_window(problem, *ends) for ends in zip(times, times[1:], strict=False)] for times in edges
    ]
    arguments: dict[int, ca.SX] = {}

    def replacement(k: int, operation: str, operands: list[ca.SX], sign: int) -> ca.SX:
        arguments.setdefault(k, argument_of(operation, operands))
        modes, value = sequences[k].modes, ca.SX(0)
        for mode in set(modes):
            active = sum(w for w, m in zip(windows[k], modes, strict=True) if m == mode)
            value += ca.if_else(ca.SX(active), in_mode(operation, operands, sign * mode), 0)
        return value

    switches.replaced(problem, replacement)
    for k, (threshold, sequence) in enumerate(pairs):
        _constrain(problem, replace(threshold, argument=arguments[k]), sequence, edges[k])
    return problem


def _events(problem: Problem, threshold: Threshold, sequence: Sequence) -> list[ca.SX]:
    """The ends of the sequence's phases, of which the new ones are declared here."""
    times = [ca.SX(problem.start)]
    for time in sequence.times:
        if not isinstance(time, ca.SX):
            name = problem.unused_name(f"switch of {formulas(threshold.argument)[0]}")
            time = problem.hidden(name, "variable", problem.start, problem.end, time)
        times.append(time)
    times.append(ca.SX(problem.final_time))
    problem.ordered += zip(times, times[1:], strict=False)
    return times


def _window(problem: Problem, first: ca.SX, last: ca.SX) -> ca.SX:
    if (
        first.is_constant()
        and float(first) == problem.start
        and ca.is_equal(last, ca.SX(problem.final_time))
    ):
        return ca.SX(1)
    problem.windows.append(Window(ca.SX.sym("mode"), first, last))
    return problem.windows[-1].symbol


def _constrain(
    problem: Problem, threshold: Threshold, sequence: Sequence, edges: list[ca.SX]
) -> None:
    modes, argument = sequence.modes, threshold.argument
    name = f"switch of {formulas(argument)[0]}"
    crossings = [threshold.continuous and not isinstance(time, ca.SX) for time in sequence.times]
    for j in np.flatnonzero(crossings).tolist():
        level = ca.SX(max(modes[j : j + 2]) if threshold.stairs else 0)
        label = problem.unused_name(name)
        problem.constraints[label] = Constraint(
            label, argument, Range(level, level), "end", edges[j + 1]
        )
    if not sequence.guarded:
        return
    static = not threshold.running or not ca.depends_on(argument, problem.varying())
    insets = _INSET * (problem.final_time - problem.start) * ca.DM([0, *crossings, 0])
    for j, mode in enumerate(modes):
        limits, label = _range(threshold, mode, sequence.margin), problem.unused_name(name)
        if static and threshold.linear_in is not None:
            _bound(problem, argument, threshold.linear_in, limits)
        elif static:
            problem.constraints[label] = Constraint(label, argument, limits, "end")
        else:
            # A window of the whole horizon still lets a limit on one control become its bound.
            window = Window(ca.SX.sym("guard"), edges[j] + insets[j], edges[j + 1] - insets[j + 1])
            problem.windows.append(window)
            body = argument
            if (
                threshold.resting
                and mode != threshold.away
                and not threshold.same_at_zero(threshold.away)
            ):
                body, limits = (
                    stack(threshold.resting),
                    Range(*[ca.SX.zeros(len(threshold.resting))] * 2),
                )
            problem.constraints[label] = Constraint(label, body, limits, None, None, window.symbol)


def _range(threshold: Threshold, mode: int, margin: float) -> Range:
    """A bound is kept exactly, so it needs no margin on a side that the threshold belongs to."""
    exact = threshold.linear_in is not None
    if threshold.stairs:
        plain = exact and ca.is_equal(
            ca.fabs(ca.jacobian(threshold.argument, threshold.linear_in)), ca.SX(1)
        )
        return Range(ca.SX(mode + margin * (not plain)), ca.SX(mode + 1 - margin))
    if not threshold.jumps or (exact and threshold.same_at_zero(mode)):
        margin = 0.0
    ends = sorted([mode * margin, mode * np.inf] if mode else [0.0, 0.0])
    return Range(*map(ca.SX, ends))


def _bound(problem: Problem, argument: ca.SX, symbol: ca.SX, limits: Range) -> None:
    """Narrow the bounds of the variable `symbol` to those at which `argument` is in `limits`."""
    slope, offset = numbers_of(ca.jacobian(argument, symbol))[0], ca.substitute(argument, symbol, 0)
    low, high = [(side - offset) / slope for side in (limits.lower, limits.upper)][
        :: 1 if slope > 0 else -1
    ]
    q = next(q for q in problem.of_kind("variable") if ca.depends_on(q.symbol, symbol))
    k = ca.jacobian_sparsity(symbol, q.symbol).get_col()[0]
    lower, upper = ca.SX(q.bounds.lower), ca.SX(q.bounds.upper)
    lower[k], upper[k] = ca.fmax(lower[k], low), ca.fmin(upper[k], high)
    problem.quantities[q.name] = replace(q, bounds=Range(lower, upper))
