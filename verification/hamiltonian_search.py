"""Search each control's whole range for a lower value of the Hamiltonian.

Where the Hamiltonian is not convex in a control, as with a sigmoid response, it has several local
minima, and the NLP has a local optimum for each choice among them at each node. Pontryagin's
principle asks for the global minimum. A result in another is improved by changing over to it, for
however short a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..simulation.piecewise import Piecewise
from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..solvers.runner import Runner
from ..support.arrays import Array, Index, Mask, locate, midpoints, nan_to_num
from ..support.symbolic import evaluate
from ..transcriptions.accuracy.breaches import violation
from ..transcriptions.accuracy.pontryagin import conditions, hamiltonian
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp.dynamics import Dynamics
from .check import LIMIT
from .finding import Finding, Verdict

#: A control with no bound is tried up to this many times its size.
_FARTHEST = 10
#: Shares of a control's range, dense near its present value: a few at which to look for concavity,
#: and many at which to look for the minimum.
_PROBES, _LEVELS = np.linspace(0, 1, 8) ** 2, np.linspace(0, 1, 49) ** 2
#: Each piece is searched in this many cells, and this many points are evaluated at a time.
_CELLS, _CHUNK = 8, 20_000
#: A change alters the costates, so it is made for only a share of the time in which it pays. These
#: shares are tried in turn.
_SHARES = (0.8, 0.4, 0.2, 0.1)
#: A solve after a change starts near its answer.
_MOST_ITERATIONS = 100
#: A curvature counts as negative below this share of the objective, per square of the control's
#: scale.
_CONCAVE = 1e-6
#: A trial value is ruled out by an algebraic residual, or a breach, of these shares of their
#: scales.
_UNSOLVED, _BREACH = 1e-7, 1e-9
#: Values are tried along this many rays: both ways from the present value, and both ways from rest.
_RAYS = 4
#: Cells are ranked by their gain in this many grades. A finer ranking would be by noise.
_GRADES = 99.5


@dataclass(frozen=True)
class _Minima:
    """Lower minima of the Hamiltonian, for each cell of `breaks`.

    `controls` are at a lower minimum, found by moving the control `which`. `gains` is what that
    would save, as a share of the objective.
    """

    breaks: Array
    controls: Array
    which: Index
    gains: Array


def lower_hamiltonian(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """What the controls would gain at lower minima of the Hamiltonian."""
    candidate = verdict.candidate
    if (found := _lower_minima(candidate)) is None:
        return
    # On an arc along a state's limit, the costates are too rough to fail a result by.
    instance, estimate = candidate.instance, candidate.estimate
    structure = instance.model.derived(Discontinuities)
    rough = estimate.on_limit[locate(estimate.breaks, midpoints(found.breaks))]
    in_jumps = structure.feeding(structure.decided_jumps, instance.model.u)[found.which]
    gains = found.gains * (~rough | in_jumps)
    name = instance.model.names["control"][found.which[gains.argmax()]]
    time = instance.clock(candidate.path.statics)(found.breaks[gains.argmax()])
    where = (
        f"a very different value of '{name}' would be better near t = {time:.4g}, where the "
        "Hamiltonian is not convex in it. The best control may switch ever faster; hold= "
        "would limit that"
    )
    enough = max(candidate.method.tolerance, LIMIT * runner.effort.high)
    shares = _SHARES if found.gains.sum() > enough / 2 else ()
    better = partial(map, partial(_changed_over, candidate, found), shares)
    yield Finding("optimality", float(gains.sum()), where, better=better)


def _changed_over(candidate: Candidate, found: _Minima, share: float) -> Plan:
    """Change over where it pays most, for a `share` of the time in which it pays at all."""
    widths, path = np.diff(found.breaks), candidate.rollout.path
    # Cells that pay equally are taken in order of time, so that the change is in one piece.
    rates = np.ceil(_GRADES * found.gains / widths / (found.gains / widths).max())
    order = np.argsort(-rates, kind="stable")[: np.count_nonzero(found.gains)]
    before = np.cumsum(widths[order]) - widths[order]
    chosen = np.isin(np.arange(len(widths)), order[before < share * widths[order].sum()])
    values = np.where(chosen[:, None], found.controls, path.controls(midpoints(found.breaks)))
    mesh = candidate.mesh
    if candidate.method.intervals is None:
        mesh = mesh.split(1, found.breaks[1:-1][np.diff(chosen)])
    changed = replace(path, controls=Piecewise(found.breaks, values[:, None]))
    guess = candidate.guesses.resimulated(changed, mesh.points)
    reason, most = "a lower minimum of the Hamiltonian", _MOST_ITERATIONS
    return candidate.next_plan(reason, guess=guess, mesh=mesh, trusted=True, most_iterations=most)


class _Hamiltonian:
    """The Hamiltonian over the controls' ranges, along one result."""

    def __init__(self, candidate: Candidate) -> None:
        self._instance, self._path, self._scales = (
            candidate.instance,
            candidate.rollout.path,
            candidate.scales,
        )
        self._dynamics = dynamics = self._instance.model.derived(Dynamics)
        self._rest = candidate.guesses.rest[dynamics.controls]
        self._nominal = candidate.guesses.nominal[dynamics.controls]
        structure = self._instance.model.derived(Discontinuities)
        self._in_jumps = structure.feeding(structure.decided_jumps, self._instance.model.u)
        self._in_jumps &= np.array(
            [grid is None for grid in self._instance.model.holds], dtype=bool
        )

    def concave(self, tau: Array) -> Mask:
        """For each time and control: whether it bends downwards anywhere."""
        nodes, weights = self._sampled(tau)
        moved = np.tile(nodes, (_RAYS * len(_PROBES), 1, 1))
        moved[..., self._dynamics.controls] = self._levels(nodes, _PROBES)
        function = self._instance.model.derived(hamiltonian)
        curvature = evaluate(function, moved, tau[:, None], self._instance.parameters, weights)[2]
        return curvature.min(axis=0) * self._scales.controls**2 < -_CONCAVE * self._scales.objective

    def lowest(self, tau: Array, control: Index) -> tuple[Array, Array]:
        """At each time, the controls with the best value of `control`, and what that gains."""
        instance, dynamics, scales, each = (
            self._instance,
            self._dynamics,
            self._scales,
            np.arange(len(tau)),
        )
        nodes, weights = self._sampled(tau)
        levels = self._levels(nodes, _LEVELS)[:, each, control]
        moved = np.tile(nodes, (len(levels), 1, 1))
        moved[:, each, dynamics.controls.start + control] = levels
        # A charge on a sum of controls ends only if they all come to rest together.
        moved = np.concatenate([moved, nodes[None]])
        moved[-1][:, dynamics.controls] = np.where(
            self._in_jumps, self._rest, nodes[:, dynamics.controls]
        )
        outputs = dynamics.reduced.at(moved, tau[:, None], instance.parameters)
        heights = (outputs[..., : dynamics.rates.stop] * weights).sum(axis=-1)
        breach = violation(
            outputs[..., dynamics.path], *instance.bounds(instance.model.path.limits)
        )
        # So far from the result, an algebraic state may not have been found.
        unsolved = np.abs(outputs[..., dynamics.residuals]) > _UNSOLVED * scales.residuals.max(
            axis=0
        )
        barred = (breach > np.maximum(breach[0], _BREACH * scales.path)).any(axis=-1)
        drops = nan_to_num(heights[0] - heights, posinf=0) * ~(barred | unsolved.any(axis=-1))
        best = drops.argmax(axis=0)
        return moved[best, each, dynamics.controls], drops[best, each]

    def _sampled(self, tau: Array) -> tuple[Array, Array]:
        path, dynamics = self._path, self._dynamics
        assert path.costates is not None
        weights = np.column_stack([path.costates(tau), dynamics.weights(path.prices, tau)])
        return dynamics.sample(path, tau), weights

    def _levels(self, nodes: Array, shares: Array) -> Array:
        """Values of the controls: dense near those of `nodes`, which come first, and near rest."""
        bounds, now = (
            self._instance.bounds(self._instance.model.control_limits),
            nodes[:, self._dynamics.controls],
        )
        far, shares = _FARTHEST * self._scales.controls, shares[:, None, None]
        ends = [np.where(np.isinf(side), np.sign(side) * far, side) for side in bounds]
        around = [now + shares * (end - now) for end in ends]
        usual = [self._rest + 0 * now + way * _FARTHEST * shares * self._nominal for way in (-1, 1)]
        return np.clip(np.concatenate(around + usual), *bounds)


@np.errstate(all="ignore")
def _lower_minima(candidate: Candidate) -> _Minima | None:
    """Search the range of each control that is not held, one at a time, wherever it is concave."""
    instance, path, scales = candidate.instance, candidate.rollout.path, candidate.scales
    varying = np.array([grid is None for grid in instance.model.holds], dtype=bool)
    if not varying.any() or np.isfinite(instance.bounds(instance.model.implicit_limits)).any():
        return None
    landscape, pieces = _Hamiltonian(candidate), path.states.breaks
    middles = np.array_split(midpoints(pieces), 1 + len(pieces) * _RAYS * len(_PROBES) // _CHUNK)
    concave = np.concatenate([landscape.concave(tau) for tau in middles])
    # No second derivative shows a jump or a kink.
    structure = instance.model.derived(Discontinuities)
    concave = (concave | structure.feeding(structure.switches, instance.model.u)) & varying
    if not concave.any():
        return None
    breaks = Mesh(pieces, np.ones(len(concave), dtype=np.intp)).split(_CELLS).points
    tau = midpoints(breaks)
    now, pairs = path.controls(tau), np.argwhere(concave[locate(pieces, tau)])
    controls, drops = now.copy(), np.zeros(now.shape)
    # What the present minimum offers is the refinement's business. But a restatement has been
    # refined within its modes, and has not seen what lies just across a kink.
    offered = 2 * conditions(instance, path, scales, tau).gain * (not candidate.carried)
    for part in np.array_split(pairs, 1 + len(pairs) * _RAYS * len(_LEVELS) // _CHUNK):
        cell, control = part.T
        values, found = landscape.lowest(tau[cell], control)
        drops[cell, control] = np.maximum(found - offered[cell, control], 0)
        best = drops[cell, control] == drops[cell].max(axis=1)
        controls[cell[best]] = values[best]
    which = drops.argmax(axis=1)
    return _Minima(breaks, controls, which, drops.max(axis=1) * np.diff(breaks) / scales.objective)
