"""`random_start`: a policy drawn at random, for multistart."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..support.arrays import whole_number
from ..support.errors import SimulationError
from ..transcriptions.initial_guess import InitialGuesses
from ..transcriptions.nlp.dynamics import Dynamics
from .basis import Basis
from .result import WarmStart, simulated

_DRAWS = 20


def random_start(
    problem: Problem, *, seed: int = 0, knots: int = 4, parameters: Mapping[str, Any] | None = None
) -> WarmStart:
    """Straight lines between `knots` values, each uniform within its bounds and its natural size.

    Static decisions and free initial values are drawn too. Budgets and constraints are ignored.
    """
    began, instance = time.perf_counter(), Instance(problem, parameters)
    model, guesses = instance.model, InitialGuesses(instance)
    random = np.random.default_rng(whole_number(seed, "seed", least=0))
    basis, dynamics = (
        Basis(instance, 1, whole_number(knots, "knots", least=2, most=1_000) - 1),
        model.derived(Dynamics),
    )

    def draw(entries: Any, limits: Any, width: float) -> Any:
        centre, radius = guesses.rest[entries], width * guesses.nominal[entries]
        return random.uniform(
            np.maximum(limits[0], centre - radius), np.minimum(limits[1], centre + radius)
        )

    for left in range(_DRAWS, 0, -1):
        values = draw(
            dynamics.controls.start + basis.owner,
            instance.bounds(model.control_limits[basis.owner]),
            2,
        )
        controls = basis.curve(basis.coefficients(values[None])[..., 0]).clipped(
            *instance.bounds(model.control_limits)
        )
        start, statics = (
            draw(slice(model.x.numel()), instance.initial, 1),
            draw(dynamics.statics, instance.bounds(model.static_limits), 0.9),
        )
        try:
            rollout = simulated(instance, controls, start, statics)
            break
        except SimulationError:
            if left == 1:
                raise
    return WarmStart.of(instance, rollout, source="random", seconds=time.perf_counter() - began)
