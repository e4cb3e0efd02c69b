"""Warm starts save iterations, and lead to the same optimum."""

from dataclasses import replace

import numpy as np
import pytest

import ocpkit as ok
from ocpkit.solvers import handover


def test_a_sweep_halves_the_iterations_on_sica(method):
    p = ok.catalogue.load("sica")
    cold, warm = (ok.solve(p, method(50), warm_start=start) for start in (None, ok.sweep(p)))
    assert 2 * warm.iterations <= cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)
    assert (
        warm.options["warm_start_init_point"] == "yes"
        and "warm_start_init_point" not in cold.options
    )


@pytest.mark.parametrize("name", ["si", "sirc-early"])
def test_cross_entropy_and_a_restart(name, method):
    p = ok.catalogue.load(name)
    cold = ok.solve(p, method(50))
    warm, again = (
        ok.solve(p, method(50), warm_start=start) for start in (ok.cross_entropy(p), cold)
    )
    assert again.iterations <= 3 and warm.iterations < cold.iterations
    assert [warm.objective, again.objective] == pytest.approx([cold.objective] * 2, rel=1e-8)


def test_across_methods_meshes_parameters_and_horizons(si_solution, method):
    p = ok.catalogue.load("si")
    assert (
        ok.solve(p, method(37), warm_start=si_solution).iterations
        < ok.solve(p, method(37)).iterations
    )
    moved = ok.solve(p, method(), warm_start=si_solution, parameters={"initial_infected": 0.5})
    assert moved.objective == pytest.approx(0.8607183, rel=2e-6)
    longer = ok.catalogue.load("si", horizon=30)
    assert ok.solve(longer, method(), warm_start=si_solution).objective == pytest.approx(
        ok.solve(longer).objective, rel=2e-6
    )


def test_costates_of_the_wrong_sign_are_set_aside():
    p = ok.catalogue.load("sica")
    start = ok.sweep(p)
    costates = replace(start.path.costates, coefficients=-start.path.costates.coefficients)
    flipped = replace(start, path=replace(start.path, costates=costates))
    assert ok.solve(p, ok.LGR(50), warm_start=flipped).iterations <= 7


def test_a_start_from_another_problem_is_refused(si_solution):
    with pytest.raises(ok.ProblemError, match="has no control 'v'"):
        ok.solve(ok.catalogue.load("sirc-early"), warm_start=si_solution)
    with pytest.raises(ok.ProblemError, match="must be a result"):
        ok.solve(ok.catalogue.load("si"), warm_start=np.zeros(3))


def test_solving_again_builds_nothing(method, monkeypatch):
    import casadi as ca

    p = ok.catalogue.load("si")
    first = ok.solve(p, method(30))
    for name in ("jacobian", "hessian", "substitute"):
        monkeypatch.setattr(ca, name, None)
    monkeypatch.setattr(method, "assemble", None)
    assert ok.solve(p, method(30), parameters={"mu": 0.03}).objective != first.objective


def test_a_presolve_saves_iterations_on_the_mesh_and_changes_no_result(method):
    p = ok.catalogue.load("sica")
    quick, plain = (ok.solve(p, method(240, presolve=flag)) for flag in (True, False))
    (coarse, fine), (only,) = quick.attempts, plain.attempts
    assert coarse.intervals < 60 and fine.intervals == only.intervals == 240
    assert fine.iterations < only.iterations
    assert quick.iterations == coarse.iterations + fine.iterations
    assert quick.objective == pytest.approx(plain.objective, rel=1e-8)
    limited = ok.solve(p, method(240), options={"max_iter": 2}, throw=False)
    assert [attempt.intervals for attempt in limited.attempts] == [240]


def test_a_presolve_lowers_the_degree_where_every_interval_is_a_period():
    p = ok.catalogue.load("msm-prep")
    quick, plain = (ok.solve(p, ok.LGR(50, presolve=flag)) for flag in (True, False))
    assert [attempt.intervals for attempt in quick.attempts] == [50, 50]
    assert quick.attempts[1].iterations < plain.iterations / 2
    assert quick.objective == pytest.approx(plain.objective, rel=1e-8)


@pytest.mark.parametrize("budget", [1, 3, 10])
def test_a_start_at_another_budget_costs_no_more_than_about_a_cold_one(method, budget):
    p = ok.Problem("two", 3)
    x, u = p.state("x", [1, 2]), p.control("u", lower=0, upper=[1, 2])
    p.ode(x, (0.3 - u) * x)
    p.minimize(running=x[0] + x[1] + 0.2 * (u[0] ** 2 + u[1] ** 2))
    p.budget("total", u[0] + u[1], at_most=p.parameter("budget", 2))
    cold, warm = (
        ok.solve(p, method(60), parameters={"budget": budget}, warm_start=start)
        for start in (None, ok.solve(p, method(60)))
    )
    assert warm.iterations <= cold.iterations + 3
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)


@pytest.mark.parametrize("name, key", [("sica", "beta"), ("sirc-early", "gamma"), ("si", "budget")])
def test_a_neighbours_whole_solution_is_no_worse_a_start_than_its_controls(name, key, method):
    p = ok.catalogue.load(name)
    s = ok.solve(p, method(50))
    values = {key: 1.01 * s.parameters[key]}
    whole, alone = (
        ok.solve(p, method(50), parameters=values, warm_start=start).iterations
        for start in (s, ok.simulate(p, s, parameters=values))
    )
    assert whole <= min(alone, 6)


def test_only_a_borrowed_start_has_its_states_worked_out_again():
    p = ok.catalogue.load("sica")
    found = ok.solve(p, ok.LGR(20)).origin
    moved = found.instance.with_values(found.instance.values_with({"beta": 1.7}))
    nlp = found.nlp.under(moved)
    own, borrowed = (handover.restart(nlp, found.point, flag)[0] for flag in (False, True))
    assert own.x == pytest.approx(found.run.x, rel=1e-12)
    assert abs(nlp.constraints(borrowed.x)).max() < 0.1 * abs(nlp.constraints(own.x)).max()
