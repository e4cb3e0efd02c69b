"""Problems in which the time of a jump depends on a decision.

Derivatives do not see such a jump move, so a solver may fail here, but it must not call a wrong
answer verified. Each problem reduces to a function with one valley, of one number or at each time.
"""

from __future__ import annotations

from .model import Model, Random, Signal, State, chance, pick, where
from .motion import journey, least_value, rising_fare
from .simulation import integral


def start_time(random: Random) -> Model:
    """A pump of rate r runs from a chosen time s, for a fee f a unit of time.

    A control supplies the rest of a total d at a cost of u^2, and is best constant. With the
    running time y = 1 - s, the cost is (d - r y)^2 + f y, which is least at d - r y = f / (2 r).
    """
    model = Model()
    rate, fee, best_time = random.uniform(1, 2), random.uniform(0.5, 2), random.uniform(0.2, 0.8)
    rest = fee / (2 * rate)
    x, u = State(initial=0.0, final=rest + rate * best_time), model.control()
    start = model.variable(0.0, 1.0)
    model.moving_jumps.append(lambda at: at[start])
    model.rates[x] = lambda at: at[u] + where(at.t < at[start], 0.0, rate)
    model.running.append(lambda at: at[u] ** 2)
    if model.draw(random, "smooth-fee", 0.5):
        model.terminal.append(lambda at: fee * (1 - at[start]))
    else:
        model.running.append(lambda at: where(at.t < at[start], 0.0, fee))
    model.optimum = rest**2 + fee * best_time
    return model


def stepped_journey(random: Random) -> Model:
    """A `journey` with a free final time, beside a stepped fare or a pulse with jumps."""
    model = Model()
    if chance(random, 0.6):
        return journey(model, random, rising_fare(model, random, "constant"), None)
    return journey(model, random, Signal(lambda t: 2.0), pick(random, ["if_else", "sign"]))


def state_switch(random: Random) -> Model:
    """Go from 0 to d at a cost of u^2. Past a level L a toll c is due, and the gain may change.

    With x' = u below the level and x' = g u above it, the best speed is constant on each side.
    Crossing at a time s costs L^2 / s + ((d - L) / g)^2 / (1 - s) + c (1 - s), which is convex.
    """
    model, distance = Model(), random.uniform(1, 2)
    level, toll = distance * random.uniform(0.3, 0.7), random.uniform(0.5, 3)
    gain = random.uniform(0.5, 2) if model.draw(random, "switched-gain", 0.3) else None
    x, u = State(initial=0.0, final=distance), model.control(lower=0.0)
    model.rates[x] = lambda at: at[u] * (where(at[x] > level, gain, 1.0) if gain else 1)
    model.running.append(lambda at: at[u] ** 2 + where(at[x] > level, toll, 0.0))
    beyond = (distance - level) / (gain or 1)
    model.optimum = least_value(lambda s: level**2 / s + beyond**2 / (1 - s) + toll * (1 - s), 0, 1)
    return model


def control_switch(random: Random) -> Model:
    """The control tracks a ramp at a cost of (u - ramp)^2, and a fee c is due while u > L.

    The state plays no part in the cost, so each time stands alone. The best control follows the
    ramp, waits at L until that costs c, and then follows the ramp again.
    """
    model = Model()
    slope, level, fee = random.uniform(2, 3), random.uniform(0.4, 0.9), random.uniform(0.1, 0.6)
    x, u = State(initial=1.0), model.control(0.0, 4.0)
    model.rates[x] = lambda at: at[u] - at[x]
    model.running.append(lambda at: (at[u] - slope * at.t) ** 2 + where(at[u] > level, fee, 0.0))
    corners = [level / slope, (level + fee**0.5) / slope, 1.0]
    model.optimum = integral(lambda t: min((slope * t - level) ** 2, fee), corners)
    return model
