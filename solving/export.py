"""`transcribe`: the NLP for other solvers, and the way back from their answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..simulation.result import Result
from ..solvers.candidate import Candidate
from ..solvers.deadline import Deadline
from ..solvers.first_mesh import first_mesh
from ..solvers.plan import Plan
from ..solvers.run import Run
from ..solvers.runner import Runner, build
from ..solvers.solver import Solver
from ..support.arrays import Array, finite_array
from ..support.errors import ProblemError
from ..support.files import PathLike
from ..support.turns import one_at_a_time
from ..transcriptions.method import Method
from ..transcriptions.nlp.ampl import count_auxiliaries, write_nl
from ..transcriptions.nlp.names import names
from ..transcriptions.nlp.scaled import ScaledNLP
from ..verification.agreement import on_fixed_mesh
from ..verification.optimality import judged
from .conclusion import conclude, delivered
from .solution import Solution
from .task import Task


class NLP(ScaledNLP):
    """A transcribed problem for other solvers, as `transcribe` returns it.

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
    variable_names, constraint_names : list of str
        A name for each entry. For example, "u@7" is the eighth value of `u` in time.
    """

    def __init__(self, task: Task) -> None:
        statement, warm = task.statement, task.warm_path
        statement, guess = (
            (statement, statement.guesses.first) if warm is None else statement.forward(warm)
        )
        mesh = first_mesh(statement, task.method, guess)
        transcript = task.method.transcribe(statement.instance, mesh)
        scales = statement.scales(guess, mesh, rough=warm is None)
        super().__init__(statement.instance, transcript, scales, guess, objective_size=1.0)
        self._statement, self._method = statement, replace(task.method, intervals=len(mesh))

    @cached_property
    def variable_names(self) -> list[str]:
        return names(self.instance.model, self.program.variables)

    @cached_property
    def constraint_names(self) -> list[str]:
        return names(self.instance.model, self.program.rows)[1:]

    def to_cyipopt(self) -> Any:
        """Wrap the NLP for cyipopt.

        Returns
        -------
        cyipopt.Problem
            The problem, with IPOPT's default options. Solve it with `.solve(nlp.x0)`.

        Raises
        ------
        ImportError
            If cyipopt is not installed.
        """
        import cyipopt

        return cyipopt.Problem(self.n, self.m, self, self.lb, self.ub, self.cl, self.cu)

    def to_casadi(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Express the NLP in CasADi's symbols.

        Returns
        -------
        problem : dict
            The dictionary that `casadi.nlpsol` takes.
        arguments : dict of str to numpy.ndarray
            The keywords to call that solver with: "x0", "lbx", "ubx", "lbg" and "ubg".
        """
        return self.symbolic(), {
            "x0": self.x0,
            "lbx": self.lb,
            "ubx": self.ub,
            "lbg": self.cl,
            "ubg": self.cu,
        }

    def write_nl(self, path: PathLike, *, auxiliaries: bool = True) -> None:
        """Write an AMPL .nl file, with .row and .col files of names beside it.

        The variables keep their order, so a solver's vector can go straight to `solution`. A
        maximised objective is declared as such in the file, and is not negated.

        Parameters
        ----------
        path : str or path-like
            The file to write. Its name must end in ".nl".
        auxiliaries : bool, default True
            Whether deeply nested expressions, such as those of shooting, are cut by auxiliary
            variables and equalities, which follow the NLP's own. SCIP cannot read such a file
            without them. If false, the file has exactly `n` variables and `m` constraints.

        Raises
        ------
        ProblemError
            If the name has another ending, or the NLP is too large for the file or holds something
            that the format cannot express, such as CVODES.
        """
        write_nl(self, path, auxiliaries)

    def solution(self, x: Any, *, throw: bool = True) -> Solution:
        """Check another solver's vector, and return it as a `Solution`.

        Simulation shows only that the vector is feasible. To see if it is optimal, IPOPT starts
        from it, and must find nothing better. That run also supplies the costates and the shadow
        prices.

        Parameters
        ----------
        x : array_like
            The `n` scaled variables, in the order of `variable_names`. The auxiliary variables of
            the .nl file may follow them, and are ignored.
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
        vector = finite_array(x, "The solver's vector").ravel()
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
            plan = Plan("from the given vector", self._statement, self._method, path, trusted=True)
            plan = replace(plan, guess=replace(path, costates=None), mesh=self.transcript.mesh)
            nlp = build(plan, self.transcript)
            given = unscaled / nlp.variable_sizes
            nlp.x0 = np.clip(given, nlp.lb, nlp.ub)
            multipliers = runner.solve(plan, nlp).run.iterate
            run = Run(replace(multipliers, x=given), "Solve_Succeeded", 0)
            verdict = on_fixed_mesh(Candidate(plan, nlp, run, foreign=True), runner)
            return delivered(conclude(judged(verdict, runner), runner), runner.deadline, throw)

    def __repr__(self) -> str:
        return f"<NLP of {self.instance.model.name!r}: {self.n} variables, {self.m} constraints>"


def transcribe(
    problem: Problem,
    method: Method | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    warm_start: Result | None = None,
) -> NLP:
    """Build a problem's NLP on one mesh, to hand to another solver.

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
        The scaled NLP. Its `solution` method checks a solver's answer and converts it back.

    Raises
    ------
    ProblemError
        If the problem is incomplete, an argument is not valid, or the mesh is too large.

    Examples
    --------
    >>> import casadi
    >>> p = ok.Problem("regulator", horizon=1)
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=x**2 + u**2)
    >>> nlp = ok.transcribe(p, ok.LGR(intervals=5))
    >>> problem, arguments = nlp.to_casadi()
    >>> quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    >>> answer = casadi.nlpsol("solver", "ipopt", problem, quiet)(**arguments)
    >>> round(nlp.solution(answer["x"]).objective, 4)
    0.7616
    """
    with one_at_a_time():
        return NLP(Task.of(problem, method, warm_start, parameters))
