"""What a rule returns, as a `Form`, and the comparison of two forms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes

from ...support.arrays import GENERIC_RANGE, Array
from ...support.symbolic import stack
from .translator import Translator

NOTHING, VALUE, EQUAL, AT_MOST, BETWEEN = "nothing", "value", "==", "<=", "between"
#: Two forms agree if they match to this relative tolerance at random values. It allows for
#: rounding, and for data that were fitted by a polynomial.
_SAME = 1e-6
#: The values are of order 1, so a result below this is a zero with rounding in it.
_ZERO = 1e-9


@dataclass(frozen=True)
class Form:
    """A value, a relation between its `parts`, or nothing. A missing limit is None."""

    kind: str
    parts: tuple[Any, ...] = ()

    @staticmethod
    def of(given: Any) -> Form:
        if given is pyo.Constraint.Skip or given is pyo.Constraint.Feasible or given is True:
            return Form(NOTHING)
        if isinstance(given, tuple | nodes.RangedExpression):
            parts = tuple(given if isinstance(given, tuple) else given.args)
            return Form(BETWEEN if len(parts) == 3 else EQUAL, parts)
        if isinstance(given, nodes.EqualityExpression | nodes.InequalityExpression):
            kind = EQUAL if isinstance(given, nodes.EqualityExpression) else AT_MOST
            return Form(kind, tuple(given.args))
        return Form(VALUE, (given,))

    def mapped(self, change: Callable[[Any], Any]) -> Form:
        return Form(self.kind, tuple(None if part is None else change(part) for part in self.parts))

    def residuals(self) -> list[ca.SX]:
        """Of a translated form. Two ways to write one relation give the same ones."""
        parts = self.parts
        if self.kind == BETWEEN:
            low, body, high = parts
            sides = [low - body] if low is not None and not low.is_minus_inf() else []
            return sides + ([body - high] if high is not None and not high.is_inf() else [])
        if self.kind == EQUAL:
            return [parts[0] - parts[1], parts[1] - parts[0]]
        return [parts[0] - parts[1]] if self.kind == AT_MOST else list(parts)


def agree(symbols: Translator, pairs: Sequence[tuple[Form, Form]], time: float) -> list[bool]:
    """Whether each general form gives, at `time`, the form beside it."""
    sides = [(general.residuals(), actual.residuals()) for general, actual in pairs]
    alike = [(one, other) for one, other in sides if len(one) == len(other)]
    columns = (stack(r for pair in alike for r in pair[k]) for k in (0, 1))
    both = symbols.at_time(ca.horzcat(*columns), time)
    free = stack(ca.symvar(both))
    values = np.random.default_rng(0).uniform(*GENERIC_RANGE, free.numel())
    # Data made from a mutable Param hold the value that it had.
    for k, symbol in enumerate(ca.vertsplit(free) if len(values) else []):
        values[k] = symbols.parameters.get(symbol.element_hash(), values[k])
    table = ca.Function("sides", [free], [both])(values).full().reshape(-1, 2)
    blocks = iter(np.split(table, np.cumsum([len(one) for one, _ in alike])))
    return [len(one) == len(other) and _match(next(blocks)) for one, other in sides]


def _match(table: Array) -> bool:
    general, actual = np.sort(table, axis=0).T
    return bool(np.allclose(general, actual, _SAME, _ZERO, equal_nan=True))
