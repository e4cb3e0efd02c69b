"""A run that goes nowhere ends early, by either binding."""

import numpy as np
import pytest
from inside import first_nlp

import ocpkit as ok
from ocpkit.solvers import handover, patience
from ocpkit.solvers.solver import Solver, why_no_cyipopt


def history(objectives, violation):
    return [(objective, violation) for objective in objectives]


def test_a_run_is_given_up_only_if_it_is_late_and_far_from_feasible():
    assert patience.stays_infeasible(history(range(31), 1.0), 30)
    assert not patience.stays_infeasible(history(range(30), 1.0), 30)
    assert not patience.stays_infeasible(history(range(300), 1e-3), 30)


def test_a_plateau_needs_many_iterations_without_a_gain():
    assert patience.is_on_plateau(history([5.0] * 25, 1e-2))
    assert not patience.is_on_plateau(history([5.0] * 10, 1e-2))
    assert not patience.is_on_plateau(history(np.linspace(5, 4.9999, 25), 1e-2))


@pytest.mark.parametrize("binding", ["casadi", "cyipopt"])
def test_a_run_that_has_had_enough_ends_as_if_out_of_iterations(binding):
    if binding == "cyipopt" and why_no_cyipopt():
        pytest.skip(why_no_cyipopt())
    solver = Solver(binding=binding)
    nlp, seen = first_nlp(ok.catalogue.load("si")), []

    def enough(so_far):
        seen[:] = so_far
        return len(so_far) > 3

    run = solver.run(nlp, handover.cold(nlp)[0], solver.settings({}), lambda: None, enough)
    assert (run.status, run.iterations) == ("Maximum_Iterations_Exceeded", 3)
    assert [row[0] for row in seen] == pytest.approx([row[0] for row in run.history])
