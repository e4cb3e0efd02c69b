"""Translate a CasADi function into instructions for the compiled evaluator."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache, partial

import casadi as ca
import numpy as np

from ..arrays import Array
from ..cancellation import watched
from .library import address, library


@cache
def _numbers() -> dict[int, int]:
    """The evaluator's number for each of CasADi's operations that it has."""
    loaded = library()
    names = [] if loaded is None else loaded.operations().decode().split()
    return {getattr(ca, f"OP_{name.upper()}"): k for k, name in enumerate(names)}


class _Evaluation(ctypes.Structure):
    _fields_ = (
        *((n, ctypes.c_void_p) for n in ("instructions", "constants", "arrays", "widths", "work")),
        *((n, ctypes.c_int) for n in ("length", "points")),
    )


class Program:
    """A function's instructions. `translated` makes one."""

    def __init__(self, words: list[int], constants: list[float], slots: int) -> None:
        self._words, self._constants = np.array(words, np.intc), np.array(constants)
        self.addresses = address(self._words), address(self._constants)
        self.length, self.slots = len(words) // 4, slots


def translated(function: ca.Function) -> Program | None:
    """`function` as a program; None if there is no evaluator, or it lacks one of the operations."""
    numbers = _numbers()
    if not numbers or not function.is_a("SXFunction"):
        return None
    words: list[int] = []
    constants: list[float] = []
    sources, targets, inputs = (
        function.instruction_input,
        function.instruction_output,
        function.n_in(),
    )
    for k, code in enumerate(
        map(function.instruction_id, watched(range(function.n_instructions())))
    ):
        if code not in numbers:
            return None
        target = targets(k)
        if code == ca.OP_CONST:
            words += numbers[code], target[0], len(constants), 0
            constants.append(function.instruction_constant(k))
        elif code == ca.OP_OUTPUT:
            words += numbers[code], inputs + target[0], sources(k)[0], target[1]
        else:
            source = sources(k)
            words += numbers[code], target[0], source[0], source[-1]
    return Program(words, constants, function.sz_w())


class Evaluation:
    """A program joined to `arrays`: its inputs and then its outputs, with a row for each point."""

    def __init__(self, program: Program, arrays: Sequence[Array]) -> None:
        loaded, count = library(), len(arrays)
        places = (ctypes.c_void_p * count)(*map(address, arrays))
        widths = (ctypes.c_int * count)(*[array.shape[1] for array in arrays])
        work = np.empty(program.slots * loaded.most_lanes())
        addresses = ctypes.addressof(places), ctypes.addressof(widths), address(work)
        self.data = _Evaluation(*program.addresses, *addresses, program.length, len(arrays[0]))
        # The structure keeps alive all that it points to.
        self.data.kept = program, arrays, places, widths, work
        self.run = partial(loaded.evaluate, ctypes.byref(self.data))
