"""`PyomoSolver`: what `SolverFactory("ocpkit")` makes."""

from __future__ import annotations

import math
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.dae import DerivativeVar
from pyomo.opt import OptSolver

from .. import __version__
from ..solvers.run import INFEASIBLE, PrimalDual, Run
from ..solvers.solver import Solver
from ..support.errors import ProblemError, unknown
from ..support.files import write_text
from . import continuous
from .nlp import ModelNLP
from .results import first_iterate, new_results, nlp_results
from .scaling import UserScaled

#: Arguments of `solve` that concern only the files and the process of an executable.
_NO_EFFECT = (
    "keepfiles", "symbolic_solver_labels", "suffixes", "report_timing", "file_determinism",
    "export_nonlinear_variables", "export_defined_variables", "skip_trivial_constraints",
    "io_options", "solnfile", "warmstart", "select",
)  # fmt: skip
#: Options that the executable's AMPL interface takes for itself, and two of its other spellings.
_OF_AMPL = ("solver", "halt_on_ampl_error", "wantsol")
_SPELLINGS = {"maxit": "max_iter", "outlev": "print_level"}
#: After these endings, another start may do better. The others are successes or the user's limits.
_POOR_START = (
    INFEASIBLE, "Restoration_Failed", "Invalid_Number_Detected", "Error_In_Step_Computation",
    "Search_Direction_Becomes_Too_Small", "Diverging_Iterates",
)  # fmt: skip


class PyomoSolver(OptSolver):  # type: ignore[misc]
    """Solves a Pyomo model with IPOPT, and needs no executable. docs/pyomo.md describes it."""

    def __init__(
        self, options: Mapping[str, Any] | None = None, simulate: bool = True, **of_executable: Any
    ) -> None:
        super().__init__(type="ocpkit", options=dict(options or {}))
        self._simulate = simulate
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def executable(self) -> str:
        """The program that IPOPT runs in, for scripts that ask whether there is one."""
        return sys.executable

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: str | None = None,
        simulate: bool = True,
        **others: Any,
    ) -> Any:
        """Solve `model`, and give Pyomo's `SolverResults`.

        With `simulate=False`, a discretised model is never read in continuous time.
        """
        for name in others.keys() - set(_NO_EFFECT):
            known = ("tee", "options", "timelimit", "load_solutions", "logfile", "simulate")
            raise ProblemError(unknown("argument of solve", name, known))
        if not isinstance(model, BlockData) or not model.is_constructed():
            raise ProblemError("solve needs a ConcreteModel, or an instance of an AbstractModel.")
        started = time.monotonic()
        end = started + (timelimit or math.inf)
        written = dict(word.partition("=")[::2] for word in shlex.split(options_string))
        chosen = _for_ipopt({**self.options, **(options or {}), **written})
        if next(model.component_objects(DerivativeVar, active=True), None) is not None:
            results = continuous.solved(model, chosen, timelimit, tee)
        else:
            results = _as_nlp(model, _Ipopt(chosen, tee, logfile, end), simulate and self._simulate)
        results.solver.time = time.monotonic() - started
        if load_solutions:
            model.solutions.load_from(results) if hasattr(model, "solutions") else _load(results)
            results.solution.clear()
            continuous.warn_if_stale(model, results)
        return results


def _load(results: Any) -> None:
    """A Block that is solved on its own has no store of solutions."""
    for solution in results.solution:
        for label, entry in solution.variable.items():
            results._smap.bySymbol[label].set_value(entry["Value"], skip_validation=True)


def _for_ipopt(options: Mapping[str, Any]) -> dict[str, Any]:
    """The executable reads every option as text, so a number may come as a word."""
    found = {}
    for name, value in options.items():
        if isinstance(value, str):
            for read in (float, int):
                with suppress(ValueError):
                    value = read(options[name])
        if name not in _OF_AMPL:
            found[_SPELLINGS.get(name, name.removeprefix("OF_"))] = value
    return found


class _Ipopt:
    """Runs IPOPT with its own defaults, as the executable does, until the time `end`."""

    def __init__(self, options: dict[str, Any], tee: bool, logfile: str | None, end: float) -> None:
        self.scaled = options.get("nlp_scaling_method") == "user-scaling"
        self._solver = Solver(
            options=options | ({"nlp_scaling_method": "none"} if self.scaled else {})
        )
        self._tee, self._logfile, self.end = tee, logfile, end

    def run(self, nlp: Any, start: PrimalDual) -> Run:
        # MUMPS can crash on a NaN.
        options = {"check_derivatives_for_naninf": "yes", **self._solver.options}
        # Compiled code prints past a `sys.stdout` that has been replaced, as in a notebook.
        live = self._tee and sys.stdout is sys.__stdout__
        if not live:
            options = {"file_print_level": options.get("print_level", 5), **options}
            options |= {"print_level": 0, "sb": "yes"}
        with tempfile.TemporaryDirectory() as folder:
            logged = self._logfile or (self._tee and not live)
            if logged:
                options.setdefault("output_file", str(Path(folder, "log")))
            if live and sys.stdout is not None:
                sys.stdout.flush()
            run = self._solver.run(nlp, start, options, lambda: time.monotonic() > self.end)
            log = Path(options["output_file"]).read_text(errors="replace") if logged else ""
        if self._logfile:
            write_text(self._logfile, log)
        if self._tee and not live:
            print(log, end="")
        return run


def _runner(model: Any, nlp: ModelNLP, ipopt: _Ipopt) -> Callable[[PrimalDual], Run]:
    if not nlp.n:
        return lambda start: Run(start, "Solve_Succeeded", 0)
    if not ipopt.scaled:
        return lambda start: ipopt.run(nlp, start)
    scaled = UserScaled(model, nlp)

    def in_its_units(start: PrimalDual) -> Run:
        run = ipopt.run(scaled, scaled.converted(start, 1))
        return replace(run, iterate=scaled.converted(run.iterate, -1))

    return in_its_units


def _as_nlp(model: Any, ipopt: _Ipopt, simulate: bool) -> Any:
    nlp = ModelNLP(model)
    if nlp.broken:
        return new_results(model, INFEASIBLE, f"The model is infeasible: {nlp.broken}.")
    run_from, start = _runner(model, nlp, ipopt), first_iterate(model, nlp)
    run, reading = run_from(start), continuous.Reading(model, nlp)
    if simulate and run.status in _POOR_START:
        for x in reading.starts(ipopt.end):
            if (other := run_from(replace(start, x=x))).converged:
                run = other
                break
    results = nlp_results(model, nlp, run)
    if simulate and run.converged:
        results.solver.mesh_error = reading.mesh_error(run.iterate.x)
    return results
