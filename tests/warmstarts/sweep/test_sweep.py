import numpy as np
import pytest
from classics import bryson_denham, goddard, lockdown, regulator, scalar

import ocpkit as ok


@pytest.mark.parametrize("name", ["si", "sica", "sirc-early", "sirc-developed"])
def test_the_references(name):
    start = ok.sweep(ok.catalogue.load(name))
    assert start.converged and start.objective == pytest.approx(
        ok.catalogue.reference(name), rel=1e-4
    )


def test_costates_match_the_closed_form():
    t = np.linspace(0, 2, 9)
    assert ok.sweep(regulator(), tolerance=1e-7).costate("x")(t) == pytest.approx(
        np.sinh(2 - t) / np.cosh(2), abs=1e-5
    )


def test_held_controls_and_budgets_on_states():
    p, x, u = scalar(3, lower=0, hold=0.5)
    p.ode(x, u - 0.3 * x)
    p.budget("stock", x * (1 + u), at_most=[2, 2.5, 9], every=1)
    p.maximize(running=x - u**2, terminal=x)
    start, best = ok.sweep(p), ok.solve(p)
    assert start.objective == pytest.approx(best.objective, rel=1e-4)
    assert start.budgets["stock"].shadow_price == pytest.approx(
        best.budgets["stock"].shadow_price, abs=1e-3
    )


@pytest.mark.parametrize(
    "build, reason",
    [
        (lambda: ok.catalogue.load("msm-prep"), "'yearly' is measured over a baseline"),
        (bryson_denham, "'x' has a final condition"),
        (goddard, "'m' has a final"),
    ],
)
def test_what_is_out_of_reach_is_said(build, reason):
    with pytest.raises(ok.ProblemError, match=reason):
        ok.sweep(build())


def test_an_unfinished_run_is_not_called_converged():
    with pytest.warns(ok.OcpkitWarning, match="has not converged"):
        assert not ok.sweep(ok.catalogue.load("sica"), max_iterations=3).converged


def test_a_broken_state_bound_is_not_called_converged():
    p = ok.Problem("capped", 2)
    x, u = p.state("x", 1, lower=0.8), p.control("u")
    p.ode(x, u)
    p.minimize(running=x**2 + u**2)
    with pytest.warns(ok.OcpkitWarning, match="bounds of 'x'"):
        assert not ok.sweep(p).converged


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_a_bang_bang_problem_is_right_or_not_converged():
    start = ok.sweep(lockdown(), max_iterations=40)
    assert not start.converged or start.objective == pytest.approx(0.5949, abs=2e-4)
    assert ok.solve(lockdown(), warm_start=start).objective == pytest.approx(0.5949, abs=1e-4)
