"""A `Problem` can be copied and pickled, solved or not, and the copy is one of its own."""

import copy
import pickle

import numpy as np
import pytest
from classics import everything, regulator
from phased import campaign

import ocpkit as ok

WAYS = {"copy": copy.copy, "deep": copy.deepcopy, "pickle": lambda p: pickle.loads(pickle.dumps(p))}


def uncertain():
    return ok.scenarios(regulator(), {"x0": [0.5, 1.5]}, risk="worst")


@pytest.mark.filterwarnings("ignore:The fit ends with")
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("build", [everything, campaign, uncertain])
def test_a_copy_has_the_same_optimum(build, way):
    p = build()
    fresh, s = WAYS[way](p), ok.solve(p)
    for other in (fresh, WAYS[way](p)):
        assert str(other) == str(p)
        assert ok.solve(other).objective == pytest.approx(s.objective, rel=1e-9)


@pytest.mark.parametrize("way", WAYS)
def test_a_copy_can_be_extended_without_the_original(way):
    p = regulator()
    ok.solve(p)
    other = WAYS[way](p)
    other.constraint("gentle", other.quantities["u"].symbol, lower=0)
    assert ok.solve(other).objective == pytest.approx(1, rel=1e-6)
    assert ok.solve(p).objective == pytest.approx(np.tanh(2) / 2, rel=1e-6)
