"""Problems of moving a given distance, most of them with a free final time."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy.optimize import minimize_scalar

from .model import Constraint, Control, Model, Random, Signal, State, chance, pick
from .signals import pulse, table
from .simulation import integral

# Every best final time lies well inside these bounds.
FINAL_TIME_BOUNDS = (0.2, 4.0)


def least_value(cost: Callable[[float], float], lower: float, upper: float) -> float:
    """The least value of a function with one valley. Its error is the square of the argument's."""
    return float(
        minimize_scalar(cost, bounds=(lower, upper), method="bounded", options={"xatol": 1e-10}).fun
    )


def add_mass(model: Model, random: Random, u: Control, speed: State, limit: float | None) -> None:
    """Let the control accelerate a mass over a distance of 1, under a speed limit if given."""
    model.rates[State(initial=0.0, final=1.0)] = lambda at: at[speed]
    model.rates[speed] = lambda at: at[u]
    if limit is None:
        return
    if model.draw(random, "state-bound-arc", 0.5):
        speed.upper = limit
    else:
        model.features.add("state-constraint-arc")
        model.constraints.append(Constraint(lambda at: [at[speed], -limit]))


def fastest(random: Random) -> Model:
    """The least time from rest to rest, with acceleration up to a and braking up to b.

    The path accelerates fully, cruises at its top speed v, and brakes fully, so that
    T = 1 / v + v k, where k = (1 / a + 1 / b) / 2. With no speed limit, v = 1 / sqrt(k).
    """
    model = Model(features={"free-time", "bang-bang"}, final_time_bounds=FINAL_TIME_BOUNDS)
    u = model.control(-random.uniform(1, 5), random.uniform(1, 5))
    k = (1 / u.upper - 1 / u.lower) / 2
    limited = chance(random, 0.6)
    top = (random.uniform(0.5, 0.9) if limited else 1) / math.sqrt(k)
    add_mass(model, random, u, State(initial=0.0, final=0.0), top if limited else None)
    if chance(random, 0.5):
        model.running.append(lambda at: 1.0)
    else:
        model.terminal.append(lambda at: at.t)
    model.optimum = 1 / top + top * k
    return model


def gentlest(random: Random) -> Model:
    """The least integral of u^2 from rest to rest in a time of 1, under a speed limit v.

    The problem is convex. Its speed rises along a parabola to v in a time s, stays there, and falls
    likewise. The distance is v (1 - 2 s / 3) = 1, and the cost is 8 v^2 / (3 s). Without the
    limit the speed would reach 1.5.
    """
    model, limit = Model(), random.uniform(1.1, 1.45)
    u = model.control()
    add_mass(model, random, u, State(initial=0.0, final=0.0), limit)
    model.running.append(lambda at: at[u] ** 2 / 10)
    model.optimum = 8 * limit**2 / (3 * 1.5 * (1 - 1 / limit)) / 10
    return model


def journey(model: Model, random: Random, fare: Signal, pulse_shape: str | None) -> Model:
    """Go a distance d by x' = u at a cost of u^2 + a fare that rises from 1 to at most 3.

    The best speed is constant, so the cost is d^2 / T + the fare's integral, which is convex in T
    and falls until T = 1 at least. A pulse before then is a tailwind or a rebate. Either only makes
    the cost fall faster while it lasts, so there is still one valley.
    """
    model.features.add("free-time")
    model.final_time_bounds = FINAL_TIME_BOUNDS
    distance, area = random.uniform(2.1, 2.8), random.uniform(0.1, 0.3)
    x, u = State(initial=0.0, final=distance), model.control()
    wind = rebate = Signal(lambda t: 0.0, integral=lambda t: 0.0)
    if pulse_shape and chance(random, 0.5):
        wind = pulse(model, random, "equation", area=area, shape=pulse_shape)
    elif pulse_shape:
        rebate = pulse(model, random, "cost", area=area, shape=pulse_shape)
    model.rates[x] = lambda at: at[u] + at[wind]
    model.running.append(lambda at: at[u] ** 2 + at[fare] - at[rebate])

    def cost(end: float) -> float:
        fares = integral(fare.value, sorted({0.0, end, *(t for t in fare.stops if t < end)}))
        return (distance - wind.integral(end)) ** 2 / end + fares - rebate.integral(end)

    # The least cost may lie on a corner, where a search is less accurate than a direct look.
    corners = [cost(t) for t in fare.stops if t > 1]
    model.optimum = min([least_value(cost, 1, FINAL_TIME_BOUNDS[1]), *corners])
    return model


def rising_fare(model: Model, random: Random, kind: str) -> Signal:
    times = [0.0, random.uniform(0.5, 1.2), random.uniform(1.4, 2.4), FINAL_TIME_BOUNDS[1]]
    return table(model, times, [1.0, *sorted(random.uniform(1, 3, 3).tolist())], kind)


def smooth_journey(random: Random) -> Model:
    """A `journey` with a continuous fare, and often a smooth pulse."""
    model = Model()
    fare = rising_fare(model, random, pick(random, ["linear", "cubic"]))
    return journey(model, random, fare, pick(random, ["bell", None]))
