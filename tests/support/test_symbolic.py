"""Functions evaluated at many points."""

import casadi as ca
import numpy as np

from ocpkit.support.symbolic import evaluate


def test_a_very_large_argument_gives_the_same_values_as_numpy():
    x, p = ca.SX.sym("x", 1000), ca.SX.sym("p", 2)
    function = ca.Function("f", [x, p], [p[0] * x[0] + p[1] * x[-1], x[:3]])
    points = np.random.default_rng(0).random((1501, 3, 1000))
    total, first = evaluate(function, points, np.array([2.0, 3.0]))
    assert np.allclose(total[..., 0], 2 * points[..., 0] + 3 * points[..., -1], rtol=1e-15)
    assert np.array_equal(first, points[..., :3])
