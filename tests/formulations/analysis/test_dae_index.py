"""The matching of algebraic states with their equations, which also runs on the oldest SciPy."""

import casadi as ca
import pytest

import ocpkit as ok
from ocpkit.formulations.analysis.dae_index import refuse_high_index


def test_states_that_determine_each_other_are_accepted():
    z = ca.SX.sym("z", 2)
    refuse_high_index(ca.vertcat(z[1] ** 3 + z[0], z[0] ** 3 - 1), z)


@pytest.mark.parametrize("weight", [0, 1])
def test_a_state_without_an_equation_is_named(weight):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    with pytest.raises(ok.ProblemError, match="'b': the DAE has an index above 1"):
        refuse_high_index(ca.vertcat(weight * a, 1), ca.vertcat(a, b))
