"""Results at which IPOPT converges and the simulation agrees, but which are no optimum."""

import casadi as ca
import numpy as np
import pytest
from classics import scalar
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import ocpkit as ok


def past_a_conjugate_point(**bounds):
    """Doing nothing is stationary, but on a horizon beyond pi any small arch does better."""
    p = ok.Problem("conjugate", 4)
    x, u = p.state("x", 0, final=0), p.control("u", **bounds)
    p.ode(x, u)
    p.minimize(running=u**2 - x**2)
    return p


@pytest.mark.parametrize("binding", [None, "casadi"])
def test_a_saddle_is_left(method, binding):
    # At full rate until `a`, then x = cos(2 - t) / sin(2 - a) up to the middle.
    a = brentq(lambda a: a * np.tan(2 - a) - 1, 1, 2)
    exact = 2 * (a - a**3 / 3 - 1 / np.tan(2 - a))
    s = ok.solve(past_a_conjugate_point(lower=-1, upper=1), method(), binding=binding)
    assert s.objective == pytest.approx(exact, rel=2e-6)


#: The least integral of u^2 - 10 x^2 + x^4, where x' = u and x(0) = 0, by SciPy's solve_bvp.
BUCKLED = -10.1163345


@pytest.mark.parametrize("unit", [1e-5, 1e4, 1e8])
@pytest.mark.parametrize("journey", [True, False])
def test_a_saddle_is_left_in_any_unit(method, unit, journey):
    """At rest the cost is zero, so only the second control's part shows how large the first is."""
    p = ok.Problem("two parts", 1)
    x, y = p.state("x", 0), p.state("y", 0, final=1 if journey else None)
    u, v = p.control("u") / unit, p.control("v")
    p.ode(x, u)
    p.ode(y, v)
    p.minimize(running=u**2 - 10 * x**2 + x**4 + v**2 - (0 if journey else 3 * y))
    # Without an end to reach, v = 3 (1 - t) / 2.
    second = 1 if journey else -3 / 4
    assert ok.solve(p, method()).objective == pytest.approx(BUCKLED + second, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-5, 1e4, 1e8])
@pytest.mark.parametrize("free_start", [True, False])
def test_a_number_on_a_saddle_is_moved_in_any_unit(method, unit, free_start):
    """z^2 + (z^2 - 2)^2 has a maximum of 4 at zero, and is least at z^2 = 3 / 2."""
    p = ok.Problem("well", 1)
    x, u = p.state("x", None if free_start else 0), p.control("u", lower=-1, upper=1)
    rate = 0 * u if free_start else p.variable("v")
    p.ode(x, rate)
    p.minimize(running=u**2, terminal=(x / unit) ** 2 + ((x / unit) ** 2 - 2) ** 2)
    assert ok.solve(p, method()).objective == pytest.approx(7 / 4, rel=1e-5)


def test_a_saddle_with_no_minimum_below_is_not_verified(method):
    with pytest.raises(ok.SolveError, match="unbounded"):
        ok.solve(past_a_conjugate_point(), method())


def test_another_solvers_saddle_is_not_verified():
    nlp = ok.transcribe(past_a_conjugate_point(lower=-1, upper=1), ok.LGR(10))
    assert not nlp.solution(np.zeros(nlp.n), throw=False).verified


def test_an_objective_that_only_flattens_out_is_not_verified(method):
    p, x, u = scalar(lower=0)
    p.ode(x, u)
    p.maximize(terminal=ca.log(x))
    with pytest.raises(ok.SolveError, match="unbounded"):
        ok.solve(p, method())


def test_a_sigmoid_response_ends_in_the_lowest_valley(method):
    p, x, u = scalar(5, lower=0, upper=10)
    p.ode(x, (0.3 - u**2 / (25 + u**2)) * x)
    p.minimize(running=x + 0.05 * u)
    doses = np.linspace(0, 10, 4001)

    def backwards(_, y):
        """Pontryagin's equations in w = costate * x, with the dose found by brute force."""
        dose = doses[np.argmin(0.05 * doses - y[1] * doses**2 / (25 + doses**2))]
        return [(0.3 - dose**2 / (25 + dose**2)) * y[0], -y[0], -y[0] - 0.05 * dose]

    def start(end):
        return solve_ivp(backwards, (5, 0), [end, 0, 0], rtol=1e-7, atol=1e-9).y[:, -1]

    exact = start(brentq(lambda end: start(end)[0] - 1, 0.3, 2, xtol=1e-7))[2]
    assert ok.solve(p, method()).objective == pytest.approx(exact, rel=1e-5)


def test_a_lower_valley_that_is_left_fails_the_check():
    """At the lower bound this control is a local optimum of the NLP at every node."""
    p, x, u = scalar(lower=0, upper=4)
    p.ode(x, -x)
    p.maximize(running=x + u**2 - 3 * u)
    nlp = ok.transcribe(p, ok.LGR(10), warm_start=ok.simulate(p, {"u": 0}))
    with pytest.raises(ok.SolveError, match="very different value of 'u'"):
        nlp.solution(nlp.x0)


@pytest.mark.parametrize("unit", [1, np.pi / 180], ids=["radians", "degrees"])
def test_an_angle_with_no_bounds_does_not_wind(method, unit):
    """The brachistochrone to the lowest point of its cycloid."""
    p = ok.Problem("brachistochrone", ok.Free())
    x, y, v = p.state("x", 0, final=np.pi), p.state("y", 0, final=2), p.state("v", 0)
    angle = unit * p.control("angle")
    p.ode([x, y, v], [v * ca.sin(angle), v * ca.cos(angle), ca.cos(angle)])
    p.minimize(running=1)
    s, t = ok.solve(p, method()), np.linspace(0.2, 3, 50)
    assert s.objective == pytest.approx(np.pi, rel=1e-6)
    assert unit * s["angle"](t) == pytest.approx(t / 2, abs=1e-3)


def test_a_control_is_not_left_on_a_plateau(method):
    """Selling a stock of 5. At a huge price nothing sells, and no slope leads back."""
    p, x, price = scalar(10, 5.0, lower=0)
    sales = 3 * ca.exp(-price)
    p.ode(x, -sales)
    p.constraint("stock", x, lower=0)
    p.maximize(running=ca.exp(-0.1 * p.time) * price * sales)

    def total(rate):
        return quad(rate, 0, 10)[0]

    def best(t, rent):
        return 1 + rent * np.exp(0.1 * t)

    rent = brentq(lambda rent: total(lambda t: 3 * np.exp(-best(t, rent))) - 5, 0, 2)
    exact = total(lambda t: 3 * best(t, rent) * np.exp(-0.1 * t - best(t, rent)))
    assert ok.solve(p, method()).objective == pytest.approx(exact, rel=2e-6)
