import casadi as ca
import numpy as np
import pytest
from classics import scalar

import ocpkit as ok


def growth():
    p, x, u = scalar(2)
    p.ode(x, u * x)
    p.minimize(running=x)
    return p


@pytest.mark.parametrize(
    "name, cost, digits",
    [
        ("sica", 1.7961309, 1e-7),
        ("sirc-early", 0.01129432, 1e-8),
        ("sirc-developed", 0.01114851, 1e-8),
        ("msm-prep", 89102.43, 1e-2),
    ],
)
def test_uncontrolled_costs_match_the_references(name, cost, digits):
    assert ok.simulate(ok.catalogue.load(name)).objective == pytest.approx(cost, abs=digits)


def test_even_spending_over_nine_years_matches_sani_and_kroese():
    budgets = np.array([10, 5, 2, 7, 10])
    table = ([0, 9, 9, 25], [budgets / 9, budgets / 9, 0 * budgets, 0 * budgets])
    run = ok.simulate(ok.catalogue.load("patches-constant"), {"u": table})
    assert run.objective == pytest.approx(2.4812599, abs=1e-7)
    assert run.budgets["spend"].spent == pytest.approx(budgets)


@pytest.mark.parametrize("scheme, order", [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_fixed_step_schemes_have_their_order(scheme, order):
    ends = [ok.simulate(growth(), {"u": np.cos}, method=scheme, steps=n)["x"](2) for n in (80, 160)]
    errors = np.abs(np.array(ends) - np.exp(np.sin(2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_every_kind_of_policy():
    t = np.linspace(0, 2, 17)
    assert ok.simulate(growth(), {"u": -0.5})["x"](t) == pytest.approx(np.exp(-t / 2), rel=1e-8)
    assert ok.simulate(growth(), {"u": ([0, 2], [0, 2])})["x"](t) == pytest.approx(
        np.exp(t**2 / 2), rel=1e-8
    )
    feedback = ok.simulate(growth(), {"u": lambda t, states: -states["x"]})
    assert feedback["x"](t) == pytest.approx(1 / (1 + t), rel=1e-8)
    assert feedback["u"](t) == pytest.approx(-1 / (1 + t), rel=1e-8)
    assert feedback.objective == pytest.approx(np.log(3), rel=1e-8)


def test_a_baseline_restarts_from_the_controlled_state_each_period():
    p = growth()
    x = p.quantities["x"].symbol
    p.budget("extra", x, at_most=9, every=1, over_baseline=True, baseline={"u": -1})
    spent = ok.simulate(p, {"u": 1}).budgets["extra"].spent
    assert spent == pytest.approx(np.exp([0, 1]) * (np.e - 1 - (1 - 1 / np.e)), rel=1e-8)


def test_a_short_pulse_is_not_stepped_over():
    p, x, u = scalar(10, initial=0)
    p.ode(x, u + ca.if_else(ca.fabs(p.time - 3.333) < 0.002, 250, 0))
    p.minimize(terminal=x)
    assert ok.simulate(p).objective == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("interpolation, area", [("constant", 7), ("linear", 6), ("cubic", None)])
def test_tables(interpolation, area):
    from scipy.interpolate import PchipInterpolator

    p, x, u = scalar(3, initial=0)
    p.ode(x, p.table("d", [0, 1, 3], [1, 3, 1], interpolation))
    p.minimize(terminal=x)
    if interpolation == "cubic":
        area = PchipInterpolator([0, 1, 3], [1, 3, 1]).integrate(0, 3)
    assert ok.simulate(p).objective == pytest.approx(area, rel=1e-8)


def test_failures_name_the_equation_and_the_time():
    p, x, u = scalar(2)
    p.ode(x, x**2)
    p.minimize(terminal=x)
    with pytest.raises(ok.SimulationError, match=r"equation of 'x' .* at t = (1|0\.9999)"):
        ok.simulate(p)
    with pytest.raises(ok.ProblemError, match="Unknown control 'v'"):
        ok.simulate(p, {"v": 1})
    with pytest.raises(
        ok.ProblemError, match="'u' at t = 0 must be finite|'u' at t = .*e-13 must be finite"
    ):
        ok.simulate(p, {"u": lambda t: np.nan})
