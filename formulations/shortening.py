"""The same problem on a shorter horizon."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from ..support.arrays import TIME_SLACK
from ..support.errors import ProblemError
from ..support.symbolic import numbers_of, stack
from .declarations import Declaration
from .records import mapped

D = TypeVar("D", bound=Declaration)


def shortened(problem: D, end: float) -> D:
    """A copy of `problem` that ends at `end`.

    The last period of a held control may be cut short. That of a budget may not, because its limit
    was set for the whole period.
    """
    if problem.end is None or not problem.start < end <= problem.end:
        raise ProblemError(f"The new end, {end:g}, must lie within a fixed horizon.")
    result, slack = problem.copied(), TIME_SLACK * (problem.end - problem.start)
    result.end = result.final_time = end
    for name, quantity in problem.quantities.items():
        if quantity.kind == "control" and quantity.grid is not None:
            result.quantities[name] = replace(
                quantity, grid=np.append(quantity.grid[quantity.grid < end - slack], end)
            )
    for name, budget in problem.budgets.items():
        if budget.periods is not None:
            count = int(np.count_nonzero(budget.periods < end - slack))
            if budget.periods[count] > end + slack:
                raise ProblemError(
                    f"The new end, {end:g}, falls inside a period of budget '{name}'."
                )
            periods = np.append(budget.periods[:count], end)
            result.budgets[name] = replace(
                budget, limits=budget.first_limits(count), periods=periods
            )
    _drop_later(result, end + slack)
    if problem.scenarios is not None:
        original = shortened(problem.scenarios.original, end)
        result.scenarios, result.alike = (
            replace(result.scenarios or problem.scenarios, original=original),
            problem.alike,
        )
    return result


def _drop_later(problem: Declaration, end: float) -> None:
    """Leave out the jumps, the measurements and the constraints at fixed times after `end`."""

    def kept(times: ca.SX) -> list[int]:
        return np.flatnonzero(~(numbers_of(times) > end)).tolist()

    problem.jumps = [
        replace(j, times=j.times[kept(j.times)]) for j in problem.jumps if kept(j.times)
    ]
    late = [(s, numbers_of(s.times) > end) for s in problem.samples if s.optional]
    factors = stack(s.symbols[0, np.flatnonzero(gone).tolist()].T for s, gone in late if gone.any())
    if factors.numel():
        parts = problem.objective, problem.constraints, problem.scenarios
        problem.objective, problem.constraints, problem.scenarios = mapped(
            parts, ca.SX, lambda part: ca.substitute(part, factors, ca.SX.zeros(factors.numel()))
        )
        problem.samples = [
            replace(s, symbols=s.symbols[:, kept(s.times)], times=s.times[kept(s.times)])
            if s.optional
            else s
            for s in problem.samples
            if kept(s.times) or not s.optional
        ]
    for name, observation in list(problem.observations.items()):
        data = observation.data.rows(observation.data.times <= end)
        problem.observations[name] = replace(observation, data=data)
        if np.isnan(data.values).all():
            del problem.observations[name]
    for name, c in list(problem.constraints.items()):
        if c.times is not None and not kept(c.times):
            del problem.constraints[name]
        elif c.times is not None:
            problem.constraints[name] = c.at_times(kept(c.times))
