"""Put an outcome into Pyomo's `SolverResults`, in the words and signs of the `ipopt` executable."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.suffix import active_export_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults

from ..solvers.run import INFEASIBLE, PrimalDual, Run
from ..support.arrays import Array
from .nlp import ModelNLP

OUT_OF_TIME, FAILED_CHECK = "User_Requested_Stop", "Failed_Check"
#: For each of IPOPT's endings: its message, AMPL's code for it, and Pyomo's status and termination
#: condition. Any other ending is an error.
_ENDINGS = {
    "Solve_Succeeded": ("Optimal Solution Found", 0, "ok", "optimal"),
    "Solved_To_Acceptable_Level": ("Solved To Acceptable Level.", 1, "ok", "optimal"),
    "Feasible_Point_Found": ("Found feasible point for square problem.", 2, "ok", "optimal"),
    INFEASIBLE: ("Converged to a locally infeasible point.", 200, "warning", "infeasible"),
    "Diverging_Iterates": ("Iterates diverging.", 300, "warning", "unbounded"),
    "Maximum_Iterations_Exceeded": (
        "Maximum Iterations Exceeded.",
        400,
        "warning",
        "maxIterations",
    ),
    "Maximum_CpuTime_Exceeded": ("Maximum CPU Time Exceeded.", 401, "warning", "maxIterations"),
    "Maximum_WallTime_Exceeded": ("Maximum Wall Time Exceeded.", 402, "warning", "maxIterations"),
    OUT_OF_TIME: ("The time limit was reached.", 403, "warning", "maxTimeLimit"),
    "Not_Enough_Degrees_Of_Freedom": ("Too few degrees of freedom.", 504, "warning", "other"),
    FAILED_CHECK: ("No verified optimum was found.", 100, "warning", "other"),
}
#: After these endings the executable gives no values.
_NO_VALUES = ("Diverging_Iterates", "Not_Enough_Degrees_Of_Freedom")


def new_results(model: Any, status: str, detail: str = "") -> Any:
    """Results that say how the solve ended, and have no solution yet."""
    error = status.replace("_", " ") + ".", 500, "error", "internalSolverError"
    message, code, verdict, condition = _ENDINGS.get(status, error)
    results = SolverResults()
    solver = results.solver
    solver.name, solver.id, solver.error_rc = "ocpkit", code, 0
    solver.message = f"Ipopt through ocpkit: {detail or message}"
    solver.status = pyo.SolverStatus(verdict)
    solver.termination_condition = pyo.TerminationCondition(condition)
    solver.verified = False
    results.problem.name = model.name
    return results


def add_solution(results: Any, **entries: Iterable[tuple[Any, dict[str, float]]]) -> None:
    """Add the values and Suffixes of each `variable`, `constraint` and `objective`."""
    solution, symbols = results.solution.add(), SymbolMap()
    optimal = results.solver.termination_condition == pyo.TerminationCondition.optimal
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.other
    solution.message = results.solver.message
    for kind, pairs in entries.items():
        labelled = [(f"{kind[0]}{k}", *pair) for k, pair in enumerate(pairs) if pair[0] is not None]
        getattr(solution, kind).update((label, values) for label, _, values in labelled)
        symbols.addSymbols([(component, label) for label, component, _ in labelled])
    results._smap = symbols


def nlp_results(model: Any, nlp: ModelNLP, run: Run) -> Any:
    """A multiplier is the objective's derivative by its limit, whichever way the objective goes."""
    results, iterate = new_results(model, run.status), run.iterate
    results.solver.iterations = run.iterations
    problem = results.problem
    problem.number_of_variables, problem.number_of_constraints = nlp.n, nlp.m
    problem.number_of_objectives = int(nlp.goal is not None)
    problem.sense = pyo.minimize if nlp.sign > 0 else pyo.maximize
    if run.status not in _ENDINGS or run.status in _NO_VALUES:
        return results
    variables = [{"Value": value} for value in iterate.x.tolist()]
    for name, bounds, part in (("zL", nlp.lb, np.minimum), ("zU", nlp.ub, np.maximum)):
        multipliers = (-nlp.sign * part(iterate.bounds, 0)).tolist()
        for k in np.flatnonzero(np.isfinite(bounds)).tolist():
            variables[k][f"ipopt_{name}_out"] = multipliers[k]
    duals = ({"Dual": value} for value in (-nlp.sign * iterate.rows).tolist())
    add_solution(
        results,
        variable=zip(nlp.variables, variables, strict=True),
        constraint=zip(nlp.rows, duals, strict=True),
        objective=[(nlp.goal, {"Value": nlp.sign * nlp.objective(iterate.x)})],
    )
    return results


def exported(model: Any, name: str, components: list[Any], default: float = 0.0) -> Array:
    """The entries for `components` of the Suffixes called `name` that the model exports."""
    found: dict[int, float] = {}
    for block in reversed(list(model.block_data_objects(active=True))):
        for key, value in dict(active_export_suffix_generator(block)).get(name, {}).items():
            found |= dict.fromkeys(map(id, key.values() if key.is_indexed() else [key]), value)
    return np.array([found.get(id(c), default) for c in components], dtype=float)


def first_iterate(model: Any, nlp: ModelNLP) -> PrimalDual:
    """The model's values, and the multipliers that it offers for a warm start."""
    bounds = np.add(*(exported(model, f"ipopt_{name}_in", nlp.variables) for name in ("zL", "zU")))
    return PrimalDual(nlp.start, -nlp.sign * exported(model, "dual", nlp.rows), -nlp.sign * bounds)
