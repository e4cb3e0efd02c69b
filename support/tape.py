"""Run a CasADi SX function's instructions on values of any kind: intervals, code, .nl nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from .cancellation import watched

T = TypeVar("T")

#: The name of each of CasADi's operations, by its number.
OPERATIONS = {getattr(ca, key): key[3:].lower() for key in dir(ca) if key.startswith("OP_")}

#: The operations that NumPy lacks, or calls by another name.
_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "sq": np.square, "twice": lambda a: 2 * a, "inv": lambda a: np.divide(1.0, a),
    "lt": lambda a, b: 1.0 * (a < b), "le": lambda a, b: 1.0 * (a <= b),
    "eq": lambda a, b: 1.0 * (a == b), "ne": lambda a, b: 1.0 * (a != b),
    "not": lambda a: 1.0 * (a == 0), "and": lambda a, b: 1.0 * np.logical_and(a, b),
    "or": lambda a, b: 1.0 * np.logical_or(a, b), "if_else_zero": lambda a, b: np.where(a, b, 0.0),
    "constpow": np.power, "erf": np.vectorize(math.erf),
    "remainder": lambda a, b: a - b * np.round(a / b),
}  # fmt: skip


def with_numpy(operation: str, *operands: Any) -> Any:
    """One operation on numbers or arrays. It gives NaN if NumPy has no counterpart."""
    function = _NUMPY.get(operation) or getattr(np, operation, None)
    return np.nan if function is None else function(*operands)


class Tape:
    """The instructions of a function from dense `inputs` to one dense `output` vector."""

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX) -> None:
        function = ca.Function("tape", list(inputs), [ca.densify(output)])
        self._outputs = int(output.numel())
        self._steps: list[tuple[str, Any, Any]] = []
        for k in watched(range(function.n_instructions())):
            name = OPERATIONS[function.instruction_id(k)]
            read = function.instruction_constant if name == "const" else function.instruction_input
            self._steps.append((name, read(k), function.instruction_output(k)))

    def __len__(self) -> int:
        return len(self._steps)

    def run(
        self,
        inputs: Sequence[Sequence[T]],
        constant: Callable[[float], T],
        apply: Callable[..., T],
    ) -> list[T]:
        """Evaluate with `apply(operation, *operands)`, where operations are "add", "sin", ..."""
        work: dict[int, T] = {}
        outputs: dict[int, T] = {}
        for name, source, target in watched(self._steps):
            if name == "const":
                work[target[0]] = constant(source)
            elif name == "input":
                work[target[0]] = inputs[source[0]][source[1]]
            elif name == "output":
                outputs[target[1]] = work[source[0]]
            else:
                work[target[0]] = apply(name, *(work[k] for k in source))
        return [outputs[k] for k in range(self._outputs)]
