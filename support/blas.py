"""Keep BLAS to one thread.

A solve multiplies small matrices, on which BLAS's threads only wait for each other. They would also
take the cores from the KKT solver's threads, and make the last digits depend on the machine.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca

from .importing import without_its_package

#: Whether an outer block has set the limit already.
_LIMITED = ContextVar("limited", default=False)


@cache
def _of_casadi() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(Path(ca.__file__).with_name("libcasadi-tp-openblas.so.0")))
    except OSError:
        return None


@cache
def scipy_blas() -> Any:
    return without_its_package("scipy.linalg.cython_blas")


@cache
def _others() -> Any:
    """The BLAS libraries of NumPy and SciPy."""
    from threadpoolctl import ThreadpoolController

    scipy_blas()  # only a library that is loaded can be found
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit every BLAS library that a solve calls, and afterwards put each back as it was."""
    if _LIMITED.get():
        yield
        return
    with ExitStack() as stack:
        stack.callback(_LIMITED.reset, _LIMITED.set(True))
        stack.enter_context(_others().limit(limits=1))
        if (blas := _of_casadi()) is not None:
            stack.callback(blas.openblas_set_num_threads, blas.openblas_get_num_threads())
            blas.openblas_set_num_threads(1)
        yield
