"""The solves of a refinement: on a finer mesh, with better scales, or by an implicit method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...reductions.switches import has_switches
from ...solvers.candidate import Candidate
from ...solvers.patience import has_nearly_arrived, is_on_plateau
from ...solvers.plan import BRIEF, Plan
from ...solvers.run import OUT_OF_ITERATIONS
from ...solvers.runner import Runner
from ...support.arrays import locate, midpoints
from ...transcriptions.mesh import Mesh

#: A result is badly scaled if its objective, or a control, was scaled by this many times its real
#: size. The solver's tolerance is then no longer below the mesh's.
_LOOSE_OBJECTIVE, _LOOSE_CONTROL = 100, 1e3
#: A badly scaled result is solved again with its own scales at most this often.
_MOST_RESCALINGS = 3


def badly_scaled(candidate: Candidate) -> bool:
    """Whether the guess was so far from the result in size that IPOPT's tolerance meant little."""
    nlp, found = candidate.nlp, candidate.scales
    used = nlp.scales.local_controls[locate(nlp.scales.breaks, midpoints(found.breaks))]
    loose = nlp.scales.objective_scale > _LOOSE_OBJECTIVE * found.objective_scale
    loose |= bool((used > _LOOSE_CONTROL * found.local_controls).any())
    left = candidate.violation * (nlp.row_sizes / found.of(nlp.program.rows))[1:]
    return bool(loose or candidate.outgrown or left.max() > candidate.method.tolerance)


def rescaled(runner: Runner, candidate: Candidate) -> Candidate:
    """`candidate`, solved again on its own mesh while it is badly scaled."""
    for _ in range(_MOST_RESCALINGS):
        if candidate.run.converged and badly_scaled(candidate):
            plan = candidate.next_plan("rescaled", trusted=True, point=candidate.point)
            candidate = runner.solve(plan)
    return candidate


def solved_through(runner: Runner, plan: Plan) -> Candidate:
    """The result of `plan`, continued if it ran out of iterations when it had nearly arrived.

    The solver is then creeping along a flat valley, which full precision would only prolong. On a
    model with switches it is more likely going round one of them, and would go on doing so.
    """
    result = runner.solve(plan)
    if result.run.status != OUT_OF_ITERATIONS or runner.hands_off or has_switches(result.instance):
        return result
    history, scale = result.run.history, result.scales.objective / result.nlp.row_sizes[0]
    if not (is_on_plateau(history) or has_nearly_arrived(history, scale)):
        return result
    onward = result.next_plan(f"{plan.reason}, continued", trusted=True, point=result.point)
    return runner.solve(replace(onward, jammed=True, most_iterations=BRIEF))


def with_inner_nodes(last: Candidate) -> Plan | None:
    """The plan for the implicit integrator, if a limit on the path holds an explicit one back.

    An explicit integrator can impose the limit only where it starts and stops, and so needs many
    more intervals. The implicit one imposes it at every stage.
    """
    method = None if last.method.rings else last.method.steadier()
    if method is None or not last.earlier.binds:
        return None
    mesh = Mesh(last.mesh.points, np.full(len(last.mesh), method.order))
    return replace(last.finer_plan("implicit integrator", mesh), method=method)
