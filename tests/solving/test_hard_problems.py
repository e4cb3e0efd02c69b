"""Problems on which a plain transcription stalls, ends in a poor optimum or refines for ever."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ocpkit as ok

#: A solve that needs more than this many intervals has refined past its answer.
MANY = 1_000


def seir(x, u):
    infections = (1 - u) * 0.727 * x[0] * x[2]
    return [-infections, infections - x[1] / 5.1, x[1] / 5.1 - x[2] / 3.3]


def distancing(cap):
    p = ok.Problem("distancing", horizon=200)
    x, u = p.state("x", [1 - 1e-5, 1e-5, 0]), p.control("u", lower=0, upper=1)
    p.ode(x, ca.vertcat(*seir(x, u)))
    p.constraint("hospitals", x[2], upper=cap)
    p.minimize(running=u)
    return p


@pytest.mark.filterwarnings("ignore:.*chatters", "ignore:Refinement ended")
def test_the_least_distancing_under_a_hospital_cap(method):
    """400 constant controls in plain CasADi give 27.646, and a worse optimum is near 57."""
    s = ok.solve(distancing(0.02), method())
    assert s.objective == pytest.approx(27.65, abs=0.02)
    assert len(s.mesh) < MANY
    x, peak = [1 - 1e-5, 1e-5, 0], 0
    for start, end in zip(s.mesh, s.mesh[1:], strict=False):
        inside = start + 1e-9, end - 1e-9
        run = solve_ivp(lambda t, x: seir(x, s["u"](t)), inside, x, rtol=1e-9, atol=1e-14)
        x, peak = run.y[:, -1], max(peak, run.y[2].max())
    assert peak == pytest.approx(0.02, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*chatters", "ignore:Refinement ended")
@pytest.mark.parametrize("cap", [0.01, 0.0115, 0.04, 0.07])
def test_the_methods_agree_under_other_caps(cap):
    first, second = (ok.solve(distancing(cap), m()) for m in (ok.LGR, ok.MultipleShooting))
    assert first.objective == pytest.approx(second.objective, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The path is not determined", "ignore:Refinement ended")
@pytest.mark.filterwarnings("ignore:Control 'u.3.' chatters")
def test_age_groups_that_share_their_doses(method):
    """Plain CasADi gives 102,650.98 with 200 RK4 steps, and 102,651.23 with 400."""
    contacts = np.array([[8, 3, 2, 0.5], [2, 9, 3, 0.5], [1, 3, 5, 1], [0.5, 1, 2, 2]])
    people, fatality = np.array([15, 25, 30, 13]) * 1e6, np.array([2e-5, 3e-4, 4e-3, 6e-2])
    p = ok.Problem("doses", horizon=200)
    susceptible, ill = p.state("S", people - 100, lower=0), p.state("I", [100] * 4, lower=0)
    rate = p.control("u", size=4, lower=0, upper=0.05)
    infections = 0.035 * (contacts @ (ill / people)) * susceptible
    p.ode(susceptible, -infections - rate * susceptible)
    p.ode(ill, infections - ill / 5)
    p.constraint("supply", ca.dot(rate, susceptible), upper=3e5)
    p.minimize(running=ca.dot(fatality, ill / 5))
    s = ok.solve(p, method())
    assert s.objective == pytest.approx(102_651, rel=1e-4)
    assert len(s.mesh) < MANY


def test_a_cyclic_harvest_is_not_drawn_to_extinction(method):
    """Over a cycle the catch equals the growth x (1 - x), which is at most 1/4."""
    p = ok.Problem("harvest", horizon=10)
    stock, effort = p.state("x", lower=0), p.control("h", lower=0, upper=1)
    p.ode(stock, stock * (1 - stock - effort))
    p.constraint("repeats", stock - p.initial(stock), equals=0, at="end")
    p.maximize(running=effort * stock)
    assert ok.solve(p, method()).objective == pytest.approx(10 / 4, rel=1e-6)


def test_a_tank_that_starts_empty(method):
    """With the tap open, y = sqrt(h) obeys t = -2 y - 2 log(1 - y)."""
    p = ok.Problem("tank", horizon=4)
    level, tap = p.state("h", 0, lower=0), p.control("u", lower=0, upper=1)
    p.ode(level, tap - ca.sqrt(level))
    p.maximize(terminal=level)
    root = brentq(lambda y: -2 * y - 2 * np.log(1 - y) - 4, 0, 0.999)
    assert ok.solve(p, method()).objective == pytest.approx(root**2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Refinement ended")
def test_a_stock_that_grows_a_billionfold_is_not_called_infeasible(method):
    """The value is that of 2,000 RK4 steps on log x, with the share u / x as the control."""
    p = ok.Problem("growth", horizon=10)
    x, u = p.state("x", 1), p.control("u", lower=0)
    p.ode(x, 2.5 * x - u)
    p.constraint("at most half", u - x / 2, upper=0)
    p.maximize(running=ca.log(1 + u))
    assert ok.solve(p, method()).objective == pytest.approx(103.268, rel=1e-5)


@pytest.mark.filterwarnings(
    "ignore:.*chatters", "ignore:Refinement ended", "ignore:The dynamics are unstable"
)
@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("alp-rider", ok.LGR),
        ("algal-bacterial", ok.LGR),
        ("shuttle", ok.LGR),
        ("penicillin", ok.LGR),
        ("shuttle", ok.MultipleShooting),
        ("pinene-fit", ok.MultipleShooting),
        ("hypersensitive-10000", ok.MultipleShooting),
    ],
)
def test_suite_problems_that_need_a_second_idea(name, chosen):
    entry, s = ok.suite.entry(name), ok.solve(ok.suite.load(name), chosen())
    assert s.objective == pytest.approx(entry.value, rel=entry.tolerance)
    assert s.method.get("integrator") != "cvodes"


@pytest.mark.filterwarnings("ignore:The path is not determined")
def test_a_budget_that_ends_the_epidemic_is_not_pursued_along_a_plateau():
    s = ok.solve(ok.catalogue.load("msm-prep", budget=2e7))
    assert s.iterations < 150


@pytest.mark.parametrize(("stages", "order"), [(2, 3), (3, 5)])
def test_the_implicit_integrator_has_its_order(stages, order):
    """The control is pinned to zero, so x(2) = 1 / 3 measures the integrator alone."""
    p = ok.Problem("decay", horizon=2)
    x, u = p.state("x", 1), p.control("u", lower=0, upper=0)
    p.ode(x, u - x**2 + (x - 1 / (1 + p.time)) * ca.sin(p.time))
    p.minimize(terminal=x)
    errors = [
        abs(ok.solve(p, ok.MultipleShooting(n, stages, "radau"), throw=False).objective - 1 / 3)
        for n in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_controls_that_climb_in_steps_under_a_slack_are_refined():
    """From c s^2 / 4, the state comes to rest on the kink at the time s, for c^2 s^3 / 6."""
    p = ok.Problem("settling", horizon=1)
    x, u = p.state("x", 7 * 0.52**2 / 4), p.control("u")
    p.ode(x, u)
    p.minimize(running=u**2 + 7 * ca.fabs(x))
    s = ok.solve(p, ok.MultipleShooting())
    assert s.objective == pytest.approx(7**2 * 0.52**3 / 6, rel=5e-6)
