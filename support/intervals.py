"""Interval arithmetic: bounds on the result of an operation, given bounds on its operands.

The bounds may be too wide, but never too narrow except by rounding. They tighten as the operands'
intervals shrink. Operations have the names that `Tape` gives them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

#: Lower and upper ends: numbers, or arrays of them.
Interval = tuple[Any, Any]

ANYTHING: Interval = (-np.inf, np.inf)

_RISING: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp, "expm1": np.expm1, "tanh": np.tanh, "atan": np.arctan, "sinh": np.sinh,
    "asinh": np.arcsinh, "sign": np.sign, "floor": np.floor, "ceil": np.ceil,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "twice": lambda a: 2 * a,
    "sqrt": lambda a: np.sqrt(np.maximum(a, 0)),
    "log": lambda a: np.log(np.maximum(a, 0)),
    "log1p": lambda a: np.log1p(np.maximum(a, -1)),
    "asin": lambda a: np.arcsin(np.clip(a, -1, 1)),
}  # fmt: skip


def difference(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


def quotient(a: Interval, b: Interval) -> Interval:
    return _product(a, _inverse(b))


def _product(a: Interval, b: Interval) -> Interval:
    """Bounds on a * b, in which zero times infinity counts as zero."""
    p, q, r, s = (np.multiply(x, y) for x in a for y in b)
    low, high = np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))
    return np.where(low == low, low, 0.0), np.where(high == high, high, 0.0)


def _inverse(a: Interval) -> Interval:
    positive, negative = a[0] >= 0, a[1] <= 0
    low = np.where(positive | (a[1] < 0), np.divide(1.0, a[1]), -np.inf)
    high = np.where(
        positive, np.divide(1.0, np.abs(a[0])), np.where(negative, np.divide(1.0, a[0]), np.inf)
    )
    return low, high


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(a: Interval, b: Interval) -> Interval:
    """Bounds on a ** b. A negative base is allowed where the exponent is a whole number."""
    whole = (b[0] == b[1]) & (np.mod(b[0], 1) == 0)
    corners = [np.power(base, exponent) for base in _magnitude(a) for exponent in b]
    low, high = np.min(np.broadcast_arrays(*corners), 0), np.max(np.broadcast_arrays(*corners), 0)
    unsigned = (a[0] >= 0) | (whole & (np.mod(b[0], 2) == 0))
    return (
        np.where(unsigned, low, np.where(whole, -high, -np.inf)),
        np.where(unsigned, high, np.where(whole, np.where(a[1] <= 0, -low, high), np.inf)),
    )


def _cosine(a: Interval) -> Interval:
    def passes(angle: float) -> Any:
        return ~(np.ceil((a[0] - angle) / math.tau) > np.floor((a[1] - angle) / math.tau))

    ends = np.cos(a[0]), np.cos(a[1])
    return (
        np.where(passes(math.pi), -1.0, np.minimum(*ends)),
        np.where(passes(0.0), 1.0, np.maximum(*ends)),
    )


def _remainder(a: Interval, b: Interval, rounded: Callable[[Any], Any]) -> Interval:
    """Bounds on a - b * rounded(a / b)."""
    low, high = quotient(a, b)
    return difference(a, _product(b, (rounded(low), rounded(high))))


def _truth(a: Interval) -> Interval:
    """Whether a value is certainly not zero, and whether it possibly is not."""
    return 1.0 * ((a[0] > 0) | (a[1] < 0)), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _negation(a: Interval) -> Interval:
    certain, possible = _truth(a)
    return 1 - possible, 1 - certain


def _if_else_zero(condition: Interval, value: Interval) -> Interval:
    certain, possible = _truth(condition)
    low, high = (
        np.where(certain, end, np.where(possible, widen(end, 0), 0.0))
        for end, widen in zip(value, (np.minimum, np.maximum), strict=True)
    )
    return low, high


def _at_both_ends(function: Callable[..., Any], *operands: Interval) -> Interval:
    """Bounds on a function that rises with each operand: its values at their two ends."""
    return function(*(a[0] for a in operands)), function(*(a[1] for a in operands))


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": difference,
    "neg": lambda a: (-a[1], -a[0]),
    "mul": _product,
    "inv": _inverse,
    "div": quotient,
    "fabs": _magnitude,
    "sq": lambda a: _at_both_ends(np.square, _magnitude(a)),
    "cosh": lambda a: _at_both_ends(np.cosh, _magnitude(a)),
    "hypot": lambda a, b: _at_both_ends(np.hypot, _magnitude(a), _magnitude(b)),
    "pow": _power,
    "constpow": _power,
    "cos": _cosine,
    "sin": lambda a: _cosine((a[0] - math.pi / 2, a[1] - math.pi / 2)),
    "fmin": lambda a, b: _at_both_ends(np.minimum, a, b),
    "fmax": lambda a, b: _at_both_ends(np.maximum, a, b),
    "fmod": lambda a, b: _remainder(a, b, np.trunc),
    "remainder": lambda a, b: _remainder(a, b, np.round),
    "lt": lambda a, b: (1.0 * (a[1] < b[0]), 1.0 - (a[0] >= b[1])),
    "le": lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 - (a[0] > b[1])),
    "ne": lambda a, b: _truth(difference(a, b)),
    "eq": lambda a, b: _negation(difference(a, b)),
    "not": _negation,
    "and": lambda a, b: _at_both_ends(np.minimum, _truth(a), _truth(b)),
    "or": lambda a, b: _at_both_ends(np.maximum, _truth(a), _truth(b)),
    "if_else_zero": _if_else_zero,
}


def has_rule(operation: str) -> bool:
    return operation in _RISING or operation in _RULES


def enclose(operation: str, *operands: Interval) -> Interval:
    """Bounds on the result. Without a rule for the operation, they are infinite."""
    if operation in _RISING:
        return _at_both_ends(_RISING[operation], operands[0])
    return _RULES[operation](*operands) if operation in _RULES else ANYTHING
