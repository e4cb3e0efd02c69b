"""Exported .nl files, as the AMPL Solver Library (ASL) and SCIP read them."""

import shutil
import subprocess
import sys
from pathlib import Path

import casadi as ca
import classics
import numpy as np
import phased
import pytest

import ocpkit as ok

HEADERS = Path("/usr/include/ampl-netlib-solvers")
#: A reader that has gone astray is stopped after this many seconds, so that its test ends.
PATIENCE = 120
#: SCIP runs in a process of its own, because its reader cannot be interrupted.
SCIP = """
import sys, pyscipopt
model = pyscipopt.Model()
model.hideOutput()
model.readProblem(sys.argv[1] + ".nl")
if sys.argv[2] == "solve":
    model.setParam("limits/nodes", 1)
    model.setParam("limits/solutions", 1)
    model.optimize()
    values = {v.name: model.getVal(v) for v in model.getVars()}
    print(model.getObjVal(), *(values[name] for name in open(sys.argv[1] + ".col").read().split()))
"""


def formula(function, initial=1.0):
    """A problem with `function(x, u)` in its equation, its cost and a constraint."""
    p = ok.Problem("formula", 1)
    x, u = p.state("x", initial), p.control("u", lower=-2, upper=2)
    p.ode(x, u - 0.3 * function(x, u))
    p.constraint("level", function(x, u) + u, equals=0.5, during=(0.5, 1))
    p.minimize(running=u**2 + x * function(x, u))
    return p


def guarded(x, u):
    root = ca.sqrt(u)
    return ca.if_else(u > 0, x * root * ca.sin(root), x * u)


FORMULAS = {
    "far-cap": lambda x, u: ca.fmin(x, 1e12),
    "far-floor": lambda x, u: ca.fmax(-1e12, x),
    "no-cap": lambda x, u: ca.fmin(x, np.inf),
    "far-variable": lambda x, u: ca.fmin(1e12 * (3 + u), x) + ca.fmax(x, -1e12 * (3 + u)),
    "far-beyond-a-cap": lambda x, u: ca.fmin(1e14 * u, 0.3) * (u > 0) + x,
    "far-below-a-floor": lambda x, u: ca.fmax(u - 1e14, 0.3) + x,
    "tiny-floor": lambda x, u: ca.log(ca.fmax(u, 1e-20)) * x,
    "kinks": lambda x, u: ca.fmin(x * u, 0.1) + ca.fmax(x, u) * ca.fabs(u) + ca.fmin(u, -0.1) ** 2,
    "branches": lambda x, u: ca.if_else(u > 0, x, u) * x + ca.if_else(x > 1, x * u, x**2) ** 2,
    "steps": lambda x, u: ca.sign(u) * x**2 + ca.floor(3 * u) * x + ca.logic_and(u > 0, x < 1),
    "guarded": guarded,
    "smooth": lambda x, u: ca.tanh(x * u) + ca.hypot(x, u) + ca.atan2(u, x) + ca.expm1(u) / x,
}
PROBLEMS = {
    **{name: lambda name=name: ok.catalogue.load(name) for name in ok.catalogue.names()},
    "msm-prep": lambda: ok.catalogue.load("msm-prep", years=2),
    "everything": classics.everything,
    "goddard": phased.goddard,
    "martin": phased.martin,
    "campaign": phased.campaign,
    **{name: lambda function=function: formula(function) for name, function in FORMULAS.items()},
}
#: These are stiff, and Runge-Kutta steps overflow on the usual four intervals.
INTERVALS = {"sirc-early": 24, "sirc-developed": 24}


@pytest.fixture(scope="module")
def asl(tmp_path_factory):
    """A function that gives ASL's rows, Jacobian and Hessian of a file, at a point."""
    if not HEADERS.is_dir() or not shutil.which("cc"):
        pytest.skip("This needs a C compiler and Debian's libamplsolver-dev.")
    reader = tmp_path_factory.mktemp("asl") / "reader"
    source = Path(__file__).with_name("asl_reader.c")
    libraries = ["-lamplsolver", "-lm", "-ldl"]
    subprocess.run(["cc", source, f"-I{HEADERS}", *libraries, "-o", reader], check=True)

    def evaluate(path, x, weights):
        numbers = run([reader, path], " ".join(map(repr, [*x.tolist(), *weights.tolist()])))
        n, m = len(x), len(weights)
        rows, jacobian, hessian = np.split(numbers, [m, m + m * n])
        hessian = hessian.reshape(n, n)
        return rows, jacobian.reshape(m, n), hessian + np.tril(hessian, -1).T

    return evaluate


def run(command, text=""):
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout[:500] + done.stderr
    return np.array(done.stdout.split(), float)


def scip(path, task):
    pytest.importorskip("pyscipopt")
    return run([sys.executable, "-c", SCIP, path.with_suffix(""), task])


def start_of(path):
    lines = path.read_text().splitlines()
    n = int(lines[1].split()[0])
    return np.array([line.split()[1] for line in lines[lines.index(f"x{n}") + 1 :][:n]], float)


def moved(name, method):
    """An NLP whose start is off its kinks, and a weight for its objective and each constraint."""
    nlp, random = (
        ok.transcribe(PROBLEMS[name](), method(INTERVALS.get(name, 4))),
        np.random.default_rng(0),
    )
    nlp.x0 = nlp.x0 + random.uniform(-0.02, 0.02, nlp.n)
    return nlp, random.normal(size=1 + nlp.m)


def assert_agrees(nlp, weights, found):
    x, sign = nlp.x0, nlp.instance.model.sign
    jacobian, hessian = np.zeros((nlp.m, nlp.n)), np.zeros((nlp.n, nlp.n))
    jacobian[nlp.jacobianstructure()] = nlp.jacobian(x)
    hessian[nlp.hessianstructure()] = nlp.hessian(x, weights[1:], sign * weights[0])
    expected = (
        np.append(sign * nlp.objective(x), nlp.constraints(x)),
        np.vstack([sign * nlp.gradient(x), jacobian]),
        hessian + np.tril(hessian, -1).T,
    )
    for got, wanted in zip(found, expected, strict=True):
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(got, wanted, rtol=1e-10, atol=1e-11 * max(1, abs(wanted).max()))


@pytest.mark.parametrize("name", PROBLEMS)
def test_asl_computes_the_nlps_values_and_derivatives(name, method, asl, tmp_path):
    nlp, weights = moved(name, method)
    path, n, m = tmp_path / "p.nl", nlp.n, 1 + nlp.m
    nlp.write_nl(path)
    x = start_of(path)
    assert (x[:n] == nlp.x0).all() and (method is ok.MultipleShooting or len(x) == n)
    rows, jacobian, _ = asl(path, x, np.append(weights, np.zeros(len(x) - n)))
    assert abs(rows[m:]).max(initial=0) < 1e-12

    # These directions keep the equalities, whose multipliers make the auxiliaries stationary.
    directions = np.vstack([np.eye(n), -np.linalg.solve(jacobian[m:, n:], jacobian[m:, :n])])
    multipliers = -np.linalg.solve(jacobian[m:, n:].T, weights @ jacobian[:m, n:])
    hessian = asl(path, x, np.append(weights, multipliers))[2]
    reduced = rows[:m], jacobian[:m] @ directions, directions.T @ hessian @ directions
    assert_agrees(nlp, weights, reduced)


@pytest.mark.parametrize("name", ["si", "sica", "msm-prep", "everything", "campaign", "guarded"])
def test_asl_reads_shooting_without_auxiliaries(name, asl, tmp_path):
    nlp, weights = moved(name, ok.MultipleShooting)
    nlp.write_nl(tmp_path / "p.nl", auxiliaries=False)
    assert (tmp_path / "p.col").read_text().splitlines() == nlp.variable_names
    assert_agrees(nlp, weights, asl(tmp_path / "p.nl", nlp.x0, weights))


@pytest.mark.parametrize("name", ["si", "sica", "msm-prep", "martin", "kinks", "far-cap"])
def test_scip_reads_the_file(name, method, tmp_path):
    nlp = ok.transcribe(PROBLEMS[name](), method(4))
    nlp.write_nl(tmp_path / "p.nl")
    scip(tmp_path / "p.nl", "read")
    assert method is ok.MultipleShooting or len(start_of(tmp_path / "p.nl")) == nlp.n


def test_scips_answer_comes_back_to_an_nlp_that_did_not_write_the_file(tmp_path):
    writer, nlp = (ok.transcribe(PROBLEMS["si"](), ok.MultipleShooting(4)) for _ in range(2))
    writer.write_nl(tmp_path / "p.nl")
    objective, *x = scip(tmp_path / "p.nl", "solve")
    assert len(x) > nlp.n
    assert nlp.solution(x, throw=False).objective == pytest.approx(objective, rel=1e-5)
    with pytest.raises(ok.ProblemError, match=f"the NLP has {nlp.n} variables"):
        nlp.solution(x[:-1])
