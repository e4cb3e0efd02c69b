import math

import casadi as ca
import numpy as np
import phased
import pytest

import ocpkit as ok


def moving(horizon, final=None, rate=lambda x, u: u, start=0, **control):
    p = ok.Problem("moving", horizon)
    x, u = p.state("x", start, final=final), p.control("u", **control)
    p.ode(x, rate(x, u))
    return p, x, u


def least_fuel():
    """Full thrust for t, a coast and a full brake, with t (3 - t) = 1."""
    p, v, u = moving(3, final=0, lower=-1, upper=1)
    p.ode(p.state("position", 0, final=1), v)
    p.minimize(running=ca.fabs(u))
    return p, 3 - math.sqrt(5)


def fuel_in_a_window():
    """Only the first half is charged, where the speed is 1/2 less: (1/4)^2 + 1/4 + (3/4)^2."""
    p, x, u = moving(2, final=1)
    p.minimize(running=u**2 + ca.fabs(u) * p.during(0, 1))
    return p, 7 / 8


def budget_of_magnitudes():
    """The control is (sin t - c) beyond c, and zero within it."""
    p, x, u = moving(2 * math.pi)
    p.budget("effort", ca.fabs(u), at_most=4 * (math.sqrt(3) / 2 - math.pi / 6))
    p.minimize(running=(u - ca.sin(p.time)) ** 2)
    return p, 4 * (math.pi / 12 + math.pi / 12 - math.sqrt(3) / 8)


def least_absolute_misses():
    """The median of the targets is best."""
    p = ok.Problem("median", 3)
    x = p.state("x")
    p.ode(x, 0)
    p.minimize(terminal=ca.sum1(ca.fabs(p.at([1, 2, 3], x) - ca.DM([1, 2, 7]))))
    return p, 6


def capped_reward():
    p, x, u = moving(2, lower=0, upper=1)
    p.maximize(running=ca.fmin(x, 1))
    return p, 1.5


def saturation():
    """Above 1 the control has no more effect."""
    p, x, u = moving(1, rate=lambda x, u: ca.fmin(u, 1), lower=0, upper=5)
    p.minimize(running=u**2, terminal=-4 * x)
    return p, -3


def toll_by_sign():
    p, x, u = moving(2, final=2)
    p.minimize(running=u**2 + 1.5 * (1 - ca.sign(x - 1)))
    return p, 4.1567244


def toll_by_floor():
    """A step at the speed u takes 1/u and costs u + toll / u, with tolls of 1, 2 and 3."""
    p, x, u = moving(ok.Free(), final=2.5, lower=0)
    p.minimize(running=u**2 + 1 + ca.floor(x))
    return p, 2 + 2 * math.sqrt(2) + math.sqrt(3)


def riding_a_threshold():
    """A large fine keeps x on 1 from t = 1 on."""
    p, x, u = moving(3, lower=-1, upper=1)
    p.minimize(running=-x + ca.if_else(x > 1, 50, 0))
    return p, -2.5


def set_up_cost():
    """The best size gains 1, so a set-up cost of 2 does not pay."""
    p = ok.Problem("plant", 1)
    x, size = p.state("x", 0), p.variable("size", lower=0, upper=2)
    p.ode(x, size)
    p.minimize(terminal=(x - 1) ** 2 + ca.if_else(size > 0, 2, 0))
    return p, 1


def standing_charge():
    """Moving for a time t costs 1 / t + 4 t, whichever way."""
    p, x, u = moving(4, final=-1, lower=-4, upper=4)
    p.minimize(running=u**2 + ca.if_else(ca.fabs(u) > 0, 4, 0))
    return p, 4


def dead_zone():
    """Inside the band, 3/4 of the speed is lost, so its first 1 is as long as 4."""
    p, x, u = moving(1, final=2, rate=lambda x, u: u * ca.if_else(ca.fabs(x) < 1, 0.25, 1))
    p.minimize(running=u**2)
    return p, 25


def ramp_from_a_chosen_time():
    """x(1) = (1 - a)^2 / 2, and 2 a - 1 is least with it at a = 1/2."""
    p = ok.Problem("ramp", 1)
    x, a = p.state("x", 0), p.variable("a", lower=0, upper=1)
    p.ode(x, ca.fmax(0, p.time - a))
    p.minimize(terminal=2 * x + a)
    return p, 0.75


@pytest.mark.filterwarnings("ignore:The path is not determined")
@pytest.mark.parametrize(
    "build",
    [
        least_fuel,
        fuel_in_a_window,
        budget_of_magnitudes,
        least_absolute_misses,
        capped_reward,
        saturation,
        toll_by_sign,
        toll_by_floor,
        riding_a_threshold,
        set_up_cost,
        standing_charge,
        dead_zone,
        ramp_from_a_chosen_time,
    ],
)
def test_a_kink_or_a_jump_is_solved_as_written(method, build):
    p, optimum = build()
    s = ok.solve(p, method())
    assert s.objective == pytest.approx(optimum, rel=2e-5)
    assert ok.simulate(p, s).objective == pytest.approx(s.objective, rel=2e-5)
    assert list(s) == list(p.quantities)


def test_a_control_does_not_rest_on_a_kink_that_it_should_cross(method):
    """The control follows 4 t - 2, shrunk by 1/2 towards zero. The start has it never negative."""
    p, x, u = moving(1, rate=lambda x, u: ca.cosh(ca.asinh(x)) * ca.fabs(u))
    p.minimize(running=(u - 4 * p.time + 2) ** 2, terminal=ca.asinh(x))
    s = ok.solve(p, method(), warm_start=ok.simulate(p, {"u": lambda t: max(4 * t - 2.5, 0)}))
    assert s["u"]([0.1, 0.5, 0.9]) == pytest.approx([-1.1, 0, 1.1], abs=1e-3)


def test_a_loose_slack_is_not_reported_as_spending(method):
    p, x, u = moving(2)
    p.budget("effort", ca.fabs(u), at_most=10)
    p.minimize(running=(u - p.time + 1) ** 2 + 1)
    assert ok.solve(p, method()).budgets["effort"].spent == pytest.approx(1, rel=1e-4)


def test_an_impulse_is_given_as_a_pulse(method):
    """The stock is best raised to 1 at once, and then held there against its decay."""
    p = ok.Problem("impulse", 4)
    x, u = p.state("x", 0, upper=1), p.control("u", lower=0)
    p.ode(x, u - x)
    p.maximize(running=x)
    with pytest.warns(ok.OcpkitWarning, match="acts in impulses"):
        assert ok.solve(p, method()).objective == pytest.approx(4, rel=3e-5)


@pytest.mark.filterwarnings("ignore:.*acts in impulses")
def test_martins_chemotherapy():
    problem = phased.martin()
    s = ok.solve(problem, ok.MultipleShooting())
    run = ok.simulate(problem, s)
    assert run.objective > 17.08
    assert (run["kill"]([21, 42, 63]) > np.log([200, 400, 800]) - 1e-4).all()
    assert run["exposure"](84) < 2100.1
