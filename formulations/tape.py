"""Run a CasADi SX function's instructions on values of any kind: intervals, code, .nl nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import casadi as ca

T = TypeVar("T")

_NAMES = {getattr(ca, key): key[3:].lower() for key in dir(ca) if key.startswith("OP_")}


class Tape:
    """The instructions of a function from dense `inputs` to one dense `output` vector."""

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX) -> None:
        function = ca.Function("tape", list(inputs), [ca.densify(output)])
        self._outputs = int(output.numel())
        self._steps: list[tuple[str, Any, Any]] = []
        for k in range(function.n_instructions()):
            name = _NAMES[function.instruction_id(k)]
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
        for name, source, target in self._steps:
            if name == "const":
                work[target[0]] = constant(source)
            elif name == "input":
                work[target[0]] = inputs[source[0]][source[1]]
            elif name == "output":
                outputs[target[1]] = work[source[0]]
            else:
                work[target[0]] = apply(name, *(work[k] for k in source))
        return [outputs[k] for k in range(self._outputs)]
