"""Leave a result whose controls are in the wrong valley of the Hamiltonian.

Where the Hamiltonian is not convex in a control, as with a sigmoid response, an NLP can have a
local optimum for each choice of valley at each node. Pontryagin's principle asks for the lowest
valley, and a result in another is improved by changing over for however short a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..formulations.anatomy import Anatomy
from ..formulations.arrays import Array, Index, Mask, locate, midpoints
from ..formulations.evaluation import evaluate
from ..formulations.piecewise import Piecewise
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.mesh import Mesh
from .breaches import outside
from .pontryagin import conditions, hamiltonian
from .refinement import descend
from .session import Candidate, Session
from .starting import Plan

MAX_ROUNDS = 10
#: A control with no bound is tried up to this many times its size.
_FARTHEST = 10
_PROBES, _LEVELS = np.linspace(0, 1, 8) ** 2, np.linspace(0, 1, 49) ** 2
_CELLS, _CHUNK = 8, 20_000


@dataclass(frozen=True)
class _Valleys:
    """For each cell of `breaks`: the controls with one of them, `which`, moved to a lower valley,
    and what that would gain, as a share of the objective."""

    breaks: Array
    controls: Array
    which: Index
    gains: Array


def in_lowest_valley(session: Session, candidate: Candidate, plan: Plan) -> Candidate:
    """`candidate`, which has passed its check, or a better result. If a lower valley is still left
    at the end, the check fails."""
    found, share = _valleys(session, candidate), 0.8
    for _ in range(MAX_ROUNDS):
        if found is None or found.gains.sum() <= session.method.tolerance / 2:
            break
        other = descend(session, _changed_over(session, candidate, found, share, plan.options))
        gained = (candidate.objective - other.objective) / candidate.sizes.objective
        if not other.check.passed or gained < 0.3 * share * found.gains.sum():
            share /= 2
        if other.check.passed and gained > 0:
            candidate, found = other, _valleys(session, other)
        session.last = candidate
        if share < 0.1:
            break
    _record(candidate, found)
    return candidate


def judge_valleys(session: Session, candidate: Candidate) -> None:
    """Add to a check that has passed what a lower valley would gain."""
    _record(candidate, _valleys(session, candidate))


def _record(candidate: Candidate, found: _Valleys | None) -> None:
    if found is None:
        return
    # Where a state rides on a limit, the costates are too rough to fail a result by.
    case, estimate = candidate.nlp.case, candidate.estimate
    anatomy = case.model.derived(Anatomy)
    rough = estimate.riding[locate(estimate.breaks, midpoints(found.breaks))]
    gains = found.gains * (
        ~rough | anatomy.feeding(anatomy.decided_jumps, case.model.u)[found.which]
    )
    gain, worst = float(gains.sum()), np.argmax(gains)
    if gain > candidate.check.errors["optimality"]:
        name = case.model.names["control"][found.which[worst]]
        time = case.model.start + found.breaks[worst] * case.duration(
            candidate.rollout.path.statics
        )
        where = (
            f"a very different value of '{name}' would be better near t = {time:.4g}, where the "
            "Hamiltonian is not convex in it. The best control may switch ever faster; hold= "
            "would limit that"
        )
        candidate.check = candidate.check.including("optimality", gain, where)
        candidate.error = max(candidate.error, gain)


def _changed_over(
    session: Session,
    candidate: Candidate,
    found: _Valleys,
    share: float,
    options: Mapping[str, Any],
) -> Plan:
    """Change over where it pays most, for a `share` of the time in which it pays at all."""
    widths, path = np.diff(found.breaks), candidate.rollout.path
    order = np.argsort(-found.gains / widths)[: np.count_nonzero(found.gains)]
    before = np.cumsum(widths[order]) - widths[order]
    chosen = np.isin(np.arange(len(widths)), order[before < share * widths[order].sum()])
    values = np.where(chosen[:, None], found.controls, path.controls(midpoints(found.breaks)))
    mesh = candidate.mesh
    if session.method.intervals is None:
        mesh = mesh.split(1, found.breaks[1:-1][np.diff(chosen)])
    with session.watch.timing("build"):
        changed = replace(path, controls=Piecewise(found.breaks, values[:, None]))
        guess = session.guesser.resimulated(changed, mesh.points)
    limited = {"max_iter": 100, **options}
    return Plan("another valley", candidate.method, guess, mesh, trusted=True, options=limited)


class _Landscape:
    """The Hamiltonian over the controls' ranges, along one result."""

    def __init__(self, session: Session, candidate: Candidate) -> None:
        self._case, self._path, self._sizes = session.case, candidate.rollout.path, candidate.sizes
        self._dynamics = dynamics = self._case.model.derived(Dynamics)
        self._rest = session.guesser.rest[dynamics.controls]
        self._reach = session.guesser.reach[dynamics.controls]

    def concave(self, tau: Array) -> Mask:
        """For each time and control: whether it bends downwards anywhere."""
        nodes, weights = self._sampled(tau)
        moved = np.tile(nodes, (4 * len(_PROBES), 1, 1))
        moved[..., self._dynamics.controls] = self._levels(nodes, _PROBES)
        function = self._case.model.derived(hamiltonian)
        curvature = evaluate(function, moved, tau[:, None], self._case.parameters, weights)[2]
        return curvature.min(axis=0) * self._sizes.controls**2 < -1e-6 * self._sizes.objective

    def lowest(self, tau: Array, control: Index) -> tuple[Array, Array]:
        """At each time, the best value of its `control`, and how much lower that is."""
        case, dynamics, sizes, each = self._case, self._dynamics, self._sizes, np.arange(len(tau))
        nodes, weights = self._sampled(tau)
        levels = self._levels(nodes, _LEVELS)[:, each, control]
        moved = np.tile(nodes, (len(levels), 1, 1))
        moved[:, each, dynamics.controls.start + control] = levels
        outputs = dynamics.reduced.at(moved, tau[:, None], case.parameters)
        heights = (outputs[..., : dynamics.rates.stop] * weights).sum(axis=-1)
        breach = outside(outputs[..., dynamics.path], *case.bounds(case.model.path.limits))
        # So far from the result, an algebraic state may not have been found.
        unsolved = np.abs(outputs[..., dynamics.residuals]) > 1e-7 * sizes.residuals.max(axis=0)
        barred = (breach > np.maximum(breach[0], 1e-9 * sizes.path)).any(axis=-1)
        drops = np.nan_to_num(heights[0] - heights, posinf=0) * ~(barred | unsolved.any(axis=-1))
        best = drops.argmax(axis=0)
        return levels[best, each], drops[best, each]

    def _sampled(self, tau: Array) -> tuple[Array, Array]:
        path, dynamics = self._path, self._dynamics
        assert path.costates is not None
        weights = np.column_stack([path.costates(tau), dynamics.weights(path.prices, tau)])
        return dynamics.sample(path, tau), weights

    def _levels(self, nodes: Array, shares: Array) -> Array:
        """Values of the controls: dense near those of `nodes`, which come first, and near rest."""
        bounds, now = (
            self._case.bounds(self._case.model.control_limits),
            nodes[:, self._dynamics.controls],
        )
        far, shares = _FARTHEST * self._sizes.controls, shares[:, None, None]
        ends = [np.where(np.isinf(side), np.sign(side) * far, side) for side in bounds]
        around = [now + shares * (end - now) for end in ends]
        usual = [self._rest + 0 * now + way * _FARTHEST * shares * self._reach for way in (-1, 1)]
        return np.clip(np.concatenate(around + usual), *bounds)


@np.errstate(all="ignore")
def _valleys(session: Session, candidate: Candidate) -> _Valleys | None:
    """Search the range of each control that is not held, one at a time, wherever it is concave."""
    case, path, sizes = session.case, candidate.rollout.path, candidate.sizes
    varying = np.array([grid is None for grid in case.model.holds], dtype=bool)
    if not varying.any() or np.isfinite(case.bounds(case.model.implicit_limits)).any():
        return None
    with session.watch.timing("check"):
        landscape, pieces = _Landscape(session, candidate), path.states.breaks
        middles = np.array_split(midpoints(pieces), 1 + len(pieces) * 4 * len(_PROBES) // _CHUNK)
        concave = np.concatenate([landscape.concave(tau) for tau in middles])
        # No second derivative shows a jump or a kink.
        anatomy = case.model.derived(Anatomy)
        concave = (concave | anatomy.feeding(anatomy.switches, case.model.u)) & varying
        if not concave.any():
            return None
        breaks = Mesh(pieces, np.ones(len(concave), dtype=np.intp)).split(_CELLS).points
        tau = midpoints(breaks)
        now, pairs = path.controls(tau), np.argwhere(concave[locate(pieces, tau)])
        values, drops = now.copy(), np.zeros(now.shape)
        for part in np.array_split(pairs, 1 + len(pairs) * 4 * len(_LEVELS) // _CHUNK):
            cell, control = part.T
            values[cell, control], drops[cell, control] = landscape.lowest(tau[cell], control)
        # What the present valley offers is the refinement's business.
        drops = np.maximum(drops - 2 * conditions(case, path, sizes, tau).gain, 0)
        which = drops.argmax(axis=1)
        controls = np.where(np.arange(len(varying)) == which[:, None], values, now)
        return _Valleys(
            breaks, controls, which, drops.max(axis=1) * np.diff(breaks) / sizes.objective
        )
