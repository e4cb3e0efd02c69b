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
from .first_statics import at_first_guess
from .result import WarmStart, simulated

#: Random controls can make a simulation blow up, so up to this many draws are tried.
_DRAWS = 20
#: The most knots allowed. The basis is stored as dense matrices, which grow with their square.
_MAX_KNOTS = 1_000
#: A draw lies within this many nominal values of the variable's `resting_point`. The radius of
#: static decisions is below 1, so that one that rests at its nominal value keeps its sign.
_CONTROL_RADIUS, _INITIAL_RADIUS, _STATIC_RADIUS = 2, 1, 0.9


def random_start(
    problem: Problem, *, seed: int = 0, knots: int = 4, parameters: Mapping[str, Any] | None = None
) -> WarmStart:
    """Draw controls at random, as one start of a multistart.

    Each control is piecewise linear, or constant in each period if it is held. Its values at the
    knots are uniform within its bounds, and at most twice its nominal (expected) size from the
    allowed value nearest zero. Static decisions and free initial values are drawn too. Budgets and
    constraints are ignored.

    Parameters
    ----------
    problem : Problem
        The problem to draw a start for.
    seed : int, default 0
        The seed of the random numbers. The same seed gives the same start.
    knots : int, default 4
        The number of evenly spaced times at which values are drawn, from 2 to 1,000.
    parameters : mapping, optional
        Values, by name, that replace those of the problem's parameters.

    Returns
    -------
    WarmStart
        The controls, with the states and the objective that a simulation gives for them.

    Raises
    ------
    ProblemError
        If the problem or an argument is not valid.
    SimulationError
        If the simulation fails for each of 20 draws.

    Examples
    --------
    >>> problem = ok.catalogue.load("si")
    >>> start = ok.random_start(problem, seed=1)
    >>> ok.solve(problem, warm_start=start).verified
    True
    """
    began, instance = time.perf_counter(), at_first_guess(Instance(problem, parameters))
    model, guesses = instance.model, InitialGuesses(instance)
    random = np.random.default_rng(whole_number(seed, "seed", least=0))
    basis, dynamics = (
        Basis(instance, 1, whole_number(knots, "knots", least=2, most=_MAX_KNOTS) - 1),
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
            _CONTROL_RADIUS,
        )
        controls = basis.curve(basis.coefficients(values[None])[..., 0]).clipped(
            *instance.bounds(model.control_limits)
        )
        start, statics = (
            draw(slice(model.x.numel()), instance.initial, _INITIAL_RADIUS),
            draw(dynamics.statics, instance.bounds(model.static_limits), _STATIC_RADIUS),
        )
        try:
            if (
                model.timeline.key
                and (model.timeline.lengths(statics, instance.parameters)[0] < 0).any()
            ):
                statics = np.where(model.timeline.marks.timing, instance.guessed, statics)
            rollout = simulated(instance, controls, start, statics)
            break
        except SimulationError:
            if left == 1:
                raise
    return WarmStart.of(instance, rollout, source="random", seconds=time.perf_counter() - began)
