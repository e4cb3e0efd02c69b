"""A model that would silently mean something else is refused, and its harmless kin are not."""

import math

import casadi as ca
import numpy as np
import pytest
from classics import scalar

import ocpkit as ok


@pytest.mark.parametrize(
    "mistake",
    [
        lambda t, x: ca.fmax(math.sin(t), 0),
        lambda t, x: ca.if_else(math.cos(t) > 0, 1, 0),
        lambda t, x: max(0, float(2 * x)),
    ],
)
def test_a_symbol_is_never_taken_for_a_number(mistake):
    p, x, _ = scalar()
    with pytest.raises(ok.ProblemError, match="math module.*casadi.sin"):
        mistake(p.time, x)


def test_other_symbols_and_constants_convert_as_before():
    p, x, _ = scalar()
    assert math.isnan(float(ca.SX.sym("foreign")))
    assert float(ca.substitute(x + p.time * 0, x, 2)) == 2


GAP = np.ma.masked_equal([1, -999, 1], -999)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda p, u: p.table("d", [0, 0.5, 1], GAP),
        lambda p, u: p.table("d", [0, 0.5, 1], list(GAP)),
        lambda p, u: p.parameter("k", GAP),
        lambda p, u: p.state("y", GAP),
        lambda p, u: p.control("w", upper=GAP),
        lambda p, u: p.budget("b", u, at_most=GAP, every=1 / 3),
    ],
)
def test_masked_entries_are_refused(mistake):
    p, _, u = scalar()
    with pytest.raises(ok.ProblemError, match="masked"):
        mistake(p, u)


def test_a_masked_array_with_nothing_masked_is_data():
    p, x, _ = scalar(4)
    p.ode(x, p.table("inflow", [0, 2, 4], np.ma.masked_equal([1, 1, 1], -999)))
    p.minimize(terminal=x)
    assert ok.simulate(p).objective == pytest.approx(5)


def waypoint(condition, where, horizon=10):
    p = ok.Problem("waypoint", horizon)
    x, u = p.state("x", 0), p.control("u")
    term = ca.if_else(condition(p.time), x - 1, 0)
    p.ode(x, u + (where == "equation") * term)
    p.minimize(running=u**2 + 1 + (where == "cost") * term)
    if where == "constraint":
        p.constraint("visit", term, lower=0)
    return p


@pytest.mark.parametrize("where", ["equation", "cost", "constraint"])
@pytest.mark.parametrize(
    "condition",
    [
        lambda t: t == 4,
        lambda t: t == 10,
        lambda t: 3 * t == 1,
        lambda t: ca.logic_not(t != math.pi),
        lambda t: ca.fmod(t + 1, 3) == 0,
        lambda t: ca.sin(t + 1) == 0,
        lambda t: ca.fabs(t - 4) < 1e-12,
    ],
)
def test_a_condition_at_one_instant_is_refused(condition, where):
    with pytest.raises(ok.ProblemError, match="one instant, t = "):
        ok.solve(waypoint(condition, where))


@pytest.mark.parametrize("condition", [lambda t: t >= 10, lambda t: ca.logic_and(t >= 4, t <= 4)])
def test_inequalities_that_leave_one_instant_matter_only_in_a_constraint(condition):
    with pytest.raises(ok.ProblemError, match="constraint 'visit'.*one instant"):
        ok.solve(waypoint(condition, "constraint"))
    assert ok.solve(waypoint(condition, "equation")).objective == pytest.approx(10)


def test_an_instant_with_a_free_horizon():
    with pytest.raises(ok.ProblemError, match="t == 4.*one instant"):
        ok.solve(waypoint(lambda t: t == 4, "constraint", ok.Free(lower=5, upper=9)))


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t: ca.floor(t) == 3, 1),
        (lambda t: ca.fmod(ca.floor(t), 3) == 1, 3),
        (lambda t: ca.if_else(t == 0, 1, ca.sin(t) / t), 1.658347594219),
        (lambda t: (t <= 5) * t + (t >= 5) * (10 - t), 25),
        (lambda t: ca.sign(t - 4), 2),
    ],
)
def test_conditions_that_hold_for_a_while_or_change_nothing_are_kept(rate, integral):
    p, x, _ = scalar(10, 0.0)
    p.ode(x, rate(p.time))
    p.constraint("until the end", ca.if_else(p.time < 10, x, 0), upper=99)
    p.minimize(terminal=x)
    assert ok.simulate(p).objective == pytest.approx(integral, rel=1e-8)


def test_the_math_module_is_refused_on_a_shortened_copy_too():
    shorter = ok.Problem("long", 2).until(1)
    with pytest.raises(ok.ProblemError, match="plain number"):
        math.sin(shorter.state("y", 1))
