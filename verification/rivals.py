"""Policies that a solve has met on its way, against which its verdict has to hold.

A result is not verified if one of them is feasible and better, and a problem is not called
infeasible if one of them is feasible at all.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..formulations.instance import Instance
from ..formulations.timeline.placement import broken_demands
from ..reductions.statement import Statement
from ..simulation.piecewise import Piecewise
from ..simulation.rollout import Accuracy, Rollout, roll_out
from ..simulation.trajectory import Trajectory
from ..solvers.candidate import Candidate
from ..support.arrays import locate, merge_points, midpoints, sum_by
from ..support.errors import ProblemError, SimulationError
from ..support.polynomials import gauss
from ..transcriptions.nlp.assembly import Role
from .check import LIMIT
from .finding import Finding, Verdict
from .outcome import PIECES, RTOL, Outcome, outcome

#: Most rivals are plainly worse, or break a limit by this share, which a rough simulation shows.
_ROUGH, _PLAIN_BREACH = Accuracy(1e-6, rough=True), 0.01
#: The mean of a control on a piece is taken by this many Gauss points.
_POINTS = 8
#: Events may be out of order by this share of the horizon, as a solver's tolerance can leave them.
_OUT_OF_ORDER = 1e-6


@dataclass(frozen=True, eq=False)
class Rival:
    """The decisions of a `path`, by the `name` that the user is told.

    `objective` is about what they give, signed for minimisation, if that is known.
    """

    name: str
    statement: Statement
    path: Trajectory
    objective: float = -np.inf


def better_rivals(verdict: Verdict, rivals: Iterable[Rival]) -> Iterator[Finding]:
    """What each feasible rival gains, beyond what its slight breaches could have bought."""
    candidate = verdict.candidate
    size, allowed = candidate.scales.objective, verdict.check.tolerances["objective"]
    level = candidate.objective - allowed * size / 2
    for rival in rivals:
        if not rival.objective >= level and (found := feasible_outcome(rival, level)) is not None:
            gain = candidate.objective - candidate.instance.model.sign * found.objective
            gain -= _price(candidate) * max(found.breaches.values(), default=0)
            where = (
                f"{rival.name} is feasible and better, with an objective of {found.objective:.7g}"
            )
            yield Finding("rivals", max(gain / size, 0), where)


@np.errstate(all="ignore")
def feasible_outcome(rival: Rival, level: float = np.inf) -> Outcome | None:
    """What a rival does on the problem as written, if it keeps every limit and is below `level`."""
    if not np.isfinite(rival.path.statics).all():
        return None
    written, path = rival.statement.back(rival.path)
    for accuracy, allowed in ((_ROUGH, _PLAIN_BREACH), (Accuracy(RTOL), LIMIT)):
        run = replayed(written.instance, path, accuracy)
        if run is None or not run[1].objective(run[0]) < level:
            return None
        found = outcome(*run, written.guesses.nominal)
        if not all(breach <= allowed for breach in found.breaches.values()):
            return None
    return found


def replayed(
    instance: Instance, path: Trajectory, accuracy: Accuracy
) -> tuple[Instance, Rollout] | None:
    """The simulation of a path's decisions, within their bounds and holds; None if it fails.

    The path's normalised time is that of `instance`, whose events may be in another order.
    """
    model, marks = instance.model, instance.model.timeline.marks
    statics = np.clip(path.statics, *marks.bounds(instance.parameters))
    if not np.isfinite(statics).all() or not instance.duration(statics) > 0:
        return None
    if broken_demands(marks, statics, instance.parameters, _OUT_OF_ORDER):
        return None
    start = np.clip(path.states(0.0)[: model.x.numel()], *instance.initial)
    roots, clock = path.algebraics(0.0)[: model.z.numel()], instance.clock(statics)
    try:
        if model.timeline.gaps:
            path = path.retimed(clock.knots, clock.shares)
            instance = instance.arranged(statics, separate=False)
        controls = _held(instance, path.controls)
        breaks = merge_points(instance.grid, controls.breaks, np.linspace(0, 1, PIECES + 1))
        return instance, roll_out(instance, controls, start, statics, breaks, accuracy, roots=roots)
    except (ProblemError, SimulationError):
        return None


def _held(instance: Instance, controls: Piecewise) -> Piecewise:
    """`controls`, with each that is held at its mean over each period."""
    holds = {k: grid for k, grid in enumerate(instance.model.holds) if grid is not None}
    if not holds:
        return controls
    controls, (unit, weights) = (
        controls.on(merge_points(*holds.values(), controls.breaks)),
        gauss(_POINTS),
    )
    series, means = controls.coefficients.copy(), weights @ controls.on_pieces(unit)
    for k, grid in holds.items():
        period, widths = locate(grid, midpoints(controls.breaks)), np.diff(controls.breaks)
        totals, lengths = (sum_by(period, v, len(grid) - 1) for v in (widths * means[:, k], widths))
        series[..., k], series[:, 0, k] = 0, totals[period] / lengths[period]
    return replace(controls, coefficients=series)


def _price(candidate: Candidate) -> float:
    """What the objective would gain, to first order, if every limit gave way by its own size."""
    point, program = candidate.point, candidate.nlp.program
    rows = np.isin(program.rows.role, (Role.BUDGET, Role.BOUNDARY, Role.PATH))
    states = (program.variables.role == Role.STATE) & (program.variables.tau > 0)
    on_rows = np.abs(point.rows * candidate.scales.of(program.rows))[rows].sum()
    return float(
        on_rows + np.abs(point.bounds * candidate.scales.of(program.variables))[states].sum()
    )
