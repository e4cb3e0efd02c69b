import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocpkit.simulation.piecewise import Piecewise
from ocpkit.support.polynomials import gauss, lobatto
from ocpkit.transcriptions.collocation.radau import stencil


@given(st.lists(st.floats(-5, 5), min_size=1, max_size=8))
def test_a_polynomial_is_reproduced(coefficients):
    breaks, unit = np.array([0, 0.3, 1]), lobatto(9)
    at = breaks[:-1, None] + np.diff(breaks)[:, None] * unit
    curve = Piecewise.through(breaks, unit, np.polyval(coefficients, at)[..., None])
    t = np.linspace(0, 1, 23)
    assert curve(t)[:, 0] == pytest.approx(np.polyval(coefficients, t), abs=1e-11)


@given(st.lists(st.sampled_from([0, 0, 1, 1, 0.2, 0.7]), min_size=4, max_size=4))
def test_confining_keeps_the_bounds_and_the_integral(values):
    rule = stencil("radau", 4)
    curve = Piecewise.through(np.array([0.0, 1]), rule.collocated, np.reshape(values, (1, 4, 1)))
    unit, weights = gauss(900)
    confined = curve.confined(np.zeros(1), np.ones(1))(unit)[:, 0]
    assert confined.min() >= 0 and confined.max() <= 1
    assert weights @ confined == pytest.approx(rule.weights @ values, abs=1e-4)
