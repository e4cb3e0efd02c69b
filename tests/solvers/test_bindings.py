"""Every kind of solver reaches the same optimum, with true counts; and one that fails says why."""

import shutil
import sys
import time

import numpy as np
import pytest
from classics import everything, goddard, regulator

import ocpkit as ok

NAMED = ["ipopt", "fatrop", "sleqp", "uno", "sqpmethod", "slsqp", "trust-constr"]
TIGHT = {"slsqp": {"ftol": 1e-14, "maxiter": 500}, "trust-constr": {"gtol": 1e-11}}
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="the executable is a script")


def installed(name):
    missing = pytest.mark.skipif(not shutil.which(name), reason=f"{name} is not on the PATH")
    return pytest.param(ok.AMPL(name), marks=missing, id=f"ampl-{name}")


def capped(sign=1):
    """The optimum spends the budget as u = 1/2, and gives 1/4 + 1/4."""
    p = ok.Problem("capped", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=2)
    p.ode(x, u)
    p.budget("spend", u, at_most=0.5)
    (p.minimize if sign > 0 else p.maximize)(
        running=sign * (u - 1) ** 2, terminal=sign * (x - 1) ** 2
    )
    return p


def script(folder, body):
    path = folder / "solver"
    path.write_text(f"#!{sys.executable}\nimport os, pathlib, sys, time\n{body}\n")
    path.chmod(0o755)
    return ok.AMPL(path)


@pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])
@pytest.mark.parametrize("solver", [*NAMED, installed("ipopt")])
def test_each_solver_gives_the_closed_form_and_its_multiplier(solver, sign):
    nlp = ok.transcribe(capped(sign), ok.LGR(3, 2))
    run = nlp.solve(solver=solver, options=TIGHT.get(solver))
    assert run.converged and run.kkt_error < 1e-5 and run.iterations > 0 and run.cpu_seconds >= 0
    assert run.objective == pytest.approx(0.5, rel=1e-5)
    budget = next(k for k, name in enumerate(nlp.constraint_names) if "spend" in name)
    assert run.y[budget] * nlp.cu[budget] / 0.5 == pytest.approx(2, rel=1e-4)
    assert run.evaluations["functions"] > 0 and run.evaluations["jacobians"] > 0


@pytest.mark.parametrize("solver", [*NAMED[1:], installed("ipopt")])
def test_each_solver_serves_a_search(solver):
    s = ok.solve(regulator(), solver=solver, options=TIGHT.get(solver))
    assert s.objective == pytest.approx(np.tanh(2) / 2, rel=1e-6) and s.iterations > 0


@pytest.mark.parametrize("solver", [installed("scip")])
def test_a_global_solver_without_multipliers_or_counts(solver):
    nlp = ok.transcribe(capped(), ok.LGR(2, 2))
    run = nlp.solve(solver=solver, options={"limits/gap": 1e-6}, time_limit=30)
    assert run.objective == pytest.approx(0.5, rel=1e-4) and run.kkt_error < 1e-2
    assert run.iterations is None and run.evaluations == {}


@pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])
@pytest.mark.parametrize("solver", [installed("ipopt")])
def test_the_executable_takes_the_steps_of_the_library_from_multipliers(solver, sign):
    nlp = ok.transcribe(ok.catalogue.load("si" if sign > 0 else "sica"), ok.LGR(10))
    start = nlp.solve(options={"tol": 1e-3})
    own, other = (
        nlp.solve(start, solver=s, options=nlp.handover(start)) for s in ("ipopt", solver)
    )
    assert (
        other.iterations == own.iterations < nlp.solve().iterations
        and other.evaluations == own.evaluations
    )


@pytest.mark.parametrize("problem", [everything, goddard, lambda: ok.suite.load("gasoil-fit")])
def test_fatrop_solves_nlps_whose_rows_and_variables_span_the_stages(problem, method):
    nlp = ok.transcribe(problem(), method(12))
    run = nlp.solve(solver="fatrop")
    assert run.kkt_error < 1e-6 and run.objective == pytest.approx(nlp.solve().objective, rel=1e-5)


def test_hessian_products_are_counted_and_unknown_counts_are_absent():
    nlp = ok.transcribe(ok.suite.load("van-der-pol"), ok.LGR(10))
    assert nlp.solve(solver="uno").evaluations["hessian_products"] > 0
    assert "hessians" not in nlp.solve(solver="sleqp").evaluations


@pytest.mark.parametrize("solver", ["ipopt", "slsqp", "trust-constr"])
def test_a_time_limit_keeps_the_last_iterate(solver):
    nlp = ok.transcribe(ok.catalogue.load("sica"), ok.LGR(4))
    gradient, calls = nlp.gradient, []
    nlp.gradient = lambda x: (calls.append(time.sleep(1.1 * (len(calls) == 4))), gradient(x))[1]
    run = nlp.solve(solver=solver, time_limit=1)
    assert run.status == "time limit" and run.iterations > 0 and not np.array_equal(run.x, nlp.x0)


@pytest.mark.skipif(sys.platform != "linux", reason="only there can these be stopped at once")
@pytest.mark.parametrize("solver, options", [("sleqp", None), ("fatrop", {"tol": 1e-30})])
def test_a_solver_of_casadi_is_stopped_with_its_last_iterate(solver, options):
    nlp = ok.transcribe(ok.suite.load("shuttle"), ok.LGR(40))
    run = nlp.solve(solver=solver, options=options, time_limit=1.5)
    assert run.status == "time limit" and run.objective != nlp.objective(nlp.x0)


def test_a_function_gets_the_nlp_the_start_and_the_options():
    nlp, seen = ok.transcribe(capped(), ok.LGR(3)), []

    def twice(given, start, options):
        seen.append((given, start.y, options))
        first = given.solve(start, options={"max_iter": options["first"]})
        second = given.solve(first)
        return ok.Iterate(second.x, iterations=first.iterations + second.iterations)

    run = nlp.solve(solver=twice, options={"first": 2})
    assert seen == [(nlp, None, {"first": 2})] and run.converged and run.iterations > 2
    s = ok.solve(capped(), solver=twice, options={"first": 2})
    assert s.objective == pytest.approx(0.5, rel=1e-6) and s.solver == "twice"


def endless(nlp, start, options):
    for k in range(10**9):
        nlp.objective(start.x + k)


@pytest.mark.parametrize(
    "solver, status",
    [
        (lambda *_: 1 / 0, "Crashed: ZeroDivisionError: division by zero (test_bindings.py"),
        (lambda *_: sys.exit(3), "Crashed: SystemExit"),
        (lambda *_: None, "must be an ocpkit.Iterate"),
        (lambda nlp, *_: ok.Iterate(nlp.x0[1:]), "wrong shape"),
        (lambda nlp, *_: ok.Iterate(nlp.x0 * np.nan), "NaN"),
        (endless, "time limit"),
    ],
)
def test_a_function_that_fails_gives_a_failed_run_even_from_the_optimum(solver, status):
    nlp = ok.transcribe(capped(), ok.LGR(3))
    run = nlp.solve(nlp.solve(), solver=solver, time_limit=0.5)
    assert status in run.status and not run.converged
    assert run.kkt_error == np.inf and run.iterations is None and np.isnan(run.objective)


def test_a_search_by_a_function_that_fails_names_the_cause():
    s = ok.solve(capped(), solver=lambda *_: {}["key"], throw=False)
    assert not s.verified and "KeyError" in s.message and s.iterations is None


ANSWER = "pathlib.Path(sys.argv[1] + '.sol').write_text({!r})"


@on_posix
@pytest.mark.parametrize(
    "body, status",
    [
        ("print('no licence'); sys.exit(4)", "exit code 4, and wrote no answer. no licence"),
        ("os.abort()", "signal 6"),
        (ANSWER.format("rubbish"), "not a .sol file"),
        (ANSWER.format("done\n\nOptions\n3\n1\n1\n0\n0\n0\n1\n1\n0.5\nobjno 0 0\n"), "wrong shape"),
        ("import signal; signal.signal(2, signal.SIG_IGN); time.sleep(60)", "time limit"),
    ],
)
def test_an_executable_that_fails_gives_a_failed_run(body, status, tmp_path):
    run = ok.transcribe(capped(), ok.LGR(3)).solve(solver=script(tmp_path, body), time_limit=1)
    assert status in run.status and not run.converged and run.iterations is None


@on_posix
def test_an_executable_that_claims_too_much_is_measured_all_the_same(tmp_path):
    nlp = ok.transcribe(capped(), ok.LGR(3))
    lines = ["in 7 iterations", "", "Options", 3, 1, 1, 0, nlp.m, 0, nlp.n, nlp.n, *nlp.x0]
    body = ANSWER.format("\n".join(map(str, [*lines, "objno 0 0"])))
    body += "\nassert sys.argv[2:] == ['-AMPL', 'a=1'] and os.environ['solver_options'] == 'a=1'"
    run = nlp.solve(solver=script(tmp_path, body), options={"a": 1})
    assert run.converged and run.iterations == 7 and run.kkt_error > 1e-3


def test_a_function_that_wraps_a_run_has_the_counts_of_that_run():
    nlp = ok.transcribe(capped(), ok.LGR(3))
    wrapped = nlp.solve(solver=lambda nlp, start, _: ok.Iterate(nlp.solve(start).x))
    assert wrapped.evaluations == nlp.solve().evaluations


def test_the_solution_of_a_crashed_run_names_the_crash():
    nlp = ok.transcribe(capped(), ok.LGR(3))
    with pytest.raises(ok.SolveError, match="ZeroDivisionError"):
        nlp.solution(nlp.solve(solver=lambda *_: 1 / 0))
