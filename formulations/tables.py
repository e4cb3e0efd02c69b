"""Time-varying data as an expression of time."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..support.arrays import Array, finite_array
from ..support.errors import ProblemError, unknown

#: The most rows of a table. Each adds a branch to the expression and a point to the mesh.
MAX_ROWS = 5_000
INTERPOLATIONS = ("linear", "constant", "cubic")


def checked_table(name: str, times: object, values: object) -> tuple[Array, Array]:
    """Rising times, and one value or row of values for each."""
    knots = finite_array(times, f"The times of table '{name}'")
    data = finite_array(values, f"The values of table '{name}'")
    if knots.ndim != 1 or data.ndim not in (1, 2) or len(data) != len(knots) or not data.size:
        raise ProblemError(
            f"Table '{name}' needs one value, or one row of values, for each time, "
            f"but has times of shape {knots.shape} and values of shape {data.shape}."
        )
    if len(knots) > MAX_ROWS:
        raise ProblemError(f"Table '{name}' has {len(knots):,} rows; the limit is {MAX_ROWS:,}.")
    if (np.diff(knots) <= 0).any():
        raise ProblemError(f"The times of table '{name}' must rise strictly.")
    return knots, data


def interpolant(
    time: ca.SX, row_time: ca.SX, start: float, knots: Array, data: Array, interpolation: str
) -> ca.SX:
    """The column that interpolates `data`, with its first and last rows held outside the knots.

    `row_time`, which counts from `start`, chooses the polynomial. That is then evaluated at `time`.
    """
    if interpolation not in INTERPOLATIONS:
        raise ProblemError(unknown("interpolation", interpolation, INTERPOLATIONS))
    data = data.reshape(len(knots), -1)
    if interpolation == "constant" or len(knots) == 1:
        powers = data[None, :-1]
    elif interpolation == "linear":
        powers = np.stack([np.diff(data, axis=0) / np.diff(knots)[:, None], data[:-1]])
    else:
        from scipy.interpolate import PchipInterpolator

        powers = PchipInterpolator(knots, data).c

    def piece(k: int) -> ca.SX:
        if k < 0 or k == len(knots) - 1:
            return ca.SX(data[max(k, 0)])
        value = ca.SX(powers[0, k])
        for coefficient in powers[1:, k]:
            value = value * (time - knots[k]) + ca.SX(coefficient)
        return value

    def select(first: int, last: int) -> ca.SX:
        if first == last:
            return piece(first)
        middle = (first + last + 1) // 2
        return ca.if_else(
            row_time < knots[middle] - start, select(first, middle - 1), select(middle, last)
        )

    return ca.densify(select(-1, len(knots) - 1))
