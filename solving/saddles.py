"""Leave a result that is stationary, but no minimum.

IPOPT tests first-order conditions only, and symmetry can lead it straight to a saddle. The sign of
one is that it still had to make the Hessian convex at its last step.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..formulations.arrays import spread
from ..formulations.piecewise import Piecewise, legendre
from ..formulations.trajectory import SAMPLES
from .refinement import descend
from .session import Candidate, Session
from .starting import Plan, first_solve

_NUDGE = 0.1


def off_saddles(session: Session, candidate: Candidate, plan: Plan) -> Candidate:
    """`candidate`, which has passed its check; or, if it is no minimum, what lies below it."""
    for _ in range(3):
        trial = (
            None if plan.point is not None and not session.iterations else below(session, candidate)
        )
        if trial is None:
            break
        if trial.diverged:
            return trial
        onward = Plan(
            "off a saddle",
            trial.method,
            trial.rollout.path,
            trial.mesh,
            True,
            trial.point,
            plan.options,
        )
        other = descend(session, onward)
        if not other.check.passed or other.objective >= candidate.objective:
            break
        candidate = other
    session.last = candidate
    return candidate


def below(session: Session, candidate: Candidate) -> Candidate | None:
    """If `candidate` may be a saddle, solve from beside it, and give the result if it is lower."""
    if session.convex or session.solver.name != "ipopt":
        return None
    case, path, sizes = session.case, candidate.rollout.path, candidate.sizes
    random, breaks = np.random.default_rng(0), path.controls.breaks
    with session.watch.timing("build"):
        waves = legendre(spread(breaks, SAMPLES), 4) @ random.uniform(
            -1, 1, (5, len(sizes.controls))
        )
        values = path.controls.on_pieces(SAMPLES) + _NUDGE * sizes.controls * waves
        controls = Piecewise.through(breaks, SAMPLES, values).clipped(
            *case.bounds(case.model.control_limits)
        )
        statics = path.statics + _NUDGE * sizes.statics * random.uniform(0.5, 1, len(sizes.statics))
        nudged = replace(
            path,
            controls=controls,
            statics=np.clip(statics, *case.bounds(case.model.static_limits)),
        )
        guess = session.guesser.resimulated(nudged, candidate.mesh.points)
    options = {"max_iter": 150}
    trial = first_solve(
        session,
        Plan(
            "a nudge, to rule out a saddle",
            candidate.method,
            guess,
            candidate.mesh,
            options=options,
        ),
    )
    lower = candidate.objective - trial.objective > 10 * session.method.tolerance * sizes.objective
    return trial if trial.diverged or (trial.run.converged and lower) else None
