"""Move the junctions of a result to their best times, by making those variables of an NLP.

On a fixed mesh a switch clings to a mesh point, and each refinement frees it only as far as the
next. Where many switches have to move together, that takes more meshes than a solve can afford.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...simulation.trajectory import Trajectory
from ...solvers.candidate import Candidate
from ...solvers.carrying import Earlier
from ...solvers.first_mesh import first_mesh, resolving
from ...solvers.plan import BRIEF
from ...solvers.runner import Runner, build
from ...support.arrays import Array, Mask, locate, merge_points, midpoints
from ...transcriptions.collocation.lgr import LGR
from ...transcriptions.collocation.sliding import DEGREE, Sliding
from ...transcriptions.mesh import Mesh
from ...transcriptions.nlp.assembly import Role
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.nlp.scaled import ScaledNLP
from ...verification.check import LIMIT
from .arcs import Arcs, apart, find_arcs, find_touches
from .junctions import sharpening
from .pulses import with_a_pulse, without_a_pulse
from .steps import solved_through

#: An arc may shrink to nothing, but grow only to this many times its length, as its mesh is then
#: that much coarser. If one has grown by nearly that, the arcs are meshed and moved again: at most
#: this often, and only while that gains this share of the objective.
_LONGEST, _NEARLY, _MOST_MOVES, _WORTH_A_MOVE = 2.0, 0.99, 8, 1e-5
#: Arcs that vanish slow the solver, so they are also meshed again after this many iterations, if
#: the scaled constraints hold this well on average.
_MOST_ITERATIONS, _NEARLY_FEASIBLE = 100, 1e-3
#: The states are followed to about this share of their scales.
_ACCURACY = 1e-4
#: The solver starts as if from a result with the first error, which gives the times room to move.
#: Its result is taken to have the second.
_ERROR_BEFORE, _ERROR_AFTER = 1e-3, 1e-5
#: At most this many pulses are removed or added, as each takes several solves.
_MOST_CHANGES = 20
#: A further pulse must gain this share of the objective. Pulses that gain less only imitate an arc
#: on the limit, which the free controls follow better.
_WORTH_A_PULSE = LIMIT
#: A result may be worse than the one it came from by this many times the errors of that one.
_ERRORS = 3


@dataclass(frozen=True)
class _Moved:
    """A `path` on the mesh with these `points`, and whether an arc wants to grow `further`."""

    points: Array
    path: Trajectory
    earlier: Earlier
    objective: float
    further: bool = True


def with_best_times(runner: Runner, candidate: Candidate) -> Candidate | None:
    """The result on a mesh with its junctions at their best times; or None if none are found."""
    if not candidate.instance.model.derived(Dynamics).switching_controls.any():
        return None
    first = _Moved(candidate.mesh.points, candidate.rollout.path, candidate.earlier, np.inf)
    if (best := _settled(runner, candidate, first)) is first:
        return None
    if best.earlier.binds:
        best = _with_best_pulses(runner, candidate, best)
    method, old = candidate.method, candidate.mesh
    mesh = Mesh(best.points, old.orders[locate(old.points, midpoints(best.points))])
    mesh = mesh.split(1, sharpening(candidate.instance, best.path))
    plan = candidate.next_plan(
        "mesh on the switching times",
        guess=best.path,
        mesh=first_mesh(candidate.statement, method, best.path, mesh),
        trusted=True,
        earlier=best.earlier,
        refining=True,
        most_iterations=BRIEF,
    )
    result = solved_through(runner, plan)
    errors = candidate.estimate.bought + candidate.estimate.dynamics + LIMIT
    worst = candidate.objective + _ERRORS * errors * candidate.scales.objective
    return result if result.run.converged and result.objective < worst else None


def _gains(candidate: Candidate, old: _Moved, new: _Moved, least: float = _WORTH_A_MOVE) -> bool:
    return old.objective - new.objective > least * candidate.scales.objective


def _settled(runner: Runner, candidate: Candidate, best: _Moved) -> _Moved:
    """Move the junctions until they stay. This is `best` itself if they cannot be moved."""
    for _ in range(_MOST_MOVES):
        if not best.further or (other := _moved(runner, candidate, best)) is None:
            break
        best = replace(other, further=other.further and _gains(candidate, best, other))
    return best


def _with_best_pulses(runner: Runner, candidate: Candidate, best: _Moved) -> _Moved:
    """Remove a pulse, or else add one, for as long as either gains.

    Along a state's limit, each number of pulses has a local optimum of its own.
    """
    for _ in range(_MOST_CHANGES):
        arcs = find_arcs(candidate.instance, best.path, candidate.scales, np.array([0.0, 1.0]))
        for change, least in ((without_a_pulse, _WORTH_A_MOVE), (with_a_pulse, _WORTH_A_PULSE)):
            if (controls := change(arcs, best.path.controls)) is None:
                continue
            changed = replace(best.path, controls=controls)
            path = candidate.guesses.resimulated(changed, best.points)
            start = replace(best, path=path, objective=np.inf, further=True)
            other = _settled(runner, candidate, start)
            if not other.further and _gains(candidate, best, other, least):
                best = other
                break
        else:
            break
    return best


def with_free_times(runner: Runner, candidate: Candidate) -> Candidate | None:
    """The optimum of the NLP in which the junctions are variables, if it has any and converges."""
    if not candidate.instance.model.derived(Dynamics).switching_controls.any():
        return None
    start = _Moved(candidate.mesh.points, candidate.rollout.path, candidate.earlier, np.inf)
    result = _sliding(runner, candidate, start)
    return result if result is not None and result.run.converged else None


def _moved(runner: Runner, candidate: Candidate, start: _Moved) -> _Moved | None:
    result = _sliding(runner, candidate, start)
    if result is None or not result.violation.mean() < _NEARLY_FEASIBLE:
        return None
    nlp, transcript = result.nlp, cast(Sliding, result.nlp.transcript)
    joints, moved = transcript.joints, transcript.moved(result.point.x)
    stretched = np.diff(moved) > _NEARLY * _LONGEST * np.diff(joints)
    return _Moved(
        apart(np.interp(transcript.mesh.points, joints, moved), _fixed_times(candidate)),
        result.rollout.path.retimed(joints, moved),
        Earlier.of(nlp, result.run.iterate, result.point, _ERROR_AFTER).retimed(joints, moved),
        result.objective,
        not result.run.converged or bool(stretched.any()),
    )


def _fixed_times(candidate: Candidate) -> Array:
    return merge_points(candidate.instance.grid, candidate.instance.fixed_features.stops)


def _sliding(runner: Runner, candidate: Candidate, start: _Moved) -> Candidate | None:
    instance, path, method = candidate.instance, start.path, candidate.method
    fixed = _fixed_times(candidate)
    arcs = find_arcs(instance, path, candidate.scales, fixed)
    if len(arcs.breaks) == len(fixed):
        return None
    touches = find_touches(instance, path, candidate.scales, arcs)
    joints = np.union1d(arcs.breaks, touches.times)
    points = _merged(candidate, start, arcs, joints)
    transcript = Sliding(instance.model, points, not method.rings, joints, touches)
    earlier = replace(start.earlier, error=_ERROR_BEFORE, binds=True)
    plan = candidate.next_plan("free switching times", guess=path, trusted=True, earlier=earlier)
    plan = replace(
        plan, options={}, most_iterations=_MOST_ITERATIONS, refining=True, auxiliary=True
    )
    nlp = build(plan, transcript)
    _restrict(nlp, arcs, np.isin(joints, fixed))
    return runner.solve(plan, nlp)


def _merged(candidate: Candidate, start: _Moved, arcs: Arcs, joints: Array) -> Array:
    """The next mesh points. An arc on which no control can vary gets only what its states need."""
    varying = np.array([grid is None for grid in candidate.instance.model.holds], dtype=bool)
    open_arcs = np.asarray(np.isnan(arcs.levels[:, varying]).any(axis=1))
    points = apart(start.points[open_arcs[locate(arcs.breaks, start.points)]], joints)
    parts = np.ceil(np.diff(points) * LGR.coarse).astype(np.intp)
    mesh = Mesh(points, np.full(len(parts), DEGREE)).split(parts)
    return resolving(candidate.statement, LGR(), start.path, mesh, _ACCURACY).points


def _restrict(nlp: ScaledNLP, arcs: Arcs, fixed: Mask) -> None:
    """Fix each control that is on a bound and the `fixed` joints, and limit the arcs' lengths."""
    tags = nlp.program.variables
    controls, shifts = tags.of(Role.CONTROL), tags.of(Role.SHIFT)[fixed]
    levels = arcs.levels[locate(arcs.breaks, tags.tau[controls]), tags.column[controls]]
    bound = controls[~np.isnan(levels)]
    nlp.lb[bound] = nlp.ub[bound] = levels[~np.isnan(levels)] / nlp.variable_sizes[bound]
    nlp.lb[shifts] = nlp.ub[shifts] = 0
    nlp.x0 = np.clip(nlp.x0, nlp.lb, nlp.ub)
    rows = nlp.program.rows.of(Role.SHIFT) - 1
    nlp.cl[rows], nlp.cu[rows] = -1, _LONGEST - 1
