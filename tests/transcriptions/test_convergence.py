"""Each scheme's order, measured against closed forms."""

import numpy as np
import pytest
from classics import regulator

import ocpkit as ok


def decay():
    """X' = -x^2 + u^2 from 1, where u = 0 is best: x(2) = 1/3."""
    p = ok.Problem("decay", 2)
    x, u = p.state("x", 1), p.control("u")
    p.ode(x, -(x**2) + u**2)
    p.minimize(terminal=x)
    return p


def order(problem, exact, make, intervals):
    errors = [
        abs(ok.solve(problem, make(n), throw=False).objective - exact)
        for n in (intervals, 2 * intervals)
    ]
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize(
    "make, expected",
    [
        (lambda n: ok.LGR(n, 1), 1),
        (lambda n: ok.LGR(n, 2), 3),
        (lambda n: ok.LGR(n, 3), 5),
        (lambda n: ok.LGR(n, 4, control_degree=1), 4),
        (lambda n: ok.MultipleShooting(n, 8), 4),
        (lambda n: ok.MultipleShooting(n, 8, control_degree=0), 2),
        (lambda n: ok.MultipleShooting(n, integrator="cvodes", control_degree=0), 2),
    ],
)
def test_order_of_the_optimum(make, expected):
    assert order(regulator(), np.tanh(2) / 2, make, 8) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(
    "make, expected",
    [
        (lambda n: ok.LGR(n, 1, "gromov"), 2),
        (lambda n: ok.LGR(n, 2, "gromov"), 3),
        (lambda n: ok.LGR(n, 3, "gromov"), 4),
        (lambda n: ok.MultipleShooting(n, 1), 4),
    ],
)
def test_order_of_the_dynamics(make, expected):
    assert order(decay(), 1 / 3, make, 24) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(
    "variant", [ok.LGR(scheme="gromov"), ok.LGR(tolerance=1e-9), ok.LGR(1, 20)], ids=repr
)
def test_variants_reach_the_closed_form(variant):
    assert ok.solve(regulator(), variant).objective == pytest.approx(
        np.tanh(2) / 2, rel=variant.tolerance
    )


def test_gromovs_scheme_solves_his_problem():
    s = ok.solve(ok.catalogue.load("msm-prep", prep_dropout=1 / 12), ok.LGR(scheme="gromov"))
    assert s.objective == pytest.approx(56730.22, rel=2e-6)
