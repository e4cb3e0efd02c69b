"""Nonlinear least squares within bounds, by SciPy's trust-region method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array

#: The search ends if the gradient of the sum of squares is below this, as it is at a perfect fit.
_FLAT = 1e-10


def trust_region_fit(
    residuals: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    first: Array,
    bounds: Any,
    units: Array | float,
    enough: float,
    most: int,
) -> tuple[float, Array]:
    """The least sum of squares near `first`, and where it is.

    The first step is at most 1 long, in the unknowns' `units`. The search ends when a step gains
    less than the share `enough`, or after `most` evaluations. `jacobian` is only ever called at the
    point of the last call to `residuals`.
    """
    from scipy.optimize import least_squares

    # SciPy's first step is as long as its start, so the unknowns are shifted to make that 1.
    start = np.full(len(first), len(first) ** -0.5)
    origin = first - units * start
    found = least_squares(
        lambda y: residuals(origin + units * y),
        start,
        lambda y: jacobian(origin + units * y) * units,
        [start + (side - first) / units for side in bounds],
        ftol=enough,
        gtol=_FLAT,
        max_nfev=most,
    )
    return 2 * float(found.cost), np.clip(origin + units * found.x, *bounds)
