"""One search from beginning to end, however it ends."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

from ..formulations.problem import Problem
from ..solvers.deadline import OUT_OF_TIME, Deadline, Stopped
from ..solvers.runner import Runner
from ..solvers.solver import Solver
from ..support.arrays import Array
from ..support.blas import one_blas_thread
from ..support.cancellation import cancellable, timed_by
from ..support.errors import OcpkitError
from ..support.turns import one_at_a_time
from ..transcriptions.method import Method
from ..verification.finding import Verdict
from ..verification.rivals import Rival
from .conclusion import conclude
from .driver import Driver, Strategy
from .resolving import completed
from .solution import Solution
from .strategy import DEFAULT, FEASIBILITY
from .task import Task
from .unverified import unsolved

#: A mesh of this tolerance is enough to tell whether a problem is feasible.
_ROUGHLY = 1e-2


def search(
    task: Task, runner: Runner, strategy: Strategy = DEFAULT, rivals: Sequence[Rival] = ()
) -> Solution:
    """The best result of `strategy`, which must also beat the `rivals`."""
    solve_part = partial(_solved_alone, task, runner) if strategy.tests else None
    driver = Driver(task, runner, strategy, rivals, solve_part)
    try:
        with cancellable(runner.check_cancelled), timed_by(runner.deadline.gone):
            history = driver.run()
    except Stopped as stop:
        return _stopped(driver, runner, str(stop))
    assert history.best is not None
    solution = conclude(history.best, runner, history)
    solution.again = partial(_solved_again, task.method, runner.solver, solution.parameters)
    if solution.verified and callable(gradient := solution.gradient):
        written, duration = task.written.instance, solution.final_time - solution.start_time
        optimum = partial(_optimum_at, task, runner.solver, solution)
        solution.gradient = lambda: completed(
            written, gradient(), solution.objective, duration, optimum
        )
    return solution


def _stopped(driver: Driver, runner: Runner, reason: str) -> Solution:
    """At a time limit, the best converged result if there is one; and else the last iterate."""
    verdict, latest = driver.incumbent if reason == OUT_OF_TIME else None, runner.latest
    if verdict is None and latest is not None:
        verdict = Verdict(replace(latest, sketched=not latest.run.converged))
    if verdict is None:
        return unsolved(driver.history.task, runner, reason)
    return conclude(verdict, runner, stopped=reason)


def _solved_alone(
    whole: Task, runner: Runner, problem: Problem, parameters: Mapping[str, Any]
) -> Solution:
    """A rough result for some of the scenarios of `whole`, as a problem of their own."""
    method = replace(whole.method, tolerance=max(whole.method.tolerance, _ROUGHLY))
    own = Runner(runner.solver, runner.deadline.part(), line=runner.line)
    with cancellable(None):
        return search(Task.of(problem, method, None, parameters), own, FEASIBILITY)


def _solved_again(
    method: Method, solver: Solver, parameters: Mapping[str, Any], problem: Problem, start: Solution
) -> Solution:
    with one_at_a_time(), one_blas_thread():
        return search(Task.of(problem, method, start, parameters), Runner(solver, Deadline()))


def _optimum_at(task: Task, solver: Solver, near: Solution, values: Array) -> float:
    """The verified objective at other values of the parameters, or NaN."""
    problem, named = cast(Problem, task.given.model.declared), near.named("parameter", values)
    with suppress(OcpkitError):
        other = _solved_again(task.method, solver, named, problem, near)
        return other.objective if other.verified else math.nan
    return math.nan
