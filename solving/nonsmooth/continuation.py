"""Find a start for a problem with switches, by solving it with them rounded off ever less."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...formulations.instance import Instance
from ...formulations.rewriting.smoothing import smoothed
from ...formulations.rewriting.switches import Switches
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array
from ..ordering import OrderSearch
from ..session import Session
from ..starting import BRIEFLY, Plan
from .restating import projected

#: The widths of the switches, as shares of their arguments' ranges. The first lets the solver see a
#: threshold from anywhere, and the last is about as narrow as a coarse mesh can follow.
_WIDTHS = (0.5, 0.15, 0.05, 0.02)
#: The mesh is this many times as fine as a first one.
_FINER = 2
#: Only the order of the modes is wanted.
_ROUGHLY = {**BRIEFLY, "tol": 1e-5}


def smoothed_start(
    session: Session, base: Instance, guess: Trajectory, sizes: Array
) -> tuple[Instance, Trajectory] | None:
    """The last path that converged, with its instance. `sizes` are the arguments' ranges."""
    stairs = np.array([threshold.stairs for threshold in base.model.derived(Switches).thresholds])
    problem, found, method = base.model.derived(smoothed), None, session.method
    method = (method.steadier() or method) if method.rings else method
    for width in _WIDTHS:
        widths = width * np.where(stairs, 1 / _WIDTHS[0], sizes)
        instance = base.restated(problem, widths).arranged(guess.statics)
        session.enter(instance)
        mesh = method.first_mesh(instance).split(_FINER if method.intervals is None else 1)
        plan = Plan(
            f"switches smoothed over {width:.0%} of their range",
            method,
            replace(guess, prices=None),
            mesh,
            options=_ROUGHLY,
        )
        candidate = OrderSearch(session, plan).first()
        if candidate.diverged or (found and not candidate.run.converged):
            break
        if candidate.run.converged:
            instance, rollout = projected(candidate, base)
            guess = rollout.path
            found = instance, guess
    return found
