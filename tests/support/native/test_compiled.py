"""The compiled evaluator, integrator and series, against CasADi, closed forms and NumPy."""

import casadi as ca
import numpy as np
import pytest
import scipy.integrate

from ocpkit.support import polynomials
from ocpkit.support.native.library import library
from ocpkit.support.native.stepper import Stepper, _tableau
from ocpkit.support.symbolic import Mapped, make_function

pytestmark = pytest.mark.skipif(library() is None, reason="built without a compiler")
OFTEN = 10**9
BINARY = {
    "add", "sub", "mul", "div", "lt", "le", "eq", "ne", "and", "or", "if_else_zero", "fmin", "fmax",
    "copysign", "fmod", "remainder", "pow", "constpow", "hypot", "atan2",
}  # fmt: skip
SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 1e-310, 1e308, np.inf, -np.inf, np.nan]


def same_as_casadi(function, *arguments):
    mapped = Mapped(function, len(arguments[0]), OFTEN)
    expected = function.map(len(arguments[0])).call([argument.T for argument in arguments])
    assert mapped.compiled is not None
    return all(
        np.array_equal(found.ravel(), wanted.nonzeros(), equal_nan=True)
        for found, wanted in zip(mapped(*arguments), expected, strict=True)
    )


def test_every_operation_gives_casadis_bits():
    x, seen = ca.SX.sym("x", 2), set()
    points = np.vstack(
        [np.random.default_rng(0).normal(size=(99, 2)), *np.dstack(np.meshgrid(SPECIAL, SPECIAL))]
    )
    names = library().operations().decode().split()
    for name in set(names) - {"const", "input", "output", "assign"}:
        code = getattr(ca, f"OP_{name.upper()}")
        second = ca.SX(2.5) if name == "constpow" else x[1]
        result = ca.SX.binary(code, x[0], second) if name in BINARY else ca.SX.unary(code, x[0])
        function = make_function("f", [x], [result])
        seen |= set(map(function.instruction_id, range(function.n_instructions())))
        assert same_as_casadi(function, points), name
    assert len(seen) > 45


@pytest.mark.parametrize("count", [1, 2, 15, 16, 17, 33, 50])
def test_random_expressions_with_sparse_and_empty_arguments(count):
    random = np.random.default_rng(count)
    x, p, none = ca.SX.sym("x", 4), ca.SX.sym("p", 2), ca.SX.sym("none", 0)
    pool = [*ca.vertsplit(x), *ca.vertsplit(p), ca.SX(1 / 3)]
    steps = [
        ca.plus,
        ca.minus,
        ca.times,
        ca.fmax,
        lambda a, b: a / (1 + b**2),
        lambda a, _: ca.sin(a),
    ]
    for _ in range(200):
        a, b = (pool[k] for k in random.integers(0, len(pool), 2))
        pool.append(steps[random.integers(len(steps))](a, b))
    values = ca.vertcat(*pool[-6:], x[0], 7)
    function = ca.Function("f", [x, none, p], [values, none, ca.jacobian(values, x)])
    assert same_as_casadi(function, *(random.normal(size=(count, n)) for n in (4, 0, 2)))


def test_a_function_with_an_unknown_operation_stays_with_casadi():
    x = ca.SX.sym("x")
    mapped = Mapped(make_function("f", [x], [ca.erfinv(x)]), 3, OFTEN)
    assert mapped.compiled is None and mapped(0.5)[0] == pytest.approx(0.4769362762044699)


def test_a_function_is_translated_once_it_has_been_used_enough():
    x = ca.SX.sym("x", 300)
    function = make_function("f", [x], [ca.sin(x)])
    compiled = [Mapped(function, 50).compiled is not None for _ in range(30)]
    assert not compiled[0] and compiled[-1]


def stepper(rates, size, copies=1):
    t, y = ca.SX.sym("t"), ca.SX.sym("y", size)
    mapped = Mapped(make_function("f", [t, y], [rates(t, y)]), copies, OFTEN)
    return Stepper(mapped.compiled, *mapped.inputs, mapped.outputs[0])


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9, 1e-12])
def test_the_integrator_meets_its_tolerance(rtol):
    """Y = (cos(t**2), sin(t**2)), and a logistic curve, from each of three starts."""
    run = stepper(lambda t, y: ca.vertcat(-2 * t * y[1], 2 * t * y[0], y[2] * (1 - y[2])), 3, 3)
    times, starts = np.array([0, 0.1, 0.1, 1, 3]), np.array([0.5, 0.1, 1e-3])
    y = np.column_stack([np.ones(3), np.zeros(3), starts]).ravel()
    path = run(y, times, rtol, np.tile([rtol, rtol, 1e-6 * rtol], 3), 1.0).reshape(-1, 3, 3)
    assert (
        np.abs(path[..., 0] + 1j * path[..., 1] - np.exp(1j * times**2)[:, None]).max() < 10 * rtol
    )
    assert path[..., 2] == pytest.approx(
        1 / (1 + np.outer(np.exp(-times), 1 / starts - 1)), rel=10 * rtol
    )


def test_the_integrator_crosses_a_kink_accurately():
    for corner in np.random.default_rng(0).uniform(0.02, 0.98, 50):
        run = stepper(lambda t, y, corner=corner: 1 + ca.fmax(t - corner, 0), 1)
        end = run(np.ones(1), np.array([0.0, 1.0]), 1e-10, np.zeros(1), 0.25)[-1, 0]
        assert end == pytest.approx(2 + (1 - corner) ** 2 / 2, rel=1e-8)


@pytest.mark.parametrize(
    "rates", [lambda t, y: 1e7 * (t - y), lambda t, y: 3 * y**2, lambda t, y: ca.sqrt(0.5 - t)]
)
def test_it_gives_up_on_stiffness_a_blow_up_and_nan(rates):
    assert stepper(rates, 1)(np.ones(1), np.array([0.0, 1.0]), 1e-9, np.full(1, 1e-9), 0.25) is None


@pytest.mark.parametrize("seed", range(10))
def test_series_are_those_of_numpy(seed, monkeypatch):
    random = np.random.default_rng(seed)
    breaks = np.sort(np.append(random.random(seed), [0, 1]))
    coefficients = random.normal(size=(seed + 1, seed % 7 + 1, 6))[..., ::2]
    points = np.concatenate([random.uniform(-0.1, 1.1, 50), breaks, [np.nan]])
    compiled = polynomials.series(breaks, coefficients, points)
    assert polynomials.series(breaks, coefficients, np.zeros(0)).shape == (0, 3)
    monkeypatch.setattr(polynomials, "library", lambda: None)
    expected = polynomials.series(breaks, coefficients, points)
    np.testing.assert_allclose(compiled, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("tight, name, error", [(False, "RK45", "E"), (True, "DOP853", "E5")])
def test_the_stored_coefficients_are_scipys(tight, name, error):
    method, (a, c, estimate, _) = getattr(scipy.integrate, name), _tableau(tight)
    assert (a[:-1, : method.A.shape[1]] == method.A).all() and (a[-1, :-1] == method.B).all()
    assert (c[:-1] == method.C).all() and (estimate == getattr(method, error)).all()
