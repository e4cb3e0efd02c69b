"""`UserScaled`: the NLP in the units that a model's `scaling_factor` Suffix gives."""

from __future__ import annotations

from typing import Any

from ..solvers.run import PrimalDual
from ..support.arrays import Array
from .nlp import ModelNLP
from .results import exported


class UserScaled:
    """Each variable and row of `nlp`, and its objective, multiplied by its own factor."""

    def __init__(self, model: Any, nlp: ModelNLP) -> None:
        self._nlp, self.n, self.m = nlp, nlp.n, nlp.m
        self._x, self._rows, (self._goal,) = (
            abs(exported(model, "scaling_factor", components, 1.0))
            for components in (nlp.variables, nlp.rows, [nlp.goal])
        )
        self.lb, self.ub = nlp.lb * self._x, nlp.ub * self._x
        self.cl, self.cu = nlp.cl * self._rows, nlp.cu * self._rows
        self.jacobianstructure, self.hessianstructure = nlp.jacobianstructure, nlp.hessianstructure

    def converted(self, iterate: PrimalDual, power: int) -> PrimalDual:
        """An iterate in these units for a `power` of 1, and back in the model's for -1."""
        x, rows, goal = self._x**power, self._rows**power, self._goal**power
        return PrimalDual(iterate.x * x, iterate.rows * goal / rows, iterate.bounds * goal / x)

    def objective(self, x: Array) -> float:
        return float(self._goal * self._nlp.objective(x / self._x))

    def gradient(self, x: Array) -> Array:
        return self._nlp.gradient(x / self._x) * self._goal / self._x

    def constraints(self, x: Array) -> Array:
        return self._nlp.constraints(x / self._x) * self._rows

    def jacobian(self, x: Array) -> Array:
        rows, columns = self.jacobianstructure()
        return self._nlp.jacobian(x / self._x) * self._rows[rows] / self._x[columns]

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        rows, columns = self.hessianstructure()
        found = self._nlp.hessian(x / self._x, multipliers * self._rows, weight * self._goal)
        return found / (self._x[rows] * self._x[columns])
