"""A simulation steps over no pulse, and finds each switch."""

import math

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocpkit as ok
from ocpkit.formulations.instance import Instance


def bell(z, width):
    return ca.exp(-((z / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


#: Each has an integral of 1 around z = 0.
PULSES = {
    "bell": bell,
    "window": lambda z, w: ca.if_else(ca.fabs(z) < w, 0.5 / w, 0),
    "square": lambda z, w: ca.if_else(z**2 < w**2, 0.5 / w, 0),
    "tent": lambda z, w: ca.fmax(0, 1 - ca.fabs(z) / w) / w,
    "signs": lambda z, w: (ca.sign(z + w) - ca.sign(z - w)) / (4 * w),
    "tanh": lambda z, w: (ca.tanh(5 * (z + w) / w) - ca.tanh(5 * (z - w) / w)) / (4 * w),
    "sech": lambda z, w: 0.5 / w / ca.cosh(z / w) ** 2,
}


def total(rate, horizon=365, **given):
    """The integral of `rate(p, clock)`, where the state `clock` runs with time."""
    p = ok.Problem("pulse", horizon)
    x, clock = p.state("x", 0), p.state("clock", 0)
    p.ode([x, clock], [rate(p, clock), 1])
    p.minimize(terminal=x)
    return ok.simulate(p, **given).objective


@pytest.mark.parametrize("shape", PULSES)
@given(centre=st.floats(20, 340), power=st.floats(-4, 0))
def test_a_pulse_of_any_width_counts_in_full(shape, centre, power):
    assert total(lambda p, _: PULSES[shape](p.time - centre, 10**power)) == pytest.approx(1, 1e-6)


@pytest.mark.parametrize("shape", PULSES)
def test_a_pulse_counts_wherever_its_time_comes_from(shape):
    pulse = PULSES[shape]
    free = total(lambda p, _: pulse(p.time - 137.6, 0.01), ok.Free(), variables={"final_time": 300})
    decided = total(lambda p, _: pulse(p.time - p.variable("v"), 0.01), variables={"v": 137.6})
    by_a_state = total(lambda _, clock: pulse(clock - 137.6, 0.01))
    assert [free, decided, by_a_state] == pytest.approx([1, 1, 1], rel=1e-6)


def test_a_pulse_behind_an_algebraic_state():
    def rate(p, _):
        z = p.algebraic("z")
        p.equation(z, z - p.time + 200)
        return bell(z, 0.01)

    assert total(rate) == pytest.approx(1, rel=1e-7)


def test_a_small_pulse_on_a_large_background():
    found = total(lambda p, _: 1e-3 * p.time + 0.01 * bell(p.time - 99.9, 1e-3))
    assert found - 1e-3 * 365**2 / 2 == pytest.approx(0.01, rel=1e-4)


def test_weekly_doses():
    smooth = total(lambda p, _: bell(ca.fmod(p.time, 7) - 3, 0.01), 364)
    sharp = total(lambda p, _: ca.if_else(ca.sin(2 * math.pi * p.time / 7) > 1 - 1e-6, 1, 0), 364)
    assert smooth == pytest.approx(52, rel=1e-7)
    assert sharp == pytest.approx(52 * 7 * math.acos(1 - 1e-6) / math.pi, rel=1e-6)


def test_a_spike_in_a_casadi_interpolant():
    spike = ca.interpolant("spike", "linear", [[0, 100, 100.1, 100.2, 365]], [0, 0, 10, 0, 0])
    assert total(lambda p, _: spike(p.time)) == pytest.approx(1, rel=1e-6)


def test_a_narrow_row_of_a_table_with_a_free_horizon():
    found = total(
        lambda p, _: p.table("dose", [0, 50, 50.001], [0, 1000, 0], "constant"),
        ok.Free(),
        variables={"final_time": 77},
    )
    assert found == pytest.approx(1, rel=1e-7)


def test_each_switch_of_a_state_is_located():
    """X' = 1 + floor(x) takes 1, 1/2, 1/3, ... for each unit."""
    p = ok.Problem("stairs", 2)
    x = p.state("x", 0)
    p.ode(x, 1 + ca.floor(x))
    p.minimize(terminal=x)
    run, times = ok.simulate(p), np.cumsum([0, 1, 1 / 2, 1 / 3])
    t = np.linspace(0, 2, 999)
    assert run["x"](t) == pytest.approx(np.interp(t, [*times, 2], [0, 1, 2, 3, 11 / 3]), abs=1e-8)
    assert np.abs(run.times[:, None] - times).min(axis=0).max() < 1e-8


def test_a_pulse_on_a_baseline():
    p = ok.Problem("toll", 10)
    x, u = p.state("x", 0), p.control("u")
    p.ode(x, 1 + u)
    p.minimize(running=u**2)
    p.budget("toll", bell(x - 7.3, 1e-3), at_most=5, over_baseline=True)
    # At twice the speed, the pulse lasts half as long.
    assert ok.simulate(p, {"u": 1}).budgets["toll"].spent == pytest.approx(-0.5, rel=1e-6)


def test_too_many_switches_are_refused():
    with pytest.raises(ok.ProblemError, match="more often than the limit of 20,000"):
        total(lambda p, _: ca.sign(ca.sin(1e4 * p.time)))


@pytest.mark.parametrize(
    ("law", "dose"),
    [
        (lambda t: 1.0 * (t >= 100.3), 264.7),
        (lambda t: 24.0 * (100.3 <= t < 100.3 + 1 / 24), 1),
        (lambda t, states: 24.0 * (100.3 <= t < 100.3 + 1 / 24) * (states["x"] < 9), 1),
    ],
)
def test_steps_and_pulses_in_a_python_function(law, dose):
    p = ok.Problem("dose", 365)
    x, u = p.state("x", 0), p.control("u")
    p.ode(x, u)
    p.minimize(terminal=x)
    assert ok.simulate(p, {"u": law}).objective == pytest.approx(dose, rel=1e-7)


@pytest.mark.parametrize("rate", [0, 1e-16, 1e-13])
def test_a_constant_curve_adds_no_mesh_points(rate):
    """With 109 periods, some piece of the search is narrow enough to be tested for a steep step."""
    p = ok.Problem("undiscounted", 109)
    x, u = p.state("x", 1), p.control("u", hold=1)
    p.ode(x, u)
    p.minimize(running=ca.exp(-p.parameter("rate", rate) * p.time) * (x**2 + u**2))
    assert not Instance(p).fixed_features.stops.size
