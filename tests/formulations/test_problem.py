import math

import casadi as ca
import numpy as np
import pytest
from classics import everything, scalar

import ocpkit as ok


def finish(p, x, u):
    p.ode(x, u)
    p.minimize(running=u**2)
    return p


MISTAKES = {
    "no equation": (
        lambda p, x, u: (p.state("lonely", 0), ok.solve(finish(p, x, u))),
        "'lonely' has no equation",
    ),
    "no objective": (lambda p, x, u: (p.ode(x, u), ok.solve(p)), "no objective"),
    "foreign": (lambda p, x, u: p.ode(x, ca.SX.sym("alien")), "'x' uses the symbol 'alien'"),
    "namesake": (lambda p, x, u: p.ode(x, scalar()[2]), "'u', which does not belong"),
    "MX": (lambda p, x, u: p.ode(x, ca.MX.sym("m")), "MX"),
    "crossed": (lambda p, x, u: p.control("w", lower=2, upper=1), "control 'w' are crossed"),
    "nan bound": (lambda p, x, u: p.state("y", math.nan), "initial value of 'y' contains a NaN"),
    "nan parameter": (lambda p, x, u: p.parameter("k", np.nan), "'k' must be finite"),
    "math module": (lambda p, x, u: p.ode(x, u * math.exp(x)), "casadi.exp"),
    "repeated": (lambda p, x, u: p.parameter("x", 1), "'x' is declared twice"),
    "two equations": (lambda p, x, u: (p.ode(x, u), p.ode(x, 1)), "'x' already has"),
    "two objectives": (
        lambda p, x, u: finish(p, x, u).maximize(terminal=x),
        "already has an objective",
    ),
    "not a state": (lambda p, x, u: p.ode(u, x), "state symbols first, not 'u'"),
    "wrong size": (lambda p, x, u: p.ode(x, [u, u]), "2 entries, but needs 1"),
    "hold": (lambda p, x, u: p.control("w", hold=0.3), "'w' is 0.3, which does not fit"),
    "period": (
        lambda p, x, u: p.budget("b", u, at_most=1, every=2),
        "'b' is 2, which does not fit",
    ),
    "no limit": (lambda p, x, u: p.budget("b", u), "budget 'b' either equals"),
    "limits": (
        lambda p, x, u: p.budget("b", u, at_most=[1, 2, 3], every=0.5),
        "2 period.* but 3 limits",
    ),
    "moving limit": (lambda p, x, u: p.budget("b", u, at_most=x), "cannot depend on the state 'x'"),
    "baseline": (
        lambda p, x, u: p.budget("b", u, at_most=1, over_baseline=True, baseline={"uu": 1}),
        "Did you mean 'u'",
    ),
    "terminal control": (
        lambda p, x, u: p.minimize(terminal=u),
        "cannot depend on the control 'u'",
    ),
    "outside": (
        lambda p, x, u: (p.ode(p.state("y", 2, upper=1), 0), ok.solve(finish(p, x, u))),
        "initial value of 'y' is 2, outside",
    ),
    "parameter": (
        lambda p, x, u: ok.solve(finish(p, x, u), parameters={"k": 1}),
        "Unknown parameter 'k'",
    ),
    "short table": (lambda p, x, u: p.table("d", [0, 0.5], [1, 2]), "'d' runs from 0 to 0.5"),
    "high index": (
        lambda p, x, u: (p.equation(p.algebraic("z"), x - 1), ok.solve(finish(p, x, u))),
        "determine 'z'",
    ),
    "horizon": (lambda *_: ok.Problem("p", (2, 1)), "must end after 2"),
    "free hold": (
        lambda *_: ok.Problem("p", ok.Free(upper=5)).control("w", hold=[0, 1, 2]),
        "boundaries that rise from 0 to 5",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named(mistake):
    action, message = MISTAKES[mistake]
    with pytest.raises(ok.ProblemError, match=message):
        action(*scalar())


def test_limits_crossed_by_a_parameter_are_refused():
    p, x, u = scalar()
    p.control("w", lower=p.parameter("least", 0), upper=1)
    with pytest.raises(ok.ProblemError, match="bounds of 'w' are crossed"):
        ok.solve(finish(p, x, u), parameters={"least": 2})


def test_printing_shows_the_equations():
    text = str(ok.catalogue.load("si"))
    assert "i' = beta/(1 + u)*i*(1 - i) - mu*i" in text
    assert "spend: integral of (u) = budget" in text
    assert "mu = 0.02" in text
    assert "in each period of 1, over the baseline with zero controls" in str(everything())
    assert "x' = ?" in str(scalar()[0])


def test_a_later_declaration_reaches_the_next_solve():
    p, x, u = scalar()
    assert ok.solve(finish(p, x, u)).objective == pytest.approx(0, abs=1e-12)
    p.constraint("arrive", x, equals=3, at="end")
    assert ok.solve(p).objective == pytest.approx(4)
