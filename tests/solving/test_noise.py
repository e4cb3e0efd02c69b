"""Fits to counts, totals and relative errors, against closed forms and SciPy's likelihoods."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, special, stats

import ocpkit as ok
from ocpkit.formulations.noise import NegativeBinomial

TIMES = np.arange(1.0, 21)
COUNTS = np.array([3, 0, 5, 2, 9, 4, 6, 15, 7, 11, 22, 9, 30, 18, 25, 51, 28, 60, 44, 91])


def growing():
    p = ok.Problem("growing", horizon=20)
    x = p.state("x", 2 * p.variable("half", lower=0))
    p.ode(x, p.variable("rate") * x)
    return p, x


def curve(half, rate, t=TIMES):
    return 2 * half * np.exp(rate * t)


def by_scipy(logs, first):
    """The most likely values, and their errors from the curvature of the likelihood."""
    best = optimize.minimize(
        lambda v: -logs(*v).sum(),
        first,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12},
    ).x
    steps = np.diag(1e-3 * best)
    curvature = [
        [
            -sum(i * j * logs(*(best + i * a + j * b)).sum() for i in (-1, 1) for j in (-1, 1)) / 4
            for a in steps
        ]
        for b in steps
    ]
    return best, 1e-3 * best * np.sqrt(np.linalg.inv(curvature).diagonal())


def negative(mean, size):
    return stats.nbinom(size, size / (size + mean)).logpmf(COUNTS)


CASES = {
    "Poisson": (lambda p: {"noise": ok.Poisson()}, lambda m: stats.poisson(m).logpmf(COUNTS)),
    "known size": (lambda p: {"noise": ok.NegativeBinomial(4)}, lambda m: negative(m, 4)),
    "unknown size": (lambda p: {"noise": ok.NegativeBinomial(p.variable("s", lower=0))}, negative),
    "unknown sigma": (
        lambda p: {"sigma": p.variable("s", lower=0)},
        lambda m, s: stats.norm(m, s).logpdf(COUNTS),
    ),
    "log-normal": (
        lambda p: {"noise": ok.LogNormal(p.variable("s", lower=0))},
        lambda m, s: stats.lognorm(s, scale=m).logpdf(COUNTS + 1),
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_the_most_likely_values_and_their_errors(kind, method):
    (p, x), (arguments, logs) = growing(), CASES[kind]
    p.observe("x", x, TIMES, COUNTS + (kind == "log-normal"), **arguments(p))
    s = ok.solve(p, method())
    best, errors = by_scipy(lambda a, b, *more: logs(curve(a, b), *more), [*s.variables.values()])
    assert list(s.variables.values()) == pytest.approx(best, rel=1e-4)
    # Fisher's information is the mean of the curvature, from which one sample's differs a little.
    assert list(s.standard_errors.values()) == pytest.approx(errors, rel=0.12)
    assert list(s.standard_errors) == s.covariance.names


def test_a_constant_rate_has_the_textbook_estimate_and_deviance(method):
    p, lengths = ok.Problem("steady", horizon=20), np.resize([1, 0.5], 20)
    rate = p.variable("rate", lower=0)
    p.ode(p.state("x", 0), 0)
    p.observe("events", rate, TIMES, COUNTS, over=lengths, noise=ok.Poisson())
    with pytest.warns(ok.OcpkitWarning, match="far worse than its noise allows"):
        s = ok.solve(p, method())
    mean = COUNTS.sum() / lengths.sum()
    assert s.variables["rate"] == pytest.approx(mean, rel=1e-7)
    assert s.standard_errors["rate"] == pytest.approx((mean / lengths.sum()) ** 0.5, rel=1e-6)
    assert s.objective == pytest.approx(2 * special.kl_div(COUNTS, mean * lengths).sum(), rel=1e-7)


def test_a_share_has_the_textbook_estimate():
    p = ok.Problem("survey", horizon=4)
    x = p.state("x", p.variable("share", lower=0, upper=1))
    p.ode(x, 0)
    p.observe("x", x, [1, 2, 3, 4], [0, 9, 3, 0], noise=ok.Binomial([4, 30, 16, 0]))
    s = ok.solve(p)
    assert s.variables["share"] == pytest.approx(0.24, rel=1e-7)
    assert s.standard_errors["share"] == pytest.approx((0.24 * 0.76 / 50) ** 0.5, rel=1e-6)


def test_overlapping_totals_of_a_vector_are_exact(method):
    p, x = growing()
    totals = (curve(1.5, 0.2, TIMES[2:]) - curve(1.5, 0.2, TIMES[:-2])) / 0.2
    data = np.column_stack([totals, np.where(TIMES[2:] == 7, np.nan, 3 * totals)])
    p.observe("sums", [x, 3 * x], TIMES[2:], data, over=2, sigma=1)
    assert ok.solve(p, method()).variables == pytest.approx({"half": 1.5, "rate": 0.2}, rel=1e-5)
    assert "35 totals over 2" in str(p) and ok.solve(p.until(9)).verified


@pytest.mark.parametrize("size", [1e-2, 0.7, 30, 1e4])
def test_the_gamma_functions_of_an_unknown_size(size):
    y = np.array([0.0, 1, 4, 50, 3000])
    found = ca.DM(NegativeBinomial.of_spread(size, y)).full().ravel()
    saturated = stats.nbinom(size, size / (size + y.clip(1e-300))).logpmf(y)
    assert found == pytest.approx(2 * (stats.poisson(y).logpmf(y) - saturated), abs=1e-8)


def test_a_negative_mean_is_never_verified():
    p = ok.Problem("falling", horizon=4)
    x = p.state("x", p.variable("first"))
    p.ode(x, p.variable("slope", lower=-9, upper=9))
    p.observe("x", x, [1, 2, 3, 4], [9, 3, 0, 0], noise=ok.Poisson())
    s = ok.solve(p, throw=False)
    assert not s.verified and "no count or probability can be" in s.message


@pytest.mark.parametrize(
    "values, arguments, message",
    [
        ([1, -2], {"noise": ok.Poisson()}, "'seen' has a negative count: -2 at t = 2"),
        ([1, -2], {"noise": ok.NegativeBinomial(3)}, "negative count"),
        ([1, 7], {"noise": ok.Binomial([9, 6])}, "more successes than trials: 7 at t = 2"),
        ([1, 0], {"noise": ok.LogNormal(1)}, "log-normal, but has the value 0"),
        ([1, 2], {"noise": ok.NegativeBinomial(0)}, "size of observation 'seen' must be above 0"),
        ([1, 2], {"noise": ok.NegativeBinomial(None)}, "size of observation"),
        ([1, 2], {"noise": ok.Binomial([3, 3, 3])}, "trials of observation 'seen' has the shape"),
        ([1, 2], {"noise": ok.Binomial(ca.SX.sym("n"))}, "must be numbers"),
        ([1, 2], {"noise": ok.Poisson}, "must be ocpkit.Poisson\\(\\)"),
        ([1, 2], {"noise": ok.Poisson(), "sigma": 1}, "either sigma or noise"),
        ([1, 2], {"over": 1.5}, "start of a period of observation 'seen' is -0.5"),
        ([1, 2], {"over": [1, 0]}, "must be a length above 0"),
        ([1, 2], {"sigma": ca.SX.sym("s")}, "does not belong to this problem"),
    ],
)
def test_bad_data_are_refused_by_name(values, arguments, message):
    p, x = growing()
    with pytest.raises(ok.ProblemError, match=message):
        p.observe("seen", x, [1, 2], values, **arguments)
    assert "seen" not in p.quantities


def test_a_fit_is_saved_and_drawn_with_its_bands(tmp_path):
    p, x = growing()
    p.observe("new", x, TIMES, COUNTS, over=1, noise=ok.NegativeBinomial(p.variable("s", lower=0)))
    s = ok.solve(p)
    s.save(tmp_path / "s.json")
    back = ok.load(tmp_path / "s.json")
    assert back.covariance["half", "rate"] == s.covariance["rate"]["half"] < 0
    panel = back.plot(tmp_path / "s.png").axes[0]
    assert {"data", "95% of data", "95% of fits"} <= set(panel.get_legend_handles_labels()[1])
    assert panel.lines[0].get_ydata() == pytest.approx(s.observations["new"].fitted[0, :, 0], 1e-5)
    with pytest.raises(ok.ProblemError, match="Solve again"):
        back.sample(5)
