"""Prove which states the dynamics keep non-negative.

A set of states stays non-negative if each one's rate is non-negative wherever it is zero and the
others are non-negative: Gromov, Bulla, Serea and Romero-Severson, "Numerical optimal control for
HIV prevention with dynamic budget allocation", section 2.2. Interval arithmetic bounds the rates
on all these faces at once. It may miss a state, but never reports one wrongly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array, Mask
from .model import Model
from .tape import Tape

#: Lower and upper ends: numbers, or arrays with an entry for each face.
Interval = tuple[Any, Any]

_ANYTHING: Interval = (-np.inf, np.inf)
_RISING: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp, "expm1": np.expm1, "tanh": np.tanh, "atan": np.arctan, "sinh": np.sinh,
    "asinh": np.arcsinh, "sign": np.sign, "floor": np.floor, "ceil": np.ceil,
    "twice": lambda a: 2 * a,
    "sqrt": lambda a: np.sqrt(np.maximum(a, 0)),
    "log": lambda a: np.log(np.maximum(a, 0)),
    "log1p": lambda a: np.log1p(np.maximum(a, -1)),
}  # fmt: skip
_BOUNDED: dict[str, Interval] = {
    **dict.fromkeys(("lt", "le", "eq", "ne", "not", "and", "or"), (0.0, 1.0)),
    **dict.fromkeys(("sin", "cos", "erf"), (-1.0, 1.0)),
    **dict.fromkeys(("cosh", "hypot"), (0.0, np.inf)),
}
_HUGE = 1e150  # stands for infinity in products, so that zero times it is zero


def _product(a: Interval, b: Interval) -> Interval:
    a0, a1, b0, b1 = (np.minimum(np.maximum(end, -_HUGE), _HUGE) for end in (*a, *b))
    p, q, r, s = a0 * b0, a0 * b1, a1 * b0, a1 * b1
    low, high = (
        np.minimum(np.minimum(p, q), np.minimum(r, s)),
        np.maximum(np.maximum(p, q), np.maximum(r, s)),
    )
    return np.where(low < -1e100, -np.inf, low), np.where(high > 1e100, np.inf, high)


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
    corners = [np.power(np.maximum(base, 0), exponent) for base in a for exponent in b]
    defined = a[0] >= 0
    low, high = np.min(np.broadcast_arrays(*corners), 0), np.max(np.broadcast_arrays(*corners), 0)
    return np.where(defined, low, -np.inf), np.where(defined, high, np.inf)


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "neg": lambda a: (-a[1], -a[0]),
    "mul": _product,
    "inv": _inverse,
    "div": lambda a, b: _product(a, _inverse(b)),
    "fabs": _magnitude,
    "sq": lambda a: _product(_magnitude(a), _magnitude(a)),
    "pow": _power,
    "constpow": _power,
    "fmin": lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    "fmax": lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    "if_else_zero": lambda _, b: (np.minimum(b[0], 0), np.maximum(b[1], 0)),
}


def _apply(operation: str, *operands: Interval) -> Interval:
    if operation in _RISING:
        return _RISING[operation](operands[0][0]), _RISING[operation](operands[0][1])
    if operation in _RULES:
        return _RULES[operation](*operands)
    return _BOUNDED.get(operation, _ANYTHING)


def _tape(model: Model) -> Tape:
    return Tape(model.point, model.ode)


def nonnegative_states(model: Model, parameters: Array, lower: Array, upper: Array) -> Mask:
    """The states that stay non-negative under any controls within their bounds."""
    kept = np.maximum(lower[model.initial_limits], lower[model.state_limits]) >= 0
    others = [
        *(
            list(zip(lower[k], upper[k], strict=True))
            for k in (model.control_limits, model.implicit_limits, model.static_limits)
        ),
        list(zip(parameters, parameters, strict=True)),
    ]
    on_face = np.eye(len(kept), dtype=bool)
    while kept.any():
        low = np.where(kept[:, None] | on_face, 0.0, -np.inf)
        states = list(zip(low, np.where(on_face, 0.0, np.inf), strict=True))
        with np.errstate(all="ignore"):
            rates = model.derived(_tape).run(
                [[(0.0, 1.0)], states, *others], lambda c: (c, c), _apply
            )
        holds = np.array([np.broadcast_to(r[0], len(kept))[k] >= 0 for k, r in enumerate(rates)])
        if holds[kept].all():
            break
        kept &= holds
    return kept
