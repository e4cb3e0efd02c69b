"""IPOPT through cyipopt."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...support.errors import ProblemError
from ...support.importing import without_its_package
from ...transcriptions.nlp.scaled import ScaledNLP
from ..run import Guard, PrimalDual, Run, stdout_diverted

_STATUS = {
    0: "Solve_Succeeded", 1: "Solved_To_Acceptable_Level", 2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small", 4: "Diverging_Iterates", 5: "User_Requested_Stop",
    6: "Feasible_Point_Found", -1: "Maximum_Iterations_Exceeded", -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation", -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom", -11: "Invalid_Problem_Definition", -12: "Invalid_Option",
    -13: "Invalid_Number_Detected", -102: "Insufficient_Memory",
}  # fmt: skip
#: How the names of IPOPT's integer options end. IPOPT prints a complaint about a value of the wrong
#: type, which cannot always be hidden, so the type that the name suggests is tried first.
_INTEGER = re.compile(
    r"(iters?|iter_max|levels?|steps|trigger|max_soc|resets|method|variables|history|skipping|index"
    r"|order|size|amalgamation|flag|page|maxstore|nemin|msglvl|fill|corrections|percent|scaling)$"
)


@cache
def extension() -> Any:
    """The compiled part of cyipopt. The rest imports scipy.optimize, which is slow."""
    return without_its_package("cyipopt.ipopt_wrapper")


def run(nlp: ScaledNLP, start: PrimalDual, options: Mapping[str, Any], guard: Guard) -> Run:
    history: list[tuple[float, float, float]] = []
    last = SimpleNamespace(iteration=0, shift=0.0)

    def intermediate(
        _mode: int, iteration: int, objective: float, primal: float, dual: float, *rest: Any
    ) -> bool:
        history[iteration:] = [(objective, primal, dual)]
        last.iteration, last.shift = iteration, rest[2]
        guard.record(objective, primal)
        return not guard.stopping

    callbacks = SimpleNamespace(
        objective=guard.wrap(nlp.objective, ()),
        gradient=guard.wrap(nlp.gradient, nlp.n),
        constraints=guard.wrap(nlp.constraints, nlp.m),
        jacobian=guard.wrap(nlp.jacobian, len(nlp.jacobianstructure()[0])),
        hessian=guard.wrap(nlp.hessian, len(nlp.hessianstructure()[0])),
        jacobianstructure=nlp.jacobianstructure,
        hessianstructure=nlp.hessianstructure,
        intermediate=intermediate,
    )
    problem = extension().Problem(nlp.n, nlp.m, callbacks, nlp.lb, nlp.ub, nlp.cl, nlp.cu)
    try:
        with stdout_diverted():  # IPOPT prints a page about an option that it refuses
            for name, value in options.items():
                _set(problem, name, value)
        below, above = np.maximum(-start.bounds, 0), np.maximum(start.bounds, 0)
        x, info = problem.solve(start.x, lagrange=start.rows, zl=below, zu=above)
    finally:
        problem.close()
    iterate = PrimalDual(x, info["mult_g"], info["mult_x_U"] - info["mult_x_L"])
    status = _STATUS.get(info["status"], "Internal_Error")
    return Run(iterate, status, last.iteration, history, last.shift)


def try_options(options: Mapping[str, Any]) -> None:
    """Minimise the square of one variable with these options."""
    square = SimpleNamespace(
        objective=lambda x: x @ x, gradient=lambda x: 2 * x, hessian=lambda *_: np.full(1, 2.0)
    )
    problem = extension().Problem(1, 0, square)
    try:
        with stdout_diverted():
            for name, value in options.items():
                _set(problem, name, value)
            problem.solve(np.ones(1))
    finally:
        problem.close()


@cache
def has_mumps() -> bool:
    """Whether cyipopt's IPOPT was built with MUMPS. One that was not refuses MUMPS's options."""
    problem = extension().Problem(1, 0, SimpleNamespace(objective=np.sum, gradient=np.ones_like))
    try:
        with stdout_diverted():
            problem.add_option("mumps_scaling", 0)
    except TypeError:
        return False
    finally:
        problem.close()
    return True


def _set(problem: Any, name: str, value: Any) -> None:
    """Cyipopt takes an option's type from its value, so 5 and 5.0 each have to be tried."""
    forms = [value]
    if isinstance(value, int | float) and float(value).is_integer():
        forms = [int(value), float(value)] if _INTEGER.search(name) else [float(value), int(value)]
    for form in forms:
        with suppress(TypeError, OverflowError):
            problem.add_option(name, form)
            return
    raise ProblemError(f"IPOPT has no option {name!r}, or does not accept {value!r} for it.")
