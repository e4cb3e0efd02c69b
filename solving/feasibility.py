"""Look for a feasible policy before a problem is called infeasible.

IPOPT's verdict is local, and holds on one mesh only. It may have started where the controls have no
effect, or lost its way among states of very different sizes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..formulations.anatomy import Anatomy
from ..formulations.arrays import Array, locate, merge_points, midpoints
from ..formulations.errors import SimulationError
from ..formulations.piecewise import Piecewise
from ..formulations.rollout import Accuracy, roll_out
from ..formulations.trajectory import Trajectory
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.scaling import measure
from .breaches import all_breaches
from .check import LIMIT
from .run import INFEASIBLE
from .session import Candidate, Session
from .starting import CAREFUL, Plan, first_solve, resolving

#: Constant controls are tried at these multiples of their natural size, each way from rest.
_MULTIPLES = 10.0 ** np.linspace(-3, 3, 25)
#: A sampled policy is constant on each of this many stretches.
_STRETCHES = 8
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
    """Starts for a problem that IPOPT found infeasible. Any reason to doubt that verdict is left in
    `session.doubt`."""
    method, model = failed.method, session.case.model
    with session.watch.timing("check"), np.errstate(all="ignore"):
        best = _Sampler(session, failed).search()
    if best.violation <= LIMIT:
        session.doubt = "a simulated policy meets every limit"
    elif jumps := model.derived(Anatomy).limiting_jumps:
        session.doubt = (
            f"it cannot see how to move the jump of {model.derived(Anatomy).text(jumps[0])}"
        )
    if best.path is not None:
        mesh = resolving(session, method, best.path, method.first_mesh(session.case))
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
        if session.method.too_large(session.case.model, mesh):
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
        self._case = case = session.case
        model, dynamics, guesser = case.model, case.model.derived(Dynamics), session.guesser
        self._breaks = merge_points(case.grid, np.linspace(0, 1, 4 * _STRETCHES + 1))
        middles = midpoints(self._breaks)
        times = [middles if g is None else midpoints(g)[locate(g, middles)] for g in model.holds]
        self._stretch = (np.reshape(times, (-1, len(middles))).T * _STRETCHES).astype(np.intp)
        self._controls = guesser.rest[dynamics.controls], guesser.reach[dynamics.controls]
        numbers = np.r_[dynamics.statics, : model.x.numel()]
        self._numbers = guesser.rest[numbers], guesser.reach[numbers]
        self._bounds = np.hstack([case.bounds(model.static_limits), case.initial])
        if model.length is None:
            least = model.start + 1e-3 * case.duration(guesser.statics)
            self._bounds[0, 0] = max(self._bounds[0, 0], least)
        self._reach, self._sizes = guesser.reach, failed.nlp.sizes

    def search(self) -> _Sample:
        shape, random = (_STRETCHES, self._stretch.shape[1]), np.random.default_rng(0)
        still = np.zeros(len(self._numbers[0]))
        best = self._tried(np.zeros(shape), still)
        if best.path is not None:
            self._sizes = measure(self._case, best.path, self._breaks, self._reach, rough=True)
        lower, upper = self._case.bounds(self._case.model.control_limits)
        rest, reach = self._controls
        for way, room in ((1, upper - rest), (-1, rest - lower)):
            # One multiple beyond the widest bound puts every control on its own.
            count = np.searchsorted(_MULTIPLES, (room / reach).max(initial=0)) + room.any()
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
        case, (rest, reach), (centre, scale) = self._case, self._controls, self._numbers
        values = np.clip(rest + reach * controls, *case.bounds(case.model.control_limits))
        chosen = np.clip(centre + scale * numbers, *self._bounds)
        statics, start = np.split(chosen, [case.model.v.numel()])
        policy = Piecewise(self._breaks, np.take_along_axis(values, self._stretch, 0)[:, None])
        decisions = (values - rest) / reach, (chosen - centre) / scale
        try:
            rollout = roll_out(
                case, policy, start, statics, self._breaks, Accuracy(1e-6, rough=True)
            )
        except SimulationError:
            return _Sample(*decisions)
        breaches = all_breaches(case, rollout, self._sizes)
        violation = sum(float(b.by_terms.max(initial=0)) for b in breaches)
        return _Sample(*decisions, violation, rollout.objective(case), rollout.path)
