"""`WarmStart`: what cross-entropy, the sweep and the file reader all return."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..simulation.rollout import Accuracy, Rollout, resolved, roll_out
from ..support.arrays import Array, merge_points


@dataclass(repr=False, eq=False)
class WarmStart(Result):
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
    def of(instance: Instance, rollout: Rollout, **record: Any) -> WarmStart:
        """What `record` leaves out is as for a method that does not iterate."""
        direct = {"converged": True, "iterations": 0, "history": {}, "notes": []}
        return WarmStart(**Result.fields(instance, rollout), **{**direct, **record})


def simulated(instance: Instance, controls: Piecewise, start: Array, statics: Array) -> Rollout:
    run = partial(roll_out, instance, controls, start, statics, accuracy=Accuracy(1e-10))
    even = np.linspace(0, 1, 33 if len(controls.breaks) < 33 else 2)
    return resolved(run, merge_points(instance.grid, controls.breaks, even), 1e-6)
