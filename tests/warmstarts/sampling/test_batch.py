"""The rough simulation of many policies at once, against closed forms and `simulate`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inside import cold_plan, first_nlp

import ocpkit as ok
from ocpkit.warmstarts.sampling.batch import Batch
from ocpkit.warmstarts.sampling.policies import STRETCHES
from ocpkit.warmstarts.sampling.sampler import Sampler


def outcomes(p, values):
    """Of the policies that have a row of `values` each, one for each stretch."""
    scales = first_nlp(p).scales
    space = Sampler(cold_plan(p).statement.guesses, scales).space
    controls = (np.array(values)[..., None] - space.rest) / space.nominal
    numbers = np.zeros((len(values), space.number_bounds.shape[1]))
    return Batch(space, scales, len(values), 2_000)(controls, numbers)


@given(st.lists(st.floats(-1, 1), min_size=STRETCHES, max_size=STRETCHES))
def test_objective_and_misses_have_their_closed_forms(u):
    p = ok.Problem("growth", horizon=2)
    x, control = p.state("x", 1, upper=1.2), p.control("u", lower=-1, upper=1)
    p.ode(x, control * x)
    p.budget("effort", control**2, at_most=0.5)
    p.minimize(terminal=x)
    found, step = outcomes(p, [u, u]), 2 / STRETCHES
    path = np.exp(step * np.cumsum(u))
    assert found.objectives == pytest.approx(path[-1], rel=5e-3)
    misses = np.clip([step * np.square(u).sum() - 0.5, path[-1] - 1.2, path.max() - 1.2], 0, None)
    assert found.misses[0] == pytest.approx(misses, abs=5e-3 * path.max())


def test_a_policy_that_blows_up_spoils_only_its_own_row():
    """X' = u x^2 from 1 gives x = 1 / (1 - u t)."""
    p = ok.Problem("blow-up", horizon=1)
    x, u = p.state("x", 1), p.control("u", lower=-3, upper=3)
    p.ode(x, u * x**2)
    p.minimize(terminal=x)
    found = outcomes(p, np.repeat([[-1], [3], [0.5]], STRETCHES, axis=1))
    assert found.objectives == pytest.approx([1 / 2, np.inf, 2], rel=5e-3)
