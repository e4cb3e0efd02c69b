"""A result says what was not shown, and a time limit keeps the best that there is."""

import math
import threading

import casadi as ca
import pytest
from classics import regulator

import ocpkit as ok
from ocpkit.solvers import deadline
from ocpkit.support.turns import one_at_a_time


def growth(years):
    """It starts in the steady state, which is optimal throughout."""
    steady = 2 ** (1 / 0.7)
    p = ok.Problem("growth", years)
    k, c = p.state("k", steady, final=steady, lower=0), p.control("c", lower=0)
    p.ode(k, k**0.3 - 0.1 * k - c)
    p.maximize(running=ca.exp(-0.05 * p.time) * ca.log(c))
    return p, steady


def test_a_path_that_discounting_leaves_open_is_reported():
    p, steady = growth(600)
    with pytest.warns(ok.OcpkitWarning) as caught:
        s = ok.solve(p, ok.MultipleShooting())
    (note,) = (str(w.message) for w in caught if "not determined" in str(w.message))
    start = float(note.split("from t = ")[1].split()[0])
    assert "to 600: 'c'" in note and start < 450
    assert s["k"](start) == pytest.approx(steady, rel=0.02)


def test_ordinary_discounting_gives_no_warning(method):
    p, steady = growth(60)
    s = ok.solve(p, method())
    assert s["k"](57) == pytest.approx(steady, rel=1e-4) and not s.warnings


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when the test moves it."""
    now = [0.0]
    monkeypatch.setattr(deadline.time, "perf_counter", lambda: now[0])
    return now


def test_a_time_limit_keeps_the_best_converged_result(clock, monkeypatch):
    from ocpkit.transcriptions.nlp.scaled import ScaledNLP

    attempts, hessian = [], ScaledNLP.hessian

    def slow_after_the_first_solve(self, *arguments):
        clock[0] += 10 * len(attempts)
        return hessian(self, *arguments)

    monkeypatch.setattr(ScaledNLP, "hessian", slow_after_the_first_solve)
    p = ok.catalogue.load("sica")
    s = ok.solve(p, time_limit=5, throw=False, progress=attempts.append, options={"tol": 1e-8})
    assert s.status == "time limit" and "best converged result" in s.message
    assert [a.status for a in attempts] == ["Solve_Succeeded", "User_Requested_Stop"]
    assert attempts[1].iterations == 1
    assert s.objective == pytest.approx(ok.simulate(p, s).objective, rel=1e-7)
    assert f"The solver's own was {attempts[0].objective:.7g}" in s.message


def test_a_time_limit_does_not_run_while_another_thread_solves(clock):
    results, p = [], regulator()
    thread = threading.Thread(target=lambda: results.append(ok.solve(p, time_limit=5, throw=False)))
    with one_at_a_time():
        thread.start()
        thread.join(0.2)
        clock[0] += 100
    thread.join()
    assert results[0].verified


def yearly_and_total(total):
    p = ok.Problem("caps", 4)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=2, hold=1)
    p.ode(x, u)
    p.maximize(running=(5 - p.time) * u)
    p.budget("yearly", u, at_most=1, every=1)
    p.budget("total", u, at_most=total)
    return p


@pytest.mark.parametrize("method", [ok.LGR, ok.MultipleShooting])
def test_prices_that_are_not_unique_are_reported(method):
    with pytest.warns(ok.OcpkitWarning, match="'total', 'yearly' bind together"):
        s = ok.solve(yearly_and_total(3), method())
    # One more unit would be spent in the fourth year, and one less be taken from the third.
    assert 1.5 <= s.budgets["total"].shadow_price <= 2.5
    s = ok.solve(yearly_and_total(2.5), method())
    assert s.warnings == [] and s.budgets["total"].shadow_price == pytest.approx(2.5, rel=1e-5)


def test_a_held_dose_that_acts_for_a_minute_a_day_is_determined():
    p = ok.Problem("doses", 72)
    x, u = p.state("x", 0, upper=1), p.control("u", lower=0, hold=24)
    p.ode(x, u * ca.if_else(ca.fmod(p.time, 24) < 1 / 60, 60, 0) - 0.2 * x)
    p.maximize(running=x)
    assert ok.solve(p).warnings == []


def test_no_sensitivity_is_claimed_for_the_time_of_a_narrow_peak_in_a_limit():
    p = ok.Problem("peak", 100)
    when, height = p.parameter("when", 71.3), p.parameter("height", 10)
    x, u = p.state("x", 0), p.control("u", lower=0)
    p.ode(x, u - 0.05 * x)
    p.constraint("need", x - height * ca.exp(-(((p.time - when) / 0.1) ** 2)), lower=0)
    p.minimize(running=u**2)
    s = ok.solve(p)
    assert math.isnan(s.sensitivities["when"])
    assert s.sensitivities["height"] == pytest.approx(2 * s.objective / 10, rel=1e-4)
