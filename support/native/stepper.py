"""Integrate a compiled function by an explicit Runge-Kutta pair of Dormand and Prince."""

from __future__ import annotations

import ctypes
import json
from functools import cache
from pathlib import Path

import numpy as np

from ..arrays import Array
from .library import address, library
from .program import Evaluation

#: Below this relative tolerance, the pair of order 8 takes fewer evaluations than that of order 5.
_TIGHT = 1e-7
#: A run may take this many steps more than its output times need. A model that needs more is stiff,
#: or in trouble, and by then LSODA would have been as fast.
_SPARE_STEPS = 300
#: After this many runs in a row have failed, no more are tried.
_MOST_FAILURES = 3


class _Stepper(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("function", "time", "y", "rates")),
        *((name, ctypes.c_void_p) for name in ("a", "c", "error", "slopes")),
        ("exponent", ctypes.c_double),
        *((name, ctypes.c_int) for name in ("stages", "size")),
    )


@cache
def _tableau(tight: bool) -> tuple[Array, Array, Array, float]:
    """The coefficients, with the new value as a last stage; and the exponent of the error.

    For the pair of order 8 this takes the estimate of order 5 alone, which is stricter than the
    usual blend. The numbers are in a file, as importing scipy.integrate takes longer than a solve.
    """
    pair = json.loads(Path(__file__).with_name("dormand_prince.json").read_bytes())
    pair, order = (pair["8"], 5) if tight else (pair["5"], 4)
    a = np.zeros((len(pair["c"]), len(pair["c"])))
    a[np.tril_indices(len(a), -1)] = np.concatenate(pair["a"])
    return a, np.array(pair["c"]), np.array(pair["error"]), 1 / (order + 1)


class Stepper:
    """Integrates a `function` that reads the arrays `time` and `y`, and writes `rates`."""

    def __init__(self, function: Evaluation, time: Array, y: Array, rates: Array) -> None:
        self._function, self._arrays = function, (time, y, rates)
        self._prepared: dict[bool, _Stepper] = {}
        self._failures = 0

    def __call__(
        self, y: Array, times: Array, rtol: float, atol: Array, longest: float
    ) -> Array | None:
        """`y` at each of `times`, by steps of at most `longest`; or None if that is too hard."""
        if self._failures >= _MOST_FAILURES:
            return None
        stepper = self._prepared.get(rtol < _TIGHT) or self._prepare(rtol < _TIGHT)
        # One array holds the tolerances, the path and the times, as each address takes time to get.
        size, count = stepper.size, len(times)
        memory = np.empty(size * (count + 1) + count)
        memory[:size], memory[size : 2 * size], memory[-count:] = atol, y, times
        start, row = address(memory), size * memory.itemsize
        run = start + row, start + row * (count + 1), count, rtol, start, longest, _SPARE_STEPS
        if library().integrate(ctypes.addressof(stepper), *run):
            self._failures = 0
            return memory[size:-count].reshape(count, size)
        self._failures += 1
        return None

    def _prepare(self, tight: bool) -> _Stepper:
        *tableau, exponent = _tableau(tight)
        stages, size = len(tableau[0]), self._arrays[1].size
        arrays = *self._arrays, *tableau, np.empty((stages + 1, size))
        addresses = ctypes.addressof(self._function.data), *map(address, arrays)
        self._prepared[tight] = stepper = _Stepper(*addresses, exponent, stages, size)
        stepper.kept = arrays
        return stepper
