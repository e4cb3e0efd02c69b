"""Find the best order of a problem's events, periods and tables' rows.

One NLP keeps one order (see `formulations/timeline/order.py`). Where its result presses a mark
against its neighbour, the two are swapped and the NLP is solved again. A mark that goes on pressing
the same way takes ever longer steps, so it passes n others in about log n solves.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..formulations.instance import LONGEST_STRETCH, Instance
from ..formulations.timeline.placement import broken_demands, horizon_steps, in_order, time_range
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, locate, merge_points, midpoints
from ..support.errors import ProblemError
from ..transcriptions.mesh import Mesh
from ..transcriptions.scaling.scales import first_positive
from .backends.run import INFEASIBLE
from .candidate import Candidate
from .session import Session
from .starting import CAREFUL, Plan, first_solve, resolving_mesh

#: A gap is closed if it has shrunk to this share of what it was, or to this share of the horizon.
_SHRUNK, _CLOSED = 1e-2, 1e-6
#: The shortest swap takes a mark this share of the horizon past its neighbour, or half-way to the
#: next mark if that is nearer.
_JUST_PAST = 0.02
#: A step that gains is followed by one this many times as long, and one that does not by one that
#: is this many times as short.
_GROWTH = 3
#: One search makes at most this many solves. That is enough for several events among 1,000 marks.
_MOST_SOLVES = 80
#: A timeline that is renewed keeps this share of its old times, so that no closed gap is lost.
_KEPT = 0.02
#: A mesh that has not been refined gives the objective to about this share.
_COARSE = 1e-3
#: The linear program that makes a swap is solved to this tolerance, which is below the least gap.
_EXACTLY = 1e-10
#: In the search for a feasible order, a free horizon is multiplied by these factors, and each other
#: time is put at these shares of its range.
_FACTORS, _SHARES = (2, 0.5, 4, 0.25, 10, 30, 100), (0.5, 0.2, 0.8, 0.35, 0.65, 0.03, 0.97)


@dataclass(frozen=True)
class _Swap:
    """A closed gap: its derivative by the statics, and the `shortest` step that reverses it."""

    slope: Array
    shortest: float


class OrderSearch:
    """The search from one start. It is `finished` if no swap is left untried."""

    def __init__(self, session: Session, plan: Plan) -> None:
        self._session, self._plan, self._options = session, plan, plan.options
        self._solves, self.finished = 0, True
        #: The orders that have been solved, on any mesh.
        self._seen: set[bytes] = set()
        #: Those of them that are to be solved again on a refined mesh.
        self._postponed: set[bytes] = set()

    def first(self) -> Candidate:
        """The result of the start on its first mesh, in the best order that it leads to."""
        return self.improved(first_solve(self._session, self._plan), refined=False)

    def improved(self, candidate: Candidate, refined: bool) -> Candidate:
        """A better result in another order, not yet refined; or `candidate` if there is none."""
        if not candidate.nlp.instance.model.timeline.marks.moving.any():
            return candidate
        if refined:
            self._seen, self._postponed = self._seen - self._postponed, set()
        self._seen.add(_order(candidate.nlp.instance))
        self._refined, step, stuck = refined, 0.0, False
        if candidate.run.status == INFEASIBLE:
            candidate = self._feasible(candidate)
        while not stuck and candidate.run.converged and not candidate.diverged:
            if self._solves >= _MOST_SOLVES:
                self.finished = False
                break
            candidate, stuck = self._renewed(candidate), True
            for statics, length in self._trials(candidate, step):
                trial = self._solved(candidate, statics, length == 0)
                if (
                    trial is not None
                    and trial.run.converged
                    and self._is_better(trial, candidate, length == 0)
                ):
                    duration = trial.nlp.instance.duration(_statics(trial))
                    candidate, stuck = trial, False
                    step = max(_GROWTH * length, _JUST_PAST * duration)
                    self.finished = True
                    break
        self._session.enter(candidate.nlp.instance, candidate.guesses)
        self._session.last = candidate
        return candidate

    def _feasible(self, failed: Candidate) -> Candidate:
        """Try quite other orders. Within one order, a violation may not show which way to go."""
        instance = failed.nlp.instance
        for statics in _spread_out(
            instance, np.where(np.isnan(instance.guessed), _statics(failed), instance.guessed)
        ):
            trial = self._solved(failed, statics, needed=False)
            if trial is not None and trial.run.converged:
                return trial
        # A feasible order may lie between those that were tried.
        self.finished = len(self._seen) == 1
        return failed

    def _trials(self, candidate: Candidate, step: float) -> Iterator[tuple[Array, float]]:
        """Statics to try, with the length of the step: ever shorter, and then each swap alone."""
        instance, statics = candidate.nlp.instance, _statics(candidate)
        swaps = [
            s for s in _closed(instance, statics) if _moved(instance, statics, [s], 0) is not None
        ]
        while swaps and step > min(swap.shortest for swap in swaps):
            if (moved := _moved(instance, statics, swaps, step)) is not None:
                yield moved, step
            step /= _GROWTH
        for chosen in [swaps] * (len(swaps) > 1) + [[swap] for swap in swaps]:
            if (moved := _moved(instance, statics, chosen, 0)) is not None:
                yield moved, 0.0

    def _renewed(self, candidate: Candidate) -> Candidate:
        """Solve again on a new timeline while some phase has outgrown its share of the mesh."""
        while self._solves < _MOST_SOLVES and candidate.run.converged and _is_stretched(candidate):
            old, statics = candidate.nlp.instance, _statics(candidate)
            # Functions of time have been searched only so far beyond the old final time.
            blind = old.has_features_in_time and old.duration(
                statics
            ) > LONGEST_STRETCH * old.duration(old.guessed)
            if candidate.check.passed and not blind:
                break
            blend = np.where(
                old.model.timeline.marks.timing, statics + _KEPT * (old.guessed - statics), statics
            )
            trial = self._solved(candidate, blend, blind, "a mesh that suits the phases")
            if trial is None or not trial.run.converged or trial.diverged:
                self.finished &= not blind
                break
            candidate = trial
        return candidate

    def _solved(
        self, last: Candidate, statics: Array, needed: bool, reason: str = ""
    ) -> Candidate | None:
        """The result in the order that `statics` give. It must be new, or have a `reason`."""
        session = self._session
        try:
            with session.deadline.timing("build"):
                instance = last.nlp.instance.arranged(statics)
                if not reason and _order(instance) in self._seen:
                    return None
                self._seen.add(_order(instance))
                session.enter(instance)
                guess, mesh = _carried(last, instance, along=bool(reason) or not self._refined)
            first = last.method.first_mesh(instance)
            if session.method.intervals is not None:
                mesh = first
            elif reason or self._refined:
                mesh = mesh.split(
                    np.ceil(mesh.widths * last.method.coarse - _CLOSED).astype(np.intp).clip(1)
                )
            else:
                mesh = resolving_mesh(session, last.method, guess, first)
        except ProblemError:  # in this order, the limits of two phases contradict each other
            return None
        for options in (self._options, CAREFUL)[: 1 + needed]:
            self._solves += 1
            plan = Plan(
                reason or "another order of events", last.method, guess, mesh, options=options
            )
            trial = first_solve(session, plan)
            if trial.run.converged or trial.run.status == INFEASIBLE:
                return trial
        self.finished &= not needed
        return None

    def _is_better(self, trial: Candidate, last: Candidate, adjacent: bool) -> bool:
        """Whether to go on from `trial`.

        Beside the old order, the objective is continuous. So a result that moves on from there is
        better, even if its mesh hides that: on a first mesh if it seems no worse, and else once it
        has been refined.
        """
        gain = (last.objective - trial.objective) / last.scales.objective
        if not adjacent:
            return gain > 0
        instance = last.nlp.instance
        timing = instance.model.timeline.marks.timing
        started = np.where(timing, trial.nlp.instance.guessed, _statics(last))
        old, tried, new = (
            instance.model.timeline.marks.times(statics, instance.parameters)[0]
            for statics in (_statics(last), started, _statics(trial))
        )
        # Between marks that lie close together, a short move is all the room that there is.
        far = min(
            _JUST_PAST * _SHRUNK * instance.duration(_statics(last)), np.abs(tried - old).max()
        )
        moved_on = np.abs(new - old).max() > far
        if self._refined:
            return bool(moved_on or gain > max(self._session.method.tolerance, last.error))
        if moved_on and gain < -_COARSE:
            self._postponed.add(_order(trial.nlp.instance))
        return bool(gain > (-_COARSE if moved_on else _COARSE))


def _statics(candidate: Candidate) -> Array:
    return candidate.point.x[: candidate.nlp.instance.model.v.numel()]


def _order(instance: Instance) -> bytes:
    """What tells one order from another: the symbolic marks' ranks, and the fixed time before each.

    A count of the fixed times would not do, as those around a narrow peak in time differ from one
    timeline to the next.
    """
    timeline = instance.model.timeline
    times = timeline.marks.times(timeline.statics, instance.parameters)[0]
    fixed = np.sort(np.append(timeline.fixed_times, [-np.inf, instance.model.start]))
    ranks = np.searchsorted(np.sort(times), times)
    return np.append(ranks, fixed[np.searchsorted(fixed, times, "right") - 1]).tobytes()


def _is_stretched(candidate: Candidate) -> bool:
    instance, statics = candidate.nlp.instance, _statics(candidate)
    if not instance.model.timeline.key and not instance.has_features_in_time:
        return False
    old = instance.duration(instance.guessed)
    return bool(
        instance.clock(statics).speed(midpoints(instance.model.timeline.knots)).max()
        > LONGEST_STRETCH * old
    )


def _spread_out(instance: Instance, statics: Array) -> Iterator[Array]:
    """`statics`, with one time after another moved far."""
    model, marks, parameters = instance.model, instance.model.timeline.marks, instance.parameters
    for factor, share in zip(_FACTORS, _SHARES, strict=True):
        for k in np.flatnonzero(marks.timing).tolist():
            low, high = time_range(marks, statics, parameters, k)
            moved = statics.copy()
            moved[k] = low + share * (high - low)
            if k == 0 and model.length is None:
                moved[0] = model.start + factor * instance.duration(statics)
            with suppress(ProblemError):
                yield in_order(marks, np.clip(moved, *marks.bounds(parameters)), parameters)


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
    """The path and the mesh of `last` on the timeline of `instance`.

    Each mark may take what is near it `along`. Otherwise the mesh keeps its real times, as a
    refined one must: the controls' junctions have their own mesh points, and would pull the marks
    back.
    """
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
