"""Refuse to turn a problem's symbol into a plain number.

CasADi answers `float(symbol)` with NaN, and `math.sin(symbol)` asks for just that. The NaN may then
vanish without a trace, as in `fmax(nan, 0)`, which is 0, so no later look at the expression could
find the mistake. The conversion itself is therefore wrapped. Expressions that hold no symbol of a
living `Problem` convert as they always did.
"""

from __future__ import annotations

import math
from collections.abc import Container
from weakref import WeakKeyDictionary

import casadi as ca

from ..support.errors import ProblemError

#: For each living problem, the hashes of its symbols.
_GUARDED: WeakKeyDictionary[object, Container[int]] = WeakKeyDictionary()
_CONVERT = ca.SX.__float__


class NotANumber(ProblemError, TypeError):
    """A symbol was used as a plain number.

    It is a `TypeError` too, which is what code that tries `float(value)` expects.
    """


def guard_symbols(owner: object, hashes: Container[int]) -> None:
    """Guard the symbols in `hashes`, now and as it grows, for as long as `owner` lives."""
    _GUARDED[owner] = hashes
    ca.SX.__float__ = _as_float


def _as_float(expression: ca.SX) -> float:
    value = float(_CONVERT(expression))
    if math.isnan(value):
        guarded = list(_GUARDED.values())
        for symbol in ca.symvar(expression):
            if any(symbol.element_hash() in hashes for hashes in guarded):
                raise NotANumber(
                    f"An expression of the symbol '{symbol}' was used as a plain number, which "
                    "would make it NaN. Functions of Python's math module do that, and so do "
                    "float() and arrays of floats: use casadi.exp, casadi.sin and so on."
                )
    return value
