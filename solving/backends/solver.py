"""`Solver`: which NLP solver runs, through which binding, with which options."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ...support.errors import ProblemError, unknown
from ...transcriptions.nlp.scaled import ScaledNLP
from . import casadi_binding, cyipopt_binding
from .run import Guard, Iterate, Run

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
def _bundled_blas() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(Path(ca.__file__).with_name("libcasadi-tp-openblas.so.0")))
    except OSError:
        return None


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """MUMPS's fronts are small here, so threads in CasADi's BLAS only wait for each other."""
    blas = _bundled_blas()
    if blas is None:
        yield
        return
    before = blas.openblas_get_num_threads()
    blas.openblas_set_num_threads(1)
    try:
        yield
    finally:
        blas.openblas_set_num_threads(before)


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
    ) -> Run:
        guard = Guard(stop)
        with _one_blas_thread(), np.errstate(all="ignore"):
            if self.binding == "cyipopt":
                run = cyipopt_binding.run(nlp, start, settings, guard)
            else:
                run = casadi_binding.run(nlp, start, settings, guard, self.name, self.options)
        guard.raise_if_failed()
        if run.status == "Invalid_Option":
            raise ProblemError(f"IPOPT cannot run with the options {self.options}.")
        return run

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
