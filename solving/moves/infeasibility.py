"""Second opinions on a problem that the solver has found infeasible.

That verdict is local, and holds for one method on one mesh only.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...solvers.plan import Plan
from ...solvers.run import INFEASIBLE
from ...transcriptions.mesh import Mesh
from ..history import History

#: The mesh is made this much finer, at most this often, while that halves the least violation.
_FINER, MOST_MESHES = 3, 3
_REASON = "a finer mesh, to confirm infeasibility"


def finer_mesh(history: History) -> Iterator[Plan]:
    """A problem that is only just feasible may be infeasible on every coarse mesh."""
    if not history.infeasible or history.best is None or (count := nearer_meshes(history)) is None:
        return
    failed = history.best.candidate
    mesh, fixed = failed.mesh.split(_FINER ** (count + 1)), failed.method.intervals is not None
    if not failed.method.too_large(failed.instance.model, mesh):
        yield failed.next_plan(_REASON, mesh=mesh, options={}, auxiliary=fixed)


def nearer_meshes(history: History) -> int | None:
    """How many finer meshes have been tried, if each was infeasible by half as much as the last."""
    assert history.best is not None
    finer = [ending for ending in history.endings if ending.plan.reason == _REASON]
    left = np.array([history.best.candidate.violation.sum(), *(e.violation for e in finer)])
    halving = all(e.status == INFEASIBLE for e in finer) and (left[1:] <= left[:-1] / 2).all()
    return len(finer) if halving else None


def other_method(history: History) -> Iterator[Plan]:
    """Each start so far by the other method, whose result can serve only as a start."""
    if not history.infeasible:
        return
    task, tried = history.task, set()
    method = task.other_method
    for plan in (ending.plan for ending in history.endings):
        mesh = plan.mesh if plan.reason == _REASON else None
        mesh = mesh and Mesh(mesh.points, np.full(len(mesh), method.order))
        key = id(plan.guess), plan.statement.key, mesh and len(mesh), bool(plan.options)
        too_large = method.too_large(
            task.statement.instance.model, mesh or method.first_mesh(plan.statement.instance)
        )
        if plan.statement.exact and key not in tried and not too_large:
            tried.add(key)
            reason = f"{plan.reason}, by {method.name}"
            yield replace(plan, reason=reason, method=method, mesh=mesh, point=None, auxiliary=True)
