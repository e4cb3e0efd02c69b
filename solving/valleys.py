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

from ..formulations.arrays import Array, Index, locate, midpoints
from ..formulations.evaluation import evaluate
from ..formulations.piecewise import Piecewise
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.mesh import Mesh
from .estimate import outside
from .pontryagin import conditions, hamiltonian
from .refinement import descend
from .session import Candidate, Session
from .starting import Plan

MAX_ROUNDS = 10
#: A control with no bound is tried up to this many times its size.
_FARTHEST = 10
_PROBES, _LEVELS = np.linspace(0, 1, 13) ** 2, np.linspace(0, 1, 65) ** 2
_CELLS, _CHUNK = 8, 20_000


@dataclass(frozen=True)
class _Valleys:
    """For each cell of `breaks`: the controls with one of them, `which`, moved to a lower valley,
    and what that would gain, as a share of the objective."""

    breaks: Array
    controls: Array
    which: Index
    gains: Array


def in_lowest_valley(
    session: Session, candidate: Candidate, options: Mapping[str, Any]
) -> Candidate:
    """`candidate`, which has passed its check, or a better result. If a lower valley is still left
    at the end, the check fails."""
    found, share = _valleys(session, candidate), 0.8
    for _ in range(MAX_ROUNDS):
        if found is None or found.gains.sum() <= session.method.tolerance / 2:
            break
        other = descend(session, _changed_over(session, candidate, found, share, options))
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
    if (
        found is not None
        and (gain := float(found.gains.sum())) > candidate.check.errors["optimality"]
    ):
        model, worst = candidate.nlp.case.model, np.argmax(found.gains)
        time = model.start + found.breaks[worst] * candidate.nlp.case.duration(
            candidate.rollout.path.statics
        )
        where = (
            f"a very different value of '{model.names['control'][found.which[worst]]}' would be "
            f"better near t = {time:.4g}, where the Hamiltonian is not convex in it. The best "
            "control may switch ever faster; hold= would limit that"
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


@np.errstate(all="ignore")
def _valleys(session: Session, candidate: Candidate) -> _Valleys | None:
    """Search the range of each control that is not held, one at a time, wherever it is concave."""
    case, path, sizes = session.case, candidate.rollout.path, candidate.sizes
    model, dynamics = case.model, case.model.derived(Dynamics)
    varying = np.array([grid is None for grid in model.holds], dtype=bool)
    if not varying.any() or np.isfinite(case.bounds(model.implicit_limits)).any():
        return None
    costates = path.costates
    assert costates is not None
    lower, upper = case.bounds(model.control_limits)
    far = _FARTHEST * sizes.controls

    def sampled(tau: Array) -> tuple[Array, Array, Array]:
        """Nodes, weights in the Hamiltonian, and how far down and up each control may go."""
        nodes = dynamics.sample(path, tau)
        weights = np.column_stack([costates(tau), dynamics.weights(path.prices, tau)])
        sides = [np.where(np.isinf(s), np.sign(s) * far, s) for s in (lower, upper)]
        return nodes, weights, np.array(sides)[:, None] - nodes[:, dynamics.controls]

    with session.watch.timing("check"):
        pieces = path.states.breaks
        nodes, weights, room = sampled(tau := midpoints(pieces))
        moved = np.tile(nodes, (2, len(_PROBES), 1, 1))
        moved[..., dynamics.controls] += _PROBES[:, None, None] * room[:, None]
        arguments = moved, tau[:, None], case.parameters, weights
        curvature = evaluate(model.derived(hamiltonian), *arguments)[2] * sizes.controls**2
        concave = (curvature < -1e-6 * sizes.objective).any(axis=(0, 1)) & varying
        # Where a state rides on a limit, the costates say little between the nodes.
        concave[candidate.estimate.riding] = False
        if not concave.any():
            return None

        breaks = Mesh(pieces, np.ones(len(tau), dtype=np.intp)).split(_CELLS).points
        nodes, weights, room = sampled(tau := midpoints(breaks))
        nearby = conditions(case, path, sizes, tau).gain
        gains, values = np.zeros(nearby.shape), nodes[:, dynamics.controls].copy()
        pairs = np.argwhere(concave[locate(pieces, tau)])
        for part in np.array_split(pairs, 1 + len(pairs) * len(_LEVELS) // _CHUNK):
            cell, control = part.T
            steps = _LEVELS[:, None] * room[:, None, cell, control]
            moved = np.tile(nodes[cell], (2, len(_LEVELS), 1, 1))
            moved[..., np.arange(len(cell)), dynamics.controls.start + control] += steps
            outputs = dynamics.reduced.at(moved, tau[cell, None], case.parameters)
            heights = (outputs[..., : dynamics.rates.stop] * weights[cell]).sum(axis=-1)
            breach = (
                outside(outputs[..., dynamics.path], *case.bounds(model.path.limits)) / sizes.path
            )
            heights[(breach > np.maximum(breach[:, :1], 1e-9)).any(axis=-1) | np.isnan(heights)] = (
                np.inf
            )
            # What lies before the first ridge is the present valley, which refinement sees to.
            rises = np.diff(heights, axis=1, prepend=np.inf) > 0
            beyond = np.where(np.maximum.accumulate(rises, axis=1), heights, np.inf).reshape(
                -1, len(cell)
            )
            best = beyond.argmin(axis=0), np.arange(len(cell))
            gains[cell, control] = np.nan_to_num(
                heights[0, 0] - nearby[cell, control] - beyond[best], posinf=0
            ).clip(0)
            values[cell, control] += steps.reshape(beyond.shape)[best]
        which = gains.argmax(axis=1)
        changed = np.arange(len(varying)) == which[:, None]
        controls = np.where(changed, values, nodes[:, dynamics.controls])
        return _Valleys(
            breaks, controls, which, gains.max(axis=1) * np.diff(breaks) / sizes.objective
        )
