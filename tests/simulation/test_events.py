import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocpkit as ok

TIMES = st.integers(0, 20).map(lambda k: k / 2)


@given(TIMES, TIMES, st.sampled_from(["adaptive", "rk4"]))
def test_jumps_and_windows_at_any_times(first, second, integrator):
    """The rate is 1 between the two times. x doubles at the first, and gains 3 at the second."""
    p = ok.Problem("any", 10)
    x, a, b = p.state("x", 1), p.variable("a"), p.variable("b")
    p.ode(x, p.during(a, b))
    p.jump(x, 2 * x, at=a)
    p.jump(x, x + 3, at=b)
    p.minimize(terminal=x)
    run = ok.simulate(p, variables={"a": first, "b": second}, method=integrator)
    assert run.objective == pytest.approx(5 + second - first if first <= second else 8, rel=1e-6)


def test_jumps_at_one_time_start_from_the_same_states():
    p = ok.Problem("pulse", 2)
    s, v = p.state("S", 1), p.state("V", 0)
    p.ode([s, v], 0)
    p.jump(s, 0.7 * s, at=1)
    p.jump(v, v + 0.3 * s, at=1)
    p.minimize(terminal=p.at(1, s))
    run = ok.simulate(p)
    assert (run.objective, run["S"](1), run["V"](1)) == pytest.approx((1, 0.7, 0.3))
    table = run.table()
    assert table["S"][table["t"] == 1] == pytest.approx([1, 0.7])


def test_a_baseline_jumps_too():
    """With u = 1, x is t above its baseline until it doubles at 1, and then t + 1."""
    p = ok.Problem("baseline", 2)
    x, u = p.state("x", 5), p.control("u")
    p.ode(x, u)
    p.jump(x, 2 * x, at=1)
    p.minimize(terminal=x)
    p.budget("extra", x, at_most=9, over_baseline=True)
    assert ok.simulate(p, {"u": 1}).budgets["extra"].spent == pytest.approx(0.5 + 2.5)


def test_a_peak_between_the_samples():
    p = ok.Problem("peak", 5)
    x = p.state("x", 0)
    p.ode(x, ca.exp(-p.time) - x)
    p.minimize(terminal=p.peak(x))
    assert ok.simulate(p).objective == pytest.approx(1 / np.e, rel=1e-8)


def test_events_out_of_order_are_not_simulated():
    p = ok.Problem("order", 10)
    p.ode(p.state("x", 0), p.during(p.event("a", ok.Free()), p.event("b", ok.Free())))
    p.minimize(running=0)
    with pytest.raises(ok.ProblemError, match="'b' must not come before 'a'"):
        ok.simulate(p, variables={"a": 5, "b": 3})
