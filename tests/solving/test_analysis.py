"""Costates, the Hamiltonian, shadow prices and parameter derivatives."""

import casadi as ca
import numpy as np
import pytest
from classics import goddard, regulator, scalar

import ocpkit as ok


@pytest.mark.parametrize("sign", [1, -1])
def test_costates_and_hamiltonian_match_the_closed_form(sign, method):
    p, x, u = scalar(2, initial=1000)
    p.ode(x, u)
    (p.minimize if sign > 0 else p.maximize)(running=sign * (x**2 + u**2) / 2)
    s, t = ok.solve(p, method()), np.linspace(0, 2, 41)
    assert s.costate("x")(t) == pytest.approx(sign * 1000 * np.sinh(2 - t) / np.cosh(2), abs=0.01)
    assert s.hamiltonian(t) == pytest.approx(sign * 5e5 / np.cosh(2) ** 2, rel=1e-4)
    assert s.pontryagin_residual(t).max() < 1e-6 * abs(s.objective)


def test_a_coarse_control_shows_in_the_residual():
    s = ok.solve(regulator(), ok.MultipleShooting(4, control_degree=0), throw=False)
    t = np.linspace(0, 2, 4001)
    assert not s.verified and "finer mesh" in s.message
    assert np.trapezoid(s.pontryagin_residual(t), t) == pytest.approx(
        s.objective - np.tanh(2) / 2, rel=0.1
    )
    assert s.switching_function("u")(t) == pytest.approx(s["u"](t) + s.costate("x")(t), abs=1e-6)


def harvest():
    p = ok.Problem("harvest", 4)
    names = {"growth": 0.9, "start": 0.5, "most": 0.45, "quota": 0.5, "keep": 0.55, "floor": 0.46}
    growth, start, most, quota, keep, floor = (p.parameter(*item) for item in names.items())
    x, u = p.state("x", start, final=ok.Free(lower=keep)), p.control("u", lower=0, upper=most)
    p.ode(x, growth * x * (1 - x) - u * x)
    p.constraint("stock", x, lower=floor)
    p.budget("effort", u**2, at_most=quota)
    p.maximize(running=ca.exp(-0.3 * p.time) * ca.sqrt(u + 0.05) * x)
    return p


@pytest.mark.parametrize(
    "build, budget, limit",
    [(harvest, "effort", "quota"), (lambda: ok.catalogue.load("si"), "spend", "budget")],
)
def test_derivatives_match_finite_differences(build, budget, limit, method):
    p, precise = build(), method(tolerance=1e-8)
    s = ok.solve(p, precise)
    for name, value in s.parameters.items():
        up, down = (
            ok.solve(p, precise, warm_start=s, parameters={name: value * f}).objective
            for f in (1.002, 0.998)
        )
        assert s.sensitivities[name] == pytest.approx(
            (up - down) / (0.004 * value), rel=1e-3, abs=1e-5
        )
    assert abs(s.sensitivities[limit]) > 1e-3
    assert s.budgets[budget].shadow_price == pytest.approx(s.sensitivities[limit], rel=1e-9)


def test_prices_of_baseline_budgets_add_up_to_the_derivative(method):
    p = ok.catalogue.load("msm-prep", years=6)
    up, s, down = (ok.solve(p, method(), parameters={"budget": b}) for b in (3.01e6, 3e6, 2.99e6))
    assert s.budgets["yearly"].shadow_price.sum() == pytest.approx(
        (up.objective - down.objective) / 2e4, rel=1e-3
    )


def test_the_derivative_by_the_time_of_a_jump():
    p, x, u = scalar(2)
    p.ode(x, u + ca.if_else(p.time < p.parameter("until", 0.7), p.parameter("push", 1), 0))
    p.minimize(running=u**2, terminal=x)
    found = ok.solve(p).sensitivities
    assert found == pytest.approx({"until": 1, "push": 0.7})


def test_chattering_on_a_singular_arc_is_reported():
    with pytest.warns(ok.OcpkitWarning, match="'T' chatters .* singular arc"):
        ok.solve(goddard(), ok.LGR(30, 2, tolerance=0.05))
