"""IPOPT on the stage-wise solver: the same solves as on MUMPS, and who gets to choose."""

import ctypes
import re

import casadi as ca
import numpy as np
import pytest
from classics import bryson_denham, everything, goddard, scalar
from phased import goddard as phased_goddard
from problems import age_groups

import ocpkit as ok
from ocpkit.solvers import solver as backend
from ocpkit.solvers.kkt import library, stages

pytestmark = pytest.mark.skipif(library.library() is None, reason="built without a compiler")
MUMPS = {"linear_solver": "mumps"}
BINDINGS = ["casadi", *["cyipopt"] * (not backend.why_no_cyipopt())]


@pytest.fixture
def reports(monkeypatch):
    """What the solver says of each run."""
    found, leave = [], library.StagewiseSolver.__exit__
    backend.why_not_stagewise(backend.Solver().binding)

    def keep(solver, *arguments):
        found.append(solver.state)
        leave(solver, *arguments)

    monkeypatch.setattr(library.StagewiseSolver, "__exit__", keep)
    return found


def ring(patches):
    return ok.catalogue.load("patches-mobility", patches=patches, topology="ring")


def first_run(problem, method, **more):
    """One step, which is enough to see the size of the factorisation."""
    return ok.solve(problem, method, options={"max_iter": 1}, throw=False, **more)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
@pytest.mark.parametrize("binding", BINDINGS)
@pytest.mark.parametrize(
    "build",
    [
        everything,
        goddard,
        phased_goddard,
        bryson_denham,
        lambda: ok.catalogue.load("msm-prep", years=4),
    ],
)
def test_the_optimum_is_that_of_mumps(build, method, binding):
    own, other = (
        ok.solve(build(), method(12), options=options, binding=binding, throw=False)
        for options in (None, MUMPS)
    )
    assert (own.linear_solver, other.linear_solver) == ("stagewise", "mumps")
    # The runs may part ways on a singular arc, where a coarse mesh has several local optima.
    pairs = (own.attempts[0], other.attempts[0]), (own, other)
    assert any(a.objective == pytest.approx(b.objective, rel=1e-7) for a, b in pairs)


@pytest.mark.parametrize("name", ["si", "sica", "sirc-early", "patches-constant"])
def test_the_iterations_are_those_of_mumps(name, method):
    own, other = (
        ok.solve(ok.catalogue.load(name), method(tolerance=1e-3), options=options).attempts[0]
        for options in (None, MUMPS)
    )
    assert own.iterations == other.iterations


def test_the_restoration_phase_runs_on_it(capfd):
    p, x, u = scalar(lower=-1, upper=1)
    p.ode(x, u)
    p.constraint("far", x, equals=3, at=1)
    p.minimize(running=u**2)
    s = ok.solve(p, options={"print_level": 5}, throw=False)
    assert s.status == "infeasible" and s.attempts[0].linear_solver == "stagewise"
    assert re.search(r"^ +\d+r", capfd.readouterr().out, re.MULTILINE)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_a_constraint_that_repeats_another(method):
    p, x, u = scalar()
    p.ode(x, u)
    for name, factor in (("once", 1), ("again", 3)):
        p.budget(name, factor * u, equals=factor)
    p.minimize(running=u**2)
    s = ok.solve(p, method())
    assert s.objective == pytest.approx(1, rel=1e-7) and s.linear_solver == "stagewise"


@pytest.mark.parametrize("options", [MUMPS, {"mumps_pivtol": 1e-4}])
def test_a_users_choice_wins(options, reports):
    assert ok.solve(ok.catalogue.load("si"), options=options).attempts[0].linear_solver == "mumps"
    assert not any(state.order > 1 and state.factorisations > 5 for state in reports)


def test_the_result_names_the_solver_but_holds_no_path(si_solution, tmp_path):
    assert "stagewise" in str(si_solution) and "hsllib" not in si_solution.options
    si_solution.save(tmp_path / "s.json")
    assert ok.load(tmp_path / "s.json").linear_solver == "stagewise"
    assert ok.solve(ok.catalogue.load("si"), ok.LGR(9), solver="sleqp").linear_solver == ""


def test_without_the_library_mumps_runs_unless_the_user_insists(monkeypatch):
    monkeypatch.setattr(backend, "why_not_stagewise", lambda _: "it was not built")
    assert ok.solve(ok.catalogue.load("si")).attempts[0].linear_solver == "mumps"
    with pytest.raises(ok.ProblemError, match="'stagewise' was asked for, but it was not built"):
        ok.solve(ok.catalogue.load("si"), options={"linear_solver": "stagewise"})


@pytest.mark.parametrize("binding", BINDINGS)
def test_an_ipopt_that_cannot_load_it_is_noticed(binding, monkeypatch, capfd):
    library.library()
    monkeypatch.setattr(library, "PATH", library.PATH.with_name("missing.so"))
    assert backend.why_not_stagewise.__wrapped__(binding) == "this IPOPT does not load it"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("binding", BINDINGS)
def test_mumps_takes_over_where_it_is_predicted_to_be_faster(binding, monkeypatch, capfd):
    usual = stages.groups_and_levels
    monkeypatch.setattr(stages, "groups_and_levels", lambda nlp: 0 * usual(nlp))
    s = ok.solve(ok.catalogue.load("sica"), ok.LGR(80), binding=binding)
    assert s.attempts[-1].linear_solver == "mumps" and capfd.readouterr() == ("", "")
    assert s.objective == pytest.approx(ok.catalogue.reference("sica"), rel=1e-6)


def test_mumps_takes_over_when_its_solutions_are_wrong(monkeypatch):
    """The matrix product is replaced by one that does nothing, which ruins the factors."""
    loaded = library.library()
    backend.why_not_stagewise(backend.Solver().binding)
    loaded.kkt_use_blas(ctypes.CDLL(None).getpid)
    try:
        s = ok.solve(ok.catalogue.load("patches-mobility"), ok.LGR(10, tolerance=1e-2))
    finally:
        library.library.__wrapped__()
    assert s.attempts[0].linear_solver == "mumps"
    assert s.objective == pytest.approx(ok.catalogue.reference("patches-mobility"), rel=1e-4)


def test_an_option_that_changes_the_matrix_is_left_to_mumps():
    options = {"fixed_variable_treatment": "make_constraint"}
    assert ok.solve(ok.catalogue.load("si"), options=options).attempts[0].linear_solver == "mumps"


def test_the_work_grows_in_proportion_to_the_intervals(method, reports):
    """Holds and a budget join the intervals, which a poor order would turn into one dense block."""
    for intervals in (20, 200):
        p = ok.Problem("held", 10)
        x, u = p.state("x", [1.0] * 12), p.control("u", size=2, hold=5)
        p.ode(x, ca.sum1(x**2) / 20 - x + u[0] + u[1] * np.arange(12))
        p.budget("all", ca.sumsqr(u), at_most=1)
        p.minimize(running=ca.sumsqr(x))
        first_run(p, method(intervals))
    assert reports[-1].cost < 11 * reports[0].cost


def test_sparsity_within_a_stage_is_used(reports):
    first_run(age_groups(16), ok.LGR(10))
    dense = 10 * (2 * 64 * 4) ** 3 / 3
    assert reports[0].cost < dense / 2 and reports[0].delayed == 0


def test_a_long_ring_is_dissected(reports):
    """Dense blocks of twice as many states would cost eight times as much."""
    for patches in (60, 120):
        first_run(ring(patches), ok.LGR(8, 2))
    assert reports[1].cost < 3 * reports[0].cost
