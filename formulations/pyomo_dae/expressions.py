"""Translate Pyomo expressions into CasADi ones."""

from __future__ import annotations

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
from pyomo.core import expr as nodes
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from .clock import refusal


def _unary(node: Any, argument: ca.SX) -> ca.SX:
    """Pyomo's functions have the same names in CasADi, but for one."""
    return getattr(ca, "fabs" if node.getname() == "abs" else node.getname())(argument)


def _ranged(node: Any, low: ca.SX, body: ca.SX, high: ca.SX) -> ca.SX:
    first, second = (operator.lt if strict else operator.le for strict in node.strict)
    return ca.logic_and(first(low, body), second(body, high))


_OPERATIONS: list[tuple[type, Callable[..., ca.SX]]] = [
    (nodes.SumExpression, lambda _, *terms: functools.reduce(operator.add, terms, ca.SX(0))),
    (nodes.ProductExpression, lambda _, a, b: a * b),
    (nodes.DivisionExpression, lambda _, a, b: a / b),
    (nodes.PowExpression, lambda _, a, b: a**b),
    (nodes.NegationExpression, lambda _, a: -a),
    (nodes.UnaryFunctionExpression, _unary),
    (nodes.Expr_ifExpression, lambda _, test, a, b: ca.if_else(test, a, b)),
    (nodes.numeric_expr.MaxExpression, lambda _, *terms: functools.reduce(ca.fmax, terms)),
    (nodes.numeric_expr.MinExpression, lambda _, *terms: functools.reduce(ca.fmin, terms)),
    (nodes.InequalityExpression, lambda node, a, b: a < b if node.strict else a <= b),
    (nodes.EqualityExpression, lambda _, a, b: a == b),
    (nodes.RangedExpression, _ranged),
]


class _Walker(StreamBasedExpressionVisitor):  # type: ignore[misc]
    def __init__(self, owner: Any, leaf: Callable[[Any], ca.SX]) -> None:
        super().__init__()
        self._owner, self._leaf = owner, leaf

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _parent: Any, child: Any, _place: int) -> tuple[bool, Any]:
        if isinstance(child, numbers.Real):
            return False, ca.SX(float(child))
        if not hasattr(child, "is_expression_type"):
            raise refusal(self._owner, f"{child!r} is not a number or an expression")
        compound = child.is_expression_type() and not child.is_named_expression_type()
        if compound and not isinstance(child, nodes.GetItemExpression):
            return True, None
        return False, self._leaf(child)

    def exitNode(self, node: Any, arguments: list[ca.SX]) -> ca.SX:
        for kind, operation in _OPERATIONS:
            if isinstance(node, kind):
                return operation(node, *arguments)
        raise refusal(self._owner, f"it uses {node.getname()}, which has no symbolic form here")


def translate(expression: Any, owner: Any, leaf: Callable[[Any], ca.SX]) -> ca.SX:
    """`leaf` translates variables, parameters, named expressions and look-ups by time."""
    return _Walker(owner, leaf).walk_expression(expression)
