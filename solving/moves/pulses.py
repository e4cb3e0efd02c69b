"""Notice that refinement is closing in on an impulse of a control, and put pulses in its place."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ...reductions.pulses import Pulses, heights, spikes
from ...solvers.candidate import Candidate
from ...solvers.plan import Plan
from ...verification.finding import Verdict
from ..history import History
from ..refinement.adaptive import was_interrupted
from .modes import both_ways
from .starts import near

#: The spike of an impulse grows by at least this factor when the mesh is refined.
_GROWTH = 1.8
#: With its pulses and junctions in place, a finer mesh gains less than this share of the objective.
_CREEP = 5e-5
#: Pulses are read anew at most this often.
_MOST_READINGS = 6


def needs_pulses(previous: Candidate, finer: Candidate) -> bool:
    """Whether a spike has grown with the mesh; or, with pulses, whether one must be missing."""
    if not finer.plan.watched:
        return False
    if finer.statement.find(Pulses):
        return finer.gain_over(previous) > _CREEP
    if not Pulses.applies(finer.instance):
        return False
    grown = heights(finer.path) > _GROWTH * heights(previous.path)
    return bool((grown & spikes(finer.instance, finer.path)).any())


def as_pulses(lead: Verdict, history: History) -> Iterator[Plan]:
    """The pulses that an interrupted refinement shows; and if they fail, the start without them."""
    candidate, old = lead.candidate, lead.candidate.statement.find(Pulses)
    if was_interrupted(lead):
        statement, path = candidate.statement.back(
            candidate.path, len(history.task.statement.chain)
        )
        controls = old.controls if old else spikes(statement.instance, path)
        pulses = Pulses(statement.instance, path, controls, old.reading + 1 if old else 0)
        restated, guess = statement.reduced(pulses, path)
        plan = near("the pulsed start", restated, history.start.method, guess)
        yield from both_ways(replace(plan, watched=pulses.reading < _MOST_READINGS))
    if was_interrupted(lead) or (old and not lead.feasible):
        yield replace(history.start, watched=False, key="without pulses")
