import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import ocpkit as ok

TIMES = np.arange(1.0, 9)
NOISE = np.random.default_rng(2).normal(size=8)


def test_a_straight_line_has_the_textbook_errors(method):
    values = 3 + 2 * TIMES + 0.1 * NOISE
    values[2] = np.nan
    p = ok.Problem("line", 8)
    p.ode(x := p.state("x"), p.variable("slope"))
    p.observe("x", x, TIMES, values, sigma=0.1)
    s, design = ok.solve(p, method()), np.delete(np.column_stack([TIMES**0, TIMES]), 2, axis=0)
    errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    line = np.linalg.lstsq(design, np.delete(values, 2))[0]
    assert (s["x"](0), s.variables["slope"]) == pytest.approx(line)
    assert s.standard_errors == pytest.approx({"initial(x)": errors[0], "slope": errors[1]})


def test_a_prior_narrows_the_error():
    p = ok.Problem("prior", 8)
    slope = p.variable("slope")
    p.ode(x := p.state("x", 0), slope)
    p.observe("x", x, TIMES, 2 * TIMES + NOISE, sigma=1)
    p.minimize(terminal=((slope - 2) / 0.1) ** 2)
    assert ok.solve(p).standard_errors["slope"] == pytest.approx((TIMES @ TIMES + 100) ** -0.5)


def test_an_epidemic_with_an_unknown_date_matches_finite_differences(method):
    days = np.arange(3.0, 60, 3)

    def cases(t, beta, gamma, date):
        def run(contact, span, y):
            def rates(_, y):
                return [-contact * y[0] * y[1], contact * y[0] * y[1] - gamma * y[1]]

            return solve_ivp(rates, span, y, rtol=1e-11, atol=1e-9, dense_output=True).sol

        before = run(beta * 1e-7, (0, date), [1e6, 100])
        after = run(0.4 * beta * 1e-7, (date, 60), before(date))
        return np.where(t < date, before(np.minimum(t, date))[1], after(np.maximum(t, date))[1])

    data = cases(days, 4, 0.15, 22.4) + 100 * np.random.default_rng(0).normal(size=len(days))
    fit, covariance = curve_fit(cases, days, data, [4, 0.15, 22.4], epsfcn=1e-12)
    p = ok.Problem("outbreak", 60)
    beta, gamma = p.variable("beta", lower=0), p.variable("gamma", lower=0)
    s, i = p.state("S", 1e6), p.state("I", 100)
    new = beta * (1 - 0.6 * p.during(p.event("date", ok.Free()), None)) * s * i
    p.ode([s, i], [-new, new - gamma * i])
    p.observe("I", i, days, data)
    found, units = ok.solve(p, method()), np.array([1e-7, 1, 1])
    assert list(found.variables.values()) == pytest.approx(fit * units, rel=1e-4)
    errors = np.sqrt(np.diag(covariance)) * units
    assert list(found.standard_errors.values()) == pytest.approx(errors, rel=1e-3)


def test_the_isomerisation_of_pinene(method):
    """Its rates are near 1e-5. The data and the value are those of COPS 3."""
    times = [1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    data = [
        [88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14, 4.5],
        [7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
        [2.3, 4.5, 5.3, 6, 6, 5.9, 5.1, 3.8],
        [0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
        [1.75, 2.8, 5.8, 9.3, 12, 17, 21, 25.7],
    ]
    p = ok.Problem("pinene", times[-1])
    x, k = p.state("x", [100, 0, 0, 0, 0]), p.variable("k", size=5, lower=0)
    exchange = k[3] * x[2] - k[4] * x[4]
    p.ode(
        x,
        [
            -(k[0] + k[1]) * x[0],
            k[0] * x[0],
            k[1] * x[0] - k[2] * x[2] - exchange,
            k[2] * x[2],
            exchange,
        ],
    )
    p.observe("x", x, times, np.transpose(data))
    assert ok.solve(p, method()).objective == pytest.approx(19.8721, rel=1e-5)


def test_what_the_data_cannot_determine_is_said(method):
    p = ok.Problem("product", 8)
    a, b, c = p.variable("a", lower=0.01), p.variable("b", lower=0.01), p.variable("c")
    p.ode(x := p.state("x", 8), -a * b * x)
    p.observe("y", x + c, TIMES, 2 + 8 * np.exp(-0.3 * TIMES) + 0.01 * NOISE)
    with pytest.warns(ok.OcpkitWarning, match="do not determine 'a', 'b':"):
        s = ok.solve(p, method())
    assert s.variables["a"] * s.variables["b"] == pytest.approx(0.3, rel=0.02)
    assert s.standard_errors["a"] == np.inf and s.standard_errors["c"] < 0.1


def test_a_fit_that_sigma_cannot_explain_and_one_on_a_bound():
    p = ok.Problem("wrong", 8)
    p.ode(x := p.state("x", 0), p.variable("growth", lower=0))
    p.observe("x", x, TIMES, -TIMES, sigma=0.1)
    with pytest.warns(ok.OcpkitWarning) as caught:
        s = ok.solve(p)
    assert np.isnan(s.standard_errors["growth"])
    assert "'growth' on a bound" in str(caught[0].message)
    assert "far worse than sigma allows" in str(caught[1].message)
