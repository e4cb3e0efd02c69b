"""Choose how to solve a problem, by the kinks, jumps and limits on rates that it has."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...formulations.analysis.discontinuities import Discontinuities
from ...formulations.instance import Instance
from ...formulations.rewriting.lifting import Lifting, may_lift
from ...formulations.rewriting.switches import Switches
from ...simulation.result import Result
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array
from ...transcriptions.scaling.scales import first_positive
from ..candidate import Candidate
from ..recovery import first_guess, search
from ..session import Session
from .continuation import smoothed_start
from .mode_search import ModeSearch
from .restating import check_as_written, lifted_start, probed


def best_result(session: Session, warm_start: Result | None) -> Candidate:
    """A result of the session's problem, or of a restatement of it, which has been checked on both."""
    written, warm_start = session.instance, enter_lifted(session, warm_start)
    base = session.instance
    candidate = _with_switches(session, warm_start)
    if base is not written and candidate.check.passed:
        check_as_written(session, candidate, written)
    return candidate


def enter_lifted(session: Session, warm_start: Result | None) -> Result | None:
    """Go on with the exact restatement of the problem, if it has one. This gives its warm start."""
    instance = session.instance
    if not may_lift(instance):
        return warm_start
    guess = first_guess(session)
    with session.deadline.timing("build"):
        lifting = Lifting(instance, partial(probed, session, guess))
        if not lifting.changed:
            return warm_start
        lifted = instance.restated(lifting.problem)
        if warm_start is not None:
            warm_start = lifted_start(
                instance, session.guesses.adopted(warm_start), lifting, lifted
            )
        session.enter(lifted)
    return warm_start


def _with_switches(session: Session, warm_start: Result | None) -> Candidate:
    base, home = session.instance, session.guesses
    structure = base.model.derived(Discontinuities)
    if (
        not (structure.decided_jumps or structure.decided_kinks)
        or not base.model.derived(Switches).thresholds
    ):
        return search(session, warm_start)
    # The solver often takes a kink in its stride, as the rates are continuous there.
    if (
        not structure.decided_jumps
        and (direct := search(session, warm_start, most=1 + (warm_start is not None))).check.passed
    ):
        return direct
    session.enter(base, home)
    guess = first_guess(session)
    sizes, failed = _ranges(session, guess), []
    for start in _starts(session, base, guess, sizes, warm_start and home.adopted(warm_start)):
        found = ModeSearch(session, base, sizes).run(*start)
        if found is not None and found.check.passed:
            return found
        failed += [found] * (found is not None)
    session.enter(base, home)
    session.doubt = ""
    direct = search(session, warm_start)
    return direct if direct.run.converged or not failed else failed[0]


def _starts(
    session: Session, base: Instance, guess: Trajectory, sizes: Array, warm: Trajectory | None
) -> Iterator[tuple[Instance, Trajectory]]:
    if warm is not None:
        yield base, warm
    if (smooth := smoothed_start(session, base, guess, sizes)) is not None:
        yield smooth
    yield base, guess


def _ranges(session: Session, guess: Trajectory) -> Array:
    """How far each threshold's argument may be from zero. That of stairs counts in steps."""
    thresholds = session.instance.model.derived(Switches).thresholds
    sizes = [
        1.0 if t.stairs else np.abs(probed(session, guess, t.argument, t.running)).max()
        for t in thresholds
    ]
    return first_positive(np.array(sizes))
