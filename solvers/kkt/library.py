"""Load the compiled solver, and call it from Python."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...support.arrays import Array, Index
from ...support.blas import scipy_blas

#: setup.py builds it, unless there is no compiler.
PATH = Path(__file__).with_name("_kkt.abi3.so")


class Status(IntEnum):
    """How an analysis or a factorisation ended. kkt.h has the same numbers."""

    SUCCESS = 0
    SINGULAR = 1
    TOO_COSTLY = 2
    NO_MEMORY = 3
    BAD_PATTERN = 4
    INACCURATE = 5


class _State(ctypes.Structure):
    """The `Solver` of solver.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("group", "level")),
        *((name, ctypes.c_int) for name in ("order", "threads", "may_decline", "status")),
        *((name, ctypes.c_int) for name in ("factorisations", "negative", "delayed", "fronts")),
        *((name, ctypes.c_double) for name in ("cost", "entries", "threshold")),
        ("factors", ctypes.c_void_p),
    )


@cache
def library() -> ctypes.CDLL | None:
    """The solver, joined to SciPy's BLAS; or None if it was not built."""
    try:
        loaded = ctypes.CDLL(str(PATH))
    except OSError:
        return None

    def from_capsule(function: str, result: Any, *arguments: Any) -> Any:
        types: tuple[Any, ...] = (ctypes.py_object, *[ctypes.c_char_p] * len(arguments))
        call = ctypes.PYFUNCTYPE(result, *types)((function, ctypes.pythonapi))
        return call(scipy_blas().__pyx_capi__["dgemm"], *arguments)

    name = from_capsule("PyCapsule_GetName", ctypes.c_char_p)
    loaded.kkt_use_blas(
        ctypes.c_void_p(from_capsule("PyCapsule_GetPointer", ctypes.c_void_p, name))
    )
    return loaded


class StagewiseSolver:
    """Factorises symmetric matrices within a `with` block.

    `groups` has two rows, with the group and the level of each unknown. If it `may_decline`, it
    refuses a pattern on which MUMPS is predicted to be faster. `state` has what it reports, such as
    the number of `negative` eigenvalues.
    """

    def __init__(self, groups: Index, threads: int = 1, may_decline: bool = False) -> None:
        loaded = library()
        assert loaded is not None
        self._library, self._groups = loaded, np.ascontiguousarray(groups, np.intc)
        self._order = self._groups.shape[1]
        addresses = (line.ctypes.data for line in self._groups)
        self.state = _State(*addresses, self._order, threads, may_decline)
        self._pointer = ctypes.byref(self.state)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._library.kkt_free(self._pointer)

    def analyse(self, rows: Index, columns: Index) -> Status:
        """Prepare for matrices with entries at these places, in either triangle."""
        self._pattern = np.ascontiguousarray(np.stack([rows, columns]) + 1, np.intc)
        places = (line.ctypes for line in self._pattern)
        return Status(self._library.kkt_analyse(self._pointer, self._order, len(rows), *places))

    def factorise(self, values: Array, threshold: float) -> Status:
        """Factorise the matrix with these entries. No entry of L will exceed 1 / `threshold`."""
        values = np.ascontiguousarray(values, float).reshape(self._pattern.shape[1])
        return Status(
            self._library.kkt_factorise(self._pointer, values.ctypes, ctypes.c_double(threshold))
        )

    def solve(self, right: Array) -> Array:
        """The solution for one right-hand side, after a factorisation that has succeeded."""
        solution = np.array(right, dtype=float).reshape(self._order)
        self._library.kkt_solve(self._pointer, solution.ctypes)
        return solution

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Answer the calls that IPOPT makes to MA27 from this thread."""
        self._library.kkt_serve(self._pointer)
        try:
            yield
        finally:
            self._library.kkt_serve(None)
