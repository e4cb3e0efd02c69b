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
from ..first_statics import at_first_guess
from ..ordering import OrderSearch
from ..recovery import first_guess, first_method, followed, search
from ..session import Session
from ..starting import Plan, resolving_mesh
from .continuation import smoothed_start
from .impulses import Impulsive, raise_if_creeping, raise_if_impulsive
from .mode_search import ModeSearch
from .pulsed import judge_pulses, pulsed
from .restating import check_as_written, lifted_start, probed, projected

#: Pulses are read anew at most this often.
_MOST_READINGS = 6


def best_result(session: Session, warm_start: Result | None) -> Candidate:
    """A result of the session's problem, or one of a restatement that is checked on both."""
    written, warm_start = session.instance, enter_lifted(session, warm_start)
    base, home = session.instance, session.guesses
    try:
        session.watch = raise_if_impulsive
        candidate = _with_switches(session, warm_start)
    except Impulsive as found:
        candidate = _with_pulses(session, base, found)
        if not candidate.check.passed:
            session.enter(base, home)
            candidate = _with_switches(session, warm_start)
    if (
        candidate.nlp.instance.written is not None
        and candidate.check.passed
        and base is not written
    ):
        check_as_written(session, candidate, written)
    return candidate


def _with_pulses(session: Session, base: Instance, found: Impulsive) -> Candidate:
    """The pulses are read anew while refinement gains much, as some may vanish or appear."""
    controls, candidate = found.controls[: base.model.u.numel()], found.candidate
    for left in range(_MOST_READINGS, -1, -1):
        with session.deadline.timing("build"):
            instance, start = pulsed(*projected(candidate, base), controls)
            session.enter(at_first_guess(instance, start))
        session.watch = raise_if_creeping if left else lambda previous, candidate: None
        try:
            candidate = _with_switches(session, start)
            break
        except Impulsive as again:
            candidate = again.candidate
    session.watch = lambda previous, candidate: None
    if candidate.check.passed:
        judge_pulses(candidate, base, controls)
        check_as_written(session, candidate, base)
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
    kinks_only, failed = not structure.decided_jumps, None
    # The solver often takes a kink in its stride, as the rates are continuous there.
    if kinks_only and (direct := search(session, warm_start, most=1)).check.passed:
        return direct
    session.enter(base, home)
    guess = first_guess(session)
    sizes = _ranges(session, guess)
    warm = None if warm_start is None else home.adopted(warm_start)
    for instance, path in _starts(session, base, guess, sizes, warm):
        if (
            kinks_only
            and instance is not base
            and (direct := _from_path(session, instance, path)).check.passed
        ):
            return direct
        found = ModeSearch(session, base, sizes).run(instance, path)
        if found is not None and found.check.passed:
            return found
        failed = failed or found
    session.enter(base, home)
    session.doubt = ""
    direct = search(session, warm_start)
    return direct if direct.run.converged or failed is None else failed


def _from_path(session: Session, instance: Instance, path: Trajectory) -> Candidate:
    """The result of the problem as it stands, from the path of its smoothed form."""
    session.enter(instance.arranged(path.statics))
    method = first_method(session.method, session.instance)
    mesh = resolving_mesh(session, method, path, method.first_mesh(session.instance))
    plan = Plan("from the smoothed result", method, path, mesh)
    orders = OrderSearch(session, plan)
    return followed(session, plan, orders, orders.first())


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
