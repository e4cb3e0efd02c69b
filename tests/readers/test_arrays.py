"""`warm_start`: arrays as a start."""

import numpy as np
import pytest
from classics import regulator

import ocpkit as ok


def pair():
    p = ok.Problem("pair", horizon=2)
    x, u, v = p.state("x", [0, 0]), p.control("u", size=2, upper=3), p.variable("v", size=2)
    p.ode(x, u + v)
    p.minimize(terminal=x[0] + 10 * x[1])
    return p


@pytest.mark.parametrize(
    "values, objective",
    [
        ({"u": 1, "v": 0}, 22),
        ({"u": [1, 2], "v": [1, 0]}, 44),
        ({"u": [[0, 1], [1, 1], [2, 1]], "v": 0}, 22),
        ({"u[0]": [0, 1, 2], "u[1]": [1, 0], "v[0]": 0, "v[1]": 0}, 12),
        ({"u": 5, "v": 0}, 66),
    ],
)
def test_each_form_of_the_values_has_the_integral_that_it_should(values, objective):
    assert ok.warm_start(pair(), [0, 1, 2], values).objective == pytest.approx(objective)


def test_the_closed_form_with_its_costates_is_nearly_a_kkt_point():
    t = np.linspace(0, 2, 4001)
    x, costate = np.cosh(2 - t) / np.cosh(2), np.sinh(2 - t) / np.cosh(2)
    start = ok.warm_start(regulator(), t, {"u": -costate, "x": x}, costates={"x": costate})
    assert start.objective == pytest.approx(np.tanh(2) / 2, rel=1e-7)
    assert start.costate("x")(0.0) == pytest.approx(
        ok.solve(regulator()).costate("x")(0.0), rel=1e-6
    )
    nlp = ok.transcribe(regulator(), ok.LGR(5))
    assert nlp.solve(solver=lambda *_: nlp.start(start, multipliers=True)).kkt_error < 1e-4


@pytest.mark.parametrize(
    "times, values, message",
    [
        ([0, 2], {"uu": 1}, "Did you mean 'u'"),
        ([0, 2], {"u[0]": 1}, r"no control 'u\[1\]'"),
        ([0, 1, 2], {"u": np.ones((2, 3))}, r"shape \(2, 3\)"),
        ([0, 2], {"u": np.nan}, "finite"),
        ([0, 2], [1, 2], "must map"),
        ([2, 0], {"u": 1}, "rising"),
        ([0, 1], {"u": 1}, "horizon runs from 0 to 2"),
        (np.linspace(0, 2, 100_001), {"u": 1}, "100,000"),
    ],
)
def test_bad_arrays_are_refused_by_name(times, values, message):
    with pytest.raises(ok.ProblemError, match=message):
        ok.warm_start(pair(), times, values)
