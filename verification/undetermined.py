"""Find stretches of a result on which the objective does not determine the path.

After long discounting, say, a control can be anything at all without changing the objective by as
much as the solver's tolerance. The objective is then right, and the path there is arbitrary.
"""

from __future__ import annotations

import numpy as np

from ..solvers.candidate import Candidate
from ..support.arrays import Array, locate, midpoints
from ..support.symbolic import evaluate
from ..transcriptions.accuracy.pontryagin import hamiltonian
from ..transcriptions.nlp.dynamics import Dynamics
from .trials import Trials

#: IPOPT makes the gradient vanish to about 1e-8, so a control whose terms in the Hamiltonian are
#: below this share of the objective may be off by a percent of its size or more.
_WEIGHTLESS = 1e-6
#: A control with less influence than this acts only on states that are too small to see.
_VISIBLE = 1e-3
#: A shorter stretch than this share of the horizon is not worth a warning.
_SHORTEST = 0.05
#: The trial moves a control by the first share of its scale, and must move a state by the second.
_STEP, _MOVED = 0.1, 0.01
#: At most this many controls are tried.
_MOST_TRIED = 3
#: The times at which the two paths are compared.
_TIMES = np.linspace(0, 1, 450)


@np.errstate(all="ignore")
def undetermined(candidate: Candidate, trials: Trials) -> list[tuple[int, float, float]]:
    """Each such control, with the start and the end of its stretch in normalised time."""
    breaks, found = trials.policy.controls.breaks, []
    weightless = _weights(candidate, midpoints(breaks)) < _WEIGHTLESS
    weightless &= candidate.scales.effects > _VISIBLE
    for control, grid in enumerate(trials.instance.model.holds):
        if grid is not None:  # a held value that matters at any time matters for its whole period
            period = locate(grid, midpoints(breaks))
            weightless[:, control] &= ~np.isin(period, period[~weightless[:, control]])
    for control in np.flatnonzero(np.diff(breaks) @ weightless > _SHORTEST)[:_MOST_TRIED]:
        edges = breaks[np.flatnonzero(np.diff(weightless[:, control], prepend=0, append=0))]
        first, last = max(edges.reshape(-1, 2), key=np.ptp)
        shape = trials.variations.stretch(control, first, last)
        if last - first > _SHORTEST and any(_is_free(trials, way * shape) for way in (1, -1)):
            found.append((int(control), float(first), float(last)))
    return found


def _weights(candidate: Candidate, tau: Array) -> Array:
    """How much each control matters at each time: the size of its terms in the Hamiltonian."""
    instance, path, scales = candidate.nlp.instance, candidate.rollout.path, candidate.scales
    dynamics = instance.model.derived(Dynamics)
    assert path.costates is not None
    nodes, data = dynamics.sample(path, tau), tau[:, None]
    weights = np.hstack([path.costates(tau), dynamics.weights(path.prices, tau)])
    curvature = evaluate(
        instance.model.derived(hamiltonian), nodes, data, instance.parameters, weights
    )[2]
    rows, columns = dynamics.direct.jacobian_pattern
    slopes = evaluate(dynamics.direct.jacobian, nodes, data, instance.parameters)[0]
    own = (rows < weights.shape[1]) & (columns >= dynamics.controls.start)
    own &= columns < dynamics.controls.stop
    by_control = np.eye(len(scales.controls))[columns[own] - dynamics.controls.start]
    terms = np.abs(slopes[:, own] * weights[:, rows[own]]) @ by_control
    size = np.clip(np.abs(nodes[:, dynamics.controls]), scales.nominal[dynamics.controls], None)
    size = np.minimum(size, scales.controls)
    return (terms * size + np.abs(curvature) * size**2) / scales.objective


def _is_free(trials: Trials, shape: Array) -> bool:
    """Whether a step along `shape` moves the states, at no cost and within the path's limits."""
    trial = trials.alone(trials.variations.bump("", shape).applied(trials.policy, _STEP), _STEP)
    if trial is None or trials.base is None:
        return False
    tau = _TIMES
    moved, still = (t.rollout.path.states(tau) for t in (trial, trials.base))
    apart = np.abs(moved - still) / trials.scales.states[locate(trials.scales.breaks, tau)]
    cost = abs(trials.change(trial) @ trials.lagrangian.weights)
    return cost < _WEIGHTLESS and apart.max() > _MOVED and trials.keeps_path_limits(trial)
