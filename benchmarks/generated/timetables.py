"""A free event or a free end moves among holds, table rows or budget periods, which stay put.

With the free time given, each problem is convex and has a closed form. That has a corner at each
fixed time, and may have several valleys, so every one of them is accepted.
"""

from __future__ import annotations

import numpy as np

from .model import Budget, Model, Optimum, Random, State, pick
from .signals import staircase
from .valleys import Curve, event_optima, valleys

# A free end lies between these times, and the periods run on to the second.
END_BOUNDS = (0.4, 2.0)


def uneven_periods(random: Random, end: float = 1.0) -> list[float]:
    """The boundaries of a few periods, none of them more than twice as long as another."""
    sums = np.cumsum(random.uniform(1, 2, pick(random, [3, 4, 6, 9])))
    return [0.0, *(end * sums[:-1] / sums[-1]).tolist(), end]


def elapsed(periods: list[float], time: float) -> np.ndarray:
    """How much of each period lies before a time."""
    return np.diff(np.minimum(periods, time))


def accept_ends(model: Model, cost: Curve, periods: list[float]) -> None:
    found = valleys(cost, *END_BOUNDS, periods)
    model.final_time_bounds = END_BOUNDS
    model.accept([Optimum(value, final_time=time) for value, time in found])


def held_event(random: Random) -> Model:
    """The gain of a held control falls at a free time, until which a fee is due.

    If the gain has the integral G in a period of length h, then moving the state by d costs at
    least d^2 over the sum of G^2 / h.
    """
    model, holds, distance = Model(), uneven_periods(random), random.uniform(1, 2)
    extra, fee = random.uniform(0.3, 1), distance**2 * random.uniform(0.3, 0.9)
    x, u = State(initial=0.0, final=distance), model.control(hold=holds)
    event = model.free_event(0.0, 1.0)
    early, lengths = model.window(None, event), np.diff(holds)
    model.rates[x] = lambda at: (1 + extra * at[early]) * at[u]
    model.running.append(lambda at: at[u] ** 2 + fee * at[early])

    def cost(s: float) -> float:
        return distance**2 / np.sum((lengths + extra * elapsed(holds, s)) ** 2 / lengths) + fee * s

    model.accept(event_optima(cost, event, holds))
    return model


def tariff_event(random: Random) -> Model:
    """A pump runs until a free time at a stepped tariff, and a constant control does the rest."""
    model, rows = Model(features={"step-table"}), uneven_periods(random)
    rate, distance = random.uniform(1, 2), random.uniform(2, 2.5)
    fees = 2 * rate * (distance - rate / 2) * random.uniform(0.6, 1.4, len(rows) - 1)
    if model.draw(random, "rising-tariff", 0.6):
        fees.sort()
    tariff = model.signal(staircase(rows, fees.tolist()))
    tariff.stops, tariff.interpolation = rows[:-1], "constant"
    x, u = State(initial=0.0, final=distance), model.control()
    event = model.free_event(0.0, 1.0)
    pumping = model.window(None, event)
    model.rates[x] = lambda at: at[u] + rate * at[pumping]
    model.running.append(lambda at: at[u] ** 2 + at[tariff] * at[pumping])

    def cost(s: float) -> float:
        return (distance - rate * s) ** 2 + fees @ elapsed(rows, s)

    model.accept(event_optima(cost, event, rows))
    return model


def budgeted_event(random: Random) -> Model:
    """A levy runs until a free time, and shares each period's budget with a control that wants 2.

    The control is best constant in each period, at 2 or at what the levy leaves of the budget.
    """
    model, periods = Model(features={"budget-periods"}), uneven_periods(random)
    lengths, levy, wish = np.diff(periods), random.uniform(0.5, 1.5), random.uniform(0.4, 1)
    limits = lengths * random.uniform(1.2, 2.8, len(lengths))
    x, u, event = State(initial=1.0), model.control(), model.free_event(0.0, 1.0)
    levied = model.window(None, event)
    model.rates[x] = lambda at: at[u] - at[x]
    model.running.append(lambda at: (at[u] - 2) ** 2)
    model.terminal.append(lambda at: 3 * (at[event] - wish) ** 2)
    model.budgets.append(
        Budget(lambda at: at[u] + levy * at[levied], "at_most", periods, None, [], limits.tolist())
    )

    def cost(s: float) -> float:
        short = np.maximum(2 * lengths + levy * elapsed(periods, s) - limits, 0)
        return np.sum(short**2 / lengths) + 3 * (s - wish) ** 2

    model.accept(event_optima(cost, event, periods))
    return model


def held_end(random: Random) -> Model:
    """A held control with a rising gain covers a distance, and each unit of time costs a fare.

    The cost is that of `held_event`, over the periods as the free end cuts them.
    """
    model, holds = Model(features={"free-end"}), uneven_periods(random, END_BOUNDS[1])
    distance, rise, fare = random.uniform(1, 2), random.uniform(0.3, 2), random.uniform(1, 3)
    x, u = State(initial=0.0, final=distance), model.control(hold=holds)
    model.rates[x] = lambda at: (1 + rise * at.t) * at[u]
    model.running.append(lambda at: at[u] ** 2 + fare)

    def cost(end: float) -> float:
        lengths = elapsed(holds, end)
        gains = 1 + rise * (holds[:-1] + lengths / 2)
        return distance**2 / (lengths @ gains**2) + fare * end

    accept_ends(model, cost, holds)
    return model


def budgeted_end(random: Random) -> Model:
    """A control earns 2 u - u^2 within each period's budget, and the end is drawn to a given time.

    A period that the end cuts short keeps its whole budget. In each, the control is best constant,
    at 1 or at what the budget allows.
    """
    model = Model(features={"free-end", "budget-periods"})
    periods, wish = uneven_periods(random, END_BOUNDS[1]), random.uniform(0.6, 1.4)
    limits = np.diff(periods) * random.uniform(0.3, 1.2, len(periods) - 1)
    x, u = State(initial=1.0), model.control()
    model.rates[x] = lambda at: at[u] - at[x]
    model.running.append(lambda at: at[u] ** 2 - 2 * at[u])
    model.terminal.append(lambda at: 3 + 2 * (at.t - wish) ** 2)
    model.budgets.append(Budget(lambda at: at[u], "at_most", periods, None, [], limits.tolist()))

    def cost(end: float) -> float:
        lengths = elapsed(periods, end)
        levels = limits / np.maximum(lengths, limits)
        return lengths @ (levels**2 - 2 * levels) + 3 + 2 * (end - wish) ** 2

    accept_ends(model, cost, periods)
    return model
