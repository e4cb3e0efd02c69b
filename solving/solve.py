"""`solve`: from a problem to a checked solution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ..solvers.deadline import Deadline
from ..solvers.progress import status_line
from ..support.arrays import positive_number, whole_number
from ..support.blas import one_blas_thread
from ..support.errors import ProblemError
from ..support.turns import one_at_a_time

if TYPE_CHECKING:
    from ..formulations.problem import Problem
    from ..simulation.result import Result
    from ..solvers.attempts import Attempt
    from ..solvers.solver import Choice
    from ..transcriptions.method import Method
    from .solution import Solution

MAX_STARTS = 10_000


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    warm_start: Result | None = None,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    throw: bool = True,
    time_limit: float | None = None,
    solver: Choice = "ipopt",
    binding: str | None = None,
    progress: Callable[[Attempt], None] | None = None,
    starts: int = 1,
    seed: int = 0,
) -> Solution:
    """Find a local optimum, and check it by an independent simulation.

    Parameters
    ----------
    problem : Problem
        The problem to solve.
    method : LGR or MultipleShooting, optional
        The transcription and its mesh. The default is `LGR()`, which refines its own mesh.
    warm_start : Solution, Simulation or WarmStart, optional
        An earlier result to start from. By default, the start is a simulation of constant controls.
    parameters : mapping of str to float or sequence of float, optional
        Values that replace the defaults of the named parameters, in this call only.
    options : mapping of str to value, optional
        Options of the NLP solver, which override ocpkit's. If a limit that you set here is reached,
        such as IPOPT's `max_iter`, the whole solve ends.
    throw : bool, default True
        If false, a result that is not verified is returned instead of raised in a `SolveError`.
    time_limit : float, optional
        Seconds of wall-clock time after which to stop, building included. The result is then not
        verified: it is the best one that had converged, or else the last iterate.
    solver : str, AMPL or callable, default "ipopt"
        The NLP solver: any that `NLP.solve` takes. IPOPT still gives the check a second opinion.
    binding : {"cyipopt", "casadi"}, optional
        The interface to IPOPT. The default is cyipopt if it can be used, and else CasADi.
    progress : callable, optional
        Called after each NLP solve with its record, which has the attributes `reason`, `intervals`,
        `status`, `iterations`, `objective` and `seconds`. Without it, a solve that takes over two
        seconds shows a line of progress on a terminal.
    starts : int, default 1
        The number of starts, at most 10,000. All but the usual one are sampled, and are solved
        roughly on all cores. The result is the best verified optimum, and its `optima` lists the
        distinct ones.
    seed : int, default 0
        The seed of the sampling. The same seed gives the same result on any number of cores.

    Returns
    -------
    Solution
        The optimum, with its costates, its shadow prices and the findings of the check.

    Raises
    ------
    ProblemError
        If the problem is incomplete, an argument is not valid, or the mesh is too large.
    SolveError
        If there is no verified optimum and `throw` is true. Its `solution` is what was reached.
    Interrupted
        On Ctrl-C, whatever `throw` is. Its `solution` is the last iterate.

    Warns
    -----
    OcpkitWarning
        For each entry of the solution's `warnings`, such as a control that chatters.

    Notes
    -----
    Solves in different threads take turns. Use processes, or a study, to run several at once.

    Examples
    --------
    >>> p = ok.Problem("regulator", horizon=1)
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=x**2 + u**2)
    >>> s = ok.solve(p)
    >>> s.verified, round(s.objective, 4)
    (True, 0.7616)
    """
    limit = None if time_limit is None else positive_number(time_limit, "time_limit")
    seed = whole_number(seed, "seed", least=0)
    if progress is not None and not callable(progress):
        raise ProblemError(f"progress must be a function of one attempt, not {progress!r}.")
    with (
        one_at_a_time(),
        (deadline := Deadline(limit)).catching_interrupts(),
        one_blas_thread(),
        status_line(wanted=progress is None) as line,
    ):
        # Loading the search takes a good part of a second, which counts towards the time limit.
        from ..solvers.runner import Runner
        from ..solvers.solver import Solver
        from .conclusion import delivered
        from .search import search
        from .task import Task

        count = whole_number(starts, "starts", most=MAX_STARTS)
        runner = Runner(Solver(solver, binding, options), deadline, progress, line)
        task = Task.of(problem, method, warm_start, parameters, seed)
        if count == 1:
            solution = search(task, runner)
        else:
            from .multistart import Multistart

            solution = Multistart(task, runner).run(count)
    return delivered(solution, deadline, throw)
