"""Random budgets of every kind, with multipliers that are chosen beforehand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .model import Budget, Control, Model, Point, Random, State, chance, equal_periods, maths, pick
from .signals import staircase

# A fixed cost in each rate, so that a period in which nothing is done still has terms of some size.
OVERHEAD = 0.5


@dataclass
class PricedBudget:
    """The multiplier times the derivatives of the charge, with respect to u(t) and to x(t)."""

    budget: Budget
    multipliers: list[float]
    state_weight: float
    growth: float

    def multiplier(self, t: Any) -> Any:
        return staircase(self.budget.periods, self.multipliers).value(t)

    def control_price(self, t: Any) -> Any:
        """Over a baseline, u(t) is also charged for how it moves x until the period's end.

        That is state_weight times the integral of exp(growth (s - t)) over s from t to that end.
        """
        if self.budget.baseline is None:
            return self.multiplier(t)
        left = staircase(self.budget.periods, self.budget.periods[1:]).value(t) - t
        effect = (maths(t).exp(self.growth * left) - 1) / self.growth
        return self.multiplier(t) * (1 + self.state_weight * effect)

    def state_price(self, t: Any) -> Any:
        """Over a baseline it is zero, since both paths start a period from the same state."""
        return self.multiplier(t) * self.state_weight if self.budget.baseline is None else 0.0


def add_budget(
    model: Model, random: Random, u: Control, x: State, growth: float, *, state_priced: bool = True
) -> PricedBudget:
    """A budget on u + weight x, for a state with x' = growth x + u + terms that u cannot move.

    The multipliers have the sign that the kind of limit needs, and are zero where it has slack.
    A caller that cannot use `state_price` says so, and it is then zero.
    """
    kind = pick(random, ["at_most", "at_least", "equals"])
    scope = pick(random, ["whole", "periodic", "baseline"])
    count = 1 if scope == "whole" else pick(random, [2, 3])
    baseline = {u: pick(random, [0.0, 0.3])} if scope == "baseline" else None
    weight = random.uniform(0.3, 1) if baseline or state_priced else 0.0
    multipliers, slack = [], []
    for _ in range(count):
        sign = {"at_most": 1, "at_least": -1, "equals": pick(random, [1, -1])}[kind]
        active = kind == "equals" or chance(random, 0.7)
        multipliers.append(sign * random.uniform(0.1, 0.4) if active else 0.0)
        slack.append(0.0 if active else sign * random.uniform(0.05, 0.3) / count)

    def rate(at: Point) -> Any:
        return OVERHEAD + at[u] + weight * at[x]

    model.budgets.append(Budget(rate, kind, equal_periods(count), baseline, slack))
    model.features.add(f"{scope}-{kind}" + ("" if any(multipliers) else "-inactive"))
    return PricedBudget(model.budgets[-1], multipliers, weight, growth)


def random_growth(random: Random) -> float:
    """A rate of growth or decay. It is kept from zero, because formulas divide by it."""
    return pick(random, [-1, -1, 1]) * random.uniform(0.2, 0.9)
