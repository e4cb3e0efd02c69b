"""Look for a feasible policy before a problem is called infeasible.

IPOPT's verdict is local, and holds on one mesh only. It may have started where the controls have no
effect, or lost its way among states of very different sizes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array
from ..support.errors import SimulationError
from ..transcriptions.scaling.measure import measure_scales
from .backends.run import INFEASIBLE
from .candidate import Candidate
from .coarse_policies import STRETCHES, CoarsePolicies
from .session import Session
from .starting import CAREFUL, Plan, first_solve, resolving_mesh
from .verification.breaches import all_breaches
from .verification.check import LIMIT

#: Constant controls are tried at these multiples of their natural size, each way from rest.
_MULTIPLES = 10.0 ** np.linspace(-3, 3, 25)
#: After the constants come this many rounds of random policies, each nearer the best so far.
_ROUNDS, _DRAWS = 5, 16
#: The mesh is made this much finer, at most this often, while that halves the least violation.
_FINER, _MOST_MESHES = 3, 3


@dataclass(frozen=True)
class _Sample:
    """Decisions in units of their natural sizes from rest, and what their simulation gave."""

    controls: Array
    numbers: Array
    violation: float = np.inf
    objective: float = np.inf
    path: Trajectory | None = None

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.violation, LIMIT), self.objective


def second_chances(session: Session, failed: Candidate) -> Iterator[Plan]:
    """Starts for a problem that IPOPT found infeasible.

    Any reason to doubt that verdict is left in `session.doubt`.
    """
    method, model = failed.method, session.instance.model
    with session.deadline.timing("check"), np.errstate(all="ignore"):
        best = _Sampler(session, failed).search()
    if best.violation <= LIMIT:
        session.doubt = "a simulated policy meets every limit"
    elif jumps := model.derived(Discontinuities).limiting_jumps:
        session.doubt = (
            f"it cannot see how to move the jump of {model.derived(Discontinuities).text(jumps[0])}"
        )
    if best.path is not None:
        mesh = resolving_mesh(session, method, best.path, method.first_mesh(session.instance))
        yield Plan("the most feasible of sampled policies", method, best.path, mesh)
        if best.violation <= LIMIT:
            reason = "a feasible policy, careful options"
            yield Plan(reason, method, best.path, mesh, trusted=True, options=CAREFUL)
    if not session.doubt:
        yield from _finer_meshes(session, failed)


def _finer_meshes(session: Session, failed: Candidate) -> Iterator[Plan]:
    """A problem that is only just feasible may be infeasible on every coarse mesh."""
    for _ in range(_MOST_MESHES):
        mesh = failed.mesh.split(_FINER)
        if session.method.too_large(session.instance.model, mesh):
            return
        plan = Plan(
            "a finer mesh, to confirm infeasibility", failed.method, failed.rollout.path, mesh
        )
        finer = first_solve(session, plan)
        if finer.run.converged:
            session.doubt = "a finer mesh has one"
            if session.method.intervals is None:
                path = finer.rollout.path
                yield Plan("a finer mesh", finer.method, path, mesh, True, finer.point)
            return
        if finer.run.status != INFEASIBLE or _left(finer) > _left(failed) / 2:
            return
        failed = finer
    session.doubt = "each finer mesh comes nearer to one"


def _left(candidate: Candidate) -> float:
    """The sum of the scaled constraints' violations, which is what IPOPT ended by minimising."""
    nlp = candidate.nlp
    values = nlp.constraints(candidate.run.iterate.x)
    return float(np.abs(values - np.clip(values, nlp.cl, nlp.cu)).sum())


class _Sampler:
    """Simulates rest, constants and random policies, and keeps the least infeasible."""

    def __init__(self, session: Session, failed: Candidate) -> None:
        self._instance, self._space = session.instance, CoarsePolicies(session.guesses)
        self._nominal, self._scales = session.guesses.nominal, failed.nlp.scales

    def search(self) -> _Sample:
        shape, random = (STRETCHES, len(self._space.rest)), np.random.default_rng(0)
        still = np.zeros(self._space.number_bounds.shape[1])
        best = self._tried(np.zeros(shape), still)
        if best.path is not None:
            self._scales = measure_scales(
                self._instance, best.path, self._space.breaks, self._nominal, rough=True
            )
        for way, room in zip((1, -1), np.abs(self._space.control_bounds[::-1]), strict=True):
            # One multiple beyond the widest bound puts every control on its own.
            count = np.searchsorted(_MULTIPLES, room.max(initial=0)) + room.any()
            tried = (self._tried(np.full(shape, way * k), still) for k in _MULTIPLES[:count])
            best = min([best, *tried], key=lambda sample: sample.rank)
        for spread in 2.0 ** -np.arange(-1, _ROUNDS - 1):
            for draw in range(_DRAWS * (best.violation > LIMIT)):
                # Every other draw keeps the shape of the controls, and changes only their levels.
                noise = random.normal(size=shape if draw % 2 else shape[1:])
                controls = best.controls + spread * noise * np.maximum(np.abs(best.controls), 0.5)
                noise = random.normal(size=len(still))
                numbers = best.numbers + spread * noise * (1 + np.abs(best.numbers))
                best = min(best, self._tried(controls, numbers), key=lambda sample: sample.rank)
        return best

    def _tried(self, controls: Array, numbers: Array) -> _Sample:
        instance, space = self._instance, self._space
        decisions = np.clip(controls, *space.control_bounds), np.clip(numbers, *space.number_bounds)
        try:
            rollout = space.simulated(space.policy(*decisions))
        except SimulationError:
            return _Sample(*decisions)
        breaches = all_breaches(instance, rollout, self._scales)
        violation = sum(float(b.by_terms.max(initial=0)) for b in breaches)
        return _Sample(*decisions, violation, rollout.objective(instance), rollout.path)
