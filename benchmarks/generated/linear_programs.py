"""Problems that are exactly linear programs, which `scipy.optimize.linprog` solves.

Being linear, they have one optimal value, and no optimum that is only local.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import linprog

from .budgets import add_budget, random_growth
from .model import Constraint, Model, Random, State, chance, equal_periods, pick
from .signals import disturbance, pulse, random_style, random_table, staircase
from .simulation import Policy, build_around, simulate

# HiGHS's own 1e-7 would use up all of the accuracy that a known optimum must have.
HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Every budget's periods divide these, and each period has at least two held values.
HOLDS = 6


def least(costs: Any, rows: list[tuple[Any, str, float]], bounds: Any) -> float:
    """The least of costs . y, where each row is (coefficients, kind of limit, limit)."""
    signed = [
        sign * np.append(coefficients, limit)
        for coefficients, kind, limit in rows
        for sign in {"at_most": [1], "at_least": [-1], "equals": [1, -1]}[kind]
    ]
    table = np.array(signed)
    result = linprog(costs, table[:, :-1], table[:, -1], bounds=bounds, options=HIGHS_OPTIONS)
    if not result.success:
        raise ArithmeticError(result.message)
    return float(result.fun)


def programme(random: Random) -> Model:
    """A held control with a budget, in linear equations with a linear cost.

    The objective and the charges are affine in the held values, so one simulation for each value
    gives the linear program. Its limits are set around a policy within the bounds.
    """
    model, holds = Model(), equal_periods(HOLDS)
    x, effect = State(initial=random.uniform(0.5, 1.5)), State(initial=random.uniform(0.5, 1.5))
    u = model.control(0.0, random.uniform(1, 2), holds)
    growth, decay, benefit = random_growth(random), random.uniform(0.5, 3), random.uniform(1, 4)
    forcing, price = disturbance(model, random, "equation"), disturbance(model, random, "cost")
    model.rates[x] = lambda at: growth * at[x] + at[u] + at[forcing]
    model.rates[effect] = lambda at: at[x] - decay * at[effect]
    model.running.append(lambda at: (0.3 + at[price]) * at[u] - benefit * at[effect])
    budget = add_budget(model, random, u, x, growth).budget

    def policy(values: np.ndarray) -> Policy:
        return Policy({u: staircase(holds, values.tolist()).value})

    inside = random.uniform(0.2, 0.8, HOLDS)
    build_around(model, policy(inside))
    runs = [simulate(model, policy(values)) for values in np.eye(HOLDS + 1, HOLDS, -1)]
    outcomes = np.array([[run.objective, *run.spent[0]] for run in runs])
    idle, slopes = outcomes[0], (outcomes[1:] - outcomes[0]).T
    rows = [
        (slope, budget.kind, limit - fixed)
        for slope, limit, fixed in zip(slopes[1:], budget.limits, idle[1:], strict=True)
    ]
    model.optimum = idle[0] + least(slopes[0], rows, (u.lower, u.upper))
    return model


def store(random: Random) -> Model:
    """A store with limits is filled at a stepped price, and emptied by a stepped demand.

    Between two steps only the amount bought matters, and buying it evenly keeps the stock on a
    straight line. So the limits at the steps are all that count. The stock's range is wider than
    a pulse of demand, and buying can outpace all other demand, so the problem is feasible.
    """
    model = Model(features={"bang-bang"})
    floor, capacity, opening = 0.5, random.uniform(0.8, 1.1), random.uniform(0.6, 0.75)
    x, u = State(initial=opening), model.control(0.0, random.uniform(4, 6))
    price, demand = random_table(model, random, "constant"), random_table(model, random, "constant")
    orders = [demand]
    if chance(random, 0.5):
        area, style = random.uniform(0.05, 0.2), random_style(random)
        orders.append(pulse(model, random, "equation", area=area, shape=style))
    model.rates[x] = lambda at: at[u] - 1.5 - sum(at[order] for order in orders)
    model.running.append(lambda at: (1.5 + at[price]) * at[u])
    if pick(random, [True, False]):
        model.features.add("state-bound-arc")
        x.lower, x.upper = floor, capacity
    else:
        model.features.add("state-constraint-arc")
        model.constraints.append(Constraint(lambda at: [floor, -at[x]]))
        model.constraints.append(Constraint(lambda at: [at[x], -capacity]))

    times = np.array(model.stops())
    lengths, middles = np.diff(times), ((times[1:] + times[:-1]) / 2).tolist()
    sold = np.cumsum(lengths * [1.5 + sum(order.value(t) for order in orders) for t in middles])
    bought = np.tri(len(lengths))
    rows = [
        (row, kind, limit - opening + total)
        for row, total in zip(bought, sold, strict=True)
        for kind, limit in [("at_least", floor), ("at_most", capacity)]
    ]
    if model.draw(random, "final-value", 0.5):
        # Little time may be left after a pulse, so the target is just above the floor.
        x.final = floor + 0.05
        rows.append((bought[-1], "equals", x.final - opening + sold[-1]))
    prices = [1.5 + price.value(t) for t in middles]
    model.optimum = least(prices, rows, [(0, u.upper * length) for length in lengths])
    return model
