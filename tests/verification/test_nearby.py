"""The test of optimality by simulation: each kind of decision, moved off its optimum."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from classics import scalar
from inside import new_runner, searched

import ocpkit as ok
from ocpkit.solving.task import Task
from ocpkit.verification.nearby import nearby_policies


def every_kind(horizon=2.0):
    """Its optimum is 1, with held = 1, level = 2, x(0) = 3 and a final time of 2."""
    p = ok.Problem("kinds", horizon)
    x, level = p.state("x"), p.variable("level")
    held = p.control("held", hold=0.5) if horizon == 2.0 else 1
    p.ode(x, held - 1)
    ends = (level - 2) ** 2 + (p.initial(x) - 3) ** 2 + (p.final_time - 2) ** 2
    p.minimize(running=(held - 1) ** 2, terminal=1 + ends)
    return p


@pytest.mark.parametrize(
    ("moved", "name"),
    [
        ({}, None),
        ({"variables": {"level": 2.1}}, "'level'"),
        ({"initial": {"x": 2.9}}, "the initial value of 'x'"),
        ({"controls": {"held": ([0, 0.5, 0.5, 1, 1, 2], [1, 1, 1.2, 1.2, 1, 1])}}, ""),
        ({"variables": {"level": 2, "final_time": 2.1}}, "'final_time'"),
    ],
)
def test_a_decision_off_its_optimum_fails(method, moved, name):
    free = "final_time" in moved.get("variables", {})
    p = every_kind(ok.Free() if free else 2.0)
    best = {"controls": {} if free else {"held": 1}, "initial": {"x": 3}, "variables": {"level": 2}}
    run = ok.simulate(p, **{**best, **moved})
    nlp = ok.transcribe(p, method(8), warm_start=run)
    s = nlp.solution(nlp.x0, throw=False)
    assert s.verified == (name is None)
    assert s.check.errors["nearby"] == pytest.approx(1 - 1 / run.objective, rel=0.02, abs=1e-8)
    assert name is None or name in s.check.where["nearby"] or "gradient" in s.check.where["nearby"]


def gain_when_freed(restricted, freed):
    """Solve one problem, and judge that result under another that has the same NLP's shape."""
    verdict, other = searched(restricted, ok.LGR(20)), Task.of(freed, None).statement
    assert verdict.verified
    found = verdict.candidate
    nlp = found.nlp.on(other.instance, ok.LGR(20).transcribe(other.instance, found.mesh))
    moved = replace(found, plan=replace(found.plan, statement=other), nlp=nlp)
    return next(nearby_policies(replace(verdict, candidate=moved), new_runner()))


def tracking(target):
    p, x, u = scalar(1, 0.0)
    p.ode(x, u)
    p.minimize(running=1 + (u - target(p.time)) ** 2)
    return p


def test_a_control_off_by_a_smooth_bump_fails():
    found = gain_when_freed(tracking(lambda t: 1 + 0 * t), tracking(lambda t: 1 + 0.1 * t))
    assert found.error == pytest.approx(0.01 / 3, rel=0.02)


def test_a_switch_at_the_wrong_time_fails():
    def selling(turn):
        p, x, u = scalar(1, 0.0, lower=0, upper=1)
        p.ode(x, u)
        p.minimize(running=1 + 10 * (p.time - turn) * u)
        return p

    found = gain_when_freed(selling(0.5), selling(0.52))
    assert "shift" in found.where
    assert found.error == pytest.approx(10 * 0.02**2 / 2 / 1.25, rel=0.5)


def si(hold=None):
    p = ok.Problem("si", 25)
    i, u = p.state("i", 0.1, lower=0, upper=1), p.control("u", lower=0, upper=5, hold=hold)
    incidence = 0.5 / (1 + u) * i * (1 - i)
    p.ode(i, incidence - 0.02 * i)
    p.minimize(running=incidence + 0.01 * u**2)
    return p


@pytest.mark.parametrize(
    "options", [{"mu_target": 0.1, "mu_strategy": "monotone"}, {"obj_scaling_factor": -1.0}]
)
def test_options_that_stop_the_solver_elsewhere_are_caught(method, options):
    s = ok.solve(si(hold=1), method(25), options=options, throw=False)
    assert s.objective > 1.01 * 1.2197173 and s.status == "failed check"


def pitchfork():
    """Rest is the minimum at a = 1, and a saddle at a = 10."""
    p, x, u = scalar(1, 0.0, lower=-10, upper=10)
    p.ode(x, u)
    p.minimize(running=1 + u**2 - p.parameter("a", 1.0) * x**2 + x**4)
    return p


@pytest.mark.parametrize("solver", ["ipopt", "sqpmethod"])
def test_a_warm_start_on_a_saddle_is_left(method, solver):
    p = pitchfork()
    start = ok.solve(p, method(30))
    s = ok.solve(p, method(30), parameters={"a": 10}, warm_start=start, solver=solver)
    # From the Euler-Lagrange equation, by scipy.integrate.solve_bvp.
    assert s.objective == pytest.approx(-9.1163345, rel=1e-5)


def test_a_saddle_that_no_hessian_shows(method):
    p, x, u = scalar(1, 0.0, lower=-1, upper=1)
    p.ode(x, u)
    p.minimize(running=1 + 0 * u, terminal=x**3)
    s = ok.solve(p, method(), warm_start=ok.simulate(p))
    assert s.objective == pytest.approx(0, abs=1e-6)


def test_a_junction_with_a_state_limit_is_not_stuck_on_the_mesh(method):
    """Trading wheat, a linear problem. A plain transcription on 1,200 intervals gives 1.750366."""
    p = ok.Problem("wheat", 12)
    cash, wheat = p.state("cash", 1, lower=0), p.state("wheat", 0, lower=0)
    buy, sell = (p.control(name, lower=0, upper=1) for name in ("buy", "sell"))
    price = 1 - 0.5 * ca.cos(np.pi * p.time / 3)
    p.ode(cash, 0.01 * cash - 0.2 * wheat - (price + 0.01) * buy + (price - 0.05) * sell)
    p.ode(wheat, buy - sell - 0.05 * wheat)
    p.maximize(terminal=cash + 0.5 * wheat)
    assert ok.solve(p, method()).objective == pytest.approx(1.750374, rel=2e-6)


def test_the_objectives_error_is_relative_to_its_value_under_a_huge_penalty(method):
    p, x, u = scalar(1, 0.0)
    p.ode(x, u)
    p.minimize(running=(u - ca.sin(20 * p.time)) ** 2 + 1e-3, terminal=1e6 * (x - 0.03) ** 2)
    miss = 0.03 - (1 - np.cos(20)) / 20
    assert ok.solve(p, method()).objective == pytest.approx(1e-3 + miss**2, rel=1e-5)
