"""An NLP's expressions as a graph of the operations that the .nl format has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...support.tape import Tape, with_numpy

_CODES = {
    "add": 0, "sub": 1, "mul": 2, "div": 3, "fmod": 4, "pow": 5, "constpow": 5, "floor": 13,
    "ceil": 14, "fabs": 15, "neg": 16, "tanh": 37, "tan": 38, "sqrt": 39, "sinh": 40, "sin": 41,
    "log": 43, "exp": 44, "cosh": 45, "cos": 46, "atanh": 47, "atan2": 48, "atan": 49, "asinh": 50,
    "asin": 51, "acosh": 52, "acos": 53,
}  # fmt: skip
#: Operations that the format lacks, or that not every reader has, in prefix notation.
_FORMS = {
    "sq": "o5 a n2", "twice": "o2 n2 a", "inv": "o3 n1 a", "log1p": "o43 o0 n1 a",
    "expm1": "o1 o44 a n1", "hypot": "o39 o0 o5 a n2 o5 b n2",
    "lt": "o35 o22 a b n1 n0", "le": "o35 o23 a b n1 n0", "eq": "o35 o24 a b n1 n0",
    "ne": "o35 o30 a b n1 n0", "not": "o35 o24 a n0 n1 n0", "if_else_zero": "o35 o30 a n0 b n0",
    "and": "o35 o21 o30 a n0 o30 b n0 n1 n0", "or": "o35 o20 o30 a n0 o30 b n0 n1 n0",
    "sign": "o35 o22 a n0 n-1 o35 o22 n0 a n1 n0",
}  # fmt: skip
#: The positive part. ASL would take a product with 0.5 apart, and add the two terms, which have to
#: cancel exactly, to the rest of the row one by one. It keeps a quotient whole.
_POSITIVE_PART = "o3 o0 a o15 a n2"
#: The weights of the operands in the operations that are always linear.
_WEIGHTS = {"add": (1.0, 1.0), "sub": (1.0, -1.0), "neg": (-1.0,), "twice": (2.0,)}


@dataclass(slots=True)
class Node:
    """An operation, with its prefix text as words, in which a number stands for an operand's text.

    `values` are taken at the graph's points. `weights` are those of the operands if the node is a
    linear combination of them, and are empty otherwise.
    """

    operation: str
    words: list[str | int]
    values: Array
    weights: tuple[tuple[int, float], ...] = ()

    @property
    def operands(self) -> list[int]:
        """The nodes that the text holds, as often as it holds them."""
        return [word for word in self.words if isinstance(word, int)]


class Graph:
    """The nodes of a tape, with the variables first and every operand before its uses.

    `points` has a row for each variable, and its first column is the start.
    """

    def __init__(self, tape: Tape, points: Array) -> None:
        self.nodes = [Node("variable", [f"v{k}"], values) for k, values in enumerate(points)]
        self._ones = np.ones(points.shape[1])
        with np.errstate(all="ignore"):
            self.roots = tape.run([range(len(points))], self._constant, self._apply)

    def number(self, k: int) -> float | None:
        """The value of a node that is a constant."""
        node = self.nodes[k]
        return float(node.values[0]) if node.operation == "constant" else None

    def _add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _constant(self, value: float) -> int:
        return self._add(Node("constant", [f"n{value!r}"], value * self._ones))

    def _apply(self, operation: str, *operands: int) -> int:
        if operation in ("fmin", "fmax"):
            return self._extreme(operation == "fmax", *operands)
        if operation in _CODES:
            words: list[str | int] = [f"o{_CODES[operation]}", *operands]
        elif operation in _FORMS:
            words = _filled(_FORMS[operation], *operands)
        else:
            raise ProblemError(
                f"The .nl format has no function '{operation}', which the problem uses."
            )
        values = with_numpy(operation, *(self.nodes[k].values for k in operands))
        return self._add(Node(operation, words, values, self._weights(operation, operands)))

    def _weights(self, operation: str, operands: tuple[int, ...]) -> tuple[tuple[int, float], ...]:
        if operation in _WEIGHTS:
            return tuple(zip(operands, _WEIGHTS[operation], strict=True))
        if operation == "mul":
            for a, b in (operands, operands[::-1]):
                if (factor := self.number(b)) is not None:
                    return ((a, factor),)
        if operation == "div" and (divisor := self.number(operands[1])):
            return ((operands[0], 1 / divisor),)
        return ()

    def _excess(self, a: int, b: int) -> int:
        """By how much `a` exceeds `b`, which is exactly zero if it does not."""
        gap = self._apply("sub", a, b)
        values = np.maximum(self.nodes[gap].values, 0)
        return self._add(Node("excess", _filled(_POSITIVE_PART, gap), values))

    def _extreme(self, largest: bool, a: int, b: int) -> int:
        """The larger or smaller of two nodes, by `abs`, because SCIP reads neither `min` nor `max`.

        The result is a base, corrected by the other operand's excess. That cancels digits only if
        the other operand is chosen and is much smaller in magnitude than the base.
        """
        if self.number(a) is not None:
            a, b = b, a
        limit = self.number(b)
        if limit is None:
            base, other = sorted((a, b), key=lambda k: abs(self.nodes[k].values).max())
        elif limit >= 0 if largest else limit <= 0:
            base, other = b, a
        elif not np.isfinite(limit):
            return a
        else:
            # The limit caps the magnitude, so neither is a safe base. A quotient cancels nothing.
            one = self._constant(1.0)
            beyond = self._excess(self._apply("div", a, b), one)
            return self._apply("div", a, self._apply("add", one, beyond))
        if largest:
            return self._apply("add", base, self._excess(other, base))
        return self._apply("sub", base, self._excess(base, other))


def _filled(form: str, *operands: int) -> list[str | int]:
    meaning = dict(zip("ab", operands, strict=False))
    return [meaning.get(word, word) for word in form.split()]
