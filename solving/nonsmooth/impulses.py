"""Notice that refinement is closing in on an impulse of a control."""

from __future__ import annotations

import numpy as np

from ...formulations.instance import Instance
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, Mask
from ...transcriptions.nlp.dynamics import Dynamics
from ..candidate import Candidate

#: A spike is this many times the control's mean magnitude, and an impulse grows this many times
#: when the mesh is refined.
SPIKE, _GROWTH = 8, 1.8
#: With its pulses and junctions in place, a finer mesh gains less than this share of the objective.
_CREEP = 5e-5


class Impulsive(Exception):
    """Leaves a refinement whose `candidate` has impulses in the `controls` that the mask marks."""

    def __init__(self, candidate: Candidate, controls: Mask) -> None:
        super().__init__()
        self.candidate, self.controls = candidate, controls


def means(instance: Instance, path: Trajectory) -> tuple[Array, Array]:
    """The controls' means on each piece, and the pieces' lengths in the user's time."""
    return path.controls.coefficients[:, 0], np.diff(
        instance.clock(path.statics)(path.controls.breaks)
    )


def raise_if_impulsive(previous: Candidate, candidate: Candidate) -> None:
    """Raise `Impulsive` if a spike has grown with the mesh, in a control that allows an impulse."""
    instance = candidate.nlp.instance
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    lower, upper = instance.bounds(model.control_limits)
    possible = np.isinf(upper - lower) & dynamics.linear_controls
    possible &= ~dynamics.path_uses[:, dynamics.controls].any(axis=0)
    if not possible.any() or model.baselines or not candidate.run.converged:
        return
    (old, _), (new, lengths) = (means(instance, c.rollout.path) for c in (previous, candidate))
    peaks, usual = np.abs(new).max(axis=0), lengths @ np.abs(new) / lengths.sum()
    found = possible & (peaks > SPIKE * usual) & (peaks > _GROWTH * np.abs(old).max(axis=0))
    if found.any():
        raise Impulsive(candidate, found)


def raise_if_creeping(previous: Candidate, candidate: Candidate) -> None:
    """Raise `Impulsive` if a finer mesh has gained so much that a pulse must be missing."""
    gain = (previous.objective - candidate.objective) / previous.scales.objective
    if candidate.run.converged and gain > _CREEP:
        raise Impulsive(candidate, np.zeros(0, dtype=bool))
