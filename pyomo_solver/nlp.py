"""`ModelNLP`: a Pyomo model as the NLP that a binding hands to IPOPT, with exact derivatives."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ..formulations.pyomo_dae.clock import refusal
from ..support.arrays import Array, Index, nan_to_num
from ..support.symbolic import Mapped, stack
from .terms import EXPONENT, NUMBER, VARIABLE, Call, Group, Step, Terms

#: Components that add nothing to an NLP, or that `ModelNLP` reads.
_ALLOWED = {
    pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression, pyo.Set,
    pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction,
    ContinuousSet,
}  # fmt: skip
#: A constraint without variables may miss its limit by this much, as in Pyomo's own writers.
_TRIVIAL = 1e-8
#: These Suffixes change the problem, and only the reading in continuous time follows them.
_IN_CONTINUOUS_TIME = ("hold", "every", "limits", "over_baseline")


class _Form:
    """All the terms of one form, which is differentiated once. Each method has a row a term."""

    def __init__(self, steps: tuple[Step, ...], group: Group) -> None:
        x, numbers, results = list[ca.SX](), list[ca.SX](), list[ca.SX]()
        for step in steps:
            if step in (VARIABLE, NUMBER):
                results.append(ca.SX.sym(step[0]))
                (x if step == VARIABLE else numbers).append(results[-1])
            elif step[0] == EXPONENT:
                results.append(results[step[1]] ** step[2])
            else:
                results.append(step[0](*(results[k] for k in step[1:])))
        count, inputs, value = len(group.rows), [stack(x), stack(numbers)], results[-1]
        hessian, gradient = ca.hessian(value, inputs[0])
        hessian = ca.tril(hessian)
        self.rows, self.factors = np.array(group.rows), np.array(group.factors)
        self.columns = np.reshape(group.columns, (count, len(x)))
        #: The places, among a term's variables, of its second derivatives.
        self.pairs = [np.array(k, dtype=np.intp) for k in hessian.sparsity().get_triplet()]
        outputs = ca.densify(value), ca.densify(gradient), hessian
        self._orders = [Mapped(ca.Function("term", inputs, [out]), count) for out in outputs]
        for mapped in self._orders:
            mapped.inputs[1][...] = np.reshape(group.numbers, (count, len(numbers)))

    def derivative(self, order: int, x: Array) -> Array:
        mapped = self._orders[order]
        mapped.inputs[0][...] = x[self.columns]
        mapped.run()
        return mapped.outputs[0] * self.factors[:, None]


class _External:
    """One call of an external function, as a form with a single term."""

    def __init__(self, call: Call) -> None:
        self._call, self.rows, self.columns = call, np.array([call.row]), np.array([call.columns])
        self.pairs = list(np.tril_indices(len(call.columns)))

    def derivative(self, order: int, x: Array) -> Array:
        call, places = self._call, np.array(self._call.places)
        arguments = list(call.arguments)
        for place, column in zip(call.places, call.columns, strict=True):
            arguments[place] = float(x[column])
        found = np.atleast_1d(call.function.evaluate_fgh(arguments, fgh=order)[order])
        late, early = (places[k] for k in self.pairs)
        # Pyomo lists the upper triangle of the Hessian, column by column.
        wanted = ([0], places, late * (late + 1) // 2 + early)[order]
        return np.array(found[wanted], dtype=float)[None]


def _merged(rows: Index, columns: Index, width: int) -> tuple[tuple[Index, Index], Index]:
    """The distinct entries among some, and the place of each one among those."""
    distinct, places = np.unique(rows * width + columns, return_inverse=True)
    return np.divmod(distinct, max(width, 1)), places


def _joined(parts: list[Any], dtype: type = float) -> Any:
    return np.concatenate([np.zeros(0, dtype), *(np.ravel(part) for part in parts)], dtype=dtype)


class ModelNLP:
    """The active part of a model. It is minimised, so `sign` is -1 if the model maximises.

    `variables` and `rows` have the model's variable or constraint for each column and row, or None
    for those that an external function adds. `broken` names a constraint that no variable can mend.
    """

    def __init__(self, model: Any) -> None:
        for ctype in model.collect_ctypes(active=True, descend_into=True) - _ALLOWED:
            _refuse(model, ctype)
        for suffix in model.component_objects(pyo.Suffix, active=True):
            if suffix.local_name in _IN_CONTINUOUS_TIME and len(suffix):
                raise refusal(suffix, "it has no effect on a discretised model. Use from_pyomo")
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            reason = f"it is a second active Objective, beside '{objectives[0].name}'"
            raise refusal(objectives[1], reason)
        self.goal = objectives[0] if objectives else None
        self.sign = 1.0 if self.goal is None or self.goal.is_minimizing() else -1.0
        terms = Terms()
        terms.add_row(0 if self.goal is None else self.goal.expr, self.goal)
        self.broken: str | None = None
        kept = self._read_constraints(model, terms)
        self._read_variables(terms.variables)
        self._constants, self._kept = np.array(terms.constants), kept
        self._linear = _joined([terms.linear[2]])
        self._linear_rows, self._linear_columns = (np.array(k, np.intp) for k in terms.linear[:2])
        self._forms: list[_Form | _External] = [_Form(*pair) for pair in terms.groups.items()]
        self._forms += map(_External, terms.calls)
        self._find_patterns()
        self._last: dict[int, tuple[Array, Any]] = {}

    def _read_constraints(self, model: Any, terms: Terms) -> Index:
        """Give the rows of `terms` that are constraints of the NLP."""
        found = {}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            if lower is not None or upper is not None:
                limits = -np.inf if lower is None else lower, np.inf if upper is None else upper
                found[terms.add_row(body, constraint)] = constraint, *limits
        for row, (constraint, lower, upper) in found.items():
            met = lower - _TRIVIAL <= terms.constants[row] <= upper + _TRIVIAL
            if not (terms.varies[row] or met):
                self.broken = f"'{constraint.name}' has no free variable, and does not hold"
        kept = np.flatnonzero(terms.varies[1:]) + 1
        rows = [found.get(row, (None, 0, 0)) for row in kept.tolist()]
        self.rows, self.m = [row[0] for row in rows], len(rows)
        self.cl, self.cu = (np.array([row[k] for row in rows], dtype=float) for k in (1, 2))
        return kept

    def _read_variables(self, variables: list[Any]) -> None:
        self.variables = [None if isinstance(v, float) else v for v in variables]
        for variable in self.variables:
            if variable is not None and not variable.is_continuous():
                raise refusal(variable, "it is an integer or binary variable. Fix it, or relax it")
        table = [
            (v, None, None) if isinstance(v, float) else (v.value, *v.bounds) for v in variables
        ]
        start, lower, upper = np.array(table, dtype=float).reshape(-1, 3).T
        self.n, self.start = len(variables), nan_to_num(start)
        self.lb = np.where(np.isnan(lower), -np.inf, lower)
        self.ub = np.where(np.isnan(upper), np.inf, upper)
        for k in np.flatnonzero(self.lb > self.ub)[:1]:
            self.broken = f"the lower bound of '{variables[k].name}' is above its upper bound"

    def _find_patterns(self) -> None:
        forms = self._forms
        self._term_rows = _joined([form.rows for form in forms], np.intp)
        rows = [np.repeat(form.rows, form.columns.shape[1]) for form in forms]
        columns = _joined([self._linear_columns, *(form.columns for form in forms)], np.intp)
        (rows_of, columns), self._first_places = _merged(
            _joined([self._linear_rows, *rows], np.intp), columns, self.n
        )
        # The objective is row 0, so its entries come first.
        self._split = int(np.searchsorted(rows_of, 1))
        self._goal_columns = columns[: self._split]
        self._jacobian = np.searchsorted(self._kept, rows_of[self._split :]), columns[self._split :]
        one, other = (
            _joined([form.columns[:, form.pairs[k]] for form in forms], np.intp) for k in (0, 1)
        )
        self._hessian, self._second_places = _merged(
            np.maximum(one, other), np.minimum(one, other), self.n
        )

    def _all_rows(self, order: int, x: Array) -> Array:
        """The values or the first derivatives of the objective and the constraints together."""
        if order not in self._last or not np.array_equal(self._last[order][0], x):
            parts = _joined([form.derivative(order, x) for form in self._forms])
            if order:
                found = np.bincount(self._first_places, np.append(self._linear, parts))
            else:
                rows = np.append(self._linear_rows, self._term_rows)
                parts = np.append(self._linear * x[self._linear_columns], parts)
                found = self._constants + np.bincount(rows, parts, len(self._constants))
            self._last[order] = x.copy(), found
        return np.asarray(self._last[order][1], dtype=float)

    def objective(self, x: Array) -> float:
        return self.sign * float(self._all_rows(0, x)[0])

    def constraints(self, x: Array) -> Array:
        return self._all_rows(0, x)[self._kept]

    def gradient(self, x: Array) -> Array:
        gradient = np.zeros(self.n)
        gradient[self._goal_columns] = self.sign * self._all_rows(1, x)[: self._split]
        return gradient

    def jacobian(self, x: Array) -> Array:
        return self._all_rows(1, x)[self._split :]

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        weights = np.zeros(len(self._constants))
        weights[0], weights[self._kept] = self.sign * weight, multipliers
        parts = [form.derivative(2, x) * weights[form.rows, None] for form in self._forms]
        return np.bincount(self._second_places, _joined(parts)).astype(float)

    def jacobianstructure(self) -> tuple[Index, Index]:
        return self._jacobian

    def hessianstructure(self) -> tuple[Index, Index]:
        return self._hessian


def _refuse(model: Any, ctype: type) -> None:
    """Ports only list variables, and any other kind of component states something."""
    if ctype.__name__ not in ("Port", "Connector"):
        component = next(model.component_objects(ctype, active=True))
        raise refusal(component, f"an NLP has no place for a {ctype.__name__}. Transform it first")
