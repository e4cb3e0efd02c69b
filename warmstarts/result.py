"""`WarmStart`: what cross-entropy, the sweep and the file reader all return."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..formulations.arrays import Array, merge_points
from ..formulations.case import Case
from ..formulations.course import Course
from ..formulations.piecewise import Piecewise
from ..formulations.rollout import Accuracy, Rollout, resolved, roll_out


@dataclass(repr=False, eq=False)
class WarmStart(Course):
    """A policy to start a solve from. Its objective and budgets come from an accurate simulation.

    `converged` says whether its method met its own stopping rule, not that it is optimal.
    `history` has a value for each iteration under each heading. `notes` say what was changed or
    assumed on the way.
    """

    source: str
    converged: bool
    iterations: int
    seconds: float
    history: dict[str, list[float]]
    notes: list[str]

    @staticmethod
    def of(case: Case, rollout: Rollout, **record: Any) -> WarmStart:
        """What `record` leaves out is as for a method that does not iterate."""
        direct = {"converged": True, "iterations": 0, "history": {}, "notes": []}
        return WarmStart(**Course.fields(case, rollout), **{**direct, **record})


def simulated(case: Case, controls: Piecewise, start: Array, statics: Array) -> Rollout:
    run = partial(roll_out, case, controls, start, statics, accuracy=Accuracy(1e-10))
    even = np.linspace(0, 1, 33 if len(controls.breaks) < 33 else 2)
    return resolved(run, merge_points(case.grid, controls.breaks, even), 1e-6)
