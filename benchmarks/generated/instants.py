"""Problems with costs and limits at given times, limits for a while, and peaks."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.optimize import lsq_linear

from .model import Constraint, Duration, Model, Random, State, Time
from .timetables import uneven_periods
from .valleys import event_optima, slope

# A waypoint that must be met exactly is a box this wide, as SciPy refuses bounds that are equal.
EXACT_WIDTH = 1e-12


def waypoints(random: Random) -> Model:
    """A mass starts from rest, and at a few times its place is fixed, limited or charged for.

    Passing the places y at the times t costs at least y' K^-1 y in the integral of u^2, where
    K(s, t) = s^2 (3 t - s) / 6 for s <= t. What is left is least squares in y, with bounds.
    """
    model, times = Model(), np.sort(random.choice(uneven_periods(random)[1:-1], 2, replace=False))
    times, price = np.append(times, 1.0), random.uniform(0.005, 0.05)
    x, speed, u = State(initial=0.0), State(initial=0.0), model.control()
    model.rates = {x: lambda at: at[speed], speed: lambda at: at[u]}
    model.running.append(lambda at: price * at[u] ** 2)
    instants: list[Time] = times.tolist()
    delay = Duration(float(times[0]))
    if model.draw(random, "moved-waypoint", 0.5):
        instants[0] = model.delayed_event(delay)
    targets = times * random.uniform(0.5, 2, len(times))
    weights, lower, upper = np.zeros(3), np.full(3, -np.inf), np.full(3, np.inf)
    for k, (time, target) in enumerate(zip(instants, targets.tolist(), strict=True)):
        kind = model.choose(random, ["charged-at", "equals-at", "at-least-at"])
        if kind == "charged-at":
            place, weights[k] = model.reading(lambda at: at[x], time), 2.0
            model.terminal.append(lambda at, y=place, c=target: 4 * (at[y] - c) ** 2)
        else:
            exact = kind == "equals-at"
            lower[k], upper[k] = target, target + EXACT_WIDTH if exact else np.inf
            model.constraints.append(
                Constraint(lambda at, c=target: [c, -at[x]], equality=exact, times=[time])
            )

    def cost(first: float) -> float:
        t = np.append(first, times[1:])
        early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
        effort = np.linalg.inv(np.linalg.cholesky(early**2 * (3 * late - early) / (6 * price)))
        rows, wanted = np.r_[effort, np.diag(weights)], np.r_[np.zeros(3), weights * targets]
        return 2 * lsq_linear(rows, wanted, (lower, upper), method="bvls").cost

    model.optimum, delay.slope = cost(delay.value), slope(cost, delay.value)
    return model


def restricted_zone(random: Random) -> Model:
    """For a length of time L from s, one state must stay high and another must move slowly.

    The first goes straight up to its level, stays, and goes straight back down. The second moves
    at its cap in the zone, and evenly outside it. The cost is convex in s, which may be free.
    """
    model, length = Model(features={"during"}), Duration(random.uniform(0.15, 0.35))
    level, cap, distance = random.uniform(0.8, 1.2), random.uniform(0.2, 0.8), random.uniform(1, 2)
    x, y = State(initial=random.uniform(0, 0.5), final=0.2), State(initial=0.0, final=distance)
    u, w = model.control(), model.control()
    model.rates = {x: lambda at: at[u], y: lambda at: at[w]}
    model.running.append(lambda at: at[u] ** 2 + at[w] ** 2)

    def cost(s: float, span: float = length.value) -> float:
        climbing = (level - x.initial) ** 2 / s + (level - x.final) ** 2 / (1 - s - span)
        return climbing + cap**2 * span + (distance - cap * span) ** 2 / (1 - span)

    if model.draw(random, "moving-zone", 0.6):
        begin = model.free_event(0.05, 0.6)
        zone = model.window(begin, model.delayed_event(length, begin))
        model.accept(event_optima(cost, begin))
        length.slope = slope(lambda span: cost(model.optima[0].times[begin], span), length.value)
    else:
        given = random.uniform(0.15, 0.5)
        zone, model.optimum = model.window(given, given + length.value), cost(given)
    model.constraints.append(Constraint(lambda at: [level, -at[x]], during=zone))
    model.constraints.append(Constraint(lambda at: [at[w], -cap], during=zone))
    return model


def flood(random: Random) -> Model:
    """A basin with the inflow a - b t is drained at a cost of u^2, and its peak level costs 2 c.

    The problem is convex. The best drain is c until the inflow has fallen to that, then the inflow,
    which holds the level at its peak, and nothing once the inflow is negative.
    """
    model, inflow = Model(), random.uniform(1.5, 3)
    fall, drain = inflow / random.uniform(0.5, 0.9), inflow * random.uniform(0.2, 0.7)
    x, u = State(initial=random.uniform(0.2, 1)), model.control()
    model.rates[x] = lambda at: inflow - fall * at.t - at[u]
    model.running.append(lambda at: at[u] ** 2)
    highest, turn = model.reading(lambda at: at[x]), (inflow - drain) / fall
    model.terminal.append(lambda at: 2 * drain * at[highest])
    effort = drain**2 * turn + drain**3 / (3 * fall)
    model.optimum = effort + 2 * drain * (x.initial + fall * turn**2 / 2)
    return model


def softest_push(random: Random) -> Model:
    """A mass goes a distance d from rest to rest, and the peaks of its force are charged for.

    It pushes with a until a time s and then brakes with b, so a = 2 d / s and b = 2 d / (1 - s).
    The larger of them is least at 4 d, and a + c b is least at 2 d (1 + sqrt(c))^2.
    """
    model, distance = Model(features={"bang-bang"}), random.uniform(0.3, 1)
    x, speed = State(initial=0.0, final=distance), State(initial=0.0, final=0.0)
    u = model.control()
    model.rates = {x: lambda at: at[speed], speed: lambda at: at[u]}
    style = model.choose(random, ["peak-of-fabs", "peak-of-square", "two-peaks"])
    if style == "two-peaks":
        push, brake = model.reading(lambda at: at[u]), model.reading(lambda at: -at[u])
        price = random.uniform(0.4, 2.5)
        model.terminal.append(lambda at: at[push] + price * at[brake])
        model.optimum = 2 * distance * (1 + price**0.5) ** 2
    else:
        size = ca.fabs if style == "peak-of-fabs" else lambda force: force**2
        largest = model.reading(lambda at: size(at[u]))
        model.terminal.append(lambda at: at[largest])
        model.optimum = size(4 * distance)
    return model
