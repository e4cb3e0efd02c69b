"""What goes into one run of an NLP solver, and what comes out, whatever the binding."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.turns import alone
from .patience import History

CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
INFEASIBLE, OUT_OF_ITERATIONS = "Infeasible_Problem_Detected", "Maximum_Iterations_Exceeded"


@dataclass(frozen=True)
class Iterate:
    """Scaled variables, and multipliers that are positive at upper limits."""

    x: Array
    rows: Array
    bounds: Array


@dataclass(frozen=True)
class Run:
    """How one run of a solver ended.

    `status` is one of IPOPT's names. `history` has the scaled objective and the primal and dual
    infeasibility of each iteration. `shift` is the multiple of the identity that the last step
    added to the Hessian to make it convex. `linear_solver` is empty for a solver other than IPOPT.
    """

    iterate: Iterate
    status: str
    iterations: int
    history: list[tuple[float, float, float]] = field(default_factory=list)
    shift: float = 0.0
    linear_solver: str = ""

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED


class Guard:
    """Keeps an exception in a callback, ends the run, and raises it afterwards as it was.

    It also ends the run when told to `stop`, or when its history shows that it has had `enough`.
    """

    def __init__(
        self, stop: Callable[[], object], enough: Callable[[History], bool] | None = None
    ) -> None:
        self._stop, self._enough = stop, enough
        self._error: BaseException | None = None
        self._history: list[tuple[float, float]] = []
        self.gave_up = False

    @property
    def stopping(self) -> bool:
        return self._error is not None or bool(self._stop()) or self.gave_up

    def record(self, objective: float, violation: float) -> None:
        """Take note of an iteration."""
        self._history.append((objective, violation))
        self.gave_up = self._enough is not None and self._enough(self._history)

    def wrap(self, callback: Callable[..., Any], size: int | tuple[()]) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            try:
                if self._error is None:
                    return callback(*arguments)
            except BaseException as error:
                self._error = error
            return np.full(size, np.nan)

        return guarded

    def raise_if_failed(self) -> None:
        if self._error is not None:
            raise self._error


_LIBC = ctypes.CDLL(None) if os.name == "posix" else None


def _flush() -> None:
    # A program without a console has None for a stream, and any program may close or replace it.
    with suppress(AttributeError, OSError, ValueError):
        sys.stdout.flush()
    if _LIBC is not None:
        _LIBC.fflush(None)


@contextmanager
def stdout_diverted(target: int | None = None) -> Iterator[None]:
    """Send what anything, compiled code too, prints to another file descriptor, or nowhere.

    All threads share the descriptor. So nothing is sent nowhere while there is another thread: a
    stray line from a solver does less harm than the loss of the program's own output.
    """
    saved = None
    if target is not None or alone():
        _flush()
        with suppress(OSError):  # the process has no standard output
            saved = os.dup(1)
    if saved is None:
        yield
        return
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno() if target is None else target, 1)
        yield
    finally:
        _flush()
        os.dup2(saved, 1)
        os.close(saved)
