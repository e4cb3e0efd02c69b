"""`PlainNLP`: an NLP that can be solved once, or handed to another program."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Array, positive_number
from ..support.files import PathLike
from ..support.turns import one_at_a_time
from ..transcriptions.nlp.names import names
from ..transcriptions.nlp.parametric import with_parameters
from ..transcriptions.nlp.scaled import ScaledNLP
from .deadline import INTERRUPTED, OUT_OF_TIME, Deadline
from .iterate import Iterate, iterate_of
from .run import STOPPED, PrimalDual, Run
from .solver import Choice, Solver
from .stationarity import completed, kkt_error


class PlainNLP(ScaledNLP):
    """What a user's own solver is given, within a search too. `NLP` adds the ways in and out."""

    @cached_property
    def variable_names(self) -> list[str]:
        return names(self.instance.model, self.program.variables)

    @cached_property
    def constraint_names(self) -> list[str]:
        return names(self.instance.model, self.program.rows)[1:]

    def solve(
        self,
        start: Iterate | Run | None = None,
        *,
        solver: Choice = "ipopt",
        options: Mapping[str, Any] | None = None,
        binding: str | None = None,
        time_limit: float | None = None,
    ) -> Run:
        """Run one solver once, with its own defaults. Nothing is retried, refined or checked.

        Parameters
        ----------
        start : Iterate or Run, optional
            The start, by default `x0`. If it has multipliers, IPOPT gets `warm_start_init_point`.
        solver : str, AMPL or callable, default "ipopt"
            "ipopt", "fatrop", "sleqp", "uno", "sqpmethod", "slsqp" or "trust-constr"; an
            executable, as ``AMPL("scip")``; or a function ``(nlp, start, options) -> Iterate``.
        options : mapping of str to value, optional
            The solver's options. `handover` gives those that `ocpkit.solve` would choose.
        binding : {"cyipopt", "casadi"}, optional
            The interface to IPOPT. The default is cyipopt if it can be used, and else CasADi.
        time_limit : float, optional
            Seconds of wall-clock time after which the solver is stopped. Its last iterate is kept.

        Returns
        -------
        Run
            How it ended. A solver that fails or crashes raises nothing: see `converged`.

        Raises
        ------
        ProblemError
            If an argument is not valid, or this solver cannot take this NLP.

        Examples
        --------
        >>> nlp = ok.transcribe(ok.catalogue.load("si"), ok.LGR(20))
        >>> run = nlp.solve(options={"mu_init": 1e-3})
        >>> run.converged, round(run.objective, 4), run.kkt_error < 1e-6
        (True, 1.1676, True)
        """
        limit = None if time_limit is None else positive_number(time_limit, "time_limit")
        given = iterate_of(self, self.x0 if start is None else start, "The start")
        chosen, warm = Solver(solver, binding, options, plain=True), {}
        if given.y is not None or given.z is not None:
            warm["warm_start_init_point"] = "yes"
        rows = np.zeros(self.m) if given.y is None else given.y
        first = PrimalDual(given.x, rows, np.zeros(self.n) if given.z is None else given.z)
        with one_at_a_time(), Deadline(limit).catching_interrupts() as deadline:
            before, setup = dict(self.evaluations), self._differentiated(first.x)
            self.forget_last_point()
            run = chosen.run(self, first, chosen.settings(warm), lambda: deadline.reason)
            run = replace(run, setup_seconds=setup + run.setup_seconds)
            if deadline.reason == INTERRUPTED:
                raise KeyboardInterrupt
            if run.status == STOPPED and deadline.reason:
                run = replace(run, status=OUT_OF_TIME)
            if run.answered:
                point = completed(self, run.x, run.y, run.z)
                with np.errstate(all="ignore"):
                    objective, error = self.objective(run.x), kkt_error(self, point)
                run = replace(run, iterate=point, objective=objective, kkt_error=error)
            # A user's solver that makes this run is charged for the run, and not for measuring it.
            self.evaluations.update({k: n + run.evaluations.get(k, 0) for k, n in before.items()})
            return run

    @np.errstate(all="ignore")
    def _differentiated(self, x: Array) -> float:
        """Build the derivatives, which is no part of any solver's time, and give the seconds."""
        began = time.perf_counter()
        self.constraints(x), self.jacobian(x), self.hessian(x, np.zeros(self.m), 1.0)
        return time.perf_counter() - began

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

    def to_casadi(self, *, parameters: bool = False) -> tuple[dict[str, Any], dict[str, Array]]:
        """Express the NLP in CasADi's symbols.

        Parameters
        ----------
        parameters : bool, default False
            Whether the problem's parameters stay symbolic, as "p", in the order in which they were
            declared. A limit that depends on them becomes one more constraint, after the `m` own.
            The mesh, the scaling and the order of the events stay those of this NLP.

        Returns
        -------
        problem : dict
            The dictionary that `casadi.nlpsol` takes.
        arguments : dict of str to numpy.ndarray
            The keywords to call that solver with: "x0", "lbx", "ubx", "lbg", "ubg" and perhaps "p".
        """
        limits = {"lbx": self.lb, "ubx": self.ub, "lbg": self.cl, "ubg": self.cu}
        problem, changed = with_parameters(self) if parameters else (self.symbolic(), {})
        return problem, {"x0": self.x0, **limits, **changed}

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
        from ..transcriptions.nlp.ampl import write_nl

        write_nl(self, path, auxiliaries)
