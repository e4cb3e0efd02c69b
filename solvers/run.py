"""What goes into one run of an NLP solver, and what comes out, whatever the binding."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.turns import alone
from .attempts import counted
from .patience import History

#: How a run can end, by IPOPT's names. A status that begins with the last goes on with the cause.
SUCCEEDED, STOPPED = "Solve_Succeeded", "User_Requested_Stop"
CONVERGED = (SUCCEEDED, "Solved_To_Acceptable_Level")
INFEASIBLE, OUT_OF_ITERATIONS = "Infeasible_Problem_Detected", "Maximum_Iterations_Exceeded"
CRASHED = "Crashed: "


@dataclass(frozen=True)
class PrimalDual:
    """Scaled variables, and multipliers that are positive at upper limits."""

    x: Array
    rows: Array
    bounds: Array

    @property
    def has_multipliers(self) -> bool:
        return bool(self.rows.any() or self.bounds.any())


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One run of one solver on one NLP, as `NLP.solve` returns it. It can start another.

    Attributes
    ----------
    x, y, z : numpy.ndarray
        The last variables, and the multipliers of the constraints and of the bounds, in the NLP's
        scaling. Multipliers that the solver did not give are those of least squares.
    converged : bool
        Whether the solver says so. For a function, whether `kkt_error` is at most 1e-6.
    status : str
        How it ended, by IPOPT's name where there is one. It is "time limit" at your time limit,
        and begins with "Crashed: " and goes on with the cause if the solver gave no answer.
    answered : bool
        Whether the solver gave a point. If not, `x` is the start, and there is no objective.
    objective : float
        The NLP's objective at `x`, which is negated if the problem is maximised.
    kkt_error : float
        The largest violation, or relative error of stationarity or complementarity, as ocpkit
        measures it.
    iterations : int or None
        The solver's iterations, or None if it does not tell.
    evaluations : dict of str to int
        Those of "functions", "jacobians", "hessians" and "hessian_products" that are known.
    seconds, cpu_seconds : float
        The run's time on the clock and on the processors, with that of an executable.
    setup_seconds : float
        The time to differentiate the NLP and write it for the solver, which is not in those two.
    history : list of tuple
        For IPOPT, the objective and the primal and dual infeasibility of each iterate.
    solver, binding, linear_solver : str
        The solver, the interface to it, and what solved IPOPT's linear systems.
    options : dict
        Every option that was set.
    """

    iterate: PrimalDual
    status: str
    iterations: int | None
    history: list[tuple[float, float, float]] = field(default_factory=list)
    #: The multiple of the identity that IPOPT's last step added to the Hessian to make it convex.
    shift: float = 0.0
    _: KW_ONLY
    answered: bool = True
    evaluations: dict[str, int] = field(default_factory=dict)
    setup_seconds: float = 0.0
    # `Solver.run` fills in these, but keeps the first if a binding has measured it.
    cpu_seconds: float = 0.0
    seconds: float = 0.0
    solver: str = ""
    binding: str = ""
    linear_solver: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    # Only `NLP.solve` measures these, as the search has no use for them.
    objective: float = np.nan
    kkt_error: float = np.inf

    @property
    def x(self) -> Array:
        return self.iterate.x

    @property
    def y(self) -> Array:
        return self.iterate.rows

    @property
    def z(self) -> Array:
        return self.iterate.bounds

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED

    def __repr__(self) -> str:
        return (
            f"<Run of {self.solver}: {self.status}, {counted(self.iterations)}, objective "
            f"{self.objective:.8g}, KKT error {self.kkt_error:.1e}>"
        )


@dataclass
class Latest:
    """What a callback has seen of a solver that may not return: its last `x` and iteration."""

    x: Array
    iterations: int = 0

    def step(self, x: Array) -> None:
        self.x, self.iterations = x.copy(), self.iterations + 1


def crashed(start: PrimalDual, cause: str) -> Run:
    """The run of a solver that has failed to give an answer."""
    return Run(start, CRASHED + cause, None, answered=False)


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
