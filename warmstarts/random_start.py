"""`random_start`: a policy drawn at random, for multistart."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..formulations.arrays import whole_number
from ..formulations.case import Case
from ..formulations.errors import SimulationError
from ..formulations.problem import Problem
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.guess import Guesser
from .basis import Basis
from .result import WarmStart, simulated

_DRAWS = 20


def random_start(
    problem: Problem, *, seed: int = 0, knots: int = 4, parameters: Mapping[str, Any] | None = None
) -> WarmStart:
    """Straight lines between `knots` values, each uniform within its bounds and its natural size.

    Static decisions and free initial values are drawn too. Budgets and constraints are ignored.
    """
    began, case = time.perf_counter(), Case(problem, parameters)
    model, guesser = case.model, Guesser(case)
    random = np.random.default_rng(whole_number(seed, "seed", least=0))
    basis, dynamics = (
        Basis(case, 1, whole_number(knots, "knots", least=2, most=1_000) - 1),
        model.derived(Dynamics),
    )

    def draw(entries: Any, limits: Any, width: float) -> Any:
        centre, reach = guesser.rest[entries], width * guesser.reach[entries]
        return random.uniform(
            np.maximum(limits[0], centre - reach), np.minimum(limits[1], centre + reach)
        )

    for left in range(_DRAWS, 0, -1):
        values = draw(
            dynamics.controls.start + basis.owner, case.bounds(model.control_limits[basis.owner]), 2
        )
        controls = basis.curve(basis.coefficients(values[None])[..., 0]).clipped(
            *case.bounds(model.control_limits)
        )
        start, statics = (
            draw(slice(model.x.numel()), case.initial, 1),
            draw(dynamics.statics, case.bounds(model.static_limits), 0.9),
        )
        try:
            rollout = simulated(case, controls, start, statics)
            break
        except SimulationError:
            if left == 1:
                raise
    return WarmStart.of(case, rollout, source="random", seconds=time.perf_counter() - began)
