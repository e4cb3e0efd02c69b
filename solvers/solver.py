"""`Solver`: which NLP solver runs, through which binding, with which options."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ..support.blas import one_blas_thread
from ..support.errors import ProblemError, unknown
from ..transcriptions.nlp.scaled import ScaledNLP
from . import casadi_binding, cyipopt_binding
from .kkt import library, service, stages
from .patience import History
from .run import OUT_OF_ITERATIONS, Guard, Iterate, Run

BINDINGS = ("cyipopt", "casadi")

IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # A stray ipopt.opt in the working folder would override every option set here.
    "option_file_name": "",
    # The NLP is already scaled, node by node.
    "nlp_scaling_method": "none",
    # Relaxed bounds let sqrt and log see negative numbers.
    "bound_relax_factor": 0.0,
    "honor_original_bounds": "yes",
    # MUMPS can crash on a NaN.
    "check_derivatives_for_naninf": "yes",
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

#: Options that make CasADi's other solvers quiet.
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
}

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
        import cyipopt
    except ImportError as error:
        return f"cyipopt is not available ({error})"
    version = tuple(cyipopt.IPOPT_VERSION)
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
        trial({"print_level": 0, "sb": "yes", "option_file_name": "", **service.options()})
    return None if solver.state.factorisations else "this IPOPT does not load it"


class Solver:
    """The user's `options` override all of ocpkit's own."""

    def __init__(
        self,
        name: str = "ipopt",
        binding: str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if name not in ("ipopt", *OTHERS):
            raise ProblemError(unknown("solver", name, ("ipopt", *OTHERS)))
        if binding not in (None, *BINDINGS):
            raise ProblemError(unknown("binding", binding, BINDINGS))
        if binding == "cyipopt" and (name != "ipopt" or why_no_cyipopt()):
            reason = why_no_cyipopt() if name == "ipopt" else f"it cannot run {name}"
            raise ProblemError(f"The binding 'cyipopt' was asked for, but {reason}.")
        if options is not None and not isinstance(options, Mapping):
            raise ProblemError(
                f"options must map the solver's option names to values, not {options!r}."
            )
        self.name = name
        self.binding = binding or ("casadi" if name != "ipopt" or why_no_cyipopt() else "cyipopt")
        self.options = {key: self._plain(value) for key, value in (options or {}).items()}
        self._insists = str(self.options.get("linear_solver")).lower() == service.NAME
        if self._insists and name == "ipopt":
            del self.options["linear_solver"]
            if reason := why_not_stagewise(self.binding):
                raise ProblemError(f"The linear solver 'stagewise' was asked for, but {reason}.")

    def settings(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """Every option of one run, given the IPOPT options `chosen` for it."""
        own = {**IPOPT, **chosen} if self.name == "ipopt" else OTHERS[self.name]
        if self.name == "ipopt" and not self._may_use_mumps():
            own = {key: value for key, value in own.items() if not key.startswith("mumps_")}
        return {**own, **self.options}

    def run(
        self,
        nlp: ScaledNLP,
        start: Iterate,
        settings: Mapping[str, Any],
        stop: Callable[[], object],
        enough: Callable[[History], bool] | None = None,
    ) -> Run:
        """One run. If the stage-wise KKT solver is not to be trusted, it is repeated with MUMPS.

        A run that has had `enough` ends as if it were out of iterations.
        """
        staged = self._wants_stages() and isinstance(nlp, ScaledNLP)
        with one_blas_thread(), np.errstate(all="ignore"):
            if staged and not why_not_stagewise(self.binding):
                run, again = service.served(
                    lambda options: self._run(
                        nlp, start, {**settings, **options}, Guard(stop, enough)
                    ),
                    stages.groups_and_levels(nlp),
                    self._insists,
                )
                if self._insists or not again:
                    return run
            run = self._run(nlp, start, settings, Guard(stop, enough))
        default = "mumps" if self._may_use_mumps() else "IPOPT's default"
        name = str(settings.get("linear_solver", default)) if self.name == "ipopt" else ""
        return replace(run, linear_solver=name)

    def _wants_stages(self) -> bool:
        """A user who sets any option of a linear solver has chosen that one."""
        chosen = any(key.startswith(_OF_LINEAR_SOLVERS) for key in self.options)
        return self.name == "ipopt" and (self._insists or not chosen)

    def _run(
        self, nlp: ScaledNLP, start: Iterate, settings: Mapping[str, Any], guard: Guard
    ) -> Run:
        if self.binding == "cyipopt":
            run = cyipopt_binding.run(nlp, start, settings, guard)
        else:
            run = casadi_binding.run(nlp, start, settings, guard, self.name, self.options)
        guard.raise_if_failed()
        if run.status == "Invalid_Option":
            raise ProblemError(f"IPOPT cannot run with the options {self.options}.")
        gave_up = guard.gave_up and not run.converged
        return replace(run, status=OUT_OF_ITERATIONS) if gave_up else run

    def refuse_bad_options(self) -> None:
        """Try the user's options on a problem that takes no time."""
        if self.options:
            casadi_binding.build(
                self.name, {"x": (x := ca.SX.sym("x")), "f": x**2}, self.settings({}), self.options
            )

    def _may_use_mumps(self) -> bool:
        """CasADi's IPOPT uses MUMPS by default, but cyipopt's may have been built without it."""
        if "linear_solver" in self.options:
            return str(self.options["linear_solver"]).lower() == "mumps"
        return self.binding == "casadi" or cyipopt_binding.has_mumps()

    def _plain(self, value: Any) -> Any:
        """Both bindings refuse NumPy scalars and paths, and IPOPT spells booleans as words."""
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, list | tuple | dict | None) and self.name == "ipopt":
            raise ProblemError(f"An option of IPOPT takes one number or word, not {value!r}.")
        if isinstance(value, bool) and self.name == "ipopt":
            return "yes" if value else "no"
        return value.__fspath__() if hasattr(value, "__fspath__") else value
