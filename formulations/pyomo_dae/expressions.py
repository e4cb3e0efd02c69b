"""Walk Pyomo expressions, and translate them into CasADi ones."""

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

Operation = Callable[..., ca.SX]
_OPERATIONS: dict[type, Operation] = {
    nodes.SumExpression: lambda *terms: functools.reduce(operator.add, terms, ca.SX(0)),
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.NegationExpression: operator.neg,
    nodes.Expr_ifExpression: ca.if_else,
    nodes.numeric_expr.MaxExpression: lambda *terms: functools.reduce(ca.fmax, terms),
    nodes.numeric_expr.MinExpression: lambda *terms: functools.reduce(ca.fmin, terms),
    nodes.EqualityExpression: operator.eq,
}


@functools.cache
def _ranged(strict: tuple[bool, bool]) -> Operation:
    first, second = (operator.lt if side else operator.le for side in strict)
    return lambda low, body, high: ca.logic_and(first(low, body), second(body, high))


@functools.cache
def _by_type(node_type: type) -> Operation | None:
    return next((f for kind, f in _OPERATIONS.items() if issubclass(node_type, kind)), None)


def operation_of(node: Any, owner: Any = None) -> Operation:
    """What a node does to its operands. Nodes that do the same give one and the same function."""
    found = _by_type(node.__class__)
    if found is not None:
        return found
    if isinstance(node, nodes.UnaryFunctionExpression):
        # Pyomo's functions have the same names in CasADi, but for one.
        return getattr(ca, "fabs" if node.getname() == "abs" else node.getname())
    if isinstance(node, nodes.InequalityExpression):
        return operator.lt if node.strict else operator.le
    if isinstance(node, nodes.RangedExpression):
        return _ranged(tuple(node.strict))
    reason = f"it uses {node.getname()}, which has no symbolic form here"
    raise ValueError(reason) if owner is None else refusal(owner, reason)


class _Walker(StreamBasedExpressionVisitor):  # type: ignore[misc]
    def __init__(self, owner: Any, *handlers: Callable[..., Any]) -> None:
        super().__init__()
        self._owner, (self._number, self._leaf, self._operation) = owner, handlers

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _parent: Any, child: Any, _place: int) -> tuple[bool, Any]:
        if isinstance(child, numbers.Real) or getattr(child, "shape", None) == ():
            return False, self._number(float(child))
        if not hasattr(child, "is_expression_type"):
            raise refusal(self._owner, f"{child!r} is not a number or an expression")
        compound = child.is_expression_type() and not child.is_named_expression_type()
        if compound and not isinstance(child, nodes.GetItemExpression | nodes.GetAttrExpression):
            return True, None
        if not compound and child.is_constant() and not hasattr(child, "parent_component"):
            return False, self._number(float(child()))
        return False, self._leaf(child)

    def exitNode(self, node: Any, operands: list[Any]) -> Any:
        return self._operation(node, operands)


def fold(
    expression: Any,
    owner: Any,
    number: Callable[[float], Any],
    leaf: Callable[[Any], Any],
    operation: Callable[[Any, list[Any]], Any],
) -> Any:
    """Work up from the numbers and the leaves, in the order in which they are written.

    The leaves are variables, parameters, named expressions and look-ups by time.
    """
    return _Walker(owner, number, leaf, operation).walk_expression(expression)


def translate(expression: Any, owner: Any, leaf: Callable[[Any], ca.SX]) -> ca.SX:
    return fold(expression, owner, ca.SX, leaf, lambda n, a: operation_of(n, owner)(*a))
