"""`BudgetUse`: what a result spent, beside what it was allowed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..support.arrays import Array


@dataclass(frozen=True)
class BudgetUse:
    """One budget. Each figure is a number, or an array by entry and then by period.

    `shadow_price` is the derivative of the objective with respect to the limit; it is NaN for a
    result that was not optimised. `periods` holds the periods' boundaries.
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
    """Name the flat vectors of `spent` and of the minimised objective's multipliers."""
    model = instance.model
    shadow = np.full(len(spent), np.nan) if prices is None else -model.sign * prices
    table = np.stack([spent, *budget_limits(instance), shadow])
    uses, row, account = {}, 0, 0
    for name, shape in model.budget_shapes.items():
        size, grid = int(np.prod(shape)), model.accounts[account].grid
        spend, low, high, price = (
            plain(line.reshape(shape)) for line in table[:, row : row + size]
        )
        uses[name] = BudgetUse(
            spend, low, high, price, model.start + grid * instance.duration(statics)
        )
        row, account = row + size, account + size // (len(grid) - 1)
    return uses
