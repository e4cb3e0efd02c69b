"""Limits are measured where they apply, and a feasible problem is never called infeasible."""

import casadi as ca
import numpy as np
import pytest
from classics import scalar

import ocpkit as ok


def capacity(limit=1.0, ceiling=1e4):
    p, x, u = scalar(10, lower=0, upper=1)
    p.ode(x, 3 * x * (1 - x / ceiling) - u * x)
    p.constraint("capacity", u * x - limit, upper=0)
    p.minimize(running=x / ceiling + 0.01 * u**2)
    return p


def test_a_product_keeps_its_limit_where_a_factor_is_large(method):
    p, t = capacity(), np.linspace(0, 10, 20_001)
    run = ok.simulate(p, ok.solve(p, method(tolerance=3e-6)))
    assert (run["u"](t) * run["x"](t)).max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("kind", ["constraint", "bound", "budget"])
def test_a_limit_broken_by_a_little_of_its_own_size_fails(kind):
    """The state falls from 1e6 to 1, and each limit is a thousandth short of what it needs."""
    p = ok.Problem("falling", 1)
    rate = np.log(1e6)
    x, u = p.state("x", 1e6, lower=1.001 if kind == "bound" else None), p.control("u", hold=1)
    p.ode(x, -u * x)
    p.minimize(running=(u - rate) ** 2 + 1)
    if kind == "constraint":
        p.constraint("floor", 1.001 - x, upper=0)
    if kind == "budget":
        p.budget("last", u * x, at_least=[0, 1.001 * 999], every=0.5)
    nlp = ok.transcribe(p, ok.LGR(30), warm_start=ok.simulate(p, {"u": rate}))
    nlp.lb[:] = -np.inf
    vector = nlp._sample(ok.simulate(p, {"u": rate}).path) / nlp.variable_sizes
    errors = nlp.solution(vector, throw=False).check.errors
    assert 3e-4 < errors[kind + "s"] < 1.1e-3


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_fast_growth_is_solved_from_a_feasible_policy():
    p, x, u = scalar(10, lower=0)
    p.ode(x, 2.5 * x - u)
    p.constraint("share", u - 0.5 * x, upper=0)
    p.maximize(running=ca.log(1 + u))
    # From RK4 on log x, with the share u / x as the control.
    assert ok.solve(p).objective == pytest.approx(103.268, rel=5e-6)


def test_a_budget_of_days_is_not_called_infeasible(method):
    p = ok.Problem("days", 100)
    s, i, u = p.state("S", 0.99), p.state("I", 0.01), p.control("u", lower=0, upper=0.5)
    new = 0.5 * (1 - u) * s * i
    p.ode([s, i], [-new, new - 0.25 * i])
    p.minimize(running=new)
    p.budget("days", ca.if_else(u > 0.01, 1, 0), at_most=20)
    result = ok.solve(p, method())
    # Full strength for the best 20 days gives 0.5949, and 0.01 is free at all other times.
    assert 0.58 < result.objective < 0.59490252
    assert ok.simulate(p, result).budgets["days"].spent == pytest.approx(20, rel=1e-5)


def test_a_control_with_a_dead_zone_is_not_called_infeasible(method):
    """Nothing happens below u = 10, and from there the best control is constant."""
    p, x, u = scalar(1, 0.0, lower=0, guess=0.1)
    p.ode(x, ca.fmax(u - 10, 0) ** 2)
    p.constraint("reach", x, lower=1, at="end")
    p.minimize(running=(u - 10) ** 4)
    assert ok.solve(p, method()).objective == pytest.approx(1, rel=2e-6)


@pytest.mark.parametrize(("distance", "status"), [(0.99995, "verified"), (1.001, "infeasible")])
def test_a_problem_at_the_edge_of_feasibility(distance, status):
    """With u from -1 to 2, the farthest that a body gets from rest to rest in sqrt(3) is 1."""
    p = ok.Problem("edge", np.sqrt(3))
    x, v = p.state("x", 0, final=distance), p.state("v", 0, final=0)
    u = p.control("u", lower=-1, upper=2)
    p.ode([x, v], [v, u])
    p.minimize(running=u**2)
    assert ok.solve(p, throw=False).status == status


def test_a_mesh_too_coarse_to_be_feasible_is_not_the_problems_fault():
    p = ok.Problem("coarse", 1)
    x, v, u = p.state("x", 0, final=1), p.state("v", 0, final=0), p.control("u", lower=-5, upper=5)
    p.ode([x, v], [v, u])
    p.minimize(running=u**2)
    s = ok.solve(p, ok.MultipleShooting(1), throw=False)
    assert s.status == "not converged" and "finer mesh" in s.message


@pytest.mark.parametrize("written", ["bound", "constraint"])
def test_a_large_offset_does_not_hide_a_cap(written):
    """The problem of Bryson and Denham, as a distance from the Earth's centre."""
    p, radius = ok.Problem("offset", 1), 6.371e6
    cap = radius + 1 / 9
    x = p.state("x", radius, final=radius, upper=cap if written == "bound" else None)
    v, u = p.state("v", 1, final=-1), p.control("u")
    p.ode([x, v], [v, u])
    if written == "constraint":
        p.constraint("cap", x - cap, upper=0)
    p.minimize(running=u**2 / 2)
    assert ok.solve(p, ok.MultipleShooting()).objective == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("kind", ["at_most", "equals"])
def test_a_budget_of_zero_has_the_price_of_its_first_unit(method, kind):
    """J = (1 - B)^2 + B^2 for a small budget B."""
    p, x, u = scalar(1, lower=0)
    p.ode(x, -u)
    p.budget("spend", u, **{kind: p.parameter("B", 0)})
    p.minimize(running=u**2, terminal=x**2)
    s = ok.solve(p, method())
    assert (s.budgets["spend"].shadow_price, s.sensitivities["B"]) == pytest.approx((-2, -2), 1e-5)


def test_a_constraint_within_a_window_of_time(method):
    p = ok.Problem("window", ok.Free(lower=5, upper=20))
    x, u = p.state("x", 0), p.control("u")
    p.ode(x, u)
    p.constraint("visit", ca.if_else(ca.fabs(p.time - 3.3) < 1e-3, x - 1, 0), lower=0)
    p.minimize(running=u**2 + 1)
    assert ok.solve(p, method()).objective == pytest.approx(5 + 1 / 3.299, rel=2e-6)


def test_a_touch_inside_an_interval_is_resolved(method):
    """The taut string over a narrow bell: straight to its tangent, up to the top, then level."""
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def bell(t):
        return 1.43 * np.exp(-(((t - 0.2742) / 0.0047) ** 2))

    def slope(t):
        return 2 * (0.2742 - t) / 0.0047**2 * bell(t)

    p, x, u = scalar(1, 0.5)
    p.ode(x, u)
    p.constraint("bell", x - 1.43 * ca.exp(-(((p.time - 0.2742) / 0.0047) ** 2)), lower=0)
    p.minimize(running=u**2)
    at = brentq(lambda t: bell(t) - 0.5 - t * slope(t), 0.271, 0.2742, xtol=1e-15)
    exact = (bell(at) - 0.5) ** 2 / at + quad(lambda t: slope(t) ** 2, at, 0.2742)[0]
    assert ok.solve(p, method()).objective == pytest.approx(exact, rel=1e-5)


def test_a_control_that_falls_with_its_state_keeps_its_accuracy(method):
    """The best control is half of x, which falls by eleven orders of magnitude."""
    p, x, u = scalar(25, lower=0)
    p.ode(x, -x)
    p.minimize(running=(u / x - 0.5) ** 2 + 1)
    s = ok.solve(p, method())
    assert s.objective == pytest.approx(25, rel=2e-6)
    assert s["u"](24.5) == pytest.approx(np.exp(-24.5) / 2, rel=1e-2)


def test_a_limit_that_falls_with_its_state_holds_to_the_end(method):
    """In each period u is the last value of x, and earns 1 - 1/e."""
    p, x, u = scalar(30, lower=0, hold=1)
    p.ode(x, -x)
    p.constraint("share", u - x, upper=0)
    p.maximize(running=u / x)
    assert ok.solve(p, method()).objective == pytest.approx(30 * (1 - 1 / np.e), rel=2e-6)
