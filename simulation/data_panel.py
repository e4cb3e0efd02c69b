"""Draw one series of measurements, with the model and the band that the data should lie in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..formulations.declarations import Measurements
from ..formulations.noise import KINDS, Binomial, Normal
from ..support.arrays import Array
from ..support.polynomials import gauss

#: The bands hold this share. It is this many standard errors to either side.
_SHARE, _ERRORS = 0.95, 1.96
#: A total is integrated by this many Gauss points, which is enough to draw it.
_POINTS = 24
#: With fewer times than this, a band would be a poor guide between them, so each has a bar.
_FEW = 8


def totals(data: Measurements, rate: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The times of a series of totals in order, and the total of a `rate` at each."""
    assert data.over is not None
    order, (unit, weights) = np.argsort(data.times), gauss(_POINTS)
    rates = rate(data.since[:, None] + data.over[:, None] * unit)
    return data.times[order], (data.over * (rates @ weights))[order]


def draw_data(axes: Any, data: Measurements, k: int, colour: str, points: str) -> None:
    """Entry `k` of the data. Only the first entry is named in the legend."""
    kind = KINDS[data.noise]
    values = data.values[:, k] / (data.spread[:, k] if kind is Binomial else 1)
    plain = kind is Normal and data.fitted is None and not data.scaled and (data.sigma != 1).any()
    style = {"color": points, "ms": 3, "lw": 0.7, "label": None if k else "data", "zorder": 3}
    axes.errorbar(data.times, values, data.sigma[:, k] if plain else None, fmt="o", **style)
    if data.fitted is None:
        return
    order = np.argsort(data.times)
    order = order[data.known[order, k]]
    means, errors, spreads = data.fitted[:, order, k]
    own = _ERRORS * np.nan_to_num(errors)
    with np.errstate(all="ignore"):
        noise = [
            kind.quantile(
                means.clip(0 if kind.counts else -np.inf), spreads, (1 + way * _SHARE) / 2
            )
            for way in (-1, 1)
        ]
    low, high = (
        means + way * np.hypot(side - means, own) for way, side in zip((-1, 1), noise, strict=True)
    )
    floor = -np.inf if kind is Normal else 0
    for label, alpha, sides in (
        (f"{_SHARE:.0%} of data", 0.13, (low, high)),
        (f"{_SHARE:.0%} of fits", 0.3, (means - own, means + own)),
    ):
        draw, width = (axes.vlines, 6) if len(order) < _FEW else (axes.fill_between, 0)
        edges = np.maximum(sides, floor)
        draw(
            data.times[order],
            *edges,
            color=colour,
            alpha=alpha,
            lw=width,
            label=None if k else label,
        )
