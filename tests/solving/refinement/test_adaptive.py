"""Refinement ends when it should, and a late failure does not lose what it has reached."""

from dataclasses import replace

import numpy as np
import pytest
from generated import generate
from inside import cold_plan

import ocpkit as ok
from ocpkit.solvers.runner import Runner


def test_refinement_ends_once_the_objective_has_stopped_moving():
    """On this singular arc the estimate of the gap stays too high, however fine the mesh."""
    case = generate(4)
    s = ok.solve(case.problem)
    assert s.objective / case.declaration.objective_unit == pytest.approx(
        case.model.optimum, rel=1e-5
    )
    assert len(s.attempts) <= 3


def test_a_refinement_whose_solver_fails_returns_the_last_good_mesh(monkeypatch):
    solve = Runner.solve

    def failing_on_the_third_mesh(self, plan, nlp=None):
        found = solve(self, plan, nlp)
        failed = replace(found, run=replace(found.run, status="Restoration_Failed"))
        return failed if len(self.attempts) > 2 else found

    monkeypatch.setattr(Runner, "solve", failing_on_the_third_mesh)
    with pytest.warns(ok.OcpkitWarning, match="Refinement ended"):
        s = ok.solve(ok.catalogue.load("sica"), ok.LGR(tolerance=1e-11))
    assert s.objective == pytest.approx(ok.catalogue.reference("sica"), rel=1e-6)
    assert len(s.attempts) == 3


@pytest.mark.filterwarnings("ignore:Refinement ended", "ignore:The dynamics are unstable")
def test_a_simulated_guess_that_explodes_is_not_used():
    """Bringing x' = a x + u from 1 to almost nothing takes an integral of u^2 of 2 a."""
    p = ok.Problem("unstable", 1)
    x, u = p.state("x", 1), p.control("u")
    p.ode(x, 40 * x + u)
    p.minimize(running=u**2, terminal=x**4)
    assert np.abs(cold_plan(p).guess.states(np.linspace(0, 1, 9))).max() < 10
    assert ok.solve(p, ok.MultipleShooting()).objective == pytest.approx(80, rel=1e-5)


def test_a_flat_direction_is_not_taken_for_a_saddle():
    p = ok.Problem("twins", 1)
    x, u, v = p.state("x", 1), p.control("u"), p.control("v")
    p.ode(x, u + v)
    p.minimize(running=x**2 + (u + v) ** 2)
    s = ok.solve(p)
    assert s.objective == pytest.approx(np.tanh(1), rel=1e-6)
    assert {attempt.reason for attempt in s.attempts} <= {"simulated guess", "refined mesh"}
