"""Search the orders of a problem's modes for a result that holds on the model as written.

Each order gives a smooth problem (see `formulations/rewriting/modes.py`). Its result may show
another order, as when a phase vanishes or a state crosses once more, and that is solved next. If
the orders go round in a circle, the state runs along its threshold, and is kept on one side of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ...formulations.instance import Instance
from ...formulations.rewriting.modes import Sequence, in_modes
from ...formulations.rewriting.switches import Switches
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array
from ...support.errors import ProblemError
from ..backends.run import INFEASIBLE
from ..candidate import Candidate
from ..ordering import OrderSearch
from ..recovery import first_method, followed
from ..session import Session
from ..starting import BRIEFLY, CAREFUL, Plan, resolving_mesh
from .across import better_across
from .reading import MOST_EVENTS, neighbours, pauses, read_sequences
from .restating import check_as_written, projected

#: One search solves at most this many orders, and tries at most this many changes of a single mode.
_MOST_ORDERS, _MOST_CHANGES = 16, 60
#: The margins by which an argument is kept off its threshold, as shares of its range. The first is
#: above the mesh's default error, and the second is tried if the simulation still crosses.
_MARGINS = (3e-6, 3e-5)
#: A bound is kept exactly, so its margin need only be above rounding.
_BOUND_MARGIN = 1e-9
#: A change of mode is kept if it gains this share of the objective, which is above a mesh's noise.
_GAIN = 1e-5
#: At most this many second modes are tried for each threshold.
_MOST_PAUSES = 12


@dataclass(frozen=True)
class _Solved:
    """A result in one order of modes, with its start and its search for the order of the events."""

    candidate: Candidate
    plan: Plan
    orders: OrderSearch


class ModeSearch:
    """`base` is the problem with its switches, whose arguments have the ranges `sizes`."""

    def __init__(self, session: Session, base: Instance, sizes: Array) -> None:
        self._session, self._base, self._sizes = session, base, sizes
        self._thresholds = base.model.derived(Switches).thresholds
        self._exact = np.array([t.linear_in is not None for t in self._thresholds])
        self._margin, self._changes = _MARGINS[0], 0
        self._seen: set[tuple[tuple[int, ...], ...]] = set()
        self._method = first_method(session.method, base)
        # A polynomial through values on one side of a threshold may cross it between them.
        if self._method.rings and any(t.steered for t in self._thresholds):
            self._method = self._method.steadier() or self._method

    def run(self, instance: Instance, path: Trajectory) -> Candidate | None:
        """The result from `path`: one that has passed, or else the last one checked, if any.

        Within one order, nothing shows what crossing a threshold costs. So if the search has left
        the order of `path`, that order is also solved with each argument kept on its own side.
        """
        session, sequences = self._session, self._read(instance, path)
        found = self._search(instance, path, sequences)
        if len(self._seen) == 1 or all(sequence.guarded for sequence in sequences):
            return found
        self._margin, passed = _MARGINS[0], found is not None and found.check.passed
        kept = self._coarse(instance, path, _guarded(sequences))
        if kept and (found is None or not passed or _gains(kept.candidate, found)):
            other = self._search(instance, path, _guarded(sequences))
            if other and other.check.passed and (not found or not passed or _gains(other, found)):
                return other
        if found is not None:
            session.enter(found.nlp.instance, found.guesses)
            session.last = found
        return found

    def _search(
        self, instance: Instance, path: Trajectory, sequences: list[Sequence]
    ) -> Candidate | None:
        self._seen, last = set(), None
        for _ in range(_MOST_ORDERS):
            guarded = all(sequence.guarded for sequence in sequences)
            sequences, candidate = self._solved(instance, path, sequences)
            if candidate is None:
                if guarded:
                    break
                sequences = _guarded(sequences)
                continue
            reached, rollout = projected(candidate, self._base)
            shown = self._read(reached, rollout.path)
            if not _keeps_to(sequences, shown):
                if guarded or _order(shown) not in self._seen:
                    instance, path = reached, rollout.path
                    sequences = _guarded_like(shown, sequences)
                else:
                    sequences = _guarded(sequences)
                continue
            last, instance, path = candidate, reached, rollout.path
            if not last.check.passed:
                break
            check_as_written(self._session, last, self._base)
            if not last.check.passed:
                if self._margin == _MARGINS[-1]:
                    break
                self._margin = _MARGINS[guarded]
                same = _order(shown) == _order(sequences)
                sequences = self._with_margins(_guarded(shown if same else sequences))
            elif (better := better_across(self._session, last, self._base)) is None:
                break
            else:
                instance, path = better
                sequences = self._read(instance, path)
        return last

    def _solved(
        self, instance: Instance, path: Trajectory, sequences: list[Sequence]
    ) -> tuple[list[Sequence], Candidate | None]:
        """The result in these modes or in better ones nearby. It is refined if it keeps to them."""
        self._seen.add(_order(sequences))
        solved = self._coarse(instance, path, sequences)
        if solved is None and len(self._seen) == 1:
            sequences, solved = self._with_a_pause(instance, path, sequences) or (sequences, None)
        if solved is None or not _keeps_to(sequences, self._shown(solved.candidate)):
            return sequences, solved.candidate if solved else None
        sequences, solved = self._with_best_changes(sequences, solved)
        candidate = followed(self._session, solved.plan, solved.orders, solved.candidate)
        return sequences, candidate if candidate.run.converged else None

    @property
    def _margins(self) -> Array:
        return self._sizes * np.where(self._exact, _BOUND_MARGIN, self._margin)

    def _with_margins(self, sequences: list[Sequence]) -> list[Sequence]:
        return [replace(s, margin=m) for s, m in zip(sequences, self._margins, strict=True)]

    def _read(self, instance: Instance, path: Trajectory) -> list[Sequence]:
        return read_sequences(instance, path, self._sizes, self._margins)

    def _shown(self, candidate: Candidate) -> list[Sequence]:
        instance, rollout = projected(candidate, self._base)
        return self._read(instance, rollout.path)

    def _coarse(
        self, instance: Instance, path: Trajectory, sequences: list[Sequence]
    ) -> _Solved | None:
        """The result in these modes on a first mesh, if it converges."""
        session, method = self._session, self._method
        guesses = [
            time for sequence in sequences for time in sequence.times if isinstance(time, float)
        ]
        if len(guesses) > MOST_EVENTS:
            return None
        try:
            with session.deadline.timing("build"):
                restated = self._base.restated(in_modes(self._base.model, sequences))
                restated = restated.arranged(
                    np.append(path.statics, guesses).clip(
                        *restated.model.timeline.marks.bounds(restated.parameters)
                    )
                )
                session.enter(restated)
                statics = np.where(
                    restated.model.timeline.marks.timing,
                    restated.guessed,
                    np.append(path.statics, guesses),
                )
                clock = instance.clock(path.statics)
                guess = replace(
                    path.retimed(clock.knots, clock.shares), statics=statics, prices=None
                )
            mesh = resolving_mesh(session, method, guess, method.first_mesh(restated))
        except ProblemError:  # a mode lies outside the bounds
            return None
        for options in (BRIEFLY, CAREFUL):
            plan = Plan(
                f"switches as {len(guesses)} event(s)", method, guess, mesh, options=options
            )
            orders = OrderSearch(session, plan)
            candidate = orders.first()
            if candidate.run.converged or candidate.diverged or candidate.run.status == INFEASIBLE:
                break
            session.enter(restated)
        return (
            _Solved(candidate, replace(plan, options={}), orders)
            if candidate.run.converged and not candidate.diverged
            else None
        )

    def _with_a_pause(
        self, instance: Instance, path: Trajectory, sequences: list[Sequence]
    ) -> tuple[list[Sequence], _Solved] | None:
        """The best result with a second mode, for a control whose only mode is infeasible.

        No derivative tells the solver that a control which is always on could be off for a while.
        """
        found = []
        for k, (threshold, sequence) in enumerate(zip(self._thresholds, sequences, strict=True)):
            for other in islice(pauses(instance, threshold, sequence), _MOST_PAUSES):
                changed = [*sequences[:k], other, *sequences[k + 1 :]]
                found += [
                    (changed, solved)
                    for solved in [self._coarse(instance, path, changed)]
                    if solved
                ]
        return min(found, key=lambda pair: pair[1].candidate.objective, default=None)

    def _with_best_changes(
        self, sequences: list[Sequence], solved: _Solved
    ) -> tuple[list[Sequence], _Solved]:
        """Change the modes of held controls and static variables one at a time, while that gains.

        No small step leads from one of these modes to the next, so the solver cannot compare them.
        """
        improving = True
        while improving:
            improving, best = False, solved.candidate
            instance, rollout = projected(best, self._base)
            current = _guarded_like(self._read(instance, rollout.path), sequences)
            for changed in self._changed(instance, current):
                self._changes += 1
                if self._changes > _MOST_CHANGES:
                    break
                trial = self._coarse(instance, rollout.path, changed)
                if (
                    trial
                    and _gains(trial.candidate, best)
                    and _order(self._shown(trial.candidate)) == _order(changed)
                ):
                    sequences, solved, improving = changed, trial, True
                    break
        self._session.enter(solved.candidate.nlp.instance, solved.candidate.guesses)
        return sequences, solved

    def _changed(self, instance: Instance, sequences: list[Sequence]) -> Iterator[list[Sequence]]:
        for k, (threshold, sequence) in enumerate(zip(self._thresholds, sequences, strict=True)):
            if not (threshold.steered or threshold.continuous):
                for other in neighbours(instance, threshold, sequence):
                    yield [*sequences[:k], other, *sequences[k + 1 :]]


def _order(sequences: list[Sequence]) -> tuple[tuple[int, ...], ...]:
    return tuple(sequence.modes for sequence in sequences)


def _keeps_to(sequences: list[Sequence], shown: list[Sequence]) -> bool:
    """Whether a result shows the modes that it was solved in.

    A guarded argument shows further modes only between the nodes, which refinement mends.
    """
    return all(
        new.modes == old.modes or (old.guarded and len(new.modes) > len(old.modes))
        for old, new in zip(sequences, shown, strict=True)
    )


def _gains(candidate: Candidate, other: Candidate) -> bool:
    return other.objective - candidate.objective > _GAIN * other.scales.objective


def _guarded(sequences: list[Sequence]) -> list[Sequence]:
    return [replace(sequence, guarded=True) for sequence in sequences]


def _guarded_like(sequences: list[Sequence], others: list[Sequence]) -> list[Sequence]:
    return [replace(new, guarded=old.guarded) for new, old in zip(sequences, others, strict=True)]
