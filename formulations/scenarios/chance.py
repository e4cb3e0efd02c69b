"""Limits that hold with a probability: each may be given up in scenarios of little enough weight.

For each such limit a scenario has a parameter, which lifts the limit there if it is 1. All are 0 as
declared, and the search chooses them. So every choice has the same NLP, with other limits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from ...support.arrays import Array, Index, Mask
from ...support.errors import ProblemError
from ...support.symbolic import numbers_of, stack
from ..declarations import Budget, Constraint, Range
from ..model import Model
from .names import added

L = TypeVar("L", Budget, Constraint)

#: Weights that add up to within this of a share reach it.
ROUNDING = 1e-9


def giving_up(scenario: int, name: str) -> str:
    """The name of the parameter that lifts a limit in one scenario."""
    return added(scenario, f"gives up {name}")


def lifted(limit: L, condition: ca.SX) -> L:
    """A budget or a constraint that has no limits where the `condition` holds."""

    def side(values: ca.SX, infinite: float) -> ca.SX:
        limited = np.flatnonzero(numbers_of(values) != infinite).tolist()
        values = ca.SX(values)
        if limited:
            values[limited] = ca.if_else(condition, infinite, values[limited])
        return values

    sides = side(limit.limits.lower, -np.inf), side(limit.limits.upper, np.inf)
    return replace(limit, limits=Range(*sides))


class Chances:
    """Where a model of many scenarios has their `weights`, and its `flags` that give up limits.

    `flags` has a row for each of `names`, and a column for each scenario. `flag_of` has, for each
    of the model's limits, the place in `flags.ravel()` of the one that lifts it, or -1.
    """

    def __init__(self, model: Model) -> None:
        scenarios, slots = model.declared.scenarios, model.layout.slots
        wanted: Mapping[str, float] = {} if scenarios is None else scenarios.chances
        numbers = range(len(scenarios or ()))
        self.names, self.spare = list(wanted), 1 - np.array(list(wanted.values())) + ROUNDING
        self.weights: Index = np.array([slots[added(k, "weight")].first for k in numbers], np.intp)
        places = [slots[giving_up(k, name)].first for name in wanted for k in numbers]
        self.flags: Index = np.array(places, np.intp).reshape(len(wanted), len(numbers))
        self.flag_of: Index = np.full(len(model.limits.labels), -1)
        for side in (model.limits.lower, model.limits.upper) if places else ():
            rows, columns = ca.jacobian_sparsity(stack(side), model.p[places]).get_triplet()
            self.flag_of[rows] = columns

    def checked(self, parameters: Array) -> Array:
        """`parameters`, with weights that add up to one. Raises if too much is given up."""
        weights, flags = parameters[self.weights], parameters[self.flags]
        if (weights < 0).any() or not weights.any():
            raise ProblemError("The scenarios' weights cannot be negative, nor all zero.")
        if abs(weights.sum() - 1) > ROUNDING**2 + np.finfo(float).eps * len(weights):
            parameters = parameters.copy()
            parameters[self.weights] = weights = weights / weights.sum()
        for j in np.flatnonzero((flags != 0) @ weights > self.spare):
            raise ProblemError(
                f"The scenarios that give up '{self.names[j]}' weigh more than is allowed."
            )
        return parameters

    def with_flags(self, parameters: Array, given_up: Mask) -> Array:
        parameters = parameters.copy()
        parameters[self.flags] = given_up
        return parameters
