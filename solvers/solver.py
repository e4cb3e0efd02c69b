"""`Solver`: which NLP solver runs, through which binding, with which options."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from ..support.blas import one_blas_thread
from ..support.errors import ProblemError, unknown
from ..transcriptions.nlp.scaled import ScaledNLP
from .bindings import (
    ampl_binding,
    casadi_binding,
    casadi_others,
    cyipopt_binding,
    function_binding,
    scipy_binding,
)
from .bindings.ampl_binding import AMPL
from .kkt import library, service, stages
from .patience import History
from .run import OUT_OF_ITERATIONS, Guard, PrimalDual, Run

#: What `solver=` takes.
Choice = str | AMPL | function_binding.Function
Binding = Callable[[ScaledNLP, PrimalDual, Mapping[str, Any], Guard], Run]

BINDINGS = ("cyipopt", "casadi")

#: IPOPT gets these in any run. They change none of its steps.
HARMLESS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # A stray ipopt.opt in the working folder would override every option set here.
    "option_file_name": "",
    # MUMPS can crash on a NaN.
    "check_derivatives_for_naninf": "yes",
}
#: And these in a search.
IPOPT: dict[str, Any] = {
    # The NLP is already scaled, node by node.
    "nlp_scaling_method": "none",
    # Relaxed bounds let sqrt and log see negative numbers.
    "bound_relax_factor": 0.0,
    "honor_original_bounds": "yes",
    "mu_strategy": "adaptive",
    # MUMPS's own scaling would repeat ours, and its default workspace costs more to clear than
    # to use.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    # A step is still refined whenever its residual calls for it.
    "min_refinement_steps": 0,
    # From a warm start, each barrier problem needs only a rough solution.
    "barrier_tol_factor": 100.0,
    "max_iter": 400,
    "acceptable_iter": 5,
}

#: The other solvers that have a name, and the options that make them quiet.
OTHERS: dict[str, dict[str, Any]] = {
    "sleqp": {"print_level": 0},
    "uno": {"uno": {"logger": "SILENT"}},
    "sqpmethod": {
        **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
        "qpsol": "qrqp",
        "qpsol_options": {
            **dict.fromkeys(("print_header", "print_iter", "print_info", "error_on_fail"), False)
        },
    },
    "fatrop": {"print_level": 0},
    "slsqp": {},
    "trust-constr": {},
}
_OF_SCIPY = ("slsqp", "trust-constr")

#: How the names begin of the options that choose a linear solver, or tune one.
_OF_LINEAR_SOLVERS = (
    *("linear_solver", "linear_system_scaling", "hsllib", "mumps_", "pardiso", "spral_", "wsmp_"),
    *("ma27_", "ma57_", "ma77_", "ma86_", "ma97_"),
)
_AMD, _QAMD = 0, 6
#: AMD's time grows with the square of the longest row. It exceeds an iteration's time when that
#: square is about this many times the number of non-zeros.
_LONG_ROW = 250


def ordering(nlp: ScaledNLP) -> dict[str, int]:
    """The option that orders MUMPS's pivots.

    Minimum degree (AMD) keeps the factors in proportion to the mesh, but takes time in the square
    of the longest row or column, such as a budget or a free final time. Where that would exceed
    an iteration's time, its variant QAMD sets those aside, at the price of larger factors.
    """
    rows, columns = nlp.jacobianstructure()
    longest = max(int(np.bincount(line, minlength=1).max()) for line in (rows, columns))
    return {"mumps_pivot_order": _QAMD if longest**2 > _LONG_ROW * len(rows) else _AMD}


@cache
def why_no_cyipopt() -> str | None:
    """Why cyipopt cannot be used, or None if it can."""
    try:
        version = tuple(cyipopt_binding.extension().IPOPT_VERSION)
    except ImportError as error:
        return f"cyipopt is not available ({error})"
    return (
        None
        if version >= (3, 13)
        else f"cyipopt is built against IPOPT {version}, which is too old"
    )


@cache
def why_not_stagewise(binding: str) -> str | None:
    """Why IPOPT cannot use the stage-wise KKT solver through this binding, or None if it can."""
    if library.library() is None:
        return "ocpkit was installed without a C compiler"
    # An IPOPT that has HSL's own MA27, or cannot load libraries, would never call it.
    trial = cyipopt_binding.try_options if binding == "cyipopt" else casadi_binding.try_options
    solver = library.StagewiseSolver(np.zeros((2, 1), np.intp))
    with solver, solver.serving(), suppress(ProblemError):
        trial({**HARMLESS, **service.options()})
    return None if solver.state.factorisations else "this IPOPT does not load it"


class Solver:
    """The user's `options` override all of ocpkit's own. A `plain` solver keeps its defaults."""

    def __init__(
        self,
        choice: Choice = "ipopt",
        binding: str | None = None,
        options: Mapping[str, Any] | None = None,
        plain: bool = False,
    ) -> None:
        if binding not in (None, *BINDINGS):
            raise ProblemError(unknown("binding", binding, BINDINGS))
        named = isinstance(options, Mapping) and all(isinstance(key, str) for key in options)
        if options is not None and not named:
            raise ProblemError(
                f"options must map the solver's option names to values, not {options!r}."
            )
        self.is_ipopt = isinstance(choice, str) and choice == "ipopt"
        self._choice, self._plain = choice, plain
        self.options = {key: self._simple(value) for key, value in (options or {}).items()}
        self.name, self.binding, self._run_by = _reached(choice, binding, self.options)
        if binding not in (None, self.binding):
            reason = why_no_cyipopt() if self.is_ipopt else f"it cannot run {self.name}"
            raise ProblemError(f"The binding '{binding}' was asked for, but {reason}.")
        self._insists = self.is_ipopt and (
            str(self.options.get("linear_solver")).lower() == service.NAME
        )
        if self._insists:
            del self.options["linear_solver"]
            if reason := why_not_stagewise(self.binding):
                raise ProblemError(f"The linear solver 'stagewise' was asked for, but {reason}.")
        if not self.is_ipopt:
            self.refuse_bad_options()

    def settings(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Every option of one run, given the IPOPT options `chosen` for it."""
        own = OTHERS.get(self._choice, {}) if isinstance(self._choice, str) else {}
        if self.is_ipopt:
            own = {**HARMLESS, **({} if self._plain else IPOPT), **chosen}
            if not self._may_use_mumps():
                own = {key: value for key, value in own.items() if not key.startswith("mumps_")}
        elif self._plain and (self.binding, self.name) == ("ampl", "ipopt"):
            own = dict(chosen)
        return _merged(own, self.options)

    def run(
        self,
        nlp: ScaledNLP,
        start: PrimalDual,
        settings: Mapping[str, Any],
        stop: Callable[[], object],
        enough: Callable[[History], bool] | None = None,
    ) -> Run:
        """One run, with its costs. One that has had `enough` ends as if out of iterations."""
        counting = self.is_ipopt and isinstance(nlp, ScaledNLP)  # the others' bindings count
        before, began, cpu = (
            dict(nlp.evaluations) if counting else {},
            time.perf_counter(),
            cpu_clock(),
        )
        with nullcontext() if self._plain else one_blas_thread(), np.errstate(all="ignore"):
            run = self._on_best_linear_solver(nlp, start, settings, partial(Guard, stop, enough))
        return replace(
            run,
            evaluations=nlp.evaluated_since(before) if counting else run.evaluations,
            seconds=max(time.perf_counter() - began - run.setup_seconds, 0.0),
            cpu_seconds=run.cpu_seconds or max(cpu_clock() - cpu - run.setup_seconds, 0.0),
            solver=self.name,
            binding=self.binding,
            options=dict(settings),
        )

    def _on_best_linear_solver(
        self,
        nlp: ScaledNLP,
        start: PrimalDual,
        settings: Mapping[str, Any],
        guard: Callable[[], Guard],
    ) -> Run:
        """If the stage-wise KKT solver is not to be trusted, the run is repeated with MUMPS."""
        staged = self._wants_stages() and isinstance(nlp, ScaledNLP)
        if staged and not why_not_stagewise(self.binding):
            run, again = service.served(
                lambda options: self._run(nlp, start, {**settings, **options}, guard()),
                stages.groups_and_levels(nlp),
                self._insists,
            )
            if self._insists or not again:
                return run
        run = self._run(nlp, start, settings, guard())
        if not self.is_ipopt:
            return run
        default = "mumps" if self._may_use_mumps() else "IPOPT's default"
        return replace(run, linear_solver=str(settings.get("linear_solver", default)))

    def _wants_stages(self) -> bool:
        """A user who sets any option of a linear solver has chosen that one."""
        chosen = self._plain or any(key.startswith(_OF_LINEAR_SOLVERS) for key in self.options)
        return self.is_ipopt and (self._insists or not chosen)

    def _run(
        self, nlp: ScaledNLP, start: PrimalDual, settings: Mapping[str, Any], guard: Guard
    ) -> Run:
        run = self._run_by(nlp, start, settings, guard)
        guard.raise_if_failed()
        if run.status == "Invalid_Option":
            raise ProblemError(f"IPOPT cannot run with the options {self.options}.")
        gave_up = guard.gave_up and not run.converged
        return replace(run, status=OUT_OF_ITERATIONS) if gave_up else run

    def refuse_bad_options(self) -> None:
        """Try the user's options on a problem that takes no time, if the solver has a name."""
        if not self.options or not isinstance(self._choice, str):
            return
        if self.name in _OF_SCIPY:
            scipy_binding.try_options(self.name, self.options)
        elif not self.is_ipopt:
            casadi_others.try_options(self.name, self.settings({}), self.options)
        else:
            square = {"x": (x := ca.SX.sym("x")), "f": x**2}
            casadi_binding.build(self.name, square, self.settings({}), self.options)

    def _may_use_mumps(self) -> bool:
        """CasADi's IPOPT uses MUMPS by default, but cyipopt's may have been built without it."""
        if "linear_solver" in self.options:
            return str(self.options["linear_solver"]).lower() == "mumps"
        return self.binding == "casadi" or cyipopt_binding.has_mumps()

    def _simple(self, value: Any) -> Any:
        """Both bindings refuse NumPy scalars and paths, and IPOPT spells booleans as words."""
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, list | tuple | dict | None) and self.is_ipopt:
            raise ProblemError(f"An option of IPOPT takes one number or word, not {value!r}.")
        if isinstance(value, bool) and self.is_ipopt:
            return "yes" if value else "no"
        return value.__fspath__() if hasattr(value, "__fspath__") else value


def _reached(
    choice: Choice, binding: str | None, named: Mapping[str, Any]
) -> tuple[str, str, Binding]:
    """A solver's name, and its binding's name and function. `named` are the user's options."""
    if isinstance(choice, AMPL):
        choice.path()
        return choice.name, "ampl", partial(ampl_binding.run, choice)
    if callable(choice):
        name = getattr(choice, "__name__", type(choice).__name__)
        return name, "function", partial(function_binding.run, choice)
    if not isinstance(choice, str) or choice not in ("ipopt", *OTHERS):
        raise ProblemError(
            unknown("solver", str(choice), ("ipopt", *OTHERS))
            + " An executable is given as ocpkit.AMPL(name), and your own solver as a function."
        )
    if choice == "ipopt":
        if binding == "casadi" or why_no_cyipopt():
            return choice, "casadi", partial(casadi_binding.run, named)
        return choice, "cyipopt", cyipopt_binding.run
    if choice in _OF_SCIPY:
        return choice, "scipy", partial(scipy_binding.run, choice)
    return choice, "casadi", partial(casadi_others.run, choice)


def _merged(own: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`own` with the `given` options over them. Uno has its options in a table of their own."""
    both = {**own, **given}
    if isinstance(own.get("uno"), dict) and isinstance(given.get("uno"), dict):
        both["uno"] = own["uno"] | given["uno"]
    return both


def cpu_clock() -> float:
    """The processor time of this process, and of the executables that it has waited for."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
