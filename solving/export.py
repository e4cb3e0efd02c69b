"""`transcribe`: the NLP for other solvers, and the way back from their answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..simulation.result import Result
from ..support.arrays import Array, finite_array
from ..support.errors import ProblemError
from ..support.files import PathLike
from ..transcriptions.method import Method
from ..transcriptions.nlp.ampl import write_nl
from ..transcriptions.nlp.names import names
from ..transcriptions.nlp.scaled import ScaledNLP
from .backends import handover
from .backends.run import Run
from .backends.solver import Solver
from .candidate import Candidate
from .conclusion import conclude
from .deadline import Deadline
from .recovery import first_guess
from .refinement.adaptive import check_fixed_mesh
from .session import Session
from .solution import Solution
from .solve import ONE_AT_A_TIME, open_session
from .starting import resolving_mesh
from .verification.hamiltonian_search import check_hamiltonian
from .verification.optimality import check_nearby
from .verification.saddles import below


class NLP(ScaledNLP):
    """Minimise `objective(x)` with `lb <= x <= ub` and `cl <= constraints(x) <= cu`, from `x0`.

    The object itself is what `cyipopt.Problem` takes as `problem_obj`. Variables and constraints
    are scaled: `x * variable_sizes` is in the user's units. The objective is in the user's units,
    and negated if the problem is maximised.
    """

    def __init__(self, session: Session, warm_start: Result | None) -> None:
        instance, method = session.instance, session.method
        guess = first_guess(session) if warm_start is None else session.guesses.adopted(warm_start)
        mesh = resolving_mesh(session, method, guess, method.first_mesh(instance))
        own = session.build(method, mesh, guess, rough=warm_start is None)
        super().__init__(instance, own.transcript, own.scales, guess, objective_size=1.0)
        self._method = replace(method, intervals=len(mesh))

    @cached_property
    def variable_names(self) -> list[str]:
        return names(self.instance.model, self.program.variables)

    @cached_property
    def constraint_names(self) -> list[str]:
        return names(self.instance.model, self.program.rows)[1:]

    def to_cyipopt(self) -> Any:
        """A `cyipopt.Problem`, with IPOPT's default options."""
        import cyipopt

        return cyipopt.Problem(self.n, self.m, self, self.lb, self.ub, self.cl, self.cu)

    def to_casadi(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The dictionary for `casadi.nlpsol`, and the arguments to call its solver with."""
        return self.symbolic(), {
            "x0": self.x0,
            "lbx": self.lb,
            "ubx": self.ub,
            "lbg": self.cl,
            "ubg": self.cu,
        }

    def write_nl(self, path: PathLike) -> None:
        """Write an AMPL .nl file, with .row and .col files of names beside it."""
        write_nl(self, path)

    def solution(self, x: Any, *, throw: bool = True) -> Solution:
        """Check another solver's vector, and return it as a `Solution`.

        Simulation shows only that it is feasible. To see if it is optimal, IPOPT starts from it,
        and must find nothing better. That run also supplies the costates and shadow prices.
        """
        vector = finite_array(x, "The solver's vector").ravel()
        if vector.size != self.n:
            raise ProblemError(
                f"The solver's vector has {vector.size} entries, but the NLP has {self.n} "
                f"variables."
            )
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            session = Session(self.instance, self._method, Solver(), Deadline())
            unscaled = vector * self.variable_sizes
            path = self.transcript.read(self.instance, unscaled, np.zeros(self.m + 1)).path
            nlp = session.build(self._method, self.transcript.mesh, path, rough=False)
            given = unscaled / nlp.variable_sizes
            nlp.x0 = np.clip(given, nlp.lb, nlp.ub)
            best = session.solve(
                self._method,
                nlp,
                handover.warm(nlp, replace(path, costates=None)),
                "from the given vector",
            )
            best = (below(session, best) if best.run.converged else None) or best
            run = Run(replace(best.run.iterate, x=given), "Solve_Succeeded", 0)
            candidate = Candidate(self._method, nlp, run, session.guesses)
            check_fixed_mesh(session, candidate, {})
            if candidate.check.passed:
                check_hamiltonian(session, candidate)
            if candidate.check.passed:
                check_nearby(session, candidate)
            gain = abs(candidate.objective - best.objective) / candidate.scales.objective
            verdict = (
                (gain, "IPOPT, started from it, finds another objective")
                if best.run.converged
                else (np.inf, "IPOPT, started from it, does not converge")
            )
            candidate.check = candidate.check.including("stationarity", *verdict)
            return conclude(session, candidate, throw)

    def __repr__(self) -> str:
        return f"<NLP of {self.instance.model.name!r}: {self.n} variables, {self.m} constraints>"


def transcribe(
    problem: Problem,
    method: Method | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    warm_start: Result | None = None,
) -> NLP:
    """The NLP of a problem, scaled by and starting from `warm_start` or else a simulation.

    A method with no `intervals` gives the coarse mesh that `solve` would begin with.
    """
    with ONE_AT_A_TIME:
        return NLP(
            open_session(problem, method, warm_start, parameters, Solver(), Deadline()), warm_start
        )
