"""The best fit, its covariance, draws from that, and profiles."""

import casadi as ca
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import ocpkit as ok

TIMES = np.arange(1.0, 11)
NOISE = np.random.default_rng(0).standard_normal(10)


def line(sigma=0.5, units=(1, 1), **bounds):
    """X = a + b t, whose covariance is that of a linear regression."""
    p = ok.Problem("line", horizon=10)
    x = p.state("x", p.variable("a") / units[0])
    p.ode(x, p.variable("b", **bounds) / units[1])
    p.observe("x", x, TIMES, 3 + 2 * TIMES + 0.5 * NOISE, sigma)
    return p


DESIGN = np.column_stack([np.ones(10), TIMES])
COVARIANCE = 0.25 * np.linalg.inv(DESIGN.T @ DESIGN)


@pytest.mark.parametrize("units", [(1, 1), (1e9, 1e-9), (1e-7, 1e6)])
def test_the_covariance_holds_in_any_units(units, method):
    found = ok.solve(line(units=units), method()).covariance
    assert np.asarray(found) == pytest.approx(COVARIANCE * np.outer(units, units), rel=1e-6)
    assert found["a", "b"] == found[0, 1] and type(np.sqrt(np.diag(found))) is np.ndarray


def errors_by_scipy(model, data, sigma, first):
    fit = optimize.least_squares(
        lambda v: (model(v) - data) / sigma, first, "3-point", diff_step=1e-5, x_scale=first
    )
    return fit.x, np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())


def infected(v, people=1.0):
    def rates(x, _):
        return [-v[0] * x[0] * x[1] / people, (v[0] * x[0] / people - 0.1) * x[1]]

    start = people * np.array([1 - v[1], v[1]])
    return integrate.odeint(rates, start, [0, *TIMES], rtol=1e-12, atol=1e-14)[1:, 1]


@pytest.mark.parametrize("people", [1, 1e7])
@pytest.mark.parametrize("form", ["initial", "equalities", "sum"])
def test_initial_values_that_follow_from_unknowns(form, people):
    p, data = ok.Problem("seed", horizon=10), infected([0.3, 0.01], people) + 1e-3 * people * NOISE
    b = p.variable("b", lower=0)
    share = 0 if form == "sum" else p.variable("share", lower=0, upper=1)
    starts = people * (1 - share), people * share
    S, I = (p.state(n, x if form == "initial" else None) for n, x in zip("SI", starts, strict=True))
    if form != "initial":
        gaps = S + I - people if form == "sum" else [S - starts[0], I - starts[1]]
        p.constraint("start", gaps, equals=0, at="start")
    p.ode([S, I], [-b * S * I / people, (b * S / people - 0.1) * I])
    p.observe("I", I, TIMES, data, sigma=1e-3 * people)
    s = ok.solve(p)
    errors = errors_by_scipy(lambda v: infected(v, people), data, 1e-3 * people, [0.3, 0.01])[1]
    seed = s.standard_errors.get("share") or s.standard_errors["initial(S)"] / people
    assert [s.standard_errors["b"], seed] == pytest.approx(errors, rel=1e-4)
    assert ("initial(I)" in s.standard_errors) == (form != "initial")
    draws = s.sample(20)
    if form != "initial":
        assert draws["initial(S)"] + draws["initial(I)"] == pytest.approx(people, rel=1e-9)


def test_shares_that_add_up_to_one():
    p = ok.Problem("shares", horizon=10)
    x, shares = p.state("x", 0), p.variable("w", size=2, lower=0)
    p.constraint("whole", ca.sum1(shares), equals=1, at="start")
    p.ode(x, 5 * shares[0] + shares[1])
    p.observe("x", x, TIMES, 2 * TIMES + NOISE, sigma=1)
    s = ok.solve(p)
    assert s.standard_errors["w"] == pytest.approx([1 / 4 / np.linalg.norm(TIMES)] * 2, rel=1e-6)
    assert s.sample(10)["w"].sum(axis=1) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("form", ["threshold", "event", "time"])
def test_the_error_of_a_threshold_or_a_time(form, method):
    def model(v):
        when = v[1] / v[0] if form == "threshold" else v[1]
        return v[0] * (TIMES - 0.75 * np.maximum(TIMES - when, 0))

    first = [200, 900 if form == "threshold" else 4.5]
    p, data = ok.Problem("slowing", horizon=10), model(first) + 10 * NOISE
    x, rate = p.state("x", 0), p.variable("rate", lower=0)
    if form == "event":
        late = p.during(p.event("at", ok.Free()), None)
    else:
        late = (x if form == "threshold" else p.time) > p.variable("at", lower=0)
    p.ode(x, rate * (1 - 0.75 * late))
    p.observe("x", x, TIMES, data, sigma=10)
    s, (best, errors) = ok.solve(p, method()), errors_by_scipy(model, data, 10, first)
    assert [s.variables["rate"], s.variables["at"]] == pytest.approx(best, rel=1e-5)
    assert [s.standard_errors["rate"], s.standard_errors["at"]] == pytest.approx(errors, rel=1e-3)


def test_an_oscillation_is_fitted_with_no_guess(method):
    """Pelts of the Hudson's Bay Company. SciPy's least squares gives 594.74456."""
    hare = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1, 40.3, 57, 76.6, 52.3]
    lynx = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7]
    hare, lynx = (
        hare + [19.5, 11.2, 7.6, 14.6, 16.2, 24.7],
        lynx + [51.1, 29.7, 15.8, 9.7, 10.1, 8.6],
    )
    p = ok.Problem("pelts", horizon=(1900, 1920))
    x, k = p.state("x", size=2, lower=0), p.variable("k", size=4, lower=0)
    p.ode(x, x * ca.vertcat(k[0] - k[1] * x[1], k[2] * x[0] - k[3]))
    p.observe("x", x, np.arange(1900, 1921), np.column_stack([hare, lynx]))
    assert ok.solve(p, method()).objective == pytest.approx(594.74456, rel=1e-6)


def programme(**guesses):
    """From 2013.2 on, a programme slows the growth by 40% and doubles what is found."""
    p, years = ok.Problem("programme", horizon=(2005, 2025)), np.arange(2005.5, 2025)
    effect = p.variable("effect", lower=0, upper=1, guess=guesses.get("effect"))
    on = p.during(p.event("start", ok.Free(2006, 2024, guesses.get("start"))), None)
    x = p.state("x", p.variable("seed", lower=0, guess=guesses.get("seed")))
    p.ode(x, 0.2 * (1 - effect * on) * x)
    logs = np.log(50) + 0.2 * (years - 2005 - 0.4 * np.maximum(years - 2013.2, 0))
    p.observe(
        "found",
        (1 + on) * x,
        years,
        np.exp(logs) * (1 + (years > 2013.2)),
        noise=ok.LogNormal(0.05),
    )
    return p


@pytest.mark.parametrize("guesses", [{}, {"effect": 0, "start": 2022, "seed": 50}])
def test_a_date_is_found_whichever_gap_it_lies_in(guesses):
    s = ok.solve(programme(**guesses))
    assert s.variables == pytest.approx({"effect": 0.4, "start": 2013.2, "seed": 50}, rel=1e-4)


def test_the_profile_of_a_date_stops_at_the_observations_around_it():
    profile = ok.solve(programme()).profile("start")
    assert 2012.4 < profile.interval[0] < 2012.8 and 2013.2 < profile.interval[1] < 2013.6
    assert profile.values[[0, -1]] == pytest.approx([2006, 2024])
    assert np.isfinite(profile.objectives).all()


@pytest.mark.parametrize("sigma", [0.5, None])
def test_the_profile_of_a_line_is_the_textbook_interval(sigma, tmp_path):
    s = ok.solve(line(sigma))
    half = (stats.norm if sigma else stats.t(8)).ppf(0.95) * s.standard_errors["b"]
    profile = s.profile("b", level=0.9)
    assert profile.interval == pytest.approx(s.variables["b"] + np.array([-half, half]), rel=1e-6)
    assert profile.plot(tmp_path / "profile.png").axes[0].get_xlabel() == "b"
    given = s.profile("a", [0, 9])
    assert {0, 9} < set(given.values) and given.objectives.min() == s.objective


def test_on_a_bound_there_is_no_error_but_there_is_a_profile():
    with pytest.warns(ok.OcpkitWarning, match="'b' on a bound"):
        s = ok.solve(line(lower=2.05))
    free = np.linalg.lstsq(DESIGN, 3 + 2 * TIMES + 0.5 * NOISE, rcond=None)[0][1]
    upper = free + np.sqrt((2.05 - free) ** 2 + 1.959964**2 * COVARIANCE[1, 1])
    assert s.profile("b").interval == pytest.approx((2.05, upper), rel=1e-3)
    with pytest.warns(ok.OcpkitWarning, match="no standard error of 'b'"):
        assert np.ptp(s.sample(5)["b"]) == 0


def test_draws_have_the_covariance_and_their_own_final_states():
    s = ok.solve(line())
    draws = s.sample(600, seed=3)
    assert np.cov(draws["a"], draws["b"]) == pytest.approx(COVARIANCE, rel=0.15)
    assert draws["final(x)"] == pytest.approx(draws["a"] + 10 * draws["b"], rel=1e-7)
    assert (s.sample(5, seed=3)["a"] == draws["a"][:5]).all()


def test_what_cannot_be_drawn_or_profiled_is_refused():
    s, p = ok.solve(line()), line()
    p.variable("idle", lower=0, upper=1)
    with pytest.warns(ok.OcpkitWarning, match="do not determine 'idle'"):
        open_ended = ok.solve(p)
    assert open_ended.profile("idle").interval == (0, 1)
    for action, message in (
        (lambda: open_ended.sample(5), "do not determine 'idle'"),
        (lambda: s.sample(0), "count"),
        (lambda: s.profile("B"), "Did you mean 'b'"),
        (lambda: s.profile("b", level=95), "level"),
        (lambda: open_ended.profile("idle", [2]), "cannot be 2"),
        (lambda: s.covariance["c"], "'c'"),
        (lambda: ok.solve(ok.catalogue.load("si")).sample(5), "verified fit to data"),
    ):
        with pytest.raises(ok.ProblemError, match=message):
            action()


def test_residuals_with_a_pattern_are_pointed_out():
    p = ok.Problem("wave", horizon=10)
    x, times = p.state("x", p.variable("level")), np.linspace(0, 10, 40)
    p.ode(x, 0)
    p.observe("x", x, times, 5 + np.sin(times))
    with pytest.warns(ok.OcpkitWarning, match="residuals of 'x' follow a pattern"):
        ok.solve(p)


def test_states_that_nothing_reaches_need_no_scale():
    p = ok.Problem("empty", horizon=10)
    x, k = p.state("x", [p.variable("first", lower=0), 0, 0]), p.variable("k", lower=0)
    p.ode(x, [-k * x[0] + x[2], -k * x[1], k * x[1] - x[2]])
    p.observe("x0", x[0], TIMES, 4 * np.exp(-0.3 * TIMES) + 0.01 * NOISE, sigma=0.01)
    assert ok.solve(p, time_limit=20).variables["k"] == pytest.approx(0.3, rel=0.02)
