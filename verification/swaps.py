"""The orders of events beside that of a result, and the plans that solve in them.

One NLP keeps one order (see `formulations/timeline/order.py`). Where its result presses a mark
against its neighbour, the two can be swapped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..formulations.instance import LONGEST_STRETCH, Instance
from ..formulations.timeline.placement import broken_demands, horizon_steps
from ..simulation.trajectory import Trajectory
from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..support.arrays import Array, locate, merge_points, midpoints
from ..support.errors import ProblemError
from ..transcriptions.mesh import Mesh
from ..transcriptions.scaling.scales import first_positive

#: A gap is closed if it has shrunk to this share of what it was, or to this share of the horizon.
_SHRUNK, _CLOSED = 1e-2, 1e-6
#: The shortest swap takes a mark this share of the horizon past its neighbour, or half-way to the
#: next mark if that is nearer.
_JUST_PAST = 0.02
#: A swap that is too long is made this many times as short.
GROWTH = 3
#: A timeline that is renewed keeps this share of its old times, so that no closed gap is lost.
_KEPT = 0.02
#: The linear program that makes a swap is solved to this tolerance, which is below the least gap.
_EXACTLY = 1e-10


@dataclass(frozen=True)
class _Swap:
    """A closed gap: its derivative by the statics, and the `shortest` step that reverses it."""

    slope: Array
    shortest: float


def swapped(candidate: Candidate, stride: float = 0.0) -> Iterator[tuple[Array, float]]:
    """Statics in other orders, each with the length of its step.

    All the swaps are made together by `stride`, and by ever less. Then come the shortest swaps,
    together and each alone, whose length counts as zero.
    """
    instance, statics = candidate.instance, candidate.statics
    swaps = [s for s in _closed(instance, statics) if _moved(instance, statics, [s], 0) is not None]
    while swaps and stride > min(swap.shortest for swap in swaps):
        if (moved := _moved(instance, statics, swaps, stride)) is not None:
            yield moved, stride
        stride /= GROWTH
    for chosen in [swaps] * (len(swaps) > 1) + [[swap] for swap in swaps]:
        if (moved := _moved(instance, statics, chosen, 0)) is not None:
            yield moved, 0.0


def reordered(
    last: Candidate, statics: Array, reason: str, *, keep_mesh: bool, along: bool = True
) -> Plan | None:
    """The plan in the order of `statics`; None if the limits of two phases then contradict.

    Each mark may take what is near it `along`. Otherwise the mesh keeps its real times, as a
    refined one must: the controls' junctions have their own mesh points, and would pull the marks
    back.
    """
    try:
        instance = last.instance.arranged(statics)
        guess, mesh = _carried(last, instance, along)
    except ProblemError:
        return None
    parts = np.ceil(mesh.widths * last.method.coarse - _CLOSED).astype(np.intp).clip(1)
    kept = mesh.split(parts) if keep_mesh and last.method.intervals is None else None
    return last.next_plan(reason, statement=last.statement.on(instance), guess=guess, mesh=kept)


def renewed(candidate: Candidate) -> Plan | None:
    """The plan on a new timeline, if some phase has outgrown its share of the mesh."""
    instance, statics = candidate.instance, candidate.statics
    timeline = instance.model.timeline
    if not timeline.marks.moving.any() or not (timeline.key or instance.has_features_in_time):
        return None
    fastest = instance.clock(statics).speed(midpoints(timeline.knots)).max()
    if not fastest > LONGEST_STRETCH * instance.duration(instance.guessed):
        return None
    blend = np.where(timeline.marks.timing, statics + _KEPT * (instance.guessed - statics), statics)
    return reordered(candidate, blend, "a mesh that suits the phases", keep_mesh=True)


def next_stride(plan: Plan, length: float) -> float:
    """The step to try after one of this `length` has gained."""
    return max(GROWTH * length, _JUST_PAST * plan.statement.instance.duration(plan.guess.statics))


def has_moved_on(trial: Candidate, last: Candidate) -> bool:
    """Whether the marks of a neighbouring order have left the place where they were swapped.

    The objective is continuous there. So such a result is better, even if its mesh hides that.
    """
    instance, marks = last.instance, last.instance.model.timeline.marks
    started = np.where(marks.timing, trial.instance.guessed, last.statics)
    old, tried, new = (
        marks.times(statics, instance.parameters)[0]
        for statics in (last.statics, started, trial.statics)
    )
    # Between marks that lie close together, a short move is all the room that there is.
    far = min(_JUST_PAST * _SHRUNK * instance.duration(last.statics), np.abs(tried - old).max())
    return bool(np.abs(new - old).max() > far)


def _closed(instance: Instance, statics: Array) -> list[_Swap]:
    timeline, parameters = instance.model.timeline, instance.parameters
    if not timeline.gaps:
        return []
    (lengths, slopes), duration = timeline.lengths(statics, parameters), instance.duration(statics)
    before = timeline.lengths(timeline.statics, parameters)[0]
    others = np.concatenate([timeline.marks.times(statics, parameters)[0], timeline.fixed_times])
    found = []
    for k in np.flatnonzero(lengths < np.maximum(_SHRUNK * before, _CLOSED * duration)):
        if not timeline.gaps[k].tied:
            time = timeline.marks.values(timeline.gaps[k].later, statics, parameters)[0]
            distances = np.abs(others - time) - lengths[k]
            nearest = distances[distances > _CLOSED * duration].min(initial=np.inf)
            shortest = lengths[k] + min(_JUST_PAST * duration, nearest / 2)
            found.append(_Swap(slopes[k], shortest))
    return found


def _moved(instance: Instance, statics: Array, swaps: list[_Swap], step: float) -> Array | None:
    """The statics with each of `swaps` made by at least `step`; None if the problem forbids that.

    Marks that meet may have to move together, as two free events do that keep their order. So the
    change is the least that makes the swaps and keeps every condition.
    """
    from scipy.optimize import linprog

    marks, parameters = instance.model.timeline.marks, instance.parameters
    (lower, upper), (room, slopes) = marks.bounds(parameters), marks.room(statics, parameters)
    # The unknowns are each variable's rise and its fall. All is counted in lengths of the horizon.
    duration, units = instance.duration(statics), horizon_steps(marks, statics, parameters)
    matrix = np.vstack([[swap.slope for swap in swaps], -slopes]) * units / duration
    most = (np.append(upper - statics, statics - lower) / np.tile(first_positive(units), 2)).clip(0)
    for share in (1.0,) if step else (1.0, _SHRUNK):
        wanted = np.array([max(step, share * swap.shortest) for swap in swaps])
        found = linprog(
            np.ones(len(most)),
            np.hstack([matrix, -matrix]),
            np.append(-wanted, room.clip(0)) / duration,
            bounds=np.column_stack([np.zeros(len(most)), most]),
            options={"primal_feasibility_tolerance": _EXACTLY},
        )
        if found.success:
            moved = statics + units * np.subtract(*found.x.reshape(2, -1))
            lasts = instance.duration(moved) > _SHRUNK * duration
            if lasts and not broken_demands(marks, moved, parameters, _CLOSED):
                return moved
    return None


def _carried(last: Candidate, instance: Instance, along: bool) -> tuple[Trajectory, Mesh]:
    """The path and the mesh of `last` on the timeline of `instance`."""
    old, path = last.nlp.instance, last.rollout.path
    statics = np.where(
        np.isnan(instance.guessed) | ~old.model.timeline.marks.timing,
        path.statics,
        instance.guessed,
    )
    before, after = (
        i.model.timeline.place(old.model.timeline.marks.symbolic) for i in (old, instance)
    )
    inside = (np.abs(before - 0.5) < 0.5) & (np.abs(after - 0.5) < 0.5)
    before, after = (np.concatenate([[0.0], np.sort(p[inside]), [1.0]]) for p in (before, after))
    if not along:
        clock = old.clock(path.statics)
        before, after = clock.knots, clock.shares
    guess = replace(path.retimed(before, after), statics=statics, prices=None)
    points = np.interp(last.mesh.points, before, after)
    nearest = instance.grid[np.searchsorted(midpoints(instance.grid), points)]
    kept = merge_points(instance.grid, points[np.abs(points - nearest) > _CLOSED])
    return guess, Mesh(kept, last.mesh.orders[locate(points, midpoints(kept))])
