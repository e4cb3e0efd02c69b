"""A solve shares its process with the user's program, and its IPOPT may be any build."""

import io
import os
import subprocess
import sys
import threading

import casadi as ca
import pytest

import ocpkit as ok
from ocpkit.solvers.bindings import cyipopt_binding
from ocpkit.solvers.solver import Solver, why_no_cyipopt

needs_cyipopt = pytest.mark.skipif(bool(why_no_cyipopt()), reason="no cyipopt")
CYIPOPT = pytest.param({"binding": "cyipopt"}, marks=needs_cyipopt)


def solve(**choice):
    p = ok.Problem("small", 1)
    x, u = p.state("x", 1), p.control("u")
    p.ode(x, u)
    p.minimize(running=x**2 + u**2)
    return ok.solve(p, ok.LGR(4), **choice)


@pytest.fixture
def speaker():
    """Makes a waiting thread write a line through Python, and another to the descriptor."""
    asked, answered, lines = threading.Semaphore(0), threading.Semaphore(0), []

    def serve():
        while asked.acquire() and lines:
            print("python", flush=True)
            os.write(1, b"descriptor\n")
            answered.release()

    def speak():
        lines.extend(["python", "descriptor"])
        asked.release()
        answered.acquire()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield speak, lines
    lines.clear()
    asked.release()
    thread.join()


@pytest.mark.parametrize("choice", [CYIPOPT, {"binding": "casadi"}, {"solver": "sqpmethod"}])
def test_another_thread_keeps_its_output(choice, speaker, monkeypatch, capfd):
    speak, lines = speaker
    for owner, name in ((ca, "nlpsol"), (cyipopt_binding, "_set")):
        inner = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, inner=inner: (speak(), inner(*a))[1])
    assert solve(**choice).verified
    assert lines and capfd.readouterr().out.split() == lines


@needs_cyipopt
def test_whole_numbers_are_taken_without_a_word_beside_another_thread(speaker, capfd):
    solve(binding="cyipopt", options={"max_cpu_time": 100, "max_iter": 1e2, "mu_init": 1})
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("choice", [CYIPOPT, {"binding": "casadi"}, {"solver": "uno"}])
def test_the_streams_may_be_missing_or_closed(choice, closed, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO())
    stream.close()
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream if closed else None)
    assert solve(**choice).verified
    assert sys.stdout is (stream if closed else None)


def test_the_descriptor_may_be_closed():
    code = (
        "import os, sys\nfrom ocpkit.solvers.run import stdout_diverted\n"
        "os.close(1)\nsys.stdout = None\nwith stdout_diverted(): pass"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, {"mumps_scaling", "mumps_pivot_order"}),
        ({"linear_solver": "MUMPS"}, {"mumps_scaling", "mumps_pivot_order"}),
        ({"linear_solver": "ma57"}, set()),
        ({"linear_solver": "ma57", "mumps_scaling": 7}, {"mumps_scaling"}),
    ],
)
def test_options_of_mumps_are_only_for_mumps(options, expected):
    settings = Solver(binding="casadi", options=options).settings({"mumps_pivot_order": 0})
    assert {"mumps_scaling", "mumps_pivot_order"} & set(settings) == expected


@needs_cyipopt
def test_an_ipopt_that_was_built_without_mumps_gets_none_of_its_options(monkeypatch):
    import cyipopt

    class WithoutMumps(cyipopt.Problem):
        def add_option(self, name, value):
            if "mumps_" in str(name):
                raise TypeError("Error while assigning an option")
            super().add_option(name, value)

    monkeypatch.setattr(cyipopt_binding.extension(), "Problem", WithoutMumps)
    monkeypatch.setattr(cyipopt_binding, "has_mumps", cyipopt_binding.has_mumps.__wrapped__)
    s = solve(binding="cyipopt")
    assert s.verified and not any(name.startswith("mumps_") for name in s.options)
