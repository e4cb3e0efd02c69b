"""`prepare`: the same problem again and again, at other values of its parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..formulations.scenarios.chance import Chances
from ..reductions.statement import Statement
from ..simulation.result import as_result
from ..solvers.candidate import Candidate
from ..solvers.corrector import KKTMatrix, corrected
from ..solvers.deadline import Deadline, Stopped
from ..solvers.envelope import timing_parameters
from ..solvers.plan import BRIEF, Plan
from ..solvers.runner import Runner, precision
from ..solvers.solver import Solver
from ..support.arrays import Array, Index, positive_number
from ..support.blas import one_blas_thread
from ..support.errors import ProblemError
from ..support.turns import one_at_a_time
from ..transcriptions.method import Method
from ..transcriptions.nlp.scaled import ScaledNLP
from .conclusion import UNCHECKED, delivered
from .history import History
from .moves import sampling
from .search import search
from .solution import Solution
from .strategy import DEFAULT, FEASIBILITY
from .task import Task
from .unchecked import unchecked

#: The usual sampling for a better optimum is repeated once a parameter has changed by this share of
#: its value since the last. Over less, another valley can have gained but little.
_FAR = 0.05
#: Refinement only adds intervals, and a junction leaves them behind as it moves. So the mesh is
#: begun afresh once it has this many times the intervals that it had after it last was.
_OVERGROWN = 3
_WITHOUT_SAMPLING = tuple(move for move in DEFAULT.improve if move is not sampling.other_valleys)


class Prepared:
    """A problem that is ready to be solved again, as `prepare` returns it.

    Attributes
    ----------
    solution : Solution
        The first solution, at the parameters given to `prepare`. It may not be verified.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._solver = task, Solver()
        #: The last converged result, from which the next solve starts; and its KKT matrix.
        self._last: Candidate | None = None
        self._matrix: tuple[Any, KKTMatrix] | None = None
        self._sampled_at, self._intervals = task.given.parameters, 0
        self.solution = self._kept(search(task, Runner(self._solver, Deadline())), fresh=True)

    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        check: bool = True,
        warm_start: Solution | None = None,
        throw: bool = True,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve at other values of the parameters, from the last result.

        Newton steps correct that result. IPOPT takes over if they do not settle, and refinement and
        the search if the check asks for them.

        Parameters
        ----------
        parameters : mapping of str to float or sequence of float, optional
            Values that replace those given to `prepare`, in this call only.
        check : bool, default True
            If false, the result is an optimum of the NLP on the mesh in hand, and nothing more is
            known of it. It is not `verified`, and nothing is raised for that.
        warm_start : Solution, optional
            An earlier result of this object to go on from, in place of the last.
        throw : bool, default True
            If false, a result that has failed is returned instead of raised in a `SolveError`.
        time_limit : float, optional
            Seconds of wall-clock time after which to stop.

        Returns
        -------
        Solution
            The optimum. If it is `verified`, it has passed the same tests as one from `solve`.

        Raises
        ------
        ProblemError
            If an argument is not valid.
        SolveError
            If there is no such optimum and `throw` is true.
        """
        limit = None if time_limit is None else positive_number(time_limit, "time_limit")
        values = self._task.given.values_with({} if parameters is None else parameters)
        runner = Runner(self._solver, Deadline(limit))
        with one_at_a_time(), one_blas_thread(), np.errstate(all="ignore"):
            if warm_start is not None:
                self._last = self._origin_of(warm_start)
            plan = self._restart(values, runner)
            if not check and plan is not None and plan.made is not None:
                self._last = runner.solve(plan)
                return unchecked(self._last, runner)
            with runner.deadline.catching_interrupts():
                solution = self._searched(values, plan, runner, check)
        return (
            solution
            if solution.status == UNCHECKED
            else delivered(solution, runner.deadline, throw)
        )

    def _origin_of(self, solution: Solution) -> Candidate:
        origin = solution.origin if isinstance(solution, Solution) else None
        if origin is None or solution.layout is not self._task.given.model.layout:
            raise ProblemError("warm_start must be a converged result of this prepared problem.")
        return origin

    def _restart(self, values: Array, runner: Runner) -> Plan | None:
        """The last NLP at these values, with the run of the Newton steps if those settle."""
        last = self._last
        if last is not None and (chosen := self._left_to_the_search).size:
            values = values.copy()
            values[chosen] = last.statement.written.parameters[chosen]
        if last is None or (statement := moved(last, values)) is None:
            return None
        nlp = last.nlp.under(statement.instance)
        plan = Plan("restart", statement, last.method, last.plan.guess, last.mesh, trusted=True)
        if not statement.has_jumps and (matrix := self._matrix_of(nlp)).knows_inertia:
            run = corrected(matrix, nlp, last.run.iterate, precision(last.method))
            steps = replace(plan, reason="Newton steps", made=(nlp, run))
            if run.converged and nlp.keeps_its_floors(run.x):
                nlp.x0 = run.x
                return steps
            runner.note(Candidate(replace(steps, auxiliary=True), nlp, run), run.seconds)
        return replace(
            plan, guess=last.path, point=last.point, borrowed=True, most_iterations=BRIEF
        )

    @property
    def _left_to_the_search(self) -> Index:
        """The parameters that say which scenarios give up a limit."""
        return self._task.given.model.derived(Chances).flags.ravel()

    def _matrix_of(self, nlp: ScaledNLP) -> KKTMatrix:
        if self._matrix is None or self._matrix[0] is not nlp.program:
            self._matrix = nlp.program, KKTMatrix(nlp)
        return self._matrix[1]

    def _searched(self, values: Array, plan: Plan | None, runner: Runner, check: bool) -> Solution:
        """The usual search, with `plan` as its first start; or else with the last result."""
        task, last = replace(self._task, given=self._task.given.with_values(values)), self._last
        if plan is not None and not check:
            try:
                if (found := runner.solve(plan)).solved:
                    self._last = found
                    return unchecked(found, runner)
            except Stopped:
                pass  # the search ends at once, and reports it
            plan = None
        if plan is not None and len(plan.mesh or ()) > _OVERGROWN * self._intervals:
            plan = None
        if plan is None and last is not None:
            written, path = last.statement.back(last.path)
            task = replace(task, warm_start=as_result(written.instance, path), sampling=True)
        elif plan is not None:
            task.keep_reductions(plan.statement)

        def restart(_: History) -> Iterator[Plan]:
            yield from filter(None, [plan])

        far = (np.abs(values - self._sampled_at) > _FAR * np.abs(self._sampled_at)).any()
        strategy = DEFAULT if far else replace(DEFAULT, improve=_WITHOUT_SAMPLING)
        strategy = strategy if check else FEASIBILITY
        strategy = replace(strategy, starts=(restart, *strategy.starts))
        solution = search(task, runner, strategy)
        self._sampled_at = values if far and solution.verified else self._sampled_at
        solution = self._kept(solution, fresh=plan is None)
        return solution if check or solution.origin is None else unchecked(solution.origin, runner)

    def _kept(self, solution: Solution, fresh: bool) -> Solution:
        if (origin := solution.origin) is not None:
            self._last = origin
            self._intervals = len(origin.mesh) if fresh else self._intervals
        return solution

    def __repr__(self) -> str:
        return f"<Prepared {self._task.given.model.name!r}>"


def moved(candidate: Candidate, values: Array) -> Statement | None:
    """A result's statement at other parameters; or None if they need another NLP."""
    try:
        old, statement = candidate.instance, candidate.statement.at(values)
    except ProblemError:  # limits cross, which may be only those that keep this order of events
        return None
    if not all(reduction.holds() for reduction in statement.chain):
        return None
    new, timeline = statement.instance, old.model.timeline
    if (timing_parameters(old) & (old.parameters != new.parameters)).any():
        return None
    if timeline.marks.symbolic.numel():
        count = old.model.v.numel()
        before, after = (
            np.append(
                timeline.marks.times(
                    candidate.run.x[:count] * candidate.nlp.variable_sizes[:count], one.parameters
                )[0],
                timeline.bounds,
            )
            for one in (old, new)
        )
        ranks = [np.unique(times, return_inverse=True)[1] for times in (before, after)]
        if not np.array_equal(ranks[0], ranks[1]):
            return None
    return statement


def prepare(
    problem: Problem, method: Method | None = None, *, parameters: Mapping[str, Any] | None = None
) -> Prepared:
    """Solve a problem once, and keep all that a solve at other parameters can use again.

    Parameters
    ----------
    problem : Problem
        The problem. What is declared on it later has no effect here.
    method : LGR or MultipleShooting, optional
        The transcription and its mesh. The default is `LGR()`, which refines its own mesh.
    parameters : mapping of str to float or sequence of float, optional
        Values that replace the defaults of the named parameters, here and in all later solves.

    Returns
    -------
    Prepared
        Its `solve` takes new values. Nothing is raised if the first solve fails: see `solution`.

    Raises
    ------
    ProblemError
        If the problem is incomplete, an argument is not valid, or the mesh is too large.

    Examples
    --------
    >>> again = ok.prepare(ok.catalogue.load("sica"))
    >>> round(again.solve({"beta": 1.61}).objective, 4)
    3.1803
    """
    with one_at_a_time(), one_blas_thread():
        return Prepared(Task.of(problem, method, None, parameters))
