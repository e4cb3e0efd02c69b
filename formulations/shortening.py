"""The same problem on a shorter horizon."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from ..support.arrays import TIME_SLACK
from ..support.errors import ProblemError
from .declarations import Declaration, Range

D = TypeVar("D", bound=Declaration)


def shortened(problem: D, end: float) -> D:
    """A copy of `problem` that ends at `end`.

    The last period of a held control may be cut short. That of a budget may not, because its limit
    was set for the whole period.
    """
    if problem.end is None or not problem.start < end <= problem.end:
        raise ProblemError(f"The new end, {end:g}, must lie within a fixed horizon.")
    result, slack = copy.copy(problem), TIME_SLACK * (problem.end - problem.start)
    vars(result).update(
        {k: v.copy() for k, v in vars(problem).items() if isinstance(v, dict | set)}, _model=None
    )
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
            sides = (
                ca.reshape(side, len(budget.periods) - 1, -1)
                for side in (budget.limits.lower, budget.limits.upper)
            )
            limits = Range(*(ca.vec(side[:count, :]) for side in sides))
            result.budgets[name] = replace(
                budget, limits=limits, periods=np.append(budget.periods[:count], end)
            )
    return result
