"""Restate the impulses of a control as brief pulses, whose times and sizes are static decisions.

A control that enters linearly and has no bound may be best spent all at once. No function of time
does that, and a mesh would be refined around each impulse for ever. A pulse of fixed, very short
length at a free event comes as near as the tolerance asks, and can move.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca

from ...support.arrays import Array
from ..declarations import Range, Window
from ..model import Model
from ..problem import Problem
from .operations import Expressions


@dataclass(frozen=True)
class Pulse:
    """The index of a `control`, and guesses of when a pulse of it starts and of its integral."""

    control: int
    time: float
    size: float


def with_pulses(
    model: Model, pulses: list[Pulse], caps: dict[int, tuple[Array, Array]], junctions: list[float]
) -> Problem:
    """The problem with `pulses`, between which their controls keep within `caps`.

    The pulses' length is its last parameter. Each adds two variables: its time, and its integral.
    Then each of `junctions`, at which the controls jump, adds a free mesh point. A pulse could not
    move far if the arc after it ended at a fixed one.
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
        problem.stand_ins[model.names["control"][k]] = totals[k]
        q = next(q for q in problem.of_kind("control") if model.names["control"][k] in q.entries)
        entry, lower, upper = (
            q.entries.index(model.names["control"][k]),
            ca.SX(q.bounds.lower),
            ca.SX(q.bounds.upper),
        )
        lower[entry], upper[entry] = ca.fmax(lower[entry], cap[0]), ca.fmin(upper[entry], cap[1])
        problem.quantities[q.name] = replace(q, bounds=Range(lower, upper))
    return problem
