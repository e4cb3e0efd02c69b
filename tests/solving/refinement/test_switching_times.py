"""Junctions that are moved to their best times, and multipliers that are carried between meshes."""

import numpy as np
import pytest
from inside import cold_plan, new_runner

import ocpkit as ok
from ocpkit.solvers.runner import build
from ocpkit.solving.refinement.switching_times import with_best_times
from ocpkit.transcriptions.mesh import Mesh
from ocpkit.transcriptions.nlp.assembly import Role


def coarse_result(p, method, intervals):
    mesh = Mesh.even(np.array([0.0, 1.0]), intervals, method.order)
    return new_runner().solve(cold_plan(p, method, mesh=mesh))


@pytest.mark.parametrize("method", [ok.LGR(control_degree=1), ok.MultipleShooting()])
def test_a_switch_between_mesh_points_is_found_in_one_step(method):
    """Accelerating at 1 and braking at 3 covers 3/8 in a unit of time, switching at 3/4."""
    p = ok.Problem("sprint", horizon=1)
    x, v = p.state("x", 0), p.state("v", 0, final=0)
    p.ode(x, v)
    p.ode(v, p.control("u", lower=-3, upper=1))
    p.maximize(terminal=x)
    first = coarse_result(p, method, 7)
    moved = with_best_times(new_runner(), first)
    assert abs(first.objective + 3 / 8) > 1e-4
    assert moved.objective == pytest.approx(-3 / 8, abs=1e-7)
    assert np.abs(moved.mesh.points - 3 / 4).min() < 1e-4


def test_the_multipliers_of_a_state_limit_keep_their_sum_on_another_mesh():
    """Bryson and Denham's cost is 4 / (9 l), so the limit's multipliers add up to 4 / (9 l^2)."""
    first = coarse_result(ok.suite.load("bryson-denham"), ok.LGR(), 9)
    nlp = build(first.finer_plan("finer", Mesh.even(np.array([0, 1]), 25, 3)))
    bounds = first.earlier.carried(nlp)[1] * nlp.row_sizes[0] / nlp.variable_sizes
    tags = nlp.program.variables
    inside = (tags.role == Role.STATE) & (tags.tau > 0) & (tags.tau < 0.99)
    assert first.earlier.binds
    assert bounds[inside].sum() == pytest.approx(4 / (9 * 0.1**2), rel=5e-3)
