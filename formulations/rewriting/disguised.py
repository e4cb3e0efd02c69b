"""Turn a condition such as `time >= v`, where `v` is a static decision, into a window.

As written, it has no derivative by `v`. As a window, its time is a mesh point that moves with `v`.
"""

from __future__ import annotations

import casadi as ca

from ..declarations import Declaration, Window
from ..describe import formulas
from .operations import Expressions, is_line, rewritten

_SWITCHES = ("lt", "le", "sign", "fabs", "fmin", "fmax")


def reveal_events(declared: Declaration) -> None:
    """Change `declared`, which is a copy of what the user wrote, to one that means the same."""
    statics = declared.symbols("variable")
    if statics.is_empty():
        return
    constants = {s.element_hash() for s in ca.vertsplit(declared.symbols("variable", "parameter"))}

    def rule(operation: str, operands: list[ca.SX]) -> ca.SX | None:
        argument = operands[0] - operands[1] if len(operands) == 2 else operands[0]
        others = {s.element_hash() for s in ca.symvar(argument)} - constants
        if others != {declared.time.element_hash()} or not ca.depends_on(argument, statics):
            return None
        slope = ca.jacobian(argument, declared.time)
        if not is_line(argument, declared.time) or slope.is_zero() or ca.depends_on(slope, statics):
            return None
        time = ca.substitute(argument, declared.time, 0) / -slope
        before = ca.SX.sym(f"(t < {formulas(time)[0]})")
        declared.windows.append(Window(before, ca.SX(declared.start), time))
        negative = ca.if_else(slope > 0, before, 1 - before)
        if operation in ("lt", "le"):
            return negative
        if operation in ("sign", "fabs"):
            return (1 - 2 * negative) * (argument if operation == "fabs" else 1)
        low, high = operands if operation == "fmin" else operands[::-1]
        return negative * low + (1 - negative) * high

    expressions = Expressions(declared, running=True)
    if ca.depends_on(expressions.column, declared.time):
        expressions.store(rewritten(expressions.column, rule, _SWITCHES), declared)
