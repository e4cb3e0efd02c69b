"""Replace chosen operations inside the expressions of a declaration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca

from ...support.symbolic import make_function, stack
from ...support.tape import OPERATIONS
from ..analysis.graph import Graph
from ..declarations import Declaration

#: Given an operation's name and its operands, gives what to put in its place, or None to keep it.
Rule = Callable[[str, list[ca.SX]], "ca.SX | None"]

_CODES = {name: code for code, name in OPERATIONS.items()}
#: Of the operations on a symbol, only these can leave a straight line in it.
_ARITHMETIC = ("add", "sub", "neg", "twice", "mul", "div")


def function_of(expressions: ca.SX) -> ca.Function:
    """`expressions` as a function of all their symbols."""
    return make_function("rewritten", [stack(ca.symvar(expressions))], [expressions])


def operations_in(expressions: ca.SX) -> set[str]:
    function = function_of(expressions)
    return {OPERATIONS[function.instruction_id(k)] for k in range(function.n_instructions())}


def is_line(expression: ca.SX, symbol: ca.SX) -> bool:
    """Whether `expression` is a straight line in `symbol`. Derivatives would miss a `floor`."""
    graph = Graph(function_of(expression))
    varying = graph.inherited([int(ca.is_equal(s, symbol)) for s in ca.vertsplit(graph.symbols)])
    pairs = zip(graph.operations[graph.inputs :], varying[graph.inputs :], strict=True)
    plain = all(operation in _ARITHMETIC for operation, varies in pairs if varies)
    return plain and bool(ca.is_linear(expression, symbol))


def applied(operation: str, operands: list[ca.SX]) -> ca.SX:
    """One operation, by the name that `Tape` gives it."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(_CODES[operation], *operands)


def rewritten(expressions: ca.SX, rule: Rule, operations: tuple[str, ...]) -> ca.SX:
    """`expressions`, with `rule` applied to each of the `operations`, operands first."""
    if operations_in(expressions).isdisjoint(operations):
        return expressions
    graph, new = Graph(function_of(expressions)), dict[int, ca.SX]()
    for node in range(graph.inputs, len(graph)):
        operation, sources = graph.operations[node], graph.operands[node]
        changed = not new.keys().isdisjoint(sources)
        if not changed and operation not in operations:
            continue
        operands = [new[k] if k in new else graph.expression(k) for k in sources]
        if operation in operations and (value := rule(operation, operands)) is not None:
            new[node] = value
        elif changed:
            new[node] = (
                graph.called(node, operands)
                if operation == "call"
                else applied(operation, operands)
            )
    return stack(new[k] if k in new else graph.expression(k) for k in graph.outputs)


class Expressions:
    """Some expressions of a declaration as one `column`, and the way to put others in their place.

    The `running` ones are the equations, the running objective, the budgets' rates, the path
    constraints and what peaks are taken of. The others are the terminal objective and the
    constraints at the end. `owners` has the kind and the name of each entry's owner.
    """

    def __init__(self, declared: Declaration, running: bool) -> None:
        assert declared.objective is not None
        self._running, objective = running, declared.objective
        self._parts = {("objective", ""): objective.running if running else objective.terminal}
        for c in declared.constraints.values():
            if c.at == (None if running else "end") and c.times is None:
                self._parts["constraint", c.name] = c.body
        if running:
            self._parts |= {("equation", name): e for name, e in declared.equations.items()}
            self._parts |= {("budget", b.name): b.rate for b in declared.budgets.values()}
            self._parts |= {("peak", name): body for name, body in declared.peaks.items()}
        self.column = stack(self._parts.values())
        self.owners = [key for key, part in self._parts.items() for _ in range(part.numel())]

    def store(self, column: ca.SX, declared: Declaration) -> None:
        """Put `column` in their place in `declared`, which is a copy of their declaration."""
        assert declared.objective is not None
        first = 0
        for (kind, name), old in self._parts.items():
            new, first = column[first : first + old.numel()], first + old.numel()
            if kind == "objective":
                part = "running" if self._running else "terminal"
                declared.objective = replace(declared.objective, **{part: new})
            elif kind == "constraint":
                declared.constraints[name] = replace(declared.constraints[name], body=new)
            elif kind == "budget":
                declared.budgets[name] = replace(declared.budgets[name], rate=new)
            else:
                (declared.equations if kind == "equation" else declared.peaks)[name] = new
