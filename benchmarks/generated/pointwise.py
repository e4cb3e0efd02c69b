"""Problems that are linear in the state, so that the best control is found time by time.

For x' = a x + u + f(t) and the cost k x + price(t) u + r u^2 / 2, the costate is
p(t) = k (exp(a (1 - t)) - 1) / a whatever the control. With a budget's chosen multipliers, the
Hamiltonian's slope in u is s(t) + r u, where s = price + p + the budget's price. So the best
control is -s / r, clipped to its limits, and with r = 0 it is bang-bang. The budget's limits are
then set to what that control spends. The problem is convex, so these conditions are sufficient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from .budgets import add_budget, random_growth
from .model import Constraint, Model, Random, Signal, State, chance, maths
from .signals import disturbance, pulse, wave
from .simulation import INSET, Policy, build_around

# The price swings once in the shortest period of a budget, and outweighs the other terms of s. The
# control so stays on no bound for a whole period, which would leave just one feasible policy there.
PRICE_AMPLITUDE, PRICE_FREQUENCY = 2.0, 6 * math.pi
# Sign changes are sought at this many times between stops, which is over 60 a swing.
SEARCH_TIMES = 200


def roots(function: Callable[[float], float], stops: list[float]) -> list[float]:
    """The times at which a function that is continuous between the stops changes sign."""
    found = []
    for first, last in pairwise(sorted({0.0, 1.0, *stops})):
        times = np.linspace(first + INSET, last - INSET, SEARCH_TIMES).tolist()
        for (a, before), (b, after) in pairwise((t, function(t)) for t in times):
            if before * after < 0:
                found.append(brentq(function, a, b, xtol=INSET / 1000))
    return found


def add_ceiling(model: Model, random: Random, height: float) -> Callable[[float], float]:
    """Limit the control by a bound, or by exp(steepness t) u <= height (1 - a pulse)."""
    u = model.controls[0]
    steepness = random.uniform(2, 9) if model.draw(random, "steep-terms", 0.25) else 0.0
    dip = pulse(model, random, "constraint") if chance(random, 0.35) else None
    if not steepness and dip is None:
        u.upper = height
        return lambda t: height
    room = Signal(lambda t: height * (1 - 0.7 * dip.value(t) if dip else 1))
    model.constraints.append(
        Constraint(lambda at: [maths(at.t).exp(steepness * at.t) * at[u], -at[room]])
    )
    return lambda t: room.value(t) * math.exp(-steepness * t)


def pointwise(random: Random) -> Model:
    model = Model()
    x, u = State(initial=random.uniform(0.5, 1.5)), model.control(lower=0.0)
    growth, state_cost = random_growth(random), random.uniform(-0.3, 0.3)
    curvature = 0.0 if model.draw(random, "bang-bang", 0.5) else random.uniform(0.5, 1.5)
    price = wave(PRICE_AMPLITUDE, PRICE_FREQUENCY, random.uniform(0, 2 * math.pi))
    forcing, rebate = disturbance(model, random, "equation"), disturbance(model, random, "cost")
    ceiling = add_ceiling(model, random, random.uniform(0.6, 1.2))
    model.rates[x] = lambda at: growth * at[x] + at[u] + at[forcing]
    model.running.append(
        lambda at: (
            state_cost * at[x] + (at[price] - at[rebate] / 2) * at[u] + curvature * at[u] ** 2 / 2
        )
    )
    budgeted = chance(random, 0.6)
    budget = add_budget(model, random, u, x, growth, state_priced=False) if budgeted else None

    def slope(t: float) -> float:
        costate = state_cost * math.expm1(growth * (1 - t)) / growth
        charge = budget.control_price(t) if budget else 0.0
        return price.value(t) - rebate.value(t) / 2 + costate + charge

    def best(t: float) -> float:
        if curvature:
            return min(max(-slope(t) / curvature, 0.0), ceiling(t))
        return ceiling(t) if slope(t) < 0 else 0.0

    corners = roots(slope, model.stops())
    corners += roots(lambda t: slope(t) + curvature * ceiling(t), model.stops())
    model.optimum = build_around(model, Policy({u: best}, stops=corners))
    return model
