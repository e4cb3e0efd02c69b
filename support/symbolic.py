"""Build CasADi functions, and evaluate them at many points without copying to or from NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .arrays import Array
from .cancellation import check_cancelled
from .native.program import Evaluation, Program, translated

_EMPTY = ca.SX(0, 1)
#: Up to this many numbers are quicker to read one at a time.
_FEW = 10
#: A larger argument is evaluated in parts, which saves copying it whole and lets a time limit act.
_AT_ONCE = 4_000_000
#: In units of CasADi's time for one instruction at one point: the time to translate an instruction,
#: and the time to set up an evaluation in CasADi.
_TRANSLATION_COST, _BUFFER_COST = 700, 15_000


def copy_of(matrix: ca.SX) -> ca.SX:
    """A copy, as item assignment changes an SX in place.

    Each SX that is passed to CasADi as an argument takes 30 microseconds to convert, which is much
    of the time of a small problem. A method, such as this slice, takes far less.
    """
    return matrix[:, :]


def stack(parts: Iterable[ca.SX]) -> ca.SX:
    """One dense column, which may be empty."""
    items = [p for p in parts if not (isinstance(p, ca.SX) and p.is_empty())]
    if not items:
        return ca.SX(0, 1)
    alone = len(items) == 1 and isinstance(items[0], ca.SX) and items[0].is_column()
    joined = copy_of(items[0]) if alone else ca.vcat([_EMPTY, *items])
    return joined if joined.is_dense() else ca.densify(joined)


def make_function(name: str, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> ca.Function:
    """An SX function with dense outputs."""
    dense = [o if isinstance(o, ca.SX) and o.is_dense() else ca.densify(o) for o in outputs]
    return ca.Function(name, list(inputs), dense)


class _Usage:
    """A function's sizes, and its translation once that has become worth making."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs = [function.nnz_in(k) for k in range(function.n_in())]
        self.outputs = [function.nnz_out(k) for k in range(function.n_out())]
        self._length = function.n_instructions() if function.is_a("SXFunction") else 0
        self._unpaid = _TRANSLATION_COST * self._length if self._length else math.inf
        self._program: Program | None = None

    def program(self, function: ca.Function, points: int) -> Program | None:
        """Translate once CasADi's own evaluations, these `points` included, would cost more."""
        self._unpaid -= _BUFFER_COST + points * self._length
        if self._unpaid < 0:
            self._program, self._unpaid = translated(function), math.inf
        return self._program


class Mapped:
    """Evaluates `function` at `count` points at once, with one row of each array for each point.

    It reads `inputs` and writes `outputs` in place, so each call overwrites the last one's
    outputs. A hot loop can fill `inputs` itself and call `run`. If enough `calls` are expected, the
    function runs in the `compiled` evaluator, which gives the same results as CasADi's.
    """

    def __init__(self, function: ca.Function, count: int = 1, calls: int = 1) -> None:
        usage = vars(function).get("usage") or vars(function).setdefault("usage", _Usage(function))
        self.inputs = [np.zeros((count, size)) for size in usage.inputs]
        self.outputs = [np.zeros((count, size)) for size in usage.outputs]
        self.compiled: Evaluation | None = None
        self.run: Callable[[], object] = lambda: None
        self._failed: Callable[[], object] = lambda: False
        if (program := usage.program(function, count * calls)) is not None:
            self.compiled = Evaluation(program, [*self.inputs, *self.outputs])
            self.run = self.compiled.run
        elif count:
            self._function = function if count == 1 else function.map(count)
            buffer, self.run = self._function.buffer()
            self._failed = buffer.ret
            for attach, arrays in ((buffer.set_arg, self.inputs), (buffer.set_res, self.outputs)):
                for k, array in enumerate(arrays):
                    if array.size:
                        attach(k, array.data)

    def __call__(self, *arguments: Any) -> list[Array]:
        """Evaluate at `arguments`, which broadcast over the rows."""
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[...] = argument
        try:
            self.run()
            failed = self._failed()
        except RuntimeError:
            failed = True
        if failed:  # a function that contains an integrator can fail
            for output in self.outputs:
                output[...] = np.nan
        return self.outputs


def evaluate(function: ca.Function, *arguments: Any) -> list[Array]:
    """`function` over the leading axes of its arguments, which broadcast against each other."""
    check_cancelled()
    arrays = [np.asarray(argument) for argument in arguments]
    shapes = {array.shape[:-1] for array in arrays} - {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    if shape and shape[0] > 1 and max(array.size for array in arrays) > _AT_ONCE:
        whole = [np.broadcast_to(a, (*shape, np.atleast_1d(a).shape[-1])) for a in arrays]
        halves = (slice(shape[0] // 2), slice(shape[0] // 2, None))
        parts = [evaluate(function, *(array[half] for array in whole)) for half in halves]
        return [np.concatenate(outputs) for outputs in zip(*parts, strict=True)]
    mapped = Mapped(function, math.prod(shape))
    for target, array in zip(mapped.inputs, arrays, strict=True):
        target.reshape(*shape, target.shape[1])[...] = array
    mapped.run()
    return [output.reshape(*shape, output.shape[1]) for output in mapped.outputs]


def numbers_of(column: ca.SX) -> Array:
    """The entries of `column` that are constants, and NaN for each of the others."""
    if column.numel() > _FEW and column.is_constant():
        return np.array(ca.DM(ca.densify(column)).nonzeros())
    entries = column.nonzeros() if column.is_dense() else ca.vertsplit(column)
    return np.array([float(e) if e.is_constant() else np.nan for e in entries])
