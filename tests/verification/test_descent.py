"""A gain that needs several decisions to leave their kinks together is not overlooked."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import ocpkit as ok

EFFICIENCY, FEED_IN, CAPACITY, POWER = 0.9, 0.05, 6, 2


def store(prices, needs):
    hours = range(len(prices))
    p = ok.Problem("store", horizon=len(prices))
    price, need = (
        p.table("price", hours, prices, "constant"),
        p.table("need", hours, needs, "constant"),
    )
    energy = p.state("energy", 1, lower=0, upper=CAPACITY)
    u = p.control("u", lower=-POWER, upper=POWER, hold=1)
    p.ode(energy, u * ca.if_else(u < 0, 1 / EFFICIENCY, EFFICIENCY))
    p.minimize(running=(need + u) * ca.if_else(need + u >= 0, price, FEED_IN))
    return p


def least_cost(prices, needs):
    """By a linear program in each hour's charge, discharge, purchase and sale."""
    n = len(prices)
    one, sums = np.eye(n), np.tril(np.ones((n, n)))
    stored = np.hstack([EFFICIENCY * sums, -sums / EFFICIENCY, 0 * one, 0 * one])
    return linprog(
        np.concatenate([np.zeros(2 * n), prices, np.full(n, -FEED_IN)]),
        np.vstack([stored, -stored]),
        np.repeat([CAPACITY - 1, 1], n),
        np.hstack([-one, one, one, -one]),
        needs,
        [(0, POWER)] * 2 * n + [(0, None)] * 2 * n,
    ).fun


def tariff(seed, hours=10):
    random = np.random.default_rng(seed)
    return random.uniform(0.1, 0.3, hours).round(2), random.uniform(0.4, 1.5, hours).round(1)


PRICES = [0.2, 0.29, 0.13, 0.29, 0.16, 0.18, 0.27, 0.18, 0.21, 0.11]
NEEDS = [1.4, 1.1, 0.7, 1.5, 0.7, 0.9, 0.4, 0.8, 0.5, 0.6]


def test_a_store_is_verified_only_at_the_linear_programs_cost():
    assert least_cost(PRICES, NEEDS) == pytest.approx(1.3184568)
    s = ok.solve(store(PRICES, NEEDS), throw=False)
    assert not s.verified or s.objective == pytest.approx(1.3184568, rel=1e-4)


def test_a_plan_that_only_two_moves_together_can_improve_fails(method):
    """The store starts empty and stays so. To gain, it must be charged and then discharged."""
    p = ok.Problem("idle", horizon=2)
    energy = p.state("energy", 0, lower=0)
    u = p.control("u", lower=-1, upper=1, hold=1)
    p.ode(energy, u * ca.if_else(u < 0, 1 / EFFICIENCY, EFFICIENCY))
    p.minimize(running=(2 + u) * p.table("price", [0, 1], [1, 2], "constant"))
    nlp = ok.transcribe(p, method(2), warm_start=ok.simulate(p))
    s = nlp.solution(nlp.x0, throw=False)
    assert not s.verified and s.check.errors["descent"] > 1e-3
