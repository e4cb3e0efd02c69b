"""The test of policies nearby, which rests on simulations and on no derivative of the NLP."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..solvers.runner import Runner
from ..support.arrays import Array, locate, merge_points, midpoints
from ..transcriptions.mesh import Mesh
from .finding import Finding, Verdict
from .jumps import Jump, felt_jump
from .line_search import Improvement, better_nearby
from .trials import Trials
from .undetermined import undetermined

#: The variations see only a part of what is to be gained. So this share of the allowed error is
#: already worth another solve, and beside a jump, where no solve can help, it fails the result.
SEEN = 0.1
#: Multipliers that a fit to the simulations changes by less than this share were right.
_SAME = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Nearby(Finding):
    """What a policy nearby gains, and what else its simulations have shown."""

    #: A jump on the path whose time a decision sets.
    jump: Jump | None
    #: The weights of the Lagrangian by which the result was tested.
    weights: Array
    #: Controls that the objective leaves open, each with a start and an end.
    undetermined: list[tuple[int, float, float]]


def nearby_policies(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    candidate, allowed = verdict.candidate, verdict.check.tolerances["objective"]
    jump, enough = felt_jump(candidate.instance, candidate.path), SEEN * allowed
    trials = Trials(verdict, wary=jump is not None and jump.incomplete)
    offered = trials.lagrangian.weights.copy()
    found = better_nearby(trials, enough, refit=jump is not None)
    if jump and not np.allclose(trials.lagrangian.weights, offered, rtol=_SAME, atol=0):
        jump = replace(jump, incomplete=True)
    if candidate.instance.model.derived(Discontinuities).decided_jumps:
        allowed = enough
    worthwhile = found.gain > (allowed if runner.effort.high else enough)
    passed = verdict.check.passed and found.gain <= allowed
    yield Nearby(
        "nearby",
        found.gain,
        f"a simulation shows that {found.description} would be better" * (found.gain > 0),
        allowed,
        partial(from_better, candidate, found) if worthwhile else tuple,
        jump=jump,
        weights=trials.lagrangian.weights,
        undetermined=undetermined(candidate, trials) if passed else [],
    )


def from_better(candidate: Candidate, found: Improvement) -> Iterator[Plan]:
    """The plan from a better policy. If that is earlier or later, the mesh follows."""
    if found.path is None:
        return
    mesh, breaks = candidate.mesh, found.path.controls.breaks
    if candidate.method.intervals is None and not np.array_equal(breaks, found.breaks):
        moved = np.interp(mesh.points, found.breaks, breaks)
        points = merge_points(candidate.instance.grid, moved)
        mesh = Mesh(points, mesh.orders[locate(moved, midpoints(points))])
    guess, earlier = candidate.guesses.steered(found.path), None
    if not candidate.carried:
        earlier = replace(candidate.earlier.retimed(found.breaks, breaks), error=found.gain)
    reason = "a better policy nearby"
    yield candidate.next_plan(reason, guess=guess, mesh=mesh, trusted=True, earlier=earlier)
