"""Find every local minimum, and the slope, of a closed form in one time."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import minimize_scalar

from .model import Event, Optimum

Curve = Callable[[float], float]

# The closed forms bend over a tenth of the horizon or more, so this grid misses no smooth valley.
GRID_POINTS = 401
# A valley at a corner may be far narrower than the grid, so the curve is also read this near it.
BESIDE_CORNER = 1e-6
# The search for a valley's bottom is limited by rounding before it is by this.
SEARCH_TOLERANCE = 1e-10
# A central difference with this step loses about 1e-10 to rounding, and as much to truncation.
STEP = 1e-5


def valleys(
    cost: Curve, lower: float, upper: float, corners: Iterable[float] = ()
) -> list[tuple[float, float]]:
    """The value and the place of each local minimum, including any at a bound or a corner."""
    marks = np.array([lower, upper, *corners])
    even = np.linspace(lower, upper, GRID_POINTS)
    even = even[np.abs(even[:, None] - marks).min(axis=1) > 2 * BESIDE_CORNER]
    grid = np.unique([*even, *marks, *(marks - BESIDE_CORNER), *(marks + BESIDE_CORNER)])
    grid = grid[(lower <= grid) & (grid <= upper)]
    values = np.array([np.inf, *map(cost, grid), np.inf])
    found = []
    for k in np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])):
        bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        search = minimize_scalar(cost, bounds=bounds, options={"xatol": SEARCH_TOLERANCE})
        value, place = min((search.fun, search.x), (values[k + 1], grid[k]))
        found.append((float(value), float(place)))
    return found


def event_optima(cost: Curve, event: Event, corners: Iterable[float] = ()) -> list[Optimum]:
    """The local optima of a problem that costs this at best when its one free event is given."""
    found = valleys(cost, event.lower, event.upper, corners)
    return [Optimum(value, {event: time}) for value, time in found]


def slope(cost: Curve, time: float) -> float:
    return (cost(time + STEP) - cost(time - STEP)) / (2 * STEP)
