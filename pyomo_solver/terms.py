"""Split a Pyomo model's expressions into linear terms, and nonlinear terms grouped by their form.

A form is a tuple of steps, each an operation on the results of earlier steps. It leaves open which
variables and which numbers it is applied to.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types

from ..formulations.pyomo_dae.expressions import operation_of
from ..support.errors import ProblemError

Step = tuple[Any, ...]
#: The steps that read the next variable and the next number. An exponent is part of the form.
VARIABLE, NUMBER, EXPONENT = ("variable",), ("number",), "exponent"
#: Deeper expressions than Python usually allows come from long products that a loop builds.
_DEEPEST = 100_000


@dataclass
class Group:
    """The terms of one form: the row, the factor, the variables and the numbers of each."""

    rows: list[int] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Call:
    """A call of an external function, whose result `row` sets equal to a variable of its own.

    `arguments` has a value for each constant argument. The others, at `places`, are the variables
    `columns`.
    """

    row: int
    function: Any
    arguments: list[Any]
    places: list[int]
    columns: list[int]


@cache
def _kind(node_type: type) -> str:
    kinds = {
        "sum": nodes.SumExpression,
        "product": nodes.ProductExpression,
        "negation": nodes.NegationExpression,
        "division": nodes.DivisionExpression,
        "power": nodes.PowExpression,
        "choice": nodes.Expr_ifExpression,
        "call": nodes.ExternalFunctionExpression,
    }
    return next((kind for kind, base in kinds.items() if issubclass(node_type, base)), "other")


class Terms:
    """Collects rows. Each is `constants[row]` plus its `linear` terms plus those in `groups`."""

    def __init__(self) -> None:
        #: The model's variable in each column. One that a `Call` adds has its first value instead.
        self.variables: list[Any] = []
        self.constants: list[float] = []
        #: The rows, the columns and the coefficients of the linear terms.
        self.linear: tuple[list[int], list[int], list[float]] = ([], [], [])
        self.groups: dict[tuple[Step, ...], Group] = {}
        self.calls: list[Call] = []
        #: Whether each row has a variable.
        self.varies: list[bool] = []
        self._columns: dict[int, int] = {}
        self._results: dict[int, int] = {}

    def add_row(self, expression: Any, owner: Any) -> int:
        """Add the expression of the component `owner`, and give its row."""
        row, usual = self._new_row(), sys.getrecursionlimit()
        sys.setrecursionlimit(max(usual, _DEEPEST))
        try:
            self._add(expression, 1.0, row)
        except (ArithmeticError, TypeError, ValueError) as error:
            reason = str(error).strip().split("\n")[0].rstrip(".")
            raise ProblemError(f"Cannot read '{owner.name}': {reason}.") from error
        finally:
            sys.setrecursionlimit(usual)
        return row

    def column(self, variable: Any) -> int:
        found = self._columns.get(id(variable))
        if found is None:
            found = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return found

    def _new_row(self) -> int:
        self.constants.append(0.0)
        self.varies.append(False)
        return len(self.constants) - 1

    def _add_linear(self, row: int, column: int, coefficient: float) -> None:
        rows, columns, coefficients = self.linear
        rows.append(row)
        columns.append(column)
        coefficients.append(coefficient)
        self.varies[row] = True

    def _add(self, node: Any, factor: float, row: int) -> None:
        """Add `factor` times `node` to a row, term by term."""
        if factor == 0:
            return
        if (value := constant(node)) is not None:
            self.constants[row] += factor * value
            return
        if not node.is_expression_type():
            self._add_linear(row, self.column(node), factor)
            return
        kind, arguments = _kind(node.__class__), node.args
        if kind == "sum" or node.is_named_expression_type():
            for term in arguments:
                self._add(term, factor, row)
        elif kind == "negation":
            self._add(arguments[0], -factor, row)
        elif kind == "product" and (value := constant(arguments[0])) is not None:
            self._add(arguments[1], factor * value, row)
        elif kind in ("product", "division") and (value := constant(arguments[1])) is not None:
            self._add(arguments[0], factor * value if kind == "product" else factor / value, row)
        else:
            self._add_nonlinear(node, factor, row)

    def _add_nonlinear(self, node: Any, factor: float, row: int) -> None:
        term = _Term(self.column, self._called)
        value = term.visit(node)
        if value.__class__ is float:
            self.constants[row] += factor * value
            return
        form = tuple(term.steps[: int(value) + 1])
        group = self.groups.get(form) or self.groups.setdefault(form, Group())
        group.rows.append(row)
        group.factors.append(factor)
        group.columns += list(term.columns)[: form.count(VARIABLE)]
        group.numbers += term.numbers[: form.count(NUMBER)]
        self.varies[row] = True

    def _called(self, node: Any) -> int:
        """The column of an external function's result. Its arguments get columns of their own."""
        if id(node) in self._results:
            return self._results[id(node)]
        values = [pyo.value(a) if _is_fixed(a) else None for a in node.args]
        places = [k for k, value in enumerate(values) if value is None]
        columns = []
        for argument in [*(node.args[k] for k in places), node]:
            row, column = self._new_row(), len(self.variables)
            self.variables.append(float(pyo.value(argument, exception=False) or 0))
            self._add_linear(row, column, -1.0)
            if argument is not node:
                self._add(argument, 1.0, row)
                columns.append(column)
        self.calls.append(Call(row, node._fcn, values, places, columns))
        self._results[id(node)] = column
        return column


def _is_fixed(node: Any) -> bool:
    return node.__class__ in native_types or bool(node.is_fixed())


def constant(node: Any) -> float | None:
    """The value of a number, a fixed variable, or an expression of parameters; and else None."""
    if node.__class__ in native_types:
        return float(node)
    if node.is_potentially_variable() and (node.is_expression_type() or not node.fixed):
        return None
    value = pyo.value(node, exception=False)
    if value is None:
        raise ValueError(f"'{node}' has no value")
    return float(value)


class _Term:
    """The form of one nonlinear term, with its own `columns` and `numbers`."""

    __slots__ = ("_called", "_column", "_named", "columns", "numbers", "steps")

    def __init__(self, column: Callable[[Any], int], called: Callable[[Any], int]) -> None:
        self._column, self._called = column, called
        self.steps: list[Step] = []
        self.numbers: list[float] = []
        #: The step that reads each column.
        self.columns: dict[int, int] = {}
        self._named: dict[int, float | int] = {}

    def visit(self, node: Any) -> float | int:
        """The value of a constant, as a float; or else the number of the step that gives it."""
        if (value := constant(node)) is not None:
            return value
        if not node.is_expression_type():
            return self._variable(self._column(node))
        if node.is_named_expression_type():
            if id(node) not in self._named:
                self._named[id(node)] = self.visit(node.expr)
            return self._named[id(node)]
        kind, arguments = _kind(node.__class__), node.args
        if kind == "call":
            return float(node()) if node.is_fixed() else self._variable(self._called(node))
        if kind == "choice" and _is_fixed(arguments[0]):
            return self.visit(arguments[1 if pyo.value(arguments[0]) else 2])
        operands = [self.visit(argument) for argument in arguments]
        known = [operand.__class__ is float for operand in operands]
        if all(known):
            return float(node._apply_operation(operands))
        if kind == "product" and any(k and v == 0 for k, v in zip(known, operands, strict=True)):
            return 0.0
        if kind == "power" and known[1]:
            if operands[1] == 0:
                return 1.0
            return self._step((EXPONENT, *operands))
        places = [self._number(v) if k else v for k, v in zip(known, operands, strict=True)]
        return self._step((operation_of(node), *places))

    def _step(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def _number(self, value: float) -> int:
        self.numbers.append(value)
        return self._step(NUMBER)

    def _variable(self, column: int) -> int:
        if column not in self.columns:
            self.columns[column] = self._step(VARIABLE)
        return self.columns[column]
