"""From a first result to a checked one: estimate, refine, and solve again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...solvers.candidate import Candidate
from ...solvers.effort import Effort
from ...solvers.runner import Runner
from ...support.arrays import Array
from ...transcriptions.mesh import Mesh
from ...transcriptions.moving_features import with_features
from ...verification.agreement import gap_finding, on_fixed_mesh, simulated
from ...verification.check import LIMIT, Check
from ...verification.finding import Verdict
from .junctions import junctions, sharpening
from .steps import badly_scaled, rescaled, solved_through, with_inner_nodes
from .switching_times import with_best_times

#: Each round reduces an error several times over, so a result that needs more is not converging.
_MOST_ROUNDS = 14
#: Once a result has passed, refinement ends after this many meshes that fail to halve its error.
#: One that leaves more than this share of it counts twice; and is the last if the error is within
#: this many times the tolerance, as then little is left to gain.
_MOST_STALLS, _UNCHANGED, _ALMOST = 4, 0.95, 2
#: While the controls are refined, what is left to gain is taken to be at most this many times the
#: objective's last move. That holds if each round removes a third of what is left, or more.
_MOVES_LEFT = 2
#: If refinement ends with unsettled controls, the objective's drift over this many meshes counts.
_RECENT = 5
#: The controls are held to this share of the tolerance, as their error is only estimated.
_GAP_SHARE = 0.2
#: Refinement ends at this many intervals beyond those that holds, periods and tables need.
_MOST_INTERVALS = 3_000
#: The estimate of the states' errors is about this many times too high, so the check is run once it
#: is within this factor of the tolerance.
_OVERESTIMATE = 3
#: A result is usable if its estimate is within what the check allows the states.
_USABLE = 10 * LIMIT
#: An error that passes the check with room to spare.
_PASSING = LIMIT / 5
#: From this round on every usable result is checked, so that there is one to fall back on.
_CHECKED_FROM = 7
#: Where the dynamics magnify errors, the local tolerance shrinks: by at most this factor a round,
#: and to at most this share of the method's.
_MOST_TIGHTENING, _TIGHTEST = 0.01, 1e-4
#: Each sharpening moves the switches a little, so it is done at most this often.
_MOST_SHARPENINGS = 4
#: The switching times are set free if a refined mesh still has a gap, or a violation of the limits,
#: of this many times the tolerance; and before the controls rest, as a junction that is held back
#: costs far more than the gap shows. They are set free at most this often, and only if the states'
#: errors are below the last number.
_STUCK, _MOST_SLIDES, _ROUGH = 10, 3, 0.1
_INTERRUPTED = Check(
    {"impulses": np.inf}, {"impulses": LIMIT}, {"impulses": "a control grows with every finer mesh"}
)

#: Says from the results before and after a refinement whether it should be left for another way.
Interrupt = Callable[[Candidate, Candidate], bool]


def refinement(runner: Runner, candidate: Candidate, interrupt: Interrupt) -> Iterator[Verdict]:
    """The best result so far, after each solve. The last has been checked, if it converged."""
    if candidate.method.intervals is not None:
        candidate = rescaled(runner, candidate)
        yield on_fixed_mesh(candidate, runner) if candidate.run.converged else Verdict(candidate)
        return
    progress = _Progress(candidate.method.tolerance, local=candidate.method.tolerance)
    while progress.result is None:
        yield progress.best or Verdict(candidate)
        if not candidate.solved:
            return
        with runner.deadline.timing("check"):
            progress, candidate = _round(runner, progress, candidate, interrupt)
    yield progress.result


def was_interrupted(verdict: Verdict) -> bool:
    return verdict.check is _INTERRUPTED


@dataclass(frozen=True, eq=False)
class _Progress:
    """What one round of refinement hands on to the next."""

    tolerance: float
    #: What the estimate is held to. It shrinks when the simulation shows that errors grow.
    local: float
    objectives: tuple[float, ...] = ()
    #: How far the objective moved when the mesh was last refined for the controls.
    last_move: float = np.inf
    sharpenings: int = 0
    stalls: int = 0
    slides: int = 0
    #: The last result that came from free switching times.
    slid: Candidate | None = None
    #: The mesh that the controls stay on, once they are no longer refined, and the best objective
    #: that finer controls could then have attained.
    control_points: Array | None = None
    attainable: float = -np.inf
    #: Of the results that have passed their check, the one with the least error.
    best: Verdict | None = None
    #: What the refinement has ended with, once it has.
    result: Verdict | None = None


def _round(
    runner: Runner, progress: _Progress, candidate: Candidate, interrupt: Interrupt
) -> tuple[_Progress, Candidate]:
    """Check `candidate` if it may be accurate enough, and else solve on the next mesh."""
    if candidate.misses_states:  # whatever took the effort so far, it was not a flat valley
        runner.forget_effort()
    progress = replace(progress, objectives=(*progress.objectives, candidate.objective))
    effort, gap, rounds = runner.effort, _gap(progress, candidate), len(progress.objectives)
    if effort.high and progress.best is None and (plan := with_inner_nodes(candidate)):
        return progress, solved_through(runner, plan)
    progress = _with_resting_controls(progress, candidate, gap, effort)
    if not (progress.best and effort.spent) and _may_slide(progress, candidate, gap):
        progress = replace(progress, slides=progress.slides + 1)
        if slid := with_best_times(runner, candidate):
            return replace(progress, slid=slid, last_move=np.inf, control_points=None), slid

    cuts = np.zeros(0)
    if gap < LIMIT and not effort.high and progress.sharpenings < _MOST_SHARPENINGS:
        cuts = sharpening(candidate.instance, candidate.path)
        progress = replace(progress, sharpenings=progress.sharpenings + bool(cuts.size))
    resting = gap <= _GAP_SHARE * progress.tolerance or progress.control_points is not None
    settled, verdict = resting and not badly_scaled(candidate), None
    estimated = candidate.estimate.dynamics
    overdue = (effort.high or rounds >= _CHECKED_FROM) and estimated < _USABLE
    if overdue or (settled and estimated <= _OVERESTIMATE * progress.local and not cuts.size):
        progress, verdict = _checked(progress, candidate, gap)
        if settled and verdict.error <= max(progress.tolerance, gap * verdict.check.passed):
            return replace(progress, result=verdict), candidate

    spent = progress.best is not None and runner.effort.spent
    mesh = _next_mesh(progress, candidate, resting, cuts, runner.effort)
    unchanged = settled and mesh.key == candidate.mesh.key
    if spent or unchanged or _is_exhausted(progress, candidate, mesh):
        progress, verdict = (progress, verdict) if verdict else _checked(progress, candidate, gap)
        result = progress.best or verdict
        result = result if resting or spent else _with_drift(result, progress.objectives)
        return replace(progress, result=result), candidate

    finer = solved_through(runner, candidate.finer_plan("refined mesh", mesh, gap))
    if not finer.run.converged and verdict is None and gap < LIMIT:
        progress = _checked(progress, candidate, gap)[0]
    if finer.run.converged and interrupt(candidate, finer):
        return replace(progress, result=Verdict(finer, _INTERRUPTED)), finer
    if not resting:
        progress = replace(progress, last_move=abs(finer.gain_over(candidate)))
    return progress, finer


def _gap(progress: _Progress, candidate: Candidate) -> float:
    """What better controls could gain, as a share of the objective.

    The estimate is too high on singular and constrained arcs. Once refining for it no longer moves
    the objective, the movement is the better measure. While the controls rest, the bound that let
    them rest holds until it is passed.
    """
    gap = min(float(candidate.estimate.gap.sum()), _MOVES_LEFT * progress.last_move)
    left = (candidate.objective - progress.attainable) / candidate.scales.objective
    return min(gap, left) if progress.control_points is not None and left > 0 else gap


def _with_resting_controls(
    progress: _Progress, candidate: Candidate, gap: float, effort: Effort
) -> _Progress:
    """At high effort, controls that are good enough to pass the check keep their mesh."""
    optimal, passable = gap <= _GAP_SHARE * progress.tolerance, gap < LIMIT / 2
    if not (optimal or passable):
        return replace(progress, control_points=None)
    if optimal or progress.control_points is not None or not effort.high:
        return progress
    attainable = candidate.objective - gap * candidate.scales.objective
    return replace(progress, control_points=candidate.mesh.points, attainable=attainable)


def _may_slide(progress: _Progress, candidate: Candidate, gap: float) -> bool:
    """Whether the switching times may be what holds the result back."""
    if not 1 < len(progress.objectives) < _MOST_ROUNDS or progress.slides == _MOST_SLIDES:
        return False
    if candidate.estimate.dynamics > _ROUGH or candidate is progress.slid:
        return False
    if progress.control_points is not None:
        return progress.slid is None
    stuck = max(gap, candidate.estimate.violation.max()) > _STUCK * progress.tolerance
    return bool(stuck and not (progress.slid and progress.best))


def _checked(progress: _Progress, candidate: Candidate, gap: float) -> tuple[_Progress, Verdict]:
    """Run the check, and take from it the local tolerance, any stall, and the best result."""
    tolerance, local, stalls, best = (
        progress.tolerance,
        progress.local,
        progress.stalls,
        progress.best,
    )
    verdict = simulated(candidate, tolerance)
    accurate = candidate.estimate.dynamics <= _OVERESTIMATE * local
    if accurate and verdict.error > tolerance:
        factor = max(0.5 * tolerance / verdict.error, _MOST_TIGHTENING)
        local = max(min(factor * candidate.estimate.dynamics, local / 2), _TIGHTEST * tolerance)
    verdict = replace(verdict.including(gap_finding(gap)), error=max(verdict.error, gap))
    resting = progress.control_points is not None
    if best and (accurate or resting):
        left = verdict.error / best.error
        stalls += (1 + (resting or left > _UNCHANGED)) * (left > 1 / 2)
        if left > _UNCHANGED and verdict.error < _ALMOST * tolerance:
            stalls = _MOST_STALLS
    if verdict.check.passed:
        best = best and replace(best, error=max(best.error, -best.candidate.gain_over(candidate)))
        best = verdict if best is None or verdict.error < best.error else best
    return replace(progress, local=local, stalls=stalls, best=best), verdict


def _with_drift(verdict: Verdict, objectives: tuple[float, ...]) -> Verdict:
    """An objective that was still moving when refinement ended may move as much again."""
    recent = objectives[max(len(objectives) // 2, len(objectives) - _RECENT) :]
    drift = float(np.ptp(recent)) / verdict.candidate.scales.objective
    return replace(verdict.including(gap_finding(drift)), error=max(verdict.error, drift))


def _next_mesh(
    progress: _Progress, candidate: Candidate, resting: bool, cuts: Array, effort: Effort
) -> Mesh:
    instance, found, path = candidate.instance, candidate.estimate, candidate.path
    places = junctions(instance, path, candidate.scales, found.tau, found.conditions)
    local, allowed = progress.local / 2, _GAP_SHARE * progress.tolerance
    if effort.high and progress.best is None:
        # Where each mesh is hard work, a result that passes comes before an accurate one.
        found = replace(found, violation=found.breach * min(local / _PASSING, 1))
        allowed = max(allowed, _PASSING)
    allowed = np.inf if resting else allowed
    shortfall = found.shortfall(candidate.mesh, local, allowed, places, path.states.columns)
    mesh = candidate.method.refine(candidate.mesh, shortfall).split(1, cuts)
    mesh, points = with_features(instance, mesh, path.statics), progress.control_points
    kept = points is not None and np.isin(points, mesh.points).all()
    return replace(mesh, control_points=points) if kept else mesh


def _is_exhausted(progress: _Progress, candidate: Candidate, mesh: Mesh) -> bool:
    """Whether refinement has had its rounds, has stalled, or would need too large a mesh."""
    instance = candidate.instance
    if len(progress.objectives) >= _MOST_ROUNDS or progress.stalls >= _MOST_STALLS:
        return True
    too_many = len(mesh) > _MOST_INTERVALS + 2 * len(instance.grid)
    return too_many or candidate.method.too_large(instance.model, mesh)
