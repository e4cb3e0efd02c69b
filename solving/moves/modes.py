"""Search the orders of a problem's modes for a result that holds on the model as written.

Each order gives a smooth problem (see `reductions/modes.py`). Its result may show another order, as
when a phase vanishes or a state crosses once more, and that is solved next. If the orders go round
in a circle, the state runs along its threshold, and guards then keep it on one side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from ...formulations.analysis.discontinuities import Discontinuities
from ...formulations.instance import Instance
from ...reductions.modes import Modes
from ...reductions.sequences import Sequence, neighbours, pauses, read_sequences
from ...reductions.statement import Statement
from ...reductions.switches import Switches, Threshold, argument_ranges
from ...simulation.trajectory import Trajectory
from ...solvers.candidate import Candidate
from ...solvers.plan import BRIEF, Plan
from ...support.arrays import Array
from ...support.errors import ProblemError
from ...verification.finding import Verdict
from ..history import History

#: An argument is kept off its threshold by this share of its range, which exceeds a mesh's error.
_MARGIN = 3e-6
#: A bound is kept exactly, so its margin need only be above rounding.
_BOUND_MARGIN = 1e-9
#: A change of mode is kept if it gains this share of the objective, which is above a mesh's noise.
_GAIN = 1e-5
#: At most this many second modes are tried for each threshold.
_MOST_PAUSES = 12


def has_jumps(instance: Instance) -> bool:
    return bool(instance.model.derived(Discontinuities).decided_jumps) and Modes.applies(instance)


def both_ways(plan: Plan, modes_first: bool = False) -> Iterator[Plan]:
    """`plan` as it stands, and in the modes of its guess. With jumps, the modes come first."""
    modes_first = modes_first or has_jumps(plan.statement.instance)
    yield from [plan] * (not modes_first)
    if Modes.applies(plan.statement.instance):
        yield from in_modes(plan)
    yield from [plan] * modes_first


def in_modes(plan: Plan) -> Iterator[Plan]:
    """`plan` in the modes that its guess shows, unless those are too many or out of bounds."""
    statement, method = plan.statement, plan.method
    thresholds = statement.instance.model.derived(Switches).thresholds
    # A polynomial through values on one side of a threshold may cross it between them.
    if method.rings and any(threshold.steered for threshold in thresholds):
        method = method.steadier() or method
    ranges = argument_ranges(statement.guesses)
    start = _Start(statement, plan.guess, statement.instance, ranges, replace(plan, method=method))
    for found in start.plans([start.read(start.margins())]):
        yield replace(found, key=None)


def other_modes(lead: Verdict, history: History) -> Iterator[Plan]:
    """On a first mesh: the modes that a result shows, or others nearby that may be better."""
    candidate, modes = lead.candidate, lead.candidate.statement.last
    if not isinstance(modes, Modes):
        return
    own = modes.sequences
    if not candidate.solved:
        # No derivative tells the solver that a control which is always on could be off for a while.
        start = _Start.of(candidate.plan, candidate.plan.guess, history)
        yield from start.plans(start.changed(own, pauses, _MOST_PAUSES))
        yield from start.plans([_guarded(own)])
        return
    start = _Start.of(candidate.plan, candidate.path, history)
    if not _keeps_to(own, shown := start.shown(own)):
        yield from start.plans([shown, _guarded(shown), _guarded(own)])
        return
    # No small step leads from one mode of a held control to the next, so the solver compares none.
    for changed in start.changed(shown, neighbours):
        accept = partial(_gains_in, changed, candidate, history)
        yield from (replace(plan, accept=accept) for plan in start.plans([changed]))


def guarded_start(lead: Verdict, history: History) -> Iterator[Plan]:
    """If the search has left the modes of its start: those, with each argument kept on its side.

    Within one order, nothing shows what crossing a threshold costs.
    """
    first, candidate = history.start, lead.candidate
    if not isinstance(modes := first.statement.last, Modes):
        return
    if candidate.statement.key != first.statement.key or not lead.feasible:
        for plan in _Start.of(first, first.guess, history).plans([_guarded(modes.sequences)]):
            yield replace(plan, accept=partial(_gains, candidate) if lead.verified else None)


@dataclass(frozen=True)
class _Start:
    """A `path` of the problem with its switches, from which plans `like` another one start."""

    statement: Statement
    path: Trajectory
    source: Instance
    ranges: Array
    like: Plan
    seen: frozenset[object] = frozenset()

    @staticmethod
    def of(plan: Plan, path: Trajectory, history: History) -> _Start:
        """For a `path` of a plan that is in modes."""
        modes = plan.statement.last
        assert isinstance(modes, Modes)
        return _Start(
            *plan.statement.back(path, -1), modes.source, modes.ranges, plan, history.seen
        )

    @property
    def thresholds(self) -> list[Threshold]:
        return self.source.model.derived(Switches).thresholds

    def margins(self) -> Array:
        exact = [threshold.linear_in is not None for threshold in self.thresholds]
        return self.ranges * np.where(exact, _BOUND_MARGIN, _MARGIN)

    def read(self, margins: Array) -> list[Sequence]:
        return read_sequences(self.statement.instance, self.path, self.ranges, margins)

    def shown(self, own: list[Sequence]) -> list[Sequence]:
        """The path's sequences, with the margins and the guards of its `own`."""
        found = self.read(np.array([sequence.margin for sequence in own]))
        return [replace(new, guarded=old.guarded) for new, old in zip(found, own, strict=True)]

    def changed(
        self,
        sequences: list[Sequence],
        change: Callable[[Instance, Threshold, Sequence], Iterator[Sequence]],
        most: int | None = None,
    ) -> Iterator[list[Sequence]]:
        """`sequences`, with one of them changed in each of at `most` so many ways."""
        for k, pair in enumerate(zip(self.thresholds, sequences, strict=True)):
            for other in islice(change(self.statement.instance, *pair), most):
                yield [*sequences[:k], other, *sequences[k + 1 :]]

    def plans(self, orders: Iterable[list[Sequence]]) -> Iterator[Plan]:
        for sequences in orders:
            modes, like = Modes(self.source, self.ranges, sequences), self.like
            if modes.too_many or (*self.statement.key, modes.key) in self.seen:
                continue
            try:
                statement, guess = self.statement.reduced(modes, self.path)
            except ProblemError:  # a mode lies outside the bounds
                continue
            reason = f"switches as {len(modes.times)} event(s)"
            yield Plan(
                reason,
                statement,
                like.method,
                guess,
                most_iterations=BRIEF,
                key=statement.key,
                auxiliary=like.auxiliary,
                watched=like.watched,
            )


def _gains(last: Candidate, trial: Candidate) -> bool:
    return trial.gain_over(last) > _GAIN


def _gains_in(modes: list[Sequence], last: Candidate, history: History, trial: Candidate) -> bool:
    """Whether `trial` is better, and really is in these `modes`."""
    if not _gains(last, trial):
        return False
    return _order(_Start.of(trial.plan, trial.path, history).shown(modes)) == _order(modes)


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


def _guarded(sequences: list[Sequence]) -> list[Sequence]:
    return [replace(sequence, guarded=True) for sequence in sequences]
