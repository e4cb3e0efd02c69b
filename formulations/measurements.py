"""Checks of the data that a model is fitted to."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.arrays import Array, finite_array
from ..support.errors import ProblemError
from .declarations import Measurements

#: The most times of one series, or of one list of jumps or conditions. Each becomes a mesh point.
MAX_TIMES = 5_000


def checked_measurements(name: str, size: int, times: Any, values: Any, sigma: Any) -> Measurements:
    """The data of an expression with `size` entries, as tables with a row for each time."""
    what = f"observation '{name}'"
    when = finite_array(times, f"The times of {what}")
    if when.ndim > 1 or not 0 < when.size <= MAX_TIMES:
        raise ProblemError(
            f"The times of {what} must be a flat list of 1 to {MAX_TIMES:,} numbers, but have the "
            f"shape {when.shape}."
        )
    shape, data = (when.size, size), _with_gaps(values, f"The values of {what}")
    if data.shape != shape and not (data.ndim < 2 and 1 in shape and data.size == when.size * size):
        needed = f"a row of {size} values" if size > 1 else "one value"
        raise ProblemError(
            f"The {what} has {when.size} times and needs {needed} for each, but its values have "
            f"the shape {data.shape}."
        )
    data = data.reshape(shape)
    if np.isinf(data).any() or np.isnan(data).all():
        fault = "an infinite value. Mark a gap by NaN" if np.isinf(data).any() else "only gaps"
        raise ProblemError(f"The {what} has {fault}.")
    spread = _with_gaps(1.0 if sigma is None else sigma, f"sigma of {what}")
    if spread.shape == (when.size,) and when.size != size:
        spread = spread[:, None]
    try:
        spread = np.where(np.isnan(data), 1.0, np.broadcast_to(spread, shape))
    except ValueError:
        raise ProblemError(
            f"sigma of {what} has the shape {spread.shape}. Give one number, or one for each value."
        ) from None
    if not (np.isfinite(spread) & (spread > 0)).all():
        raise ProblemError(f"sigma of {what} must be above 0 and finite wherever there is a value.")
    return Measurements(when.ravel(), data, spread, sigma is None)


def _with_gaps(values: Any, what: str) -> Array:
    """An array of floats, with NaN for None and for masked entries."""
    try:
        given = np.ma.asarray(values)
        if given.dtype.kind not in "iufO":
            raise TypeError
        return np.array(np.ma.filled(given.astype(float), np.nan))
    except Exception:  # CasADi refuses a symbol with a bare Exception
        raise ProblemError(f"{what} must be numbers, with NaN or None for a gap.") from None
