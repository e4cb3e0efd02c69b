"""No plan foresees its scenario, any time may be uncertain, and no weight of zero moves a plan."""

import numpy as np
import pytest
from scipy import stats

import ocpkit as ok


def two_stocks(tie):
    """X and y start freely, but for what `tie` declares. The cost is (x(0) - d)^2."""
    p = ok.Problem("stocks", horizon=1)
    d, x, y = p.parameter("d", 1), p.state("x"), p.state("y")
    p.ode([x, y], [d, d])
    tie(p, d, x, y)
    p.minimize(terminal=(x - 2 * d) ** 2 + 1)
    return ok.scenarios(p, {"d": [0, 2]})


def at_start(p, *gaps):
    p.constraint("start", list(gaps), equals=0, at="start")


@pytest.mark.parametrize(
    "tie, value",
    [
        (lambda p, d, x, y: at_start(p, x + y - 1), 2),
        (lambda p, d, x, y: p.constraint("start", x + y, equals=1, at=0), 2),
        (lambda p, d, x, y: p.constraint("end", p.initial(x + y), equals=1, at="end"), 2),
        (lambda p, d, x, y: p.constraint("end", p.at(0, x + y), equals=1, at="end"), 2),
        (lambda p, d, x, y: at_start(p, x - d, x + y - 1), 1),
        (lambda p, d, x, y: at_start(p, y - d, x + y - 1), 6),
        (lambda p, d, x, y: at_start(p, x - p.variable("v"), x + y - d), 2),
        (lambda p, d, x, y: at_start(p, y - d * x), None),
    ],
)
def test_an_initial_value_differs_only_if_the_scenario_determines_it(tie, value):
    if value is None:
        with pytest.raises(ok.ProblemError, match="leaves a choice among the initial values"):
            two_stocks(tie)
    else:
        assert ok.solve(two_stocks(tie)).objective == pytest.approx(value, rel=1e-7)


def test_a_state_differs_by_its_start_alone(method):
    p = ok.Problem("start", horizon=1)
    d, x, u = p.parameter("d", 1), p.state("x"), p.control("u")
    p.ode(x, u)
    p.constraint("start", x, equals=d, at="start")
    p.minimize(running=u**2, terminal=x**2)
    s = ok.solve(q := ok.scenarios(p, {"d": [0, 2]}), method())
    assert s.objective == pytest.approx(1.5, rel=1e-7)
    assert ok.evaluate(q, s, {"d": [4]}).objectives == pytest.approx([0.25 + 3.5**2], rel=1e-6)


def test_a_periodic_state_starts_anew_in_each_sample():
    p = ok.Problem("cycle", horizon=1)
    d, x, u = p.parameter("d", 1), p.state("x", periodic=True), p.control("u")
    p.ode(x, -x + u + d)
    p.minimize(running=x**2 + u**2)
    found = ok.worth(ok.scenarios(p, {"d": [0, 2]}))
    assert found.nominal_objective == pytest.approx(1.5, rel=1e-6)
    assert found.planning == pytest.approx(0, abs=1e-6)


def test_uncertain_bounds_hold_for_all_until_learning():
    p = ok.Problem("floor", horizon=2)
    u = p.control("u", lower=p.parameter("m", 1), upper=5)
    p.ode(p.state("x", 0), u)
    p.minimize(running=u**2)
    for when, value in ((1, 6.5), (0, 5)):
        q = ok.scenarios(p, {"m": [1, 2]}, learn_at=when)
        assert ok.solve(q).objective == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("kind", ["jump", "event", "window", "at", "constraint"])
def test_any_time_may_be_uncertain(kind, method):
    p, dates = ok.Problem("dated", horizon=3), np.array([0.5, 1, 2.5])
    x, u, d = p.state("x", 1), p.control("u", hold=3), p.parameter("d", 1)
    p.ode(x, u * (p.during(d, None) if kind == "window" else 1))
    first, slopes = {"window": (1, 3 - dates), "at": (1, dates)}.get(kind, (2, 3 + dates))
    if kind in ("jump", "event"):
        p.jump(x, 2 * x, at=d if kind == "jump" else p.event("e", d))
    value = first**2 - (first * slopes.mean()) ** 2 / (3 + np.mean(slopes**2))
    if kind == "constraint":
        p.constraint("low", x, upper=0, at=d)
        value = 3 * 2**2 + 5**2
    p.minimize(running=u**2, terminal=(p.at(d, x) if kind == "at" else x) ** 2)
    s = ok.solve(ok.scenarios(p, {"d": dates}), method())
    assert s.objective == pytest.approx(value, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The path is not determined")
@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
def test_the_tie_break_does_not_move_the_worst_case(size):
    p = ok.Problem("tied", horizon=2)
    g, u = p.parameter("g", 0), p.control("u", lower=0, upper=2)
    p.ode(p.state("x", 0), u)
    p.minimize(running=(u - 1) ** 2 + 1 - g * (u + 5))
    s = ok.solve(ok.scenarios(p, {"g": [0, size]}, risk="worst", learn_at=1))
    assert s.objective == pytest.approx(2, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The path is not determined")
@pytest.mark.parametrize("learn_at", [None, 2])
@pytest.mark.parametrize("risk", ["mean", ok.CVaR(0.5)])
def test_a_weight_of_zero_changes_no_optimum(risk, learn_at):
    p = ok.Problem("peaked", horizon=4)
    x, u = p.state("x", 0.5), p.control("u", lower=0, hold=0.5)
    p.ode(x, u - p.parameter("a", 0.5) * x)
    p.minimize(running=(x - 2) ** 2 + 0.3 * u**2, terminal=2 * p.peak(x))
    with_it, without = (
        ok.solve(ok.scenarios(p, {"a": rates}, weights, risk, learn_at))
        for rates, weights in (([0.4, 0.5, 0.6], [3, 0, 1]), ([0.4, 0.6], [3, 1]))
    )
    assert with_it.objective == pytest.approx(without.objective, rel=2e-6)
    idle = with_it.scenarios[1]
    assert idle.variables["peak(x)"] == pytest.approx(idle["x"](idle.times).max(), rel=1e-4)


def tracking():
    p = ok.Problem("tracking", horizon=2)
    r, c, u = p.parameter("r", 0), p.parameter("c", 1), p.control("u")
    p.ode(p.state("x", 0), u)
    p.minimize(running=(u - r) ** 2 + c)
    return p


def test_weights_add_up_to_one_however_they_are_given():
    """With the share w on r = 0, the optimum is 2 + 8 w (1 - w)."""
    q = ok.scenarios(tracking(), {"r": [0, 2]})
    s = ok.solve(q, parameters={"scenarios[0] weight": 3, "scenarios[1] weight": 1})
    assert s.objective == pytest.approx(3.5, rel=1e-8) and s.scenarios[0].weight == 0.75
    assert s.sensitivities["scenarios[0] weight"] == pytest.approx(-1, rel=1e-6)
    with pytest.raises(ok.ProblemError, match="cannot be negative"):
        ok.solve(q, parameters={"scenarios[0] weight": -1})


def test_a_sample_follows_the_scenario_that_its_other_parameters_name():
    q = ok.scenarios(tracking(), {"r": [0, 2]}, learn_at=1)
    found = ok.evaluate(q, ok.solve(q), {"c": [1, 2]}, parameters={"r": 2})
    assert found.objectives == pytest.approx([3, 5], rel=1e-6)


def test_evaluate_and_worth_test_every_limit():
    p = ok.Problem("limited", horizon=2)
    x, u = p.state("x", 0), p.control("u", max_rate=p.parameter("m", 1))
    p.ode(x, u)
    p.constraint("wait", u, upper=0, during=(0, 1))
    p.maximize(terminal=x)
    assert ok.evaluate(p, ok.solve(p), {"m": [0.1, 1]}).feasible == 0.5
    assert ok.worth(ok.scenarios(p, {"m": [1, 0.1]}, weights=[1, 0])).planning == np.inf


@pytest.mark.parametrize("noise", [{"sigma": 1}, {"noise": ok.Poisson(), "over": 0.5}])
def test_a_shorter_horizon_leaves_out_later_observations(noise):
    def fit(times, values):
        p = ok.Problem("drift", horizon=2)
        x = p.state("x", 3)
        p.ode(x, p.variable("k") + p.parameter("d", 0))
        p.observe("x", x, times, values, **noise)
        return ok.scenarios(p, {"d": [-1, 0, 2]}, risk="worst")

    cut, whole = ok.solve(fit([1, 2], [4, 9]).until(1.5)), ok.solve(fit([1], [4]))
    assert cut.objective == pytest.approx(whole.objective, rel=1e-6) and whole.objective > 0.01


def test_multivariate_distributions():
    p = tracking()
    p.parameter("shares", [0.2, 0.3, 0.5])
    covariance = np.array([[1e-6, -8e-3], [-8e-3, 100]])
    given = {
        ("r", "c"): stats.multivariate_normal([1, 50], covariance, allow_singular=True),
        "shares": stats.dirichlet([2, 3, 5]),
    }
    draws = ok.evaluate(p, {"u": 0}, given, count=256).samples
    assert np.cov(draws["r"], draws["c"]) == pytest.approx(covariance, rel=0.05)
    assert sum(draws[f"shares[{k}]"] for k in range(3)) == pytest.approx(1)
    assert len(ok.scenarios(p, {("r", "c"): [[0, 1], [2, 3], [4, 5]]}).scenarios) == 3
    with pytest.raises(ok.ProblemError, match="it has 3 variables, for 2 values"):
        ok.scenarios(p, {("r", "c"): stats.dirichlet([1, 1, 1])}, count=4)
