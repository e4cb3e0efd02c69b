"""The controls that minimise the Hamiltonian within their bounds and within the budgets."""

from __future__ import annotations

import numpy as np

from ...formulations.instance import Instance
from ...simulation.budgets import budget_limits
from ...support.arrays import Array, locate, midpoints, spread, sum_by
from ...support.symbolic import Mapped
from ...transcriptions.accuracy.pontryagin import hamiltonian
from ...transcriptions.scaling.scales import Scales

#: The most Newton steps in one update. A few are enough, because the sweep's next iteration changes
#: the Hamiltonian anyway.
_NEWTON_STEPS = 8
#: Newton's method stops at a step below this fraction of the controls' scales, which is well below
#: the sweep's default tolerance.
_STEP_TOLERANCE = 1e-6
#: The least curvature of the Hamiltonian, in scaled units. It gives a finite downhill step where
#: the Hamiltonian is linear or concave in a control.
_LEAST_CURVATURE = 1e-7
#: Budgets that share a control affect each other, so their multipliers are found in turn, at most
#: this many times or until they change by less than this, relative.
_MULTIPLIER_PASSES, _MULTIPLIER_TOLERANCE = 20, 1e-9
#: The bracket of a multiplier starts at this fraction of (objective scale / budget scale), and
#: grows by this factor at most this many times. The cap keeps the multiplier finite when one step
#: cannot meet the budget.
_FIRST_BRACKET, _BRACKET_GROWTH, _BRACKET_TRIALS = 1e-3, 4, 12
#: A multiplier is found to this fraction of its bracket. Where the curvature is small, a tiny error
#: in it moves the controls far.
_ROOT_TOLERANCE = 1e-14


def at_ends(values: Array) -> Array:
    """From values at the breaks to values at both ends of each step."""
    return np.stack([values[:-1], values[1:]], axis=1)


class BestResponse:
    """Minimises the Hamiltonian at all times at once, by projected Newton steps.

    The Hamiltonian is ``H_0 + sum(price_k * H_k)``, where H_0 belongs to the objective and H_k to
    the spending of one budget in one period. The change in the integral of H_k predicts the change
    in that spending, and each step chooses the multipliers (`prices`) that keep the prediction
    within the limits.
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
            _LEAST_CURVATURE
            * scales.objective_scale
            * self._summed(np.ones(self._decision.shape))
            / self._size**2
        )

    def __call__(
        self, states: Array, controls: Array, weights: Array, spent: Array, prices: Array
    ) -> tuple[Array, Array]:
        """The new controls and the new multipliers of the budgets.

        `weights` defines the Hamiltonians: first that of the objective, and then one for each
        budget and period. Each has the costates, followed by the weights on the integrands, at both
        ends of every step. `spent` is the spending under `controls`.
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
            if np.abs(step / self._size).max() < _STEP_TOLERANCE:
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

        # Where the Hamiltonian is nearly flat a Newton step is huge, so it is limited to the
        # control's scale as well as by the bounds.
        low, high = (
            np.maximum(self._lower - values, -self._size),
            np.minimum(self._upper - values, self._size),
        )
        prices, (lower, upper) = prices.copy(), budget_limits(self._instance)
        for _ in range(1 if len(prices) < 2 else _MULTIPLIER_PASSES):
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
                    _FIRST_BRACKET * self._scales.objective_scale / self._scales.budgets[k],
                )
                for _ in range(_BRACKET_TRIALS):
                    if direction * excess(direction * bracket, limit) <= 0:
                        break
                    bracket *= _BRACKET_GROWTH
                found = direction * excess(direction * bracket, limit) < 0
                prices[k] = (
                    brentq(excess, 0, direction * bracket, (limit,), xtol=_ROOT_TOLERANCE * bracket)
                    if found
                    else direction * bracket
                )
            if np.allclose(prices, before, rtol=_MULTIPLIER_TOLERANCE, atol=0):
                break
        return np.clip(-(slopes[0] + prices @ slopes[1:]) / curvature, low, high), prices
