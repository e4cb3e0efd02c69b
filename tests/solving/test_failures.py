"""Failures that help, and the traps of IPOPT and its bindings."""

import casadi as ca
import numpy as np
import pytest
from classics import regulator, scalar

import ocpkit as ok
from ocpkit.solvers.solver import why_no_cyipopt
from ocpkit.transcriptions.nlp.scaled import ScaledNLP

needs_cyipopt = pytest.mark.skipif(bool(why_no_cyipopt()), reason="cyipopt is not built")


@pytest.fixture(params=[pytest.param("cyipopt", marks=needs_cyipopt), "casadi"])
def binding(request):
    return request.param


def test_an_infeasible_problem_names_the_conflict(method):
    p = ok.Problem("far", 1)
    x, y = p.state("x", 0, final=2), p.state("y", 0, upper=50)
    u = p.control("u", lower=-5, upper=5)
    p.ode([x, y], [u, x])
    p.budget("fuel", u**2, at_most=1)
    p.constraint("harmless", y, lower=-3)
    p.minimize(running=u**2)
    with pytest.raises(ok.SolveError, match="infeasible.*'fuel'") as caught:
        ok.solve(p, method(8))
    assert set(caught.value.solution.conflicts) == {"the final value of 'x'", "budget 'fuel'"}


def test_a_nan_names_the_equation_and_the_time(method, binding):
    p, x, u = scalar(10)
    p.ode(x, u + ca.sqrt(5 - p.time))
    p.minimize(running=x**2 + u**2)
    with pytest.raises(ok.SolveError, match=r"equation of 'x' is NaN.* at t = (5|4\.[89])"):
        ok.solve(p, method(), binding=binding)


def test_an_unbounded_problem_is_called_so():
    p, x, u = scalar()
    p.ode(x, u)
    p.minimize(running=x)
    with pytest.raises(ok.SolveError, match="unbounded"):
        ok.solve(p, ok.MultipleShooting())


def test_a_coarse_mesh_is_not_called_optimal(method):
    with pytest.raises(ok.SolveError) as caught:
        ok.solve(ok.catalogue.load("sica"), method(2))
    assert not caught.value.solution.verified


def test_limits_stop_the_solve_and_keep_the_iterate(binding):
    p = ok.catalogue.load("sica")
    late = ok.solve(p, time_limit=1e-9, throw=False, binding=binding)
    assert (late.status, late.verified, late.iterations) == ("time limit", False, 0)
    short = ok.solve(p, options={"max_iter": np.int64(3)}, throw=False, binding=binding)
    assert (short.status, short.iterations) == ("max_iter reached", 3)
    assert ok.solve(p, warm_start=short).objective == pytest.approx(3.2253504, rel=2e-6)


def on_third_hessian(monkeypatch, action):
    hessian = ScaledNLP.hessian

    def wrapped(self, *arguments):
        if self.evaluations["hessians"] == 2:
            action()
        return hessian(self, *arguments)

    monkeypatch.setattr(ScaledNLP, "hessian", wrapped)


def test_ctrl_c_stops_the_solve_and_keeps_the_iterate(binding, tmp_path):
    import subprocess
    import sys

    # Signals reach only a main thread, which a parallel test run does not promise.
    script = f"""
import os, signal, ocpkit as ok
from ocpkit.transcriptions.nlp.scaled import ScaledNLP
hessian = ScaledNLP.hessian
def wrapped(self, *arguments):
    if self.evaluations["hessians"] == 2:
        os.kill(os.getpid(), signal.SIGINT)
    return hessian(self, *arguments)
ScaledNLP.hessian = wrapped
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    ok.solve(ok.catalogue.load("sica"), throw=False, binding={binding!r})
except KeyboardInterrupt as stop:
    s = stop.solution
    print(s.status, s.verified, s.iterations, 0 <= s["u"](1) <= 0.5)
print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["interrupted", "False", "3", "True", "True"], result.stderr


def test_an_exception_in_a_callback_comes_back_as_itself(binding, monkeypatch):
    on_third_hessian(monkeypatch, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ok.solve(ok.catalogue.load("sica"), binding=binding)


def test_a_stray_options_file_is_ignored_unless_asked_for(binding, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_cpu_time 1e-9\n")
    p, fixed = ok.catalogue.load("si"), ok.LGR(30)
    assert ok.solve(p, fixed, binding=binding).verified
    asked = ok.solve(
        p, fixed, binding=binding, options={"option_file_name": tmp_path / "ipopt.opt"}, throw=False
    )
    assert asked.attempts[0].status == "Maximum_CpuTime_Exceeded"


def test_options_of_any_numeric_type(binding, capfd):
    options = {
        "tol": np.float32(1e-7),
        "max_wall_time": 60,
        "max_iter": 50.0,
        "hessian_constant": False,
    }
    assert ok.solve(regulator(), binding=binding, options=options).verified
    for wrong in ({"tolerance": 1e-6}, {"mu_strategy": "fast"}):
        with pytest.raises(ok.ProblemError, match=next(iter(wrong))):
            ok.solve(regulator(), binding=binding, options=wrong)
    assert capfd.readouterr().out == ""


@needs_cyipopt
def test_the_bindings_agree(method):
    p = ok.catalogue.load("si")
    first, second = (ok.solve(p, method(30), binding=b) for b in ("cyipopt", "casadi"))
    assert (first.binding, second.binding) == ("cyipopt", "casadi")
    assert first.iterations == second.iterations
    assert first.objective == pytest.approx(second.objective, rel=1e-12)
    assert first.sensitivities == pytest.approx(second.sensitivities, rel=1e-8)
    assert first.costate("i")(3) == pytest.approx(second.costate("i")(3), rel=1e-8)


def test_threads_take_turns():
    from concurrent.futures import ThreadPoolExecutor

    p = regulator()
    with ThreadPoolExecutor(4) as pool:
        results = list(
            pool.map(lambda k: ok.solve(p, ok.LGR(9), parameters={"x0": k}).objective, range(1, 9))
        )
    assert results == pytest.approx(np.arange(1, 9) ** 2 * np.tanh(2) / 2, rel=1e-7)


def test_the_control_at_the_uncollocated_end_is_extrapolated():
    assert ok.solve(regulator(), ok.LGR(20))["u"](0) == pytest.approx(-np.tanh(2), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "intervals", "expected"), [("si", 50, 0), ("si", 1_000, 6), ("sica", 1_000, 0)]
)
def test_only_a_very_long_row_changes_the_pivot_order(name, intervals, expected):
    s = ok.solve(ok.catalogue.load(name), ok.LGR(intervals, presolve=False))
    assert s.options["mumps_pivot_order"] == expected
    assert s.objective == pytest.approx(ok.catalogue.reference(name), rel=2e-6)
