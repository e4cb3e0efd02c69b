"""Controls interpolated from values at knots."""

from __future__ import annotations

from math import comb

import numpy as np

from ..formulations.instance import Instance
from ..simulation.piecewise import Piecewise
from ..support.arrays import Array, locate, merge_points, midpoints, spread

DEGREES = {"constant": 0, "linear": 1, "cubic": 3}
#: A curve is fitted on an even grid with this many points for each knot, and this many more, so
#: that the least-squares problem has more equations than unknowns even with few knots.
_FIT_POINTS_PER_KNOT, _EXTRA_FIT_POINTS = 4, 9


def _bernstein(unit: Array, degree: int) -> Array:
    return np.column_stack(
        [comb(degree, j) * unit**j * (1 - unit) ** (degree - j) for j in range(degree + 1)]
    )


class Basis:
    """B-splines of `degree` on `intervals` equal intervals, for each control.

    A spline is converted to Bernstein form, on pieces that also end wherever a hold or a budget
    period does, so that one period can be rescaled without changing the others. A curve lies
    between its smallest and largest coefficient in either form, so bounds on the coefficients hold
    at all times.
    """

    def __init__(self, instance: Instance, degree: int, intervals: int) -> None:
        holds = instance.model.holds
        self.degree, self._knots = degree, np.linspace(0, 1, intervals + 1)
        smooth = any(grid is None for grid in holds)
        self.breaks = merge_points(instance.grid, self._knots) if smooth else instance.grid
        self._unit = np.linspace(0, 1, degree + 1) if degree and smooth else np.array([0.5])
        self._holds = holds
        tau = spread(self.breaks, self._unit)
        convert = np.linalg.inv(_bernstein(self._unit, len(self._unit) - 1))
        #: For each control, the linear map from its spline values to its Bernstein coefficients.
        #: The shape is (pieces, order, values).
        self._maps = [convert @ self._design(k, tau) for k in range(len(holds))]
        #: Which control each value belongs to.
        self.owner = np.repeat(np.arange(len(holds)), [m.shape[2] for m in self._maps])

    def coefficients(self, values: Array) -> Array:
        """Convert spline values, of shape (samples, values), to Bernstein coefficients.

        The result has the shape (pieces, order, controls, samples).
        """
        result = np.empty((len(self.breaks) - 1, len(self._unit), len(self._maps), len(values)))
        for k, matrix in enumerate(self._maps):
            # A matrix product would round differently with the number of BLAS threads, and a seed
            # would then no longer fix the result.
            np.einsum(
                "pov,vs->pos", matrix, values[:, self.owner == k].T.copy(), out=result[:, :, k]
            )
        return result

    def curve(self, coefficients: Array) -> Piecewise:
        """One sample's coefficients, of shape (pieces, order, controls), as functions of time."""
        curve = Piecewise.through(
            self.breaks, self._unit, _bernstein(self._unit, len(self._unit) - 1) @ coefficients
        )
        held = np.array([grid is not None for grid in self._holds], dtype=bool)
        curve.coefficients[:, 1:, held] = 0
        return curve

    def transfer(self, other: Basis, values: Array) -> Array:
        """The least-squares fit, in this basis, to the curves that `values` give in `other`."""
        even = np.linspace(0, 1, _FIT_POINTS_PER_KNOT * len(self._knots) + _EXTRA_FIT_POINTS)
        tau = midpoints(merge_points(self.breaks, other.breaks, even))
        fits = [
            np.linalg.lstsq(
                self._design(k, tau), other._design(k, tau) @ values[other.owner == k], rcond=None
            )[0]
            for k in range(len(self._maps))
        ]
        return np.concatenate([np.zeros(0), *fits])

    def _design(self, control: int, tau: Array) -> Array:
        """The matrix of one control's basis functions, with a row for each time in `tau`.

        A held control is constant in each period, so it takes the spline's value at the middle of
        the period. If it has no more periods than there are splines, each period gets a value of
        its own instead.
        """
        from scipy.interpolate import BSpline

        grid, count = self._holds[control], len(self._knots) - 1 + self.degree
        if grid is not None and len(grid) - 1 <= count:
            return np.eye(len(grid) - 1)[locate(grid, tau)]
        at = tau if grid is None else midpoints(grid)[locate(grid, tau)]
        knots = np.pad(self._knots, self.degree, mode="edge")
        return np.asarray(BSpline(knots, np.eye(count), self.degree)(at))
