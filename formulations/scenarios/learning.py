"""Split each control into a part before the scenario is known, and a part after.

The model then sees `before * u + after * v`, where `before` and `after` are windows. Only v is
copied for each scenario. Outside its window, each part is fixed, as it has no effect there.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ...support.arrays import TIME_SLACK
from ...support.errors import ProblemError
from ...support.symbolic import numbers_of, stack
from ..declarations import Constraint, Quantity, Range, numbers
from ..events import time_within
from ..problem import Problem
from ..registry import named_symbols
from .copying import substituted
from .dependence import Dependence
from .names import later


def split_controls(problem: Problem, learn_at: Any, uncertain: Dependence) -> dict[str, ca.SX]:
    """Change `problem`, and give the time from which each control is a scenario's own."""
    time = time_within(problem, learn_at, "learn_at")
    if uncertain.differs(time):
        raise ProblemError("learn_at cannot depend on a parameter that differs between scenarios.")
    times = {q.name: _first_own(q, time) for q in problem.of_kind("control")}
    times = {name: t for name, t in times.items() if not numbers_of(problem.final_time - t)[0] <= 0}
    if not times:
        return {}
    old, new = [], []
    limits = [] if numbers_of(time)[0] <= problem.start else _early_limits(problem, time, uncertain)
    for name, first in times.items():
        early = problem.quantities[name]
        late = replace(early, name=later(name))
        problem.adopt(late := replace(late, symbol=named_symbols(late.entries)))
        old.append(early.symbol)
        if numbers_of(first)[0] <= problem.start:
            zero = numbers(0, early.size)
            problem.quantities[name] = replace(early, bounds=Range(zero, zero), rate=None)
            new.append(late.symbol)
        else:
            before, after = problem.during(None, first), problem.during(first, None)
            new.append(before * early.symbol + after * late.symbol)
            limits += _joined(early, late, first) or [_fixed(late, before)]
    outputs = {q.name: q for q in problem.of_kind("output")}
    parts: list[Any] = [
        problem.equations,
        problem.budgets,
        problem.constraints,
        problem.peaks,
        outputs,
    ]
    *changed, problem.samples, problem.objective = substituted(
        [*parts, problem.samples, problem.objective], stack(old), stack(new)
    )
    for records, others in zip((*parts[:-1], problem.quantities), changed, strict=True):
        records.update(others)
    problem.constraints |= {c.name: c for c in limits}
    return times


def rest_early_parts(problem: Problem, times: dict[str, ca.SX]) -> None:
    """Fix the common parts after learning. Their bounds must be those of all scenarios by now."""
    for name, first in times.items():
        early = problem.quantities[name]
        if early.rate is None and not numbers_of(first)[0] <= problem.start:
            rest = _fixed(early, problem.during(first, None))
            problem.constraints[rest.name] = rest


def _first_own(control: Quantity, time: ca.SX) -> ca.SX:
    """A held control keeps its value to the end of the period in which the scenario is learnt."""
    if control.grid is None:
        return time
    if np.isnan(number := numbers_of(time)[0]):
        raise ProblemError(f"Control '{control.name}' is held, so learn_at must be a number.")
    grid = control.grid
    place = np.searchsorted(grid, number - TIME_SLACK * (grid[-1] - grid[0]))
    return ca.SX(float(grid[min(place, len(grid) - 1)]))


def _at_rest(control: Quantity) -> Range:
    value = ca.fmin(ca.fmax(0, control.bounds.lower), control.bounds.upper)
    return Range(value, value)


def _fixed(control: Quantity, window: ca.SX) -> Constraint:
    name = f"the rest of {control.name}"
    return Constraint(name, control.symbol, _at_rest(control), None, during=window)


def _joined(early: Quantity, late: Quantity, time: ca.SX) -> list[Constraint]:
    """Parts with a `max_rate` cannot jump to rest. They stay free, and meet at `time` instead."""
    if early.rate is None:
        return []
    zero = numbers(0, early.size)
    name, gap = f"the max_rate of {early.name} on learning", late.symbol - early.symbol
    return [Constraint(name, gap, Range(zero, zero), "end", time)]


def _early_limits(problem: Problem, time: ca.SX, uncertain: Dependence) -> list[Constraint]:
    """Until `time`, a constraint on the controls that no scenario changes is needed only once.

    This gives those early parts, and leaves the late ones in `problem`.
    """
    early = []
    before, after = problem.during(None, time), problem.during(time, None)
    controls, states = problem.symbols("control"), problem.symbols("state", "algebraic")
    for c in list(problem.constraints.values()):
        on_controls = ca.depends_on(c.body, controls) and not ca.depends_on(c.body, states)
        if c.at is None and on_controls and not uncertain.differs(c):
            window = 1 if c.during is None else c.during
            problem.constraints[c.name] = replace(c, during=window * after)
            early.append(replace(c, name=f"{c.name} before learning", during=window * before))
    return early
