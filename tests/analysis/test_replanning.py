"""`Problem.after` and `replan`. By Bellman's principle, the rest of an optimum is optimal."""

import numpy as np
import pytest
from classics import regulator

import ocpkit as ok


def tank(feature):
    p = ok.Problem("tank", horizon=(1, 5))
    x = p.state("x", ok.Free() if feature == "periodic" else 0.5, periodic=feature == "periodic")
    held = {"hold": 1} if "hold" in feature else {}
    u = p.control("u", lower=0, upper=2, max_rate=0.2 if "rate" in feature else None, **held)
    inflow, terminal = p.table("rain", [1, 2.5, 5], [0, 0.6, 0.1]), 0
    if feature == "total":
        p.budget("spend", u, at_most=2)
    if feature == "yearly":
        p.budget("spend", u, at_most=[0.7, 1.1], every=2)
    if feature == "baseline":
        p.budget("spend", u + 0.3 * x, at_most=1.2, every=2, over_baseline=True)
    if feature == "event":
        opened = p.event("opened", ok.Free(lower=1.2, upper=4.8))
        inflow, terminal = inflow + 0.5 * p.during(opened, 5), (opened - 3) ** 2
    if feature == "jumps":
        doses = p.variable("doses", size=2, lower=0)
        p.jump(x, x + doses, at=[2, 4])
        terminal = doses.T @ doses
    if feature == "peak":
        inflow, terminal = inflow + 2 * p.during(1, 1.5), 3 * p.peak(x)
    if feature == "sample":
        terminal = (x - p.at(1.5, x) - p.initial(x)) ** 2
    if feature == "cap":
        p.constraint("cap", x, upper=1.2)
    p.ode(x, u + inflow - p.parameter("leak", 0.6) * x)
    p.minimize(running=(x - 2) ** 2 + u**2, terminal=terminal)
    return p


FEATURES = ["total", "yearly", "baseline", "hold", "rate", "hold+rate", "event", "jumps"]
FEATURES += ["peak", "sample", "cap", "periodic"]


@pytest.mark.parametrize("time", [2.0, 3.4])
@pytest.mark.parametrize("feature", FEATURES)
def test_what_remains_of_an_optimum_is_the_optimum_of_what_remains(feature, time):
    p = tank(feature)
    s, t = ok.solve(p), np.linspace(time + 0.01, 4.99, 9)
    rest = ok.solve(p.after(time, s))
    assert rest["x"](t) == pytest.approx(s["x"](t), abs=2e-3)


@pytest.mark.parametrize("feature", ["baseline", "hold+rate", "event", "jumps", "peak"])
def test_with_no_error_the_loop_is_the_open_optimum(feature):
    p = tank(feature)
    loop = ok.replan(p, every=1.0 if feature == "jumps" else 1.3)
    assert loop.objective == pytest.approx(ok.solve(p).objective, rel=1e-5)
    assert len(loop.plans) == 4 and all(plan.verified for plan in loop.plans)


def test_the_yearly_budget_of_msm_prep_in_mid_year():
    p = ok.catalogue.load("msm-prep", years=4)
    loop = ok.replan(p, every=18)
    assert loop.objective == pytest.approx(ok.solve(p).objective, rel=1e-5)
    assert loop.budgets["yearly"].spent == pytest.approx(loop.budgets["yearly"].limit, rel=1e-5)


def test_feedback_makes_up_for_a_wrong_start():
    """Until the first date the control is -sinh(2 - t) / cosh(2). Then it is optimal from there."""
    loop = ok.replan(regulator(), every=1, truth={"x0": 2})
    x = 1 + np.cosh(1) / np.cosh(2)
    assert loop["x"](1.0) == pytest.approx(x, rel=1e-5)
    assert loop.plans[1].objective == pytest.approx(np.tanh(1) * x**2 / 2, rel=1e-5)
    assert loop["x"](2.0) == pytest.approx(x / np.cosh(1), rel=1e-4)


def test_an_update_sees_the_past_and_sets_the_parameters():
    p, seen = tank("total"), []

    def update(time, so_far):
        seen.append((time, so_far.final_time, so_far.budgets["spend"].spent))
        return {"leak": 0.9}

    wrong, learning = (ok.replan(p, 1, {"leak": 0.9}, update=f) for f in (None, update))
    best = ok.solve(p, parameters={"leak": 0.9}).objective
    assert best < learning.objective < wrong.objective
    assert learning.budgets["spend"].spent == pytest.approx(2, rel=1e-5)
    times, ends, spent = np.transpose(seen)
    assert times == pytest.approx([2, 3, 4]) and ends == pytest.approx(times)
    assert spent + [plan.budgets["spend"].limit for plan in learning.plans[1:]] == pytest.approx(
        [2] * 3
    )


def test_a_short_lookahead_costs_something_and_keeps_each_budget():
    p = tank("yearly")
    loop = ok.replan(p, every=0.5, lookahead=0.5)
    assert loop.objective > ok.solve(p).objective and loop.plans[0].final_time == 3
    assert (loop.budgets["spend"].slack > -1e-6).all()


def test_a_date_without_a_plan_goes_on_with_the_last():
    with pytest.warns(ok.OcpkitWarning, match="At t = 3 the last plan goes on"):
        loop = ok.replan(tank("cap"), every=2, truth={"leak": 0.2})
    assert not loop.plans[1].verified and len(loop.notes) == 1
    assert loop["u"](4.0) == pytest.approx(loop.plans[0]["u"](4.0), abs=1e-9)


def test_a_free_final_time():
    p = ok.Problem("sprint", horizon=ok.Free(lower=0.1, upper=9))
    x, u = p.state("x", 0, final=2), p.control("u")
    p.ode(x, p.parameter("gain", 1) * u)
    p.minimize(running=1 + u**2)
    loop = ok.replan(p, every=0.8)
    assert (loop.final_time, loop.objective) == pytest.approx((2, 4), rel=1e-5)


def test_after_a_shorter_problem():
    p = tank("total")
    rest = p.after(2, ok.simulate(p.until(2), {"u": 1.5}))
    assert ok.solve(rest).budgets["spend"].limit == pytest.approx(0.5)


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda p: p.after(5, ok.simulate(p)), "inside the horizon"),
        (lambda p: p.after(3, ok.simulate(p.until(2))), "has to cover"),
        (lambda p: p.after(1.5, ok.simulate(regulator())), "other parameters"),
        (lambda p: p.after(3, None), "needs a result"),
        (lambda p: ok.replan(ok.scenarios(p, {"leak": [1, 2]}), 1), "scenarios"),
        (lambda p: ok.replan(p, 1, lookahead=0.5), "at least"),
        (lambda p: ok.replan(p, 1, {"laek": 1}), "Did you mean 'leak'"),
        (lambda p: ok.replan(p, 1, update=lambda *_: {"laek": 1}), "Did you mean 'leak'"),
        (lambda p: ok.replan(p, 1e-6), "limit is 10,000"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(ok.ProblemError, match=message):
        action(tank("total"))


def test_a_variable_that_a_past_constraint_has_used_is_fixed():
    p = ok.Problem("tied", horizon=4)
    v, x, u = p.variable("v", lower=0), p.state("x", 0), p.control("u")
    p.ode(x, u)
    p.constraint("tie", x - v, equals=0, at=1)
    p.minimize(running=(x - 3) ** 2 + u**2, terminal=v**2)
    s = ok.solve(p)
    assert ok.solve(p.after(2, s)).variables == pytest.approx(s.variables)


def test_a_later_switch_in_disguise_stays_free_but_cannot_move_into_the_past():
    p = ok.Problem("switch", horizon=4)
    v, x, u = p.variable("v", lower=0, upper=4), p.state("x", 0), p.control("u")
    p.ode(x, p.time >= v)
    p.minimize(running=u**2, terminal=(x - p.parameter("goal", 1)) ** 2 + 0.1 * v)
    rest = p.after(1, ok.solve(p))
    for goal, time in ((1, 2.95), (2, 1.95), (4, 1)):
        assert ok.solve(rest, parameters={"goal": goal}).variables["v"] == pytest.approx(
            time, abs=1e-5
        )
