"""`transcribe`: one NLP, with the ways from a result to its start and from its answer back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..reductions.statement import Statement
from ..simulation.result import Result, as_result
from ..simulation.trajectory import Trajectory
from ..solvers import handover
from ..solvers.attempts import FIRST, Attempt, Attempts
from ..solvers.candidate import Candidate
from ..solvers.deadline import Deadline
from ..solvers.first_mesh import first_mesh
from ..solvers.iterate import Iterate, iterate_of
from ..solvers.nlp import PlainNLP
from ..solvers.plan import Plan
from ..solvers.run import SUCCEEDED, PrimalDual, Run
from ..solvers.runner import Runner, build, objective_size, usual_options
from ..solvers.solver import HARMLESS, Solver
from ..solvers.stationarity import completed
from ..support.arrays import finite_array
from ..support.errors import ProblemError
from ..support.turns import one_at_a_time
from ..transcriptions.method import Method
from ..transcriptions.nlp.ampl import count_auxiliaries
from ..transcriptions.nlp.scaled import ScaledNLP
from ..verification.agreement import on_fixed_mesh
from ..verification.optimality import judged
from .conclusion import conclude, delivered
from .moves.starts import same_vectors
from .solution import Solution
from .task import Task

#: IPOPT's defaults for the two tolerances that it applies before its own scaling of the objective.
_UNSCALED = {"dual_inf_tol": 1.0, "compl_inf_tol": 1e-4}


class NLP(PlainNLP):
    """One transcription of a problem, on one mesh and in one scaling, as `transcribe` returns it.

    It is: minimise `objective(x)` with `lb <= x <= ub` and `cl <= constraints(x) <= cu`. The object
    itself is what `cyipopt.Problem` takes as `problem_obj`, so it also has `gradient`, `jacobian`,
    `jacobianstructure`, `hessian` and `hessianstructure`. Variables and constraints are scaled. The
    objective is in your units, and is negated if the problem is maximised.

    Attributes
    ----------
    n, m : int
        The numbers of variables and of constraints.
    x0 : numpy.ndarray
        The scaled starting point.
    lb, ub : numpy.ndarray
        The lower and upper bounds of the scaled variables.
    cl, cu : numpy.ndarray
        The lower and upper limits of the scaled constraints.
    variable_sizes : numpy.ndarray
        The scale of each variable: `x * variable_sizes` is in your units.
    method : LGR or MultipleShooting
        The transcription, with its number of intervals.
    variable_names, constraint_names : list of str
        A name for each entry. For example, "u@7" is the eighth value of `u` in time.
    """

    def __init__(self, task: Task) -> None:
        statement, guess = _first_guess(task)
        mesh = first_mesh(statement, task.method, guess)
        transcript = task.method.transcribe(statement.instance, mesh)
        scales = statement.scales(guess, mesh, rough=task.warm_start is None)
        super().__init__(statement.instance, transcript, scales, guess, objective_size=1.0)
        self._task, self._statement, self._guess = task, statement, guess
        self.method = replace(task.method, intervals=len(mesh))

    def start(self, result: Result, *, multipliers: bool = False) -> Iterate:
        """Put any result on this NLP's mesh, in its scaling.

        Parameters
        ----------
        result : Solution, Simulation or WarmStart
            A result with the same controls, on any mesh and at any parameters. Its states are taken
            as they are, and those that it lacks are simulated.
        multipliers : bool, default False
            Whether to add multipliers: a solution's own if it solved an NLP like this one, and
            else those of its costates, or of an adjoint pass where that fits better.

        Returns
        -------
        Iterate
            A start for `solve`.

        Raises
        ------
        ProblemError
            If `result` is no result, or lacks one of the controls.
        """
        if not isinstance(result, Result):
            raise ProblemError(
                "A start is made from a result of solve, simulate, cross_entropy, sweep or "
                f"warm_start, not from {type(result).__name__}."
            )
        with one_at_a_time(), np.errstate(all="ignore"):
            point = same_vectors(result, self.method, self._statement, self.transcript.mesh)
            if point is not None:
                x, *own = self.scale(point)
                return Iterate(x, *(own if multipliers else ()))
            statement, path = _first_guess(replace(self._task, warm_start=result))
            # Each event is at a fixed place of this NLP's time, wherever the result has it.
            theirs, ours = (one.clock(path.statics) for one in (statement.instance, self.instance))
            path = path.retimed(theirs.knots, theirs.shares)
            path = path.retimed(np.maximum.accumulate(ours.shares.clip(0, 1)), ours.knots)
            x = self.sampled(path)
            if not multipliers:
                return Iterate(x)
            searched, size = self._as_searched()
            found = handover.with_multipliers(searched, x, path) or completed(searched, x)
            return Iterate(x, size * found.rows, size * found.bounds)

    def at(self, parameters: Mapping[str, Any]) -> NLP:
        """The same NLP at other values of the parameters, with the same mesh, scaling and `x0`.

        Parameters
        ----------
        parameters : mapping of str to float or sequence of float
            The values that change. The others stay as they are here.

        Returns
        -------
        NLP
            Another NLP, for which a run of this one is a start.

        Raises
        ------
        ProblemError
            If a name is unknown, or the new values need other variables or constraints, as when
            they move an event past the end of a period.
        """
        with one_at_a_time(), np.errstate(all="ignore"):
            given, (written, path) = self._task.given, self._statement.back(self._guess)
            # The old guess spares the search for a new one, and keeps the events in their order.
            old = as_result(written.instance, path)
            task = replace(
                self._task, given=given.with_values(given.values_with(parameters)), warm_start=old
            )
            (statement, guess), mesh = _first_guess(task), self.transcript.mesh
            instance, program = statement.instance, self.program
            if len(instance.grid) == len(self.instance.grid):
                mesh = replace(
                    mesh, points=np.interp(mesh.points, self.instance.grid, instance.grid)
                )
                other = self.on(instance, self.method.transcribe(instance, mesh))
                pairs = (
                    (other.program.variables, program.variables),
                    (other.program.rows, program.rows),
                )
                if all(np.array_equal((a.role, a.column), (b.role, b.column)) for a, b in pairs):
                    other._task, other._statement, other._guess = task, statement, guess
                    other._set_limits(guess)
                    other.x0 = np.clip(self.x0, other.lb, other.ub)
                    return other
        raise ProblemError(
            f"At {dict(parameters)} the NLP has other variables or constraints, as an event, a "
            "switch or a limit has changed its kind or its place. Transcribe the problem there."
        )

    def handover(self, start: Iterate | Run | None = None) -> dict[str, Any]:
        """The options of IPOPT that `ocpkit.solve` would choose for a start.

        The nearer the start is to optimal, the less it is pushed from its bounds, and the lower is
        the first barrier parameter. The objective is scaled by `obj_scaling_factor`.

        Parameters
        ----------
        start : Iterate or Run, optional
            The start, by default `x0`. One without multipliers counts as a rough guess.

        Returns
        -------
        dict
            Options for `solve`, or for any other IPOPT.
        """
        given = iterate_of(self, self.x0 if start is None else start, "The start")
        with one_at_a_time(), np.errstate(all="ignore"):
            (searched, size), suited = self._as_searched(), dict[str, Any]()
            if given.y is not None or given.z is not None:
                found = completed(self, given.x, given.y, given.z)
                scaled = PrimalDual(found.x, found.rows / size, found.bounds / size)
                suited = handover.options_for(searched, scaled)
            options = Solver().settings({**usual_options(self.method, self), **suited})
        scaled_options = {name: size * default for name, default in _UNSCALED.items()}
        own = {name: value for name, value in options.items() if name not in HARMLESS}
        return {**own, "obj_scaling_factor": 1 / size, **scaled_options}

    def solution(self, x: Any, *, throw: bool = True) -> Solution:
        """Check a run, or another solver's vector, and return it as a `Solution`.

        Simulation shows only that it is feasible. To see if it is optimal, IPOPT starts from it,
        and must find nothing better. That run also supplies the costates and the shadow prices.

        Parameters
        ----------
        x : Run, Iterate or array_like
            A run, whose solver and counts the solution then has; or the `n` scaled variables, in
            the order of `variable_names`. The auxiliary variables of the .nl file may follow them.
        throw : bool, default True
            If false, a result that is not verified is returned instead of raised in a `SolveError`.

        Returns
        -------
        Solution
            The path that `x` stands for, in your units, with the findings of the check.

        Raises
        ------
        ProblemError
            If `x` is not `n` finite numbers.
        SolveError
            If `x` is not a verified optimum and `throw` is true.
        """
        vector = finite_array(
            x.x if isinstance(x, Run | Iterate) else x, "The solver's vector"
        ).ravel()
        if vector.size > self.n and vector.size == self.n + count_auxiliaries(self):
            vector = vector[: self.n]
        if vector.size != self.n:
            raise ProblemError(
                f"The solver's vector has {vector.size} entries, but the NLP has {self.n} "
                f"variables."
            )
        with one_at_a_time(), np.errstate(all="ignore"):
            runner, unscaled = Runner(Solver(), Deadline()), vector * self.variable_sizes
            path = self.transcript.read(self.instance, unscaled, np.zeros(self.m + 1)).path
            plan = Plan("from the given vector", self._statement, self.method, path, trusted=True)
            plan = replace(plan, guess=replace(path, costates=None), mesh=self.transcript.mesh)
            if isinstance(x, Run) and x.converged:
                plan = replace(plan, point=self.unscale(x.x, x.y, x.z))
            nlp = build(plan, self.transcript)
            given = unscaled / nlp.variable_sizes
            nlp.x0 = np.clip(given, nlp.lb, nlp.ub)
            multipliers = runner.solve(plan, nlp).run.iterate
            run = Run(replace(multipliers, x=given), SUCCEEDED, 0)
            verdict = on_fixed_mesh(Candidate(plan, nlp, run, foreign=True), runner)
            solution = conclude(judged(verdict, runner), runner)
            if isinstance(x, Run):
                solution = replace(solution, **self._effort_of(x, runner.deadline.elapsed))
                if not (x.converged or solution.verified):
                    message = f"The run did not converge. It ended with: {x.status}"
                    solution = replace(solution, status="not converged", message=message)
            return delivered(solution, runner.deadline, throw)

    def _effort_of(self, run: Run, check: float) -> dict[str, Any]:
        """The fields of a `Solution` that say what a run took, and the seconds of its `check`."""
        sign, intervals = self.instance.model.sign, len(self.transcript.mesh)
        outcome = run.status, run.iterations, sign * run.objective, run.seconds
        same = ("solver", "binding", "options", "iterations", "evaluations", "kkt_error")
        return {
            **{name: getattr(run, name) for name in same},
            "attempts": Attempts(
                [Attempt("one run", intervals, *outcome, run.linear_solver, FIRST)]
            ),
            "history": np.reshape(run.history, (-1, 3)) * [sign, 1, 1],
            "seconds": run.setup_seconds + run.seconds + check,
            "timings": {"build": run.setup_seconds, "solve": run.seconds, "check": check},
        }

    def _as_searched(self) -> tuple[ScaledNLP, float]:
        """A copy whose objective is divided as a search would divide it, and the divisor."""
        other = self.on(self.instance, self.transcript)
        size = objective_size(self.scales, self.transcript.mesh)
        other.row_sizes = np.append(size, self.row_sizes[1:])
        return other, size

    def __repr__(self) -> str:
        return f"<NLP of {self.instance.model.name!r}: {self.n} variables, {self.m} constraints>"


@np.errstate(all="ignore")
def unchecked(nlp: NLP, answer: Run | Iterate) -> Result:
    """An answer with its multipliers, as a result that can only be a start."""
    point = nlp.unscale(answer.x, answer.y, answer.z)
    rollout = nlp.transcript.read(nlp.instance, point.x, point.rows)
    written, rollout = nlp._statement.rolled_back(rollout)
    return Result(**Result.fields(written.instance, rollout))


def _first_guess(task: Task) -> tuple[Statement, Trajectory]:
    statement, warm = task.statement, task.warm_path
    return (statement, statement.guesses.first) if warm is None else statement.forward(warm)


def transcribe(
    problem: Problem,
    method: Method | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    warm_start: Result | None = None,
) -> NLP:
    """Build a problem's NLP on one mesh, to solve once or to hand to another program.

    Free events keep the order that they have in the start, among themselves and with holds, periods
    and tables' rows. Limits on rates and kinks in a convex position are restated exactly, with more
    variables. Other kinks and jumps stay as they are written.

    Parameters
    ----------
    problem : Problem
        The problem to transcribe.
    method : LGR or MultipleShooting, optional
        The transcription, by default `LGR()`. Without `intervals`, it gives the coarse mesh that
        `solve` would begin with, and nothing refines that mesh.
    parameters : mapping of str to float or sequence of float, optional
        Values that replace the defaults of the named parameters, in this call only.
    warm_start : Solution, Simulation or WarmStart, optional
        The result that sets the starting point and the scales. By default, a simulation of constant
        controls does.

    Returns
    -------
    NLP
        The scaled NLP. Its `solve` makes one run, and its `solution` checks an answer.

    Raises
    ------
    ProblemError
        If the problem is incomplete, an argument is not valid, or the mesh is too large.

    Examples
    --------
    >>> p = ok.Problem("regulator", horizon=1)
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=x**2 + u**2)
    >>> nlp = ok.transcribe(p, ok.LGR(intervals=5))
    >>> run = nlp.solve()
    >>> run.iterations, round(nlp.solution(run).objective, 4)
    (1, 0.7616)
    """
    with one_at_a_time():
        task = Task.of(problem, method, warm_start, parameters)
        for name in problem.scenarios.chances if problem.scenarios else ():
            raise ProblemError(
                f"'{name}' holds with a probability, which no one NLP states: solve() searches for "
                "the scenarios that give it up. Leave out probability= to keep it in all."
            )
        return NLP(task)
