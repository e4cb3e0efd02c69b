"""Checks of the data that a model is fitted to."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import Array, Mask, finite_array
from ..support.errors import ProblemError
from .declarations import Measurements
from .noise import Binomial, LogNormal, NegativeBinomial, Noise, Normal

#: The most times of one series, or of one list of jumps or conditions. Each becomes a mesh point.
MAX_TIMES = 5_000


def checked_noise(name: str, sigma: Any, noise: Any) -> Noise:
    if noise is None:
        return Normal(sigma)
    if not isinstance(noise, Noise):
        raise ProblemError(
            f"The noise of observation '{name}' must be ocpkit.Poisson(), NegativeBinomial(size), "
            f"Binomial(trials) or LogNormal(sigma), not {noise!r}."
        )
    if sigma is not None:
        raise ProblemError(f"Give observation '{name}' either sigma or noise, not both.")
    return noise


def is_symbolic(spread: Any) -> bool:
    items = spread if isinstance(spread, list | tuple) else [spread]
    return any(isinstance(item, ca.SX) and not item.is_constant() for item in items)


def checked_measurements(
    name: str, size: int, times: Any, values: Any, noise: Noise, over: Any
) -> Measurements:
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
    if noise.counts:
        _refuse_any(data < 0, data, when, f"The {what} has a negative count:")
    if isinstance(noise, LogNormal):
        _refuse_any(data <= 0, data, when, f"The {what} is log-normal, but has the value")
    spread = _spread(noise, data, what)
    if isinstance(noise, Binomial):  # no trials tell nothing
        _refuse_any(data > spread, data, when, f"The {what} has more successes than trials:")
        data, spread = np.where(spread > 0, data, np.nan), np.where(spread > 0, spread, 1.0)
    if not (np.isfinite(spread) & (spread > 0)).all() or np.isnan(data).all():
        raise ProblemError(
            f"{noise.word} of {what} must be above 0 and finite wherever there is a value."
        )
    sized = isinstance(noise, NegativeBinomial | Binomial)
    return Measurements(
        when.ravel(),
        data,
        np.ones(shape) if sized else spread,
        noise.spread is None and not noise.counts,
        noise.name,
        spread if sized else None,
        None if over is None else _lengths(over, when.size, what),
    )


def _spread(noise: Noise, data: Array, what: str) -> Array:
    """The sigma, size or trials of each value. It is 1 at a gap, and where it is an unknown."""
    if is_symbolic(noise.spread) and isinstance(noise, Binomial):
        raise ProblemError(f"The trials of {what} must be numbers, not an expression.")
    unused = is_symbolic(noise.spread) or (noise.spread is None and noise.word == "sigma")
    given = ca.evalf(noise.spread).full().squeeze() if _is_constant(noise.spread) else noise.spread
    spread = _with_gaps(1.0 if unused else given, f"{noise.word} of {what}")
    if spread.shape == data.shape[:1] and len(data) != data.shape[1]:
        spread = spread[:, None]
    try:
        return np.where(np.isnan(data), 1.0, np.broadcast_to(spread, data.shape))
    except ValueError:
        raise ProblemError(
            f"{noise.word} of {what} has the shape {spread.shape}. Give one number, or one for "
            "each value."
        ) from None


def _is_constant(value: Any) -> bool:
    return isinstance(value, ca.SX) and value.is_constant()


def _refuse_any(wrong: Mask, data: Array, times: Array, fault: str) -> None:
    for row, column in np.argwhere(wrong)[:1]:
        raise ProblemError(f"{fault} {data[row, column]:g} at t = {times.ravel()[row]:g}.")


def _lengths(over: Any, count: int, what: str) -> Array:
    lengths = finite_array(over, f"over of {what}")
    if lengths.shape not in ((), (count,)) or not (lengths > 0).all():
        raise ProblemError(f"over of {what} must be a length above 0, or one for each time.")
    return np.broadcast_to(lengths, count).copy()


def _with_gaps(values: Any, what: str) -> Array:
    """An array of floats, with NaN for None and for masked entries."""
    try:
        given = np.ma.asarray(values)
        if given.dtype.kind not in "iufO":
            raise TypeError
        return np.array(np.ma.filled(given.astype(float), np.nan))
    except Exception:  # CasADi refuses a symbol with a bare Exception
        raise ProblemError(f"{what} must be numbers, with NaN or None for a gap.") from None
