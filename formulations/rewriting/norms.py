"""Give a Euclidean norm a finite derivative at zero.

The drag |w| w is smooth where w = 0, as at a launch, but the chain rule gives 0/0 there. A number
far below rounding is therefore added under the root of a sum of squares, which changes no value.
"""

from __future__ import annotations

import casadi as ca

from ..declarations import Declaration
from .operations import Expressions, rewritten

#: Its root is 1e-50, and the second derivative of that root is still far from overflow.
_UNDER_ROOT = 1e-100


def guard_norms(declared: Declaration) -> None:
    """Change `declared`, which is a copy of what the user wrote."""

    def rule(operation: str, operands: list[ca.SX]) -> ca.SX | None:
        if operation == "hypot":
            return ca.sqrt(operands[0] ** 2 + operands[1] ** 2 + _UNDER_ROOT)
        return ca.sqrt(operands[0] + _UNDER_ROOT) if _is_sum_of_squares(operands[0]) else None

    expressions = Expressions(declared, running=True)
    guarded = rewritten(expressions.column, rule, ("sqrt", "hypot"))
    if guarded is not expressions.column:
        expressions.store(guarded, declared)


def _is_sum_of_squares(expression: ca.SX) -> bool:
    terms = [expression]
    while terms:
        term = terms.pop()
        if term.is_op(ca.OP_ADD):
            terms += [term.dep(0), term.dep(1)]
        elif not term.is_op(ca.OP_SQ):
            return False
    return True
