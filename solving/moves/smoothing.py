"""Find a start for a problem with switches, by solving it with them rounded off ever less."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ...reductions.smoothing import Smoothing
from ...reductions.statement import Statement
from ...reductions.switches import argument_ranges
from ...simulation.trajectory import Trajectory
from ...solvers.plan import BRIEF, Plan
from ...transcriptions.method import Method
from ...verification.finding import Verdict
from ..history import History

#: The widths of the switches, as shares of their arguments' ranges. The first lets the solver see a
#: threshold from anywhere, and the last is about as narrow as a coarse mesh can follow.
_WIDTHS = (0.5, 0.15, 0.05, 0.02)
#: The mesh is this many times as fine as a first one.
_FINER = 2
#: Only the order of the modes is wanted.
_ROUGHLY = {"max_iter": BRIEF, "tol": 1e-5}


def smoothed_guess(history: History) -> Iterator[Plan]:
    statement, method = history.task.statement, history.task.method
    if Smoothing.applies(statement.instance):
        method = (method.steadier() if method.rings else None) or method
        smoothing = Smoothing(statement.instance, argument_ranges(statement.guesses), _WIDTHS[0])
        yield _plan(statement, statement.guesses.first, smoothing, method)


def narrower(lead: Verdict, history: History) -> Iterator[Plan]:
    """The next width: from the last result, or from its guess if that did not converge."""
    candidate, last = lead.candidate, lead.candidate.statement.last
    if isinstance(last, Smoothing) and last.width > _WIDTHS[-1] and not candidate.diverged:
        path = candidate.path if candidate.solved else candidate.plan.guess
        smoothing = Smoothing(last.source, last.ranges, _WIDTHS[_WIDTHS.index(last.width) + 1])
        yield _plan(*candidate.statement.back(path, -1), smoothing, candidate.method)


def _plan(source: Statement, path: Trajectory, smoothing: Smoothing, method: Method) -> Plan:
    statement, guess = source.reduced(smoothing, replace(path, prices=None))
    mesh = method.first_mesh(statement.instance).split(_FINER if method.intervals is None else 1)
    reason = f"switches smoothed over {smoothing.width:.0%} of their range"
    return Plan(reason, statement, method, guess, mesh, options=_ROUGHLY)
