"""Interval arithmetic encloses what CasADi computes, and tightens as the intervals shrink."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocpkit.support.intervals import enclose
from ocpkit.support.tape import Tape

a, b = ca.SX.sym("a"), ca.SX.sym("b")
EXPRESSIONS = [
    a * b - a / b,
    ca.sin(3 * a) + ca.cos(a * b),
    ca.exp(-(a**2)) * ca.tanh(b) + ca.cosh(a) + ca.erf(b),
    ca.constpow(a, 3) + ca.constpow(b, -2) + ca.fabs(a) ** 2.5,
    ca.fmod(a, 0.7) + ca.remainder(b, 1.3) + ca.floor(a) * ca.sign(b),
    ca.if_else(ca.logic_and(a < b, a >= -1), ca.fmax(a, 0), ca.fmin(b, 1)),
    ca.logic_or(ca.floor(a) == 1, ca.floor(b) != 0) + ca.hypot(a, b),
]
ends = st.lists(st.floats(-3, 3, allow_subnormal=False), min_size=2, max_size=2).map(sorted)


def bounds(expression, first, second):
    with np.errstate(all="ignore"):
        inputs = [[tuple(map(np.float64, first)), tuple(map(np.float64, second))]]
        return Tape([ca.vertcat(a, b)], expression).run(inputs, lambda c: (c, c), enclose)[0]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
@given(first=ends, second=ends)
def test_every_value_is_within_the_bounds(expression, first, second):
    low, high = bounds(expression, first, second)
    points = np.meshgrid(np.linspace(*first, 13), np.linspace(*second, 11))
    function = ca.Function("f", [a, b], [expression])
    values = function(*(p.reshape(1, -1) for p in points)).full().ravel()
    values = values[np.abs(values) < 1e90]
    assert not (values < low - 1e-9 * np.abs(values) - 1e-9).any()
    assert not (values > high + 1e-9 * np.abs(values) + 1e-9).any()


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=range(len(EXPRESSIONS)))
def test_the_bounds_close_in_on_the_value(expression):
    value = float(ca.Function("f", [a, b], [expression])(-0.37, 1.21))
    found = bounds(expression, (-0.37, -0.37 + 1e-9), (1.21, 1.21 + 1e-9))
    assert found == pytest.approx((value, value), abs=1e-7)
