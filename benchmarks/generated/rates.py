"""Convex problems that tie one time to another: by a limit on a rate, or by a periodic state."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import lsq_linear

from .model import Model, Random, State, maths, pick, where
from .timetables import uneven_periods


def ramp(random: Random) -> Model:
    """A control whose rate is at most R tracks a step of height H, at a cost of its squared error.

    The best control is a ramp of slope R that is centred on the step, and costs H^3 / (12 R).
    """
    model = Model(features={"max-rate"})
    height, time = random.uniform(1, 2) * pick(random, [-1, 1]), random.uniform(0.35, 0.65)
    x, u, after = State(initial=1.0), model.control(), model.window(time, None)
    u.max_rate = abs(height) / random.uniform(0.2, 0.6)
    written = model.draw(random, "if_else", 0.5)
    model.rates[x] = lambda at: at[u] - at[x]
    model.running.append(
        lambda at: 10 * (at[u] - height * (where(at.t < time, 0, 1) if written else at[after])) ** 2
    )
    model.optimum = 10 * abs(height) ** 3 / (12 * u.max_rate)
    return model


def held_ramp(random: Random) -> Model:
    """A held control with a limit on its rate tracks a wave, over periods of unequal lengths.

    The cost is the wave's variance within the periods, plus the squared errors from its means. That
    is least squares in the first value and the changes, which have bounds.
    """
    model, holds = Model(features={"max-rate"}), uneven_periods(random)
    height, pace, lengths = random.uniform(1, 2), random.uniform(4, 9), np.diff(holds)
    x, u = State(initial=1.0), model.control(hold=holds)
    u.max_rate = height * pace * random.uniform(0.1, 0.5)
    model.rates[x] = lambda at: at[u] - at[x]
    model.running.append(lambda at: (at[u] - height * maths(at.t).sin(pace * at.t)) ** 2)
    means = -height * np.diff(np.cos(pace * np.array(holds))) / (pace * lengths)
    variance = height**2 * (0.5 - math.sin(2 * pace) / (4 * pace)) - lengths @ means**2
    most, roots = np.append(np.inf, u.max_rate * lengths[:-1]), np.sqrt(lengths)
    rows = roots[:, None] * np.tri(len(lengths))
    model.optimum = variance + 2 * lsq_linear(rows, roots * means, (-most, most), "bvls").cost
    return model


def cycle(random: Random) -> Model:
    """A periodic state with x' = u - k x + a sin(w t + b) costs (x - c)^2 + r u^2.

    Each frequency stands alone. The mean costs r (k c)^2 / (1 + r k^2), and the wave costs
    r a^2 / (2 + 2 r (k^2 + w^2)). The state may be unstable.
    """
    model = Model(features={"periodic"})
    decay, price, target = random.uniform(-1, 3), random.uniform(0.05, 1), random.uniform(0.5, 1.5)
    pace, phase = 2 * math.pi * pick(random, [1, 2, 3]), random.uniform(0, 2 * math.pi)
    height = pace * random.uniform(0.5, 1.2)
    x, u = State(periodic=True), model.control()
    model.rates[x] = lambda at: (
        at[u] - decay * at[x] + height * maths(at.t).sin(pace * at.t + phase)
    )
    model.running.append(lambda at: (at[x] - target) ** 2 + price * at[u] ** 2)
    mean = price * (decay * target) ** 2 / (1 + price * decay**2)
    model.optimum = mean + price * height**2 / (2 + 2 * price * (decay**2 + pace**2))
    return model
