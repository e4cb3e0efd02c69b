"""Symmetric problems in which doing nothing is a saddle, between two optima of equal value.

A large enough cost on x^2 makes doing nothing the optimum. A warm start from that problem so
begins exactly on the saddle.
"""

from __future__ import annotations

import math
from itertools import pairwise

from scipy.optimize import brentq
from scipy.special import ellipe, ellipk

from .budgets import random_growth
from .model import Model, Random, State, chance, equal_periods, maths, pick


def double_well(random: Random) -> Model:
    """The cost is the integral of u^2, plus (x(1)^2 - w)^2, where x' = a x + u and x(0) = 0.

    Reaching x(1) = y costs at least y^2 / G, where G is the controllability Gramian. The sum
    y^2 / G + (y^2 - w)^2 is least at y^2 = w - 1 / (2 G), where it is w / G - 1 / (4 G^2).
    """
    model, growth = Model(), random_growth(random)
    hold = equal_periods(pick(random, [2, 5, 8])) if chance(random, 0.4) else None
    x, u = State(initial=0.0), model.control(hold=hold)
    if hold:
        # Each held value moves x(1) by the integral of exp(a (1 - t)) over its period.
        gramian = sum(
            ((math.exp(growth * (1 - a)) - math.exp(growth * (1 - b))) / growth) ** 2 / (b - a)
            for a, b in pairwise(hold)
        )
    else:
        gramian = math.expm1(2 * growth) / (2 * growth)
    well = random.uniform(1.3, 3) / (2 * gramian)
    model.rates[x] = lambda at: growth * at[x] + at[u]
    model.running.append(lambda at: at[u] ** 2)
    model.terminal.append(lambda at: (at[x] ** 2 - well) ** 2)
    model.optimum = well / gramian - 1 / (4 * gramian**2)
    return model


def buckling(random: Random) -> Model:
    """Euler's column: the cost is u^2 / 2 + k cos x, where x' = u and x(0) = 0.

    Extremals obey x'' = -k sin x with x'(1) = 0. For k between (pi / 2)^2 and (3 pi / 2)^2 they
    are x = 0 and a quarter swing to either side. With the complete elliptic integrals K and E, the
    swing has K(m) = sqrt(k), and costs 4 sqrt(k) (E - (1 - m) K) + k (1 - 2 m).
    """
    model, load = Model(features={"nonlinear-cost"}), random.uniform(3, 7)
    x, u = State(initial=0.0), model.control()
    model.rates[x] = lambda at: at[u]
    model.running.append(lambda at: at[u] ** 2 / 2 + load * maths(at[x]).cos(at[x]))
    root = math.sqrt(load)
    m = brentq(lambda m: ellipk(m) - root, 0, 0.999)
    model.optimum = float(4 * root * (ellipe(m) - (1 - m) * root) + load * (1 - 2 * m))
    return model
