"""`BudgetUse`: what a result spent, beside what it was allowed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..support.arrays import Array


@dataclass(frozen=True)
class BudgetUse:
    """What a result spent of one budget, beside what it was allowed.

    Each figure is a float for a scalar budget over the whole horizon. Otherwise it is an array,
    with an axis for the entries of a vector budget and then one for the periods of `every`.

    Attributes
    ----------
    spent : float or ndarray
        The integral of the budget's rate, less the baseline's if the budget is over a baseline.
    at_least, at_most : float or ndarray
        The limits. One that was not given is infinite, and `equals` sets both.
    limit : float or ndarray
        Whichever of the two limits is nearer to `spent`.
    slack : float or ndarray
        The distance from `spent` to that limit. It is negative where the limit is broken.
    shadow_price : float or ndarray
        The derivative of the optimal objective with respect to the limit. It is NaN for a result
        that has no multipliers, such as a simulation.
    periods : ndarray
        The times that bound the periods. Without `every`, they are the two ends of the horizon.

    Examples
    --------
    >>> p = ok.catalogue.load("si", horizon=10, budget=5)
    >>> use = ok.simulate(p, {"u": 0.2}).budgets["spend"]
    >>> round(use.spent, 6), use.limit, round(use.slack, 6)
    (2.0, 5.0, -3.0)
    """

    spent: Any
    at_least: Any
    at_most: Any
    shadow_price: Any
    periods: Array

    @property
    def limit(self) -> Any:
        """The limit nearest to what was spent."""
        nearer = self.at_most - self.spent <= self.spent - self.at_least
        return plain(np.where(nearer, self.at_most, self.at_least))

    @property
    def slack(self) -> Any:
        """The distance to that limit: negative where the limit is broken."""
        return plain(np.minimum(self.at_most - self.spent, self.spent - self.at_least))


def plain(values: Any) -> Any:
    """A float for one number, else an array."""
    array = np.asarray(values, dtype=float)
    return array if array.ndim else float(array)


def budget_limits(instance: Instance) -> tuple[Array, Array]:
    """The limits of each account and period, in one vector for each side."""
    return instance.bounds(
        np.concatenate([np.zeros(0, int), *(a.limits for a in instance.model.accounts)])
    )


def budget_uses(
    instance: Instance, statics: Array, spent: Array, prices: Array | None
) -> dict[str, BudgetUse]:
    """A `BudgetUse` for each budget, from flat vectors with an item for each account and period.

    `prices` are the multipliers of the minimised objective, or None if there are none.
    """
    model = instance.model
    shadow = np.full(len(spent), np.nan) if prices is None else -model.sign * prices
    table = np.stack([spent, *budget_limits(instance), shadow])
    uses, row, account = {}, 0, 0
    for name, shape in model.budget_shapes.items():
        size, grid = int(np.prod(shape)), model.accounts[account].grid
        spend, low, high, price = (
            plain(line.reshape(shape)) for line in table[:, row : row + size]
        )
        uses[name] = BudgetUse(spend, low, high, price, instance.clock(statics)(grid))
        row, account = row + size, account + size // (len(grid) - 1)
    return uses
