"""Solve on a large fixed mesh by way of a much coarser one, where that pays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers.candidate import Candidate
from ..solvers.first_mesh import resolving
from ..solvers.plan import Plan
from ..solvers.runner import Runner
from ..transcriptions.mesh import Mesh
from .refinement.steps import solved_through

#: Below this many derivative values, building a second NLP costs what a presolve saves.
_WORTH_A_PRESOLVE = 30_000
#: A presolve only has to find the active bounds and the rough shape of the controls.
_ROUGHLY = {"tol": 1e-3, "constr_viol_tol": 1e-3, "dual_inf_tol": 1e-2, "max_iter": 60}
#: The presolve's mesh has this many times fewer intervals, but at least this many, of at most this
#: order.
_COARSER, _LEAST_INTERVALS, _HIGHEST_ORDER = 6, 8, 3
#: A cold start takes about this many iterations, so a presolve that leaves more to do has not paid.
_AFTER_PRESOLVE = 25


def first_solve(runner: Runner, plan: Plan) -> Candidate:
    """The solver's result for `plan`. If a presolve fails, the plan is solved as it stands."""
    if not runner.hands_off and (mesh := _coarse_mesh(plan)) is not None:
        coarse = replace(plan, reason=f"{plan.reason}, presolve", mesh=mesh, options=_ROUGHLY)
        if (rough := runner.solve(coarse)).run.converged:
            warm = replace(plan, guess=rough.path, trusted=True, most_iterations=_AFTER_PRESOLVE)
            if (candidate := runner.solve(warm)).run.converged:
                return candidate
    return solved_through(runner, plan)


def _coarse_mesh(plan: Plan) -> Mesh | None:
    method, instance = plan.method, plan.statement.instance
    if not method.presolve or method.intervals is None or plan.trusted or plan.options:
        return None
    fine = method.first_mesh(instance) if plan.mesh is None else plan.mesh
    if (size := method.nonzeros(instance.model, fine)) <= _WORTH_A_PRESOLVE:
        return None
    intervals = max(len(fine) // _COARSER, _LEAST_INTERVALS)
    coarse = Mesh.even(instance.grid, intervals, min(method.order, _HIGHEST_ORDER))
    if 2 * len(coarse) < len(fine):
        coarse = resolving(plan.statement, method, plan.guess, coarse)
    if 2 * len(coarse) >= len(fine):  # as with holds or periods on most intervals
        coarse = Mesh(coarse.points, np.minimum(coarse.orders, 2))
    return coarse if 2 * method.nonzeros(instance.model, coarse) < size else None
