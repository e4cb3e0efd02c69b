"""The controls that minimise the Hamiltonian within their bounds and within the budgets."""

from __future__ import annotations

import numpy as np

from ...formulations.instance import Instance
from ...simulation.budgets import budget_limits
from ...solving.verification.pontryagin import hamiltonian
from ...support.arrays import Array, locate, midpoints, spread, sum_by
from ...support.symbolic import Mapped
from ...transcriptions.scaling.scales import Scales

_NEWTON_STEPS = 8


def at_ends(values: Array) -> Array:
    """From values at the breaks to values at both ends of each step."""
    return np.stack([values[:-1], values[1:]], axis=1)


class BestResponse:
    """Projected Newton steps at all times at once. Each step chooses the budgets' multipliers so
    that the spending which their own Hamiltonians predict is within the limits.
    """

    def __init__(self, instance: Instance, breaks: Array, scales: Scales) -> None:
        self._instance, self._scales = instance, scales
        self._tau = spread(breaks, np.array([0.0, 1.0])).reshape(-1, 1)
        self._widths = np.repeat(np.diff(breaks) / 2, 2)
        self._function = Mapped(instance.model.derived(hamiltonian), len(self._tau))
        # One decision for each control and time, or for each held control and period.
        columns, count = [], 0
        for grid in instance.model.holds:
            own = (
                np.arange(len(self._tau))
                if grid is None
                else np.repeat(locate(grid, midpoints(breaks)), 2)
            )
            columns.append(count + own)
            count += own[-1] + 1
        self._decision = np.column_stack(columns)
        owner = np.zeros(count, dtype=np.intp)
        owner[self._decision] = np.arange(len(columns))
        self._lower, self._upper = (
            side[owner] for side in instance.bounds(instance.model.control_limits)
        )
        self._size = scales.controls[owner]
        self._flat = (
            1e-7
            * scales.objective_scale
            * self._summed(np.ones(self._decision.shape))
            / self._size**2
        )

    def __call__(
        self, states: Array, controls: Array, weights: Array, spent: Array, prices: Array
    ) -> tuple[Array, Array]:
        """New controls and multipliers.

        `weights` has the costates and the rates' weights at each end of each step, for the
        objective and then for each budget and period.
        """
        x, flat = (
            at_ends(states).reshape(len(self._tau), -1),
            weights.reshape(len(weights), len(self._tau), -1),
        )
        values = np.zeros(len(self._lower))
        values[self._decision] = controls.reshape(self._decision.shape)
        offset = None
        for _ in range(_NEWTON_STEPS):
            totals, slopes, curvatures = (
                np.array(a) for a in zip(*(self._expand(x, values, w) for w in flat), strict=True)
            )
            offset = spent - totals[1:] if offset is None else offset
            curvature = np.maximum(curvatures[0] + prices @ curvatures[1:], self._flat)
            step, prices = self._step(values, slopes, curvature, offset + totals[1:], prices)
            values = values + step
            if np.abs(step / self._size).max() < 1e-6:
                break
        return values[self._decision].reshape(controls.shape), prices

    def _summed(self, values: Array) -> Array:
        return sum_by(self._decision.ravel(), self._widths[:, None] * values, len(self._lower))

    def _expand(self, x: Array, values: Array, weights: Array) -> tuple[float, Array, Array]:
        """The integral of one Hamiltonian, with its slope and curvature in each decision."""
        nodes = np.column_stack([x, values[self._decision]])
        value, slope, curvature = self._function(
            nodes, self._tau, self._instance.parameters, weights
        )[:3]
        return float(self._widths @ value[:, 0]), self._summed(slope), self._summed(curvature)

    def _step(
        self, values: Array, slopes: Array, curvature: Array, spent: Array, prices: Array
    ) -> tuple[Array, Array]:
        """Minimise the quadratic model, finding one multiplier at a time."""
        from scipy.optimize import brentq

        # Where the Hamiltonian is nearly flat, a Newton step needs a limit of its own.
        low, high = (
            np.maximum(self._lower - values, -self._size),
            np.minimum(self._upper - values, self._size),
        )
        prices, (lower, upper) = prices.copy(), budget_limits(self._instance)
        for _ in range(1 if len(prices) < 2 else 20):
            before = prices.copy()
            for k, row in enumerate(slopes[1:]):
                rest = slopes[0] + prices @ slopes[1:] - prices[k] * row

                def excess(
                    price: float,
                    limit: float = 0.0,
                    k: int = k,
                    row: Array = row,
                    rest: Array = rest,
                ) -> float:
                    return float(
                        spent[k]
                        + row @ np.clip(-(rest + price * row) / curvature, low, high)
                        - limit
                    )

                free = excess(0.0)
                limit = float(np.clip(free, lower[k], upper[k]))
                direction, bracket = (
                    np.sign(free - limit),
                    1e-3 * self._scales.objective_scale / self._scales.budgets[k],
                )
                for _ in range(12):
                    if direction * excess(direction * bracket, limit) <= 0:
                        break
                    bracket *= 4
                found = direction * excess(direction * bracket, limit) < 0
                prices[k] = (
                    brentq(excess, 0, direction * bracket, (limit,), xtol=1e-14 * bracket)
                    if found
                    else direction * bracket
                )
            if np.allclose(prices, before, rtol=1e-9, atol=0):
                break
        return np.clip(-(slopes[0] + prices @ slopes[1:]) / curvature, low, high), prices
