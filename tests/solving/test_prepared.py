"""`prepare` and `Solution.derivative`: the same problem again, at other parameters."""

import gc
import pickle
import weakref

import casadi as ca
import numpy as np
import pytest
from classics import regulator

import ocpkit as ok
from ocpkit.solvers.kkt import library

needs_c = pytest.mark.skipif(library.library() is None, reason="the KKT solver was not built")


def rationed():
    """With s = sqrt(2 B / p) < 2, the optimum is u = p max(s - t, 0)."""
    p = ok.Problem("rationed", horizon=2)
    price, most = p.parameter("p", 1), p.parameter("B", 1)
    x, u = p.state("x", 0), p.control("u", lower=0)
    p.ode(x, u)
    p.maximize(running=price * x - u**2 / 2)
    p.budget("spend", u, at_most=most)
    return p


def best_ration(price, most):
    s = min(np.sqrt(2 * most / price), 2)
    return price**2 * (s**2 - s**3 / 3)


def reasons(s):
    return [attempt.reason for attempt in s.attempts]


@needs_c
def test_a_small_step_takes_newton_steps_alone(method):
    p = ok.catalogue.load("sica")
    again, fresh = ok.prepare(p, method(50)), ok.solve(p, method(50), parameters={"beta": 1.62})
    for check in (False, True):
        s = again.solve({"beta": 1.62}, check=check)
        assert s.verified is check and reasons(s) == ["Newton steps"] and s.iterations <= 4
        assert s.objective == pytest.approx(fresh.objective, rel=1e-8)
    assert s.check.errors.keys() >= fresh.check.errors.keys() - {"rivals"}
    assert again.solve().objective == pytest.approx(again.solution.objective, rel=1e-8)


def test_random_jumps_match_the_closed_form(method):
    again, random = ok.prepare(rationed(), method()), np.random.default_rng(0)
    for price, most in np.exp(random.uniform(-2, 2, (25, 2))):
        s = again.solve({"p": price, "B": most})
        assert s.objective == pytest.approx(best_ration(price, most), rel=2e-6)
        assert len(s.mesh) < 300


def test_an_unchecked_result_is_a_whole_solution(tmp_path):
    again = ok.prepare(regulator(), ok.LGR(5))
    s = again.solve({"x0": 2}, check=False)
    assert isinstance(s, ok.Solution) and (s.verified, s.status) == (False, "unchecked")
    assert s["x"](1.0) == pytest.approx(2 * np.cosh(1) / np.cosh(2), rel=1e-5)
    assert s.sensitivities["x0"] == pytest.approx(2 * np.tanh(2), rel=1e-7)
    s.save(tmp_path / "s.json")
    for back in (
        ok.load(tmp_path / "s.json"),
        pickle.loads(pickle.dumps(again.solve({"x0": 2}, check=False))),
    ):
        assert back.objective == pytest.approx(2 * np.tanh(2), rel=1e-7) and not back.verified


def test_newton_steps_do_not_stay_on_a_minimum_that_has_become_a_saddle():
    p = ok.Problem("wells", horizon=1)
    x, u = p.state("x", 0), p.control("u", hold=1)
    p.ode(x, u)
    p.minimize(terminal=x**4 + p.parameter("a", 1) * x**2 + 1)
    assert ok.prepare(p, ok.LGR(4)).solve({"a": -1}).objective == pytest.approx(0.75, rel=1e-6)
    assert reasons(ok.prepare(p, ok.LGR(4)).solve({"a": -1}, check=False)) != ["Newton steps"]


def test_a_far_change_finds_the_valley_that_has_become_the_better():
    p = ok.Problem("tilted", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=-2, upper=2, hold=1)
    p.ode(x, u)
    p.minimize(terminal=(x**2 - 1) ** 2 + p.parameter("tilt", 0.2) * x + 1)
    assert ok.prepare(p).solve({"tilt": -0.2})["x"](1.0) > 1


def kinked():
    """For a >= 0 the optimum is a - a^2 / 8. For a < 0 the kink is concave, and u = -1 is best."""
    p = ok.Problem("kinked", horizon=1)
    x, u = p.state("x", 1), p.control("u", lower=-1, upper=1, hold=1)
    p.ode(x, u)
    p.minimize(running=p.parameter("a", 0.5) * ca.fabs(u), terminal=2 * x**2)
    return p


@needs_c
def test_a_reduction_is_kept_while_it_holds_and_no_longer():
    again = ok.prepare(kinked(), ok.LGR(4))
    s = again.solve({"a": 0.505})
    assert reasons(s)[0] == "Newton steps" and s.iterations <= 3
    assert s.objective == pytest.approx(0.505 - 0.505**2 / 8, rel=1e-7)
    assert again.solve({"a": -0.5}).objective == pytest.approx(-0.5, rel=1e-6)


def test_a_parameter_may_move_a_jump_past_a_period():
    def harvest(when):
        p = ok.Problem("harvest", horizon=2)
        x, u = p.state("x", 1), p.control("u", hold=1)
        p.ode(x, u)
        p.jump(x, 2 * x, at=p.parameter("when", when))
        p.minimize(running=x**2 + u**2)
        return p

    again = ok.prepare(harvest(0.5))
    for when in (0.6, 1.4, 1.0):
        fresh = ok.solve(harvest(when)).objective
        assert again.solve({"when": when}).objective == pytest.approx(fresh, rel=1e-6)


def test_an_infeasible_value_raises_and_leaves_the_rest_as_it_was():
    again = ok.prepare(rationed(), parameters={"B": -1})
    assert again.solution.status == "infeasible"
    assert again.solve({"B": 1}).objective == pytest.approx(best_ration(1, 1), rel=1e-6)
    for check in (True, False):
        with pytest.raises(ok.SolveError, match="infeasible"):
            again.solve({"B": -2}, check=check)
    assert again.solve({"B": 1.1}).objective == pytest.approx(best_ration(1, 1.1), rel=1e-6)
    with pytest.raises(ok.ProblemError, match="Did you mean 'B'"):
        again.solve({"b": 1})


@pytest.mark.parametrize("check", [False, True])
def test_no_result_keeps_an_earlier_one_alive(check):
    again = ok.prepare(rationed())
    first = weakref.ref(again.solve({"B": 1.01}, check=check).origin)
    for most in (1.02, 1.5, 1.51):
        again.solve({"B": most}, check=check)
    gc.collect()
    assert first() is None


def test_the_derivatives_of_the_closed_form(method):
    s, t = ok.solve(rationed(), method()), np.array([0, 0.5, 1, 1.3, 1.5, 2])
    end = np.sqrt(2)
    assert s.derivative("u", "p")(t) == pytest.approx((end / 2 - t) * (t < end), abs=1e-4)
    assert s.derivative("u", "B")(t) == pytest.approx((t < end) / end, abs=1e-4)
    assert s.derivative("x", "B")(2.0) == pytest.approx(1, rel=1e-6)


def test_the_derivatives_of_a_free_event_and_by_a_vector(method):
    """The cost is g + (w[0] - w[1] g)^2, so g = w[0] / w[1] - 1 / (2 w[1]^2)."""
    p = ok.Problem("opening", horizon=4)
    w, x = p.parameter("w", [3, 2]), p.state("x", 0)
    closed = p.event("g", ok.Free(lower=0.1, upper=3.9))
    p.ode(x, w[1] * p.during(0, closed))
    p.minimize(running=p.control("u") ** 2, terminal=closed + (w[0] - x) ** 2)
    assert ok.solve(p, method()).derivative("g", "w") == pytest.approx([1 / 2, -5 / 8], rel=1e-5)


def test_two_sides_that_differ_are_named():
    s = ok.solve(rationed(), parameters={"B": 2})
    with pytest.warns(ok.OcpkitWarning, match="two sides, as budget 'spend'"):
        assert np.isnan(s.derivative("u", "B")(1.0))


def test_a_derivative_that_cannot_be_had_is_refused(tmp_path):
    s = ok.solve(rationed())
    s.save(tmp_path / "s.json")
    for action, message in (
        (lambda: s.derivative("u", "b"), "Did you mean 'B'"),
        (lambda: s.derivative("v", "B"), "'v'"),
        (lambda: s.derivative("u", "B")(3), "horizon"),
        (lambda: ok.load(tmp_path / "s.json").derivative("u", "B"), "Solve again"),
    ):
        with pytest.raises(ok.ProblemError, match=message):
            action()


def test_the_derivative_along_a_limit_on_a_state():
    """Bryson and Denham: u(0) = -2 / (3 cap), and the path rests on the cap in the middle."""
    p = ok.Problem("capped", horizon=1)
    x, v, u = p.state("x", 0, final=0), p.state("v", 1, final=-1), p.control("u")
    p.ode([x, v], [v, u])
    p.constraint("cap", x, upper=p.parameter("cap", 1 / 9))
    p.minimize(running=u**2 / 2)
    s = ok.solve(p)
    assert s.derivative("u", "cap")(0.0) == pytest.approx(54, rel=2e-2)
    assert s.derivative("x", "cap")(0.5) == pytest.approx(1, rel=1e-3)


def test_the_derivative_counts_the_move_of_a_bang_bang_switch(method):
    """All is reinvested until 2 - 1 / r, and then nothing, so x(2) = exp(most (2 r - 1))."""
    p = ok.Problem("reinvest", horizon=2)
    x, u = p.state("x", 1), p.control("u", lower=0, upper=p.parameter("most", 1))
    p.ode(x, p.parameter("r", 0.8) * u * x)
    p.maximize(running=(1 - u) * x)
    s = ok.solve(p, method())
    assert s.derivative("x", "r")(2.0) == pytest.approx(2 * np.exp(0.6), 1e-3)
    assert s.derivative("x", "most")(2.0) == pytest.approx(0.6 * np.exp(0.6), rel=1e-3)
    assert s.derivative("u", "most")(np.array([0.3, 1.5])) == pytest.approx([1, 0], abs=1e-6)


def test_newton_steps_do_not_put_a_control_on_the_wrong_side_of_a_jump():
    """Each unit of time above 1 costs 0.3, so u rests on 1 while 1 < a t < 1 + sqrt(0.3)."""
    p = ok.Problem("toll", horizon=2)
    u = p.control("u", lower=0, upper=5)
    p.ode(p.state("x", 0), u)
    p.minimize(running=(u - p.parameter("a", 1) * p.time) ** 2 + 0.3 * (u >= 1))
    s = ok.prepare(p).solve({"a": 1.01})
    assert s.objective == pytest.approx((0.3**1.5 / 3 + 0.3 * (1.02 - 0.3**0.5)) / 1.01, rel=1e-5)
    assert not any("Newton" in reason for reason in reasons(s))
