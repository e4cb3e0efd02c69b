"""Risks, learning and the worth of plans, on linear-quadratic problems with known answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize_scalar

import ocpkit as ok

STARTS, WEIGHTS = np.array([0.5, 1.0, 3.0]), np.array([0.2, 0.5, 0.3])
MEAN = WEIGHTS @ STARTS
VARIANCE = WEIGHTS @ (STARTS - MEAN) ** 2


def regulator(**control):
    """From x0 the cost is x0^2 tanh(2). A common control cannot act on x0 less its mean."""
    p = ok.Problem("regulator", horizon=2)
    x, u = p.state("x", p.parameter("x0", 1)), p.control("u", **control)
    p.ode(x, u)
    p.minimize(running=x**2 + u**2)
    return p


def drift(sign=1):
    """The best control is a constant U, and then costs U^2 + (U + d)^2."""
    p = ok.Problem("drift", horizon=1)
    x, u = p.state("x", 0), p.control("u")
    p.ode(x, u + p.parameter("d", 0))
    (p.minimize if sign > 0 else p.maximize)(running=sign * u**2, terminal=sign * x**2)
    return p


def test_the_mean(method):
    s = ok.solve(ok.scenarios(regulator(), {"x0": STARTS}, WEIGHTS), method())
    assert s.objective == pytest.approx(MEAN**2 * np.tanh(2) + 2 * VARIANCE, rel=1e-6)
    path = MEAN * np.cosh(2 - 0.7) / np.cosh(2)
    assert s["u"](0.7) == pytest.approx(-path * np.tanh(2 - 0.7), rel=1e-3)
    for one, start, weight in zip(s.scenarios, STARTS, WEIGHTS, strict=True):
        apart = start - MEAN
        own = (MEAN**2 + 2 * apart * MEAN) * np.tanh(2) + 2 * apart**2
        assert one.objective == pytest.approx(own, rel=1e-5)
        assert one["x"](0.7) - apart == pytest.approx(path, rel=1e-5)
        assert (one.weight, one.parameters["x0"]) == pytest.approx((weight, start))


@pytest.mark.parametrize("time", [0, 0.6, 2])
def test_learning(method, time):
    s = ok.solve(ok.scenarios(regulator(), {"x0": STARTS}, WEIGHTS, learn_at=time), method())
    exact = MEAN**2 * np.tanh(2) + VARIANCE * (time + np.tanh(2 - time))
    assert s.objective == pytest.approx(exact, rel=1e-6)
    if time == 0.6:
        assert {one["u"](0.3) for one in s.scenarios} == {s["u"](0.3)}
        for one in s.scenarios:
            assert one["u"](1) == pytest.approx(-np.tanh(1) * one["x"](1), abs=2e-3)
    assert s["u"](1) == pytest.approx(WEIGHTS @ [one["u"](1) for one in s.scenarios])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("risk", "drifts", "control", "cost"),
    [
        ("worst", [1, 2, 3], -1.5, 4.5),  # the largest drift decides alone
        ("worst", [-1, 0, 2], -0.5, 2.5),  # the two extremes are balanced
        (ok.CVaR(0.5), [3, 4, 5, 6], -2.75, 15.375),  # the mean of the upper two
        (ok.CVaR(0.625), [3, 4, 5, 6], -17 / 6, 293 / 18),  # half of the third counts
        (ok.CVaR(0), [1, 3], -1, 3),
    ],
)
def test_the_worst_case_and_the_tail(method, sign, risk, drifts, control, cost):
    s = ok.solve(ok.scenarios(drift(sign), {"d": drifts}, risk=risk), method())
    assert s.objective == pytest.approx(sign * cost, rel=1e-6)
    assert s["u"](0.4) == pytest.approx(control, rel=1e-4)
    own = control**2 + (control + np.array(drifts)) ** 2
    assert [one.objective for one in s.scenarios] == pytest.approx(sign * own, rel=1e-4)


@settings(max_examples=10)
@given(
    st.lists(st.tuples(st.integers(-4, 6), st.integers(1, 3)), min_size=2, max_size=5),
    st.integers(1, 5),
)
def test_any_tail_is_the_mean_of_its_worst_outcomes(pairs, kept):
    """A whole weight is so many equal outcomes, of which the worst `kept` count."""
    drifts, weights = np.transpose(pairs)
    drifts, kept = drifts + 0.25, min(kept, weights.sum())
    outcomes = np.repeat(drifts, weights)
    exact = minimize_scalar(
        lambda u: np.sort(u**2 + (u + outcomes) ** 2)[-kept:].mean(), (-5, 5), tol=1e-12
    ).fun
    q = ok.scenarios(drift(), {"d": drifts}, weights, ok.CVaR(1 - kept / weights.sum()))
    assert ok.solve(q).objective == pytest.approx(exact, rel=1e-6)


def test_the_worst_case_with_learning(method):
    """Once d is known at t = 1/2, the rest costs (U / 2 + d)^2 / 1.5."""
    s = ok.solve(ok.scenarios(drift(), {"d": [-1, 2]}, risk="worst", learn_at=0.5), method())
    assert s.objective == pytest.approx(1 / 2 + 1.5**2 / 1.5, rel=1e-6)
    # The better scenario does not count in the risk, but still has its best controls.
    s = ok.solve(ok.scenarios(drift(), {"d": [3, 6]}, risk="worst", learn_at=0.5), method())
    assert s.objective == pytest.approx(18, rel=1e-7)
    assert s.scenarios[0].objective == pytest.approx(4.5 + 1.5**2 / 1.5, rel=1e-4)


def test_a_held_control_is_common_to_the_end_of_its_period(method):
    late, exact = (
        ok.solve(ok.scenarios(regulator(hold=0.5), {"x0": STARTS}, learn_at=t), method())
        for t in (0.6, 1)
    )
    assert late.objective == pytest.approx(exact.objective, rel=1e-9)
    assert len({one["u"](0.9) for one in late.scenarios}) == 1
    assert len({one["u"](1.1) for one in late.scenarios}) == 3


def test_a_simulation_has_the_risk_of_its_scenarios():
    q = ok.scenarios(drift(), {"d": [3, 4, 5, 6]}, risk=ok.CVaR(0.5))
    run = ok.simulate(q, {"u": -1})
    assert [one.objective for one in run.scenarios] == pytest.approx([5, 10, 17, 26])
    assert run.objective == pytest.approx(21.5)


def test_the_values_of_planning_and_of_information():
    """A gain b makes the cost U^2 + (1 + b U)^2, whose least is 1 / (1 + b^2)."""
    p = ok.Problem("gain", horizon=1)
    x, u = p.state("x", 1), p.control("u")
    p.ode(x, p.parameter("b", 1) * u)
    p.maximize(running=-(u**2), terminal=-(x**2))
    b, found = STARTS, ok.worth(ok.scenarios(p, {"b": STARTS}, WEIGHTS))
    robust, nominal = 1 - MEAN**2 / (1 + WEIGHTS @ b**2), -MEAN / (1 + MEAN**2)
    assert found.objective == pytest.approx(-robust, rel=1e-6)
    assert found.planning == pytest.approx(nominal**2 + WEIGHTS @ (1 + b * nominal) ** 2 - robust)
    assert found.information == pytest.approx(robust - WEIGHTS @ (1 / (1 + b**2)), rel=1e-5)


def test_a_nominal_plan_that_breaks_a_limit_makes_planning_priceless():
    p = drift()
    p.constraint("wall", p.quantities["x"].symbol, upper=0.5, at="end")
    found = ok.worth(ok.scenarios(p, {"d": [0, 2]}))
    assert (found.planning, found.nominal.broken["wall"]) == (np.inf, 0.5)
    assert "breaks wall in 50%" in str(found)


def test_fresh_samples_give_the_spread_and_the_breaches():
    p = ok.Problem("stock", horizon=1)
    x, u = p.state("x", 0), p.control("u")
    p.ode(x, u + (d := p.parameter("d", 0)))
    p.constraint("wall", x, upper=2)
    p.budget("cost", u * (1 + d), at_most=1)
    p.minimize(terminal=x)
    found = ok.evaluate(p, {"u": 1}, {"d": stats.norm(0, 1)}, count=256)
    assert (found.mean, found.std) == pytest.approx((1, 1), abs=0.02)
    assert found.quantile(0.9) == pytest.approx(1 + stats.norm.ppf(0.9), abs=0.03)
    assert found.risk(ok.CVaR(0.5)) == pytest.approx(1 + np.sqrt(2 / np.pi), abs=0.02)
    assert found.broken == pytest.approx({"wall": stats.norm.sf(1), "cost": 0.5}, abs=1 / 200)
    assert found.feasible == pytest.approx(0.5, abs=1 / 200)
    assert found.objectives == pytest.approx(1 + found.samples["d"])
    assert "broken in 50.0%" in str(found) and len(found.plot().axes) == 2


def test_a_sample_that_blows_up_is_counted_and_not_averaged():
    p = ok.Problem("growth", horizon=1)
    x = p.state("x", 1)
    p.ode(x, p.parameter("a", 0) * x**2)
    p.minimize(terminal=x)
    found = ok.evaluate(p, None, {"a": [0.5, 2, -1, 0]})
    assert (found.failed, found.feasible, found.mean) == pytest.approx((0.25, 0.75, 3.5 / 3))
    with pytest.raises(ok.SimulationError, match="any sample"):
        ok.evaluate(p, None, {"a": [2]})


def test_after_learning_a_sample_follows_the_nearest_scenario():
    q = ok.scenarios(regulator(), {"x0": STARTS}, learn_at=0.6)
    s = ok.solve(q)
    found = ok.evaluate(q, s, {"x0": STARTS[::-1] + 1e-9})
    assert found.objectives[::-1] == pytest.approx([one.objective for one in s.scenarios], rel=1e-6)
