"""Straight-line code from CasADi expressions: C on short vectors, or NumPy on arrays.

Inputs are numbered and constants are written as numbers, so no text that the user wrote is ever
compiled.
"""

from __future__ import annotations

import math
from typing import Any

from ...support.errors import ProblemError
from ...support.tape import Tape, with_numpy

#: How many samples one C operation works on. Four doubles fill a 256-bit vector register.
LANES = 4

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_ARITHMETIC = {"neg": "-{0}", "sq": "{0}*{0}", "twice": "2.0*{0}", "inv": "1.0/{0}"}
_SCALAR = {
    "lt": "a < b", "le": "a <= b", "eq": "a == b", "ne": "a != b", "not": "!a", "and": "a && b",
    "or": "a || b", "if_else_zero": "a ? b : 0.0", "sign": "(a > 0) - (a < 0)",
    "fmin": "a < b ? a : b", "fmax": "a > b ? a : b", "constpow": "pow(a, b)",
    **{name: f"{name}(a, b)" for name in ("pow", "atan2", "hypot", "fmod", "copysign")},
    **{name: f"{name}(a)" for name in (
        "exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh",
        "asinh", "acosh", "atanh", "fabs", "floor", "ceil", "erf", "log1p", "expm1",
    )},
}  # fmt: skip

PRELUDE = f"""#include <math.h>
#define LANES {LANES}
typedef double V __attribute__((vector_size(8 * LANES), aligned(8)));
#define ALL(a) ((V){{0}} + (a))
""" + "".join(
    f"static inline double s_{name}(double a, double b) {{ return {body}; }}\n"
    f"static inline V v_{name}(V a, V b) {{ V r; for (int l = 0; l < LANES; l++) "
    f"r[l] = s_{name}(a[l], b[l]); return r; }}\n"
    for name, body in _SCALAR.items()
)


def _known(operation: str) -> None:
    if not any(operation in table for table in (_INFIX, _ARITHMETIC, _SCALAR)):
        raise ProblemError(f"Cross-entropy cannot simulate the function '{operation}'.")


def c_body(tape: Tape, inputs: list[list[str]], vectors: list[bool]) -> str:
    """C statements that evaluate `tape` and put its outputs in the array `out`.

    `vectors` says which inputs differ between samples. A value that depends on none of those is
    computed once, as a scalar.
    """
    lines: list[str] = []

    def constant(value: float) -> tuple[str, bool]:
        text = value.hex() if math.isfinite(value) else "INFINITY" if value > 0 else "-INFINITY"
        return f"({text})", False

    def apply(operation: str, *operands: tuple[str, bool]) -> tuple[str, bool]:
        _known(operation)
        texts, vector = [text for text, _ in operands], any(flag for _, flag in operands)
        if operation in _INFIX:
            value = f" {_INFIX[operation]} ".join(texts)
        elif operation in _ARITHMETIC:
            value = _ARITHMETIC[operation].format(*texts)
        else:
            texts = [f"ALL({text})" if vector and not flag else text for text, flag in operands]
            value = f"{'v' if vector else 's'}_{operation}({texts[0]}, {texts[-1]})"
        lines.append(f"const {'V' if vector else 'double'} w{len(lines)} = {value};")
        return f"w{len(lines) - 1}", vector

    named = [[(name, flag) for name in names] for names, flag in zip(inputs, vectors, strict=True)]
    outputs = tape.run(named, constant, apply)
    lines += [
        f"out[{k}] = {text if flag else f'ALL({text})'};" for k, (text, flag) in enumerate(outputs)
    ]
    return "\n".join(lines)


def numpy_values(tape: Tape, inputs: list[Any]) -> list[Any]:
    """The outputs, where each input is a sequence of numbers or of arrays over the samples."""

    def apply(operation: str, *operands: Any) -> Any:
        _known(operation)
        return with_numpy(operation, *operands)

    return tape.run(inputs, float, apply)
