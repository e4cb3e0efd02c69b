"""`NLP.solve`, `start`, `at` and `handover`: one run on one NLP, and nothing else."""

import casadi as ca
import numpy as np
import pytest
from classics import everything, regulator
from hypothesis import given
from hypothesis import strategies as st

import ocpkit as ok
from ocpkit.solvers.solver import why_no_cyipopt

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "ipopt.tol": 1e-10}
needs_cyipopt = pytest.mark.skipif(bool(why_no_cyipopt()), reason="cyipopt is not installed")


def plain(nlp, x, options, **multipliers):
    """The point and the iterations of cyipopt itself."""
    seen = []
    nlp.intermediate = lambda _mode, iteration, *_: seen.append(iteration)
    problem = nlp.to_cyipopt()
    for option in {"print_level": 0, "sb": "yes", **options}.items():
        problem.add_option(*option)
    return problem.solve(x, **multipliers)[0], seen[-1]


def tank(**values):
    """Every kind of limit depends on a parameter, and so do the dynamics and the time of a jump."""
    p = ok.Problem("tank", horizon=2)
    usual = {"start": 1, "most": 0.8, "spend": 0.9, "cap": 1.3, "leak": 0.3, "when": 0.7}
    start, most, spend, cap, leak, when = (p.parameter(*one) for one in (usual | values).items())
    x, u = p.state("x", start), p.control("u", lower=0, upper=most)
    p.ode(x, u - leak * x)
    p.jump(x, 0.9 * x, at=when)
    p.budget("spend", u, at_most=spend)
    p.constraint("cap", x + 0.1 * u, lower=0.1 * cap, upper=cap)
    p.minimize(running=(x - 2) ** 2 + 0.1 * u**2)
    return p


@needs_cyipopt
@pytest.mark.parametrize("name", ok.suite.names())
def test_a_run_is_that_of_plain_cyipopt(name):
    nlp, options = ok.transcribe(ok.suite.load(name), ok.LGR(6, 3)), {"max_iter": 40}
    run, (x, iterations) = nlp.solve(options=options), plain(nlp, nlp.x0, options)
    assert run.iterations == iterations and np.array_equal(run.x, x)


@needs_cyipopt
def test_multipliers_turn_on_the_warm_start_and_nothing_else():
    p = ok.catalogue.load("sica")
    nlp = ok.transcribe(p, ok.LGR(20))
    start = nlp.start(ok.sweep(p), multipliers=True)
    run = nlp.solve(start, options={"mu_init": 1e-6})
    sides = {"zl": np.maximum(-start.z, 0), "zu": np.maximum(start.z, 0)}
    options = {"mu_init": 1e-6, "warm_start_init_point": "yes"}
    x, iterations = plain(nlp, start.x, options, lagrange=start.y, **sides)
    assert run.iterations == iterations < nlp.solve(start).iterations and np.array_equal(run.x, x)
    assert "warm_start_init_point" not in nlp.solve(ok.Iterate(start.x)).options


def test_the_counts_of_a_run_do_not_depend_on_the_runs_before():
    nlp = ok.transcribe(ok.catalogue.load("si"), ok.LGR(10))
    first, second = nlp.solve(), nlp.solve()
    assert first.evaluations == second.evaluations
    assert first.evaluations["hessians"] == first.iterations == len(first.history) - 1


def test_the_multipliers_are_those_of_the_closed_form():
    """The objective is tanh(2) x(0)^2 / 2, and the multiplier of x(0) is less its slope."""
    nlp = ok.transcribe(regulator(), ok.LGR(5))
    run, first = nlp.solve(), nlp.variable_names.index("x@0")
    assert -run.z[first] / nlp.variable_sizes[first] == pytest.approx(np.tanh(2), rel=1e-8)
    assert run.objective == pytest.approx(np.tanh(2) / 2, rel=1e-8)


@given(st.floats(-6, 6))
def test_no_unit_of_the_objective_makes_a_feasible_point_look_optimal(exponent):
    p = ok.Problem("scaled", horizon=1)
    x, u = p.state("x", 1), p.control("u")
    p.ode(x, u)
    p.minimize(running=10**exponent * (x**2 + u**2))
    nlp = ok.transcribe(p, ok.LGR(4))
    idle = nlp.solve(solver=lambda nlp, start, options: start)
    assert not idle.converged and idle.kkt_error > 1e-3
    assert nlp.solve(options=nlp.handover()).kkt_error < 1e-7


@pytest.mark.parametrize("name", ["robbins", "goddard-rocket", "methane-periodic", "sir-lockdown"])
def test_least_squares_multipliers_show_an_optimum_on_degenerate_limits(name):
    nlp = ok.transcribe(ok.suite.load(name), ok.LGR(20))
    x = nlp.solve(options=nlp.handover()).x
    assert nlp.solve(solver=lambda *_: ok.Iterate(x)).kkt_error < 1e-6


def test_multipliers_of_the_wrong_sign_do_not_make_a_maximum_pass():
    p = ok.Problem("ramp", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=1)
    p.ode(x, u)
    p.minimize(terminal=x)
    nlp = ok.transcribe(p, ok.LGR(2))
    worst = nlp.start(ok.simulate(p, {"u": 1}))
    assert nlp.solve(solver=lambda *_: worst).kkt_error > 1e-2


def test_a_solution_of_the_same_nlp_is_a_start_with_nothing_left_to_do(method):
    p = ok.catalogue.load("sica")
    nlp = ok.transcribe(p, method(30))
    start = nlp.start(ok.solve(p, method(30)), multipliers=True)
    assert nlp.solve(solver=lambda *_: start).kkt_error < 1e-7
    assert nlp.solve(start, options=nlp.handover(start)).iterations <= 1


def test_the_handover_repeats_the_first_run_of_a_search():
    p, method = ok.catalogue.load("sica"), ok.LGR(40, presolve=False)
    nlp, s = ok.transcribe(p, method), ok.solve(p, method)
    assert nlp.solve(options=nlp.handover()).iterations == s.attempts[0].iterations


def test_a_start_keeps_a_free_event_at_its_own_time():
    p = ok.Problem("release", horizon=4)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=1)
    opened = p.event("opened", ok.Free(lower=0.2, upper=3.8))
    p.ode(x, u + p.during(opened, 4) - x)
    p.minimize(running=(x - 1) ** 2 + u**2, terminal=(opened - 3) ** 2)
    s, nlp = ok.solve(p), ok.transcribe(p, ok.LGR(20))
    start = nlp.start(s)
    assert np.abs(nlp.constraints(start.x) - nlp.constraints(nlp.solve().x)).max() < 1e-5
    assert nlp.objective(start.x) == pytest.approx(s.objective, rel=1e-5)


CHANGES = [
    {"start": 1.1},
    {"most": 0.9},
    {"spend": 0.7},
    {"cap": 1.2},
    {"leak": 0.2},
    {"when": 0.72},
]


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: next(iter(change)))
def test_other_parameters_give_the_optimum_of_the_problem_declared_with_them(change, method):
    nlp, options = ok.transcribe(tank(), method(20)), {"tol": 1e-10}
    other, before = nlp.at(change), nlp.solve(options=options)
    run = other.solve(before, options=options)
    declared = ok.transcribe(tank(**change), method(20)).solve(options=options)
    assert run.objective == pytest.approx(declared.objective, rel=1e-7)
    assert abs(run.objective - before.objective) > 1e-5
    assert np.array_equal(other.variable_sizes, nlp.variable_sizes)
    assert other.solution(run, throw=False).parameters == {
        **nlp.solution(before, throw=False).parameters,
        **change,
    }
    assert np.array_equal(nlp.solve(options=options).x, before.x)

    problem, arguments = nlp.to_casadi(parameters=True)
    values = other.to_casadi(parameters=True)[1]["p"]
    found = ca.nlpsol("solver", "ipopt", problem, QUIET)(**{**arguments, "p": values})
    assert float(found["f"]) == pytest.approx(run.objective, rel=1e-6)


def test_a_change_that_needs_other_variables_is_refused():
    p = tank()
    p.ode(p.state("y", 0), p.control("w", lower=0, upper=1, hold=1))
    with pytest.raises(ok.ProblemError, match="other variables"):
        ok.transcribe(p, ok.LGR(4)).at({"when": 1.5})


@pytest.mark.filterwarnings("ignore:Control 'u' chatters")
def test_changes_add_up_and_pass_through_a_reduction():
    p = ok.Problem("kink", horizon=1)
    x, u, a, b = p.state("x", 1), p.control("u"), p.parameter("a", 1), p.parameter("b", 1)
    p.ode(x, u)
    p.minimize(running=a * ca.fabs(u), terminal=b * x**2)
    nlp = ok.transcribe(p, ok.LGR(4)).at({"a": 0.5}).at({"b": 2})
    s = nlp.solution(nlp.solve(), throw=False)
    assert s.verified and s.objective == pytest.approx(0.5 - 0.5**2 / 8, rel=1e-6)


def test_a_solution_has_the_solver_and_the_counts_of_its_run(tmp_path):
    nlp = ok.transcribe(everything(), ok.LGR(20))
    run = nlp.solve(solver="fatrop")
    s = nlp.solution(run, throw=False)
    assert (s.solver, s.iterations, s.evaluations) == ("fatrop", run.iterations, run.evaluations)
    unknown = nlp.solution(nlp.solve(solver=lambda *_: run.x), throw=False)
    unknown.save(tmp_path / "s.json")
    back = ok.load(tmp_path / "s.json")
    assert back.iterations is None and back.evaluations == {} and "unknown number" in str(back)


@pytest.mark.parametrize(
    "action, message",
    [
        (lambda nlp: nlp.solve(np.ones(3)), "has 3 entries"),
        (lambda nlp: nlp.solve(ok.Iterate(nlp.x0, [1.0])), "its y has 1 entries"),
        (lambda nlp: nlp.solve(nlp.x0 * np.nan), "NaN"),
        (lambda nlp: nlp.solve(ok.simulate(tank())), r"nlp.start\(result\)"),
        (lambda nlp: ok.Iterate("text"), "must be numbers"),
        (lambda nlp: nlp.solve(solver="fatrob"), "Did you mean 'fatrop'"),
        (lambda nlp: nlp.solve(solver=3), "solver"),
        (lambda nlp: nlp.solve(solver="slsqp", binding="casadi"), "cannot run slsqp"),
        (lambda nlp: nlp.solve(solver="slsqp", options={"tool": 1}), "tool"),
        (lambda nlp: nlp.solve(solver="fatrop", options={"tool": 1}), "tool"),
        (lambda nlp: nlp.solve(solver=ok.AMPL("no-such-solver")), "no executable"),
        (lambda nlp: nlp.solve(time_limit=-1), "time_limit"),
        (lambda nlp: nlp.start(nlp.x0), "from a result"),
        (lambda nlp: nlp.at({"laek": 1}), "Did you mean 'leak'"),
        (lambda nlp: nlp.at([1]), "must map"),
        (lambda nlp: nlp.at({"when": 5}), "after the end"),
    ],
)
def test_bad_input_is_refused_by_name(action, message):
    with pytest.raises(ok.ProblemError, match=message):
        action(ok.transcribe(tank(), ok.LGR(4)))
