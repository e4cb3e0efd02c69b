"""`Clock`: the map from normalised time to the user's time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.arrays import Array, locate


@dataclass(frozen=True)
class Clock:
    """Straight lines through the user's `times` at the normalised `knots`, from 0 to 1."""

    knots: Array
    times: Array

    def __call__(self, tau: Any) -> Any:
        tau = np.asarray(tau, dtype=float)
        piece = locate(self.knots, tau)
        return self.times[piece] + (tau - self.knots[piece]) * self.speed(tau)

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def shares(self) -> Array:
        """How far through the horizon each knot is."""
        return np.append((self.times[:-1] - self.times[0]) / self.duration, 1.0)

    def speed(self, tau: Array) -> Array:
        """The user's time that passes in a unit of normalised time."""
        return (np.diff(self.times) / np.diff(self.knots))[locate(self.knots, tau)]
