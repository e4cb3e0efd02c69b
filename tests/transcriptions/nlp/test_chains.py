"""The compiled chain of Runge-Kutta derivatives against the dense one, and against CasADi's."""

import casadi as ca
import numpy as np
import pytest
from classics import everything, goddard
from problems import load

from ocpkit.formulations.instance import Instance
from ocpkit.support.native.library import library
from ocpkit.transcriptions.shooting import runge_kutta


@pytest.mark.parametrize("compiled", [False, *[True] * (library() is not None)])
@pytest.mark.parametrize("build", [everything, goddard, lambda: load("patches-mobility:7")])
def test_derivatives_are_those_of_the_unrolled_steps(build, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(runge_kutta, "library", lambda: None)
    instance, random = Instance(build()), np.random.default_rng(0)
    data = np.array([[0.1, 1e-3, 0, 1], [0.4, 2e-3, 0, 0.5], [0.7, 1e-3, 0.5, 1]])
    element = runge_kutta.RungeKutta(instance.model, 2, data)
    function, parameters = element.function, instance.parameters
    local = random.uniform(1, 1.002, (len(data), function.nnz_in(0)))
    weights = random.normal(size=(len(data), function.nnz_out(0)))
    x = ca.SX.sym("x", local.shape[1])
    found = (
        element.value(local, parameters),
        element.jacobian(local, parameters),
        element.hessian(local, parameters, weights),
    )
    for k in range(len(data)):
        total = function(x, data[k], parameters)
        outputs = [total, ca.jacobian(total, x), ca.hessian(ca.dot(weights[k], total), x)[0]]
        value, jacobian, hessian = (m.full() for m in ca.Function("f", [x], outputs)(local[k]))
        assert found[0][k] == pytest.approx(value.ravel(), rel=1e-10)
        patterns = element.jacobian_pattern, element.hessian_pattern
        for values, exact, pattern in zip(
            found[1:], (jacobian, np.tril(hessian)), patterns, strict=True
        ):
            dense = np.zeros(exact.shape)
            dense[pattern] = values[k]
            assert np.abs(dense - exact).max() <= 1e-10 * np.abs(exact).max()


def test_intervals_that_are_shared_among_threads_give_what_each_gives_alone():
    instance, random = Instance(load("patches-mobility:7")), np.random.default_rng(0)
    data = np.column_stack([np.linspace(0, 0.9, 600), np.tile([1e-3, 0, 1], (600, 1))])
    many, few = (runge_kutta.RungeKutta(instance.model, 4, rows) for rows in (data, data[::250]))
    local = random.uniform(1, 1.002, (len(data), many.function.nnz_in(0)))
    weights = random.normal(size=(len(data), many.function.nnz_out(0)))
    assert np.array_equal(
        many.hessian(local, instance.parameters, weights)[::250],
        few.hessian(local[::250], instance.parameters, weights[::250]),
    )
