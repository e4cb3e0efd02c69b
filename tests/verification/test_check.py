"""A corrupted solution fails its check, and the check says where."""

from dataclasses import replace

import numpy as np
import pytest
from classics import bryson_denham
from inside import searched

import ocpkit as ok
from ocpkit.verification.check import check


def solved(problem):
    return searched(problem).candidate


@pytest.fixture(scope="module")
def good():
    return solved(ok.catalogue.load("msm-prep", years=4))


def failures(candidate, claim=None, instance=None):
    found, _ = check(
        instance or candidate.nlp.instance, claim or candidate.rollout, candidate.scales, 1e-6, 1e-6
    )
    return {
        name: found.where[name]
        for name, error in found.errors.items()
        if error > found.tolerances[name]
    }


def scaled(claim, part, column, factor):
    curve = getattr(claim.path, part)
    coefficients = curve.coefficients.copy()
    coefficients[1:, :, column] *= factor
    return replace(
        claim, path=replace(claim.path, **{part: replace(curve, coefficients=coefficients)})
    )


def test_the_honest_solution_passes(good):
    assert failures(good) == {}


def test_changed_controls(good):
    assert {"states", "budgets"} <= set(
        failures(good, scaled(good.rollout, "controls", slice(None), 1.02))
    )


@pytest.mark.parametrize("column, name", [(2, "'AH' at"), (11, "'AH' on the baseline")])
def test_a_changed_state_or_baseline(good, column, name):
    assert name in failures(good, scaled(good.rollout, "states", column, 1.01))["states"]


@pytest.mark.parametrize("column, kind", [(0, "objective"), (1, "budgets")])
def test_changed_integrals(good, column, kind):
    integrals = good.rollout.integrals.copy()
    integrals[:, column] *= 0.999
    assert set(failures(good, replace(good.rollout, integrals=integrals))) == {kind}


def test_a_nan(good):
    assert "states" in failures(good, scaled(good.rollout, "states", 3, np.nan))


def test_a_broken_bound():
    candidate = solved(bryson_denham())
    tighter = candidate.nlp.instance.without(np.zeros(0, int))
    tighter.upper[tighter.model.state_limits[0]] = 0.11
    assert "the bounds of 'x'" in failures(candidate, instance=tighter)["bounds"]
