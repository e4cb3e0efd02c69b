"""One run of IPOPT on the stage-wise solver, and whether to believe it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ...support.arrays import Index
from ...support.cores import usable_threads
from ..run import Run
from . import library
from .library import StagewiseSolver, Status

NAME = "stagewise"
#: No entry of L may exceed 1 / threshold. IPOPT raises the threshold from the first of these
#: towards the second each time that a residual or an inertia is not what it should be.
_THRESHOLD, _STRICTEST = 1e-6, 1e-2
#: These ends of a run may come from a poor linear solver alone.
_SUSPECT = ("Error_In_Step_Computation", "Internal_Error", "Insufficient_Memory")
#: These say nothing of it, so MUMPS would only spend the same effort again.
_CUT_SHORT = ("User_Requested_Stop", "Maximum_Iterations_Exceeded", "Diverging_Iterates")


def options() -> dict[str, Any]:
    """The options that make IPOPT load the solver, which it takes for MA27."""
    return {
        "linear_solver": "ma27",
        "hsllib": str(library.PATH),
        "linear_system_scaling": "none",
        "ma27_pivtol": _THRESHOLD,
        "ma27_pivtolmax": _STRICTEST,
    }


def served(
    run: Callable[[Mapping[str, Any]], Run], groups: Index, insist: bool = False
) -> tuple[Run, bool]:
    """Call `run` with the options that select the solver. Say too whether to try MUMPS instead.

    That is so if MUMPS is predicted to be faster, unless the user has chosen to `insist`; if the
    solver gave up, for its residuals, its time or its memory; or if the run failed, and IPOPT had
    doubted the solver's solutions or inertia to the last.
    """
    with StagewiseSolver(groups, usable_threads(), not insist) as solver, solver.serving():
        result = replace(run(options()), linear_solver=NAME)
    state = solver.state
    if state.status > Status.SINGULAR:
        return result, True
    unproven = bool(state.factorisations) and not state.threshold
    doubted = unproven or state.threshold >= _STRICTEST or result.status in _SUSPECT
    return result, doubted and not result.converged and (
        unproven or result.status not in _CUT_SHORT
    )
