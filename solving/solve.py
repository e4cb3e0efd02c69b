"""`solve`: from a problem to a checked solution."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from typing import Any

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..simulation.result import Result
from ..support.arrays import positive_number
from ..support.cancellation import cancellable
from ..support.errors import ProblemError
from ..transcriptions.collocation.lgr import LGR
from ..transcriptions.method import Method
from .backends.solver import Solver
from .conclusion import conclude
from .deadline import OUT_OF_TIME, Deadline, Stopped
from .records import Attempt
from .recovery import search
from .session import Session
from .solution import Solution

#: Neither MUMPS nor CasADi's symbols are thread-safe. Solves that are to overlap need processes.
ONE_AT_A_TIME = threading.RLock()


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    warm_start: Result | None = None,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    throw: bool = True,
    time_limit: float | None = None,
    solver: str = "ipopt",
    binding: str | None = None,
    progress: Callable[[Attempt], None] | None = None,
) -> Solution:
    """Find a local optimum, and check it by an independent simulation.

    `method` is `LGR()`, the default, or `MultipleShooting()`. `warm_start` is any earlier result.
    `parameters` changes parameter values, and `options` the solver's options. `binding` is
    "cyipopt" or "casadi"; by default the first that is there. `time_limit` is in seconds.
    `progress` is called after each NLP solve.

    Raises `SolveError` if there is no verified optimum, unless `throw` is false, and `Interrupted`
    on Ctrl-C. Both carry a result: after a time limit, the best one that had converged.
    """
    limit = None if time_limit is None else positive_number(time_limit, "time_limit")
    with ONE_AT_A_TIME, (deadline := Deadline(limit)).catching_interrupts():
        session = open_session(
            problem, method, warm_start, parameters, Solver(solver, binding, options), deadline
        )
        session.report = progress
        try:
            with cancellable(session.check_cancelled):
                candidate, stopped = search(session, warm_start), None
        except Stopped as stop:
            assert session.last is not None
            stopped = str(stop)
            candidate = (session.best if stopped == OUT_OF_TIME else None) or session.last
            if not candidate.run.converged:
                candidate.sketch()
        return conclude(session, candidate, throw, stopped)


def open_session(
    problem: Problem,
    method: Method | None,
    warm_start: Result | None,
    parameters: Mapping[str, Any] | None,
    solver: Solver,
    deadline: Deadline,
) -> Session:
    """Check a call's arguments, and refuse a mesh that is too large before any work is done."""
    method = LGR() if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(
            f"The method must be ocpkit.LGR(...) or ocpkit.MultipleShooting(...), not {method!r}."
        )
    if warm_start is not None and not isinstance(warm_start, Result):
        raise ProblemError(
            "A warm start must be a result of solve, simulate, cross_entropy, sweep or "
            f"read_warm_start, not {type(warm_start).__name__}."
        )
    with deadline.timing("build"):
        instance = Instance(problem, parameters)
        method.refuse_too_large(instance.model, method.first_mesh(instance))
        return Session(instance, method, solver, deadline)
