"""Build CasADi functions, and evaluate them at many points without copying to or from NumPy."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .arrays import Array

_EMPTY = ca.SX(0, 1)


def stack(parts: Iterable[ca.SX]) -> ca.SX:
    """One dense column, which may be empty."""
    items = list(parts)
    if len(items) == 1 and isinstance(items[0], ca.SX) and items[0].is_column():
        joined = ca.SX(items[0])  # skips vertcat, as calls into CasADi dominate small problems
    else:
        joined = ca.vertcat(_EMPTY, *items) if items else ca.SX(_EMPTY)
    return joined if joined.is_dense() else ca.densify(joined)


def make_function(name: str, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> ca.Function:
    """An SX function with dense outputs."""
    return ca.Function(name, list(inputs), [ca.densify(output) for output in outputs])


class Mapped:
    """Evaluates `function` at `count` points at once, with one row of each array for each point.

    CasADi reads `inputs` and writes `outputs` in place, so each call overwrites the last one's
    outputs. A hot loop can fill `inputs` itself and call `run`.
    """

    def __init__(self, function: ca.Function, count: int = 1) -> None:
        self.inputs = [np.zeros((count, function.nnz_in(k))) for k in range(function.n_in())]
        self.outputs = [np.zeros((count, function.nnz_out(k))) for k in range(function.n_out())]
        self._function = function if count <= 1 else function.map(count)
        self._buffer, run = self._function.buffer()
        self.run = run if count else lambda: None
        for k, array in enumerate(self.inputs):
            if array.size:
                self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.outputs):
            if array.size:
                self._buffer.set_res(k, array.data)

    def __call__(self, *arguments: Any) -> list[Array]:
        """Evaluate at `arguments`, which broadcast over the rows."""
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[...] = argument
        try:
            self.run()
            failed = self._buffer.ret()
        except RuntimeError:
            failed = True
        if failed:  # a function that contains an integrator can fail
            for output in self.outputs:
                output[...] = np.nan
        return self.outputs


def evaluate(function: ca.Function, *arguments: Any) -> list[Array]:
    """`function` over the leading axes of its arguments, which broadcast against each other."""
    arrays = [np.atleast_1d(argument) for argument in arguments]
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    mapped = Mapped(function, math.prod(shape))
    for target, array in zip(mapped.inputs, arrays, strict=True):
        target.reshape(*shape, target.shape[1])[...] = array
    mapped.run()
    return [output.reshape(*shape, output.shape[1]) for output in mapped.outputs]


def numbers_of(column: ca.SX) -> Array:
    """The entries of `column` that are constants, and NaN for each of the others."""
    if column.is_constant():
        return np.array(ca.DM(ca.densify(column)).nonzeros())
    return np.array([float(e) if e.is_constant() else np.nan for e in ca.vertsplit(column)])
