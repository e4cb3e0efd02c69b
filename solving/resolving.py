"""Sensitivities that no multiplier gives, by solving again on both sides of a parameter's value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..formulations.instance import Instance
from ..solvers.envelope import timing_parameters
from ..support.arrays import Array

#: A parameter is moved by this share of its value, or of the horizon if it is near zero. The
#: objective is good to about 1e-7, so a shorter step would show noise.
_STEP = 1e-3
#: The slopes on the two sides may differ by this share, as curvature makes them. Beyond that there
#: is a kink, and no derivative.
_KINK = 0.05
#: The objective's noise, as a share of it.
_NOISE = 1e-7
#: At most this many parameters are treated so, as each takes two solves.
_MOST_PARAMETERS = 10


def completed(
    instance: Instance,
    gradient: Array,
    objective: float,
    duration: float,
    optimum: Callable[[Array], float],
) -> Array:
    """`gradient`, with central differences of `optimum` for the timing parameters it lacks."""
    missing, gradient = (
        np.flatnonzero(np.isnan(gradient) & timing_parameters(instance)),
        gradient.copy(),
    )
    for k in missing[:_MOST_PARAMETERS]:
        value = instance.parameters[k]
        step = _STEP * min(abs(value) or duration, duration)
        moves = (way * step * (np.arange(len(gradient)) == k) for way in (1, -1))
        up, down = ((optimum(instance.parameters + move) - objective) / move[k] for move in moves)
        if abs(up - down) <= _KINK * abs(up + down) / 2 + _NOISE * abs(objective) / step:
            gradient[k] = (up + down) / 2
    return gradient
