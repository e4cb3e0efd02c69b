"""Pulses and jumps: solved where a mesh can hold them, and else never verified wrongly."""

import math

import casadi as ca
import numpy as np
import pytest
from classics import scalar

import ocpkit as ok


def bell(t, centre, width):
    return ca.exp(-(((t - centre) / width) ** 2) / 2)


def test_a_narrow_dose_is_solved(method):
    p, x, u = scalar(365)
    p.ode(x, u + 5 * bell(p.time, 137.605, 0.02) / (0.02 * math.sqrt(2 * math.pi)))
    p.minimize(running=u**2, terminal=x**2)
    assert ok.solve(p, method()).objective == pytest.approx(36 / 366, rel=2e-6)
    assert ok.solve(p, method(20), throw=False).status == "failed check"


def test_a_narrow_dip_in_a_limit_is_kept(method):
    p, x, u = scalar(100, 0.0, lower=0, hold=50)
    p.ode(x, u)
    p.constraint("dip", u + 0.5 * bell(p.time, 61.37, 0.003), upper=1)
    p.maximize(terminal=x)
    assert ok.solve(p, method()).objective == pytest.approx(75, rel=3e-5)


def test_a_free_final_time_beside_a_step_table(method):
    """J(T) = 36 / (2 + (T - 2) / 4) + T is least at T = 6."""
    p = ok.Problem("deliver", ok.Free(lower=1, upper=30))
    tariff = p.table("tariff", [0, 2], [1, 4], "constant")
    x, u = p.state("x", 0, final=6), p.control("u")
    p.ode(x, u)
    p.minimize(running=tariff * u**2 + 1)
    s = ok.solve(p, method())
    assert (s.objective, s.final_time) == pytest.approx((18, 6), rel=1e-6)
    fixed = ok.solve(p, method(40), throw=False)
    assert not fixed.verified or fixed.objective == pytest.approx(18, rel=1e-4)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: ca.if_else(ca.fabs(t - 1.3) < 1e-3, 500, 0),
        lambda t: bell(t, 1.3, 1e-3) / (1e-3 * math.sqrt(2 * math.pi)),
    ],
)
def test_a_free_final_time_beside_a_pulse(method, pulse):
    """The pulse carries x one unit of its way, so J(T) = 25 / T + T."""
    p = ok.Problem("carried", ok.Free(lower=2, upper=30))
    x, u = p.state("x", 0, final=6), p.control("u")
    p.ode(x, u + pulse(p.time))
    p.minimize(running=u**2 + 1)
    s = ok.solve(p, method())
    assert (s.objective, s.final_time) == pytest.approx((10, 5), rel=1e-5)


def lockdown():
    p = ok.Problem("lockdown", 100)
    start = p.variable("start", lower=0, upper=80, guess=15)
    s, i = p.state("S", 0.99), p.state("I", 0.01)
    new = ca.if_else(ca.logic_and(p.time >= start, p.time < start + 20), 0.25, 0.5) * s * i
    p.ode([s, i], [-new, new - 0.25 * i])
    p.minimize(running=new)
    return p


def charged(charge, horizon, final, **control):
    p = ok.Problem("charged", horizon)
    x, u = p.state("x", 0, final=final), p.control("u", **control)
    p.ode(x, u)
    p.minimize(running=u**2 + charge(x, u))
    return p


def tariff_from_a_chosen_time():
    """The control jumps with the tariff, so moving that time alone loses in both directions."""
    p = ok.Problem("tariff", 1)
    change = p.variable("change", lower=0, upper=1)
    x, u = p.state("x", 0, final=1), p.control("u")
    p.ode(x, u)
    p.minimize(running=ca.if_else(p.time < change, u**2 + 2.2, 4 * u**2))
    return p


#: Each with its optimum, from a closed form or from SciPy's minimize_scalar.
BLIND = {
    "start time": (lockdown, 0.59490252),
    "state": (lambda: charged(lambda x, u: 3 * (x < 1), 2, 2), 4.1567244),
    "control": (lambda: charged(lambda x, u: 4 * (u > 0), 1, 1, lower=0, upper=4), 4),
    "held": (lambda: charged(lambda x, u: 4 * (u > 0), 1, 1, lower=0, upper=4, hold=0.25), 4),
    "following": (tariff_from_a_chosen_time, 2 * math.sqrt(4 * 2.2 / 3) - 2.2 / 3),
}


@pytest.mark.parametrize("name", BLIND)
def test_a_jump_that_a_decision_moves_is_solved(method, name):
    build, optimum = BLIND[name]
    assert ok.solve(build(), method()).objective == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("name", ["state", "control"])
def test_another_solvers_result_that_is_blind_to_a_jump_is_not_verified(name):
    nlp = ok.transcribe(BLIND[name][0](), ok.LGR(20))
    problem, arguments = nlp.to_casadi()
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    s = nlp.solution(ca.nlpsol("solver", "ipopt", problem, quiet)(**arguments)["x"], throw=False)
    assert s.status == "failed check" and "show how the decisions move" in s.message


def test_a_sensitivity_includes_the_jump(method):
    """With u at its bound, J = (2 - level / top) + 2 top."""
    p = ok.Problem("above", 2)
    level, top = p.parameter("level", 1), p.parameter("top", 1)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=top)
    p.ode(x, u)
    p.maximize(running=ca.if_else(x > level, 1, 0), terminal=x)
    s = ok.solve(p, method())
    # Before the threshold, a higher state also reaches it sooner.
    assert s.costate("x")([0.5, 1.5]) == pytest.approx([2, 1], rel=1e-5)
    assert s.objective == pytest.approx(3, rel=2e-6)
    assert s.sensitivities == pytest.approx({"level": -1, "top": 3}, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The costates")
def test_a_jump_that_no_decision_could_use_is_verified(method):
    """Full speed throughout, and half of it from x = 1 on. The solver's multiplier is off."""
    p = ok.Problem("zones", ok.Free(lower=0.5, upper=9))
    x, u = p.state("x", 0, final=2), p.control("u", lower=0, upper=1)
    p.ode(x, u * ca.if_else(p.time < 1, 1, 0.5))
    p.minimize(terminal=p.final_time)
    assert ok.solve(p, method()).objective == pytest.approx(3, rel=2e-6)


def test_a_continuous_if_else_is_no_jump(method):
    """Above zero, this is the regulator whose optimum is tanh(2)."""
    p, x, u = scalar(2)
    p.ode(x, u)
    p.minimize(running=u**2 + ca.if_else(x > 0.5, x**2, (x - 0.5) ** 2 + x - 0.25))
    assert ok.solve(p, method()).objective == pytest.approx(np.tanh(2), rel=2e-6)


@pytest.mark.filterwarnings("ignore:The costates")
def test_a_sensitivity_to_a_threshold_that_falls_on_a_mesh_point(method):
    """The push lasts 2 - level, so J = (2 - level)^2 / 3."""
    p, y, u = scalar(2, 0.0)
    clock = p.state("clock", 0)
    p.ode([clock, y], [1, u + (clock > p.parameter("level", 1))])
    p.minimize(running=u**2, terminal=y**2)
    assert ok.solve(p, method()).sensitivities["level"] == pytest.approx(-2 / 3, rel=1e-4)


def test_a_sensitivity_to_the_time_of_a_steep_step(method):
    """The push lasts 10 - T, so J = (10 - T)^2 / 11."""
    p, x, u = scalar(10, 0.0)
    p.ode(x, u + (1 + ca.tanh((p.time - p.parameter("T", 3.3)) / 1e-6)) / 2)
    p.minimize(running=u**2, terminal=x**2)
    assert ok.solve(p, method()).sensitivities["T"] == pytest.approx(-2 * 6.7 / 11, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The costates")
def test_a_cap_written_as_a_constraint_beside_a_jump(method):
    p, x, u = scalar(2, 0.3, lower=0)
    p.ode(x, u)
    p.constraint("rate", u, upper=1)
    p.maximize(running=2 * x - 0.1 * (x > 1))
    assert ok.solve(p, method()).objective == pytest.approx(5.07, rel=2e-6)
