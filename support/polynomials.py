"""Legendre polynomials, quadrature and interpolation on the interval [0, 1]."""

from __future__ import annotations

from functools import cache

import numpy as np

from .arrays import Array


def legendre(unit: Array, degree: int) -> Array:
    """The Legendre polynomials of [0, 1] up to `degree`, along a new last axis."""
    s = 2 * np.asarray(unit, dtype=float) - 1
    rows = np.empty((degree + 1, *s.shape))
    rows[0] = 1
    rows[1:2] = s
    for k in range(1, degree):
        rows[k + 1] = (2 * k + 1) / (k + 1) * s * rows[k] - k / (k + 1) * rows[k - 1]
    return rows.transpose(*range(1, rows.ndim), 0)


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def lobatto(count: int) -> Array:
    """Chebyshev-Lobatto points on [0, 1], on which interpolation is well conditioned."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def fit(unit: Array, values: Array) -> Array:
    """Legendre coefficients of polynomials through `values` (pieces, points, columns) at `unit`."""
    return np.linalg.inv(legendre(unit, len(unit) - 1)) @ values
