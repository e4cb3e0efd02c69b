"""Exact derivatives against central differences, on problems that use every feature."""

import casadi as ca
import numpy as np
import pytest
from classics import everything, goddard
from inside import first_nlp
from scipy.sparse import coo_array

import ocpkit as ok

METHODS = [
    ok.LGR(3, 3),
    ok.LGR(3, 2, "gromov"),
    ok.LGR(3, 3, control_degree=1),
    ok.MultipleShooting(3, 4),
    ok.MultipleShooting(3, 2, control_degree=0),
    ok.MultipleShooting(2, integrator="cvodes", tolerance=1e-8),
]


@pytest.mark.parametrize("build", [everything, goddard])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_jacobian_and_hessian(build, method):
    nlp = first_nlp(build(), method)
    random = np.random.default_rng(1)
    x = nlp.x0 + 1e-3 * random.normal(size=nlp.n)
    weights, direction = random.normal(size=nlp.m), 1e-4 * random.normal(size=nlp.n)

    def agrees(exact, function):
        # Of fourth order, so that the step can be long enough to drown an integrator's noise.
        near, far = (function(x + k * direction) - function(x - k * direction) for k in (1, 2))
        difference = (8 * near - far) / 12
        return np.linalg.norm(exact - difference) < 1e-5 * np.linalg.norm(difference)

    jacobian = coo_array((nlp.jacobian(x), nlp.jacobianstructure()), (nlp.m, nlp.n))
    lower = coo_array(
        (nlp.hessian(x, weights, 1.0), nlp.hessianstructure()), (nlp.n, nlp.n)
    ).toarray()
    assert not np.triu(lower, 1).any()
    assert agrees(nlp.gradient(x) @ direction, nlp.objective)
    assert agrees(jacobian @ direction, nlp.constraints)
    assert agrees(
        (lower + np.tril(lower, -1).T) @ direction, lambda y: nlp.lagrangian_gradient(y, weights)
    )
    symbolic = nlp.symbolic()
    values = ca.Function("g", [symbolic["x"]], [symbolic["g"]])(x).full().ravel()
    assert values == pytest.approx(nlp.constraints(x), abs=1e-10)
