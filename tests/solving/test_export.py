"""The NLP in other solvers' hands, and their answers back in ours."""

import casadi as ca
import numpy as np
import pytest
from classics import everything, regulator

import ocpkit as ok
from ocpkit.cli.main import main

QUIET = {
    "print_time": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "mumps_pivot_order": 0},
}


def solve_nl(path):
    """By CasADi's reader, which minimises the negative of an objective that is maximised."""
    reader = ca.NlpBuilder()
    reader.import_nl(str(path))
    solver = ca.nlpsol("solver", "ipopt", reader, {**QUIET, "expand": True})
    result = solver(
        x0=reader.x_init, lbx=reader.x_lb, ubx=reader.x_ub, lbg=reader.g_lb, ubg=reader.g_ub
    )
    assert solver.stats()["success"]
    return float(result["f"]), result["x"]


@pytest.mark.parametrize(
    "build, sign",
    [
        (lambda: ok.catalogue.load("sica"), -1),
        (lambda: ok.catalogue.load("msm-prep", years=3), 1),
        (everything, 1),
    ],
    ids=["maximised", "baseline", "everything"],
)
def test_nl_files_solve_to_the_same_optimum(build, sign, method, tmp_path):
    fixed = method(6 if sign > 0 else 30)
    nlp = ok.transcribe(build(), fixed)
    nlp.write_nl(tmp_path / "p.nl")
    objective, x = solve_nl(tmp_path / "p.nl")
    assert sign * objective == pytest.approx(
        ok.solve(build(), fixed, throw=False).objective, rel=1e-6
    )
    assert nlp.solution(x, throw=False).objective == pytest.approx(sign * objective, rel=1e-9)
    columns, rows = ((tmp_path / name).read_text().splitlines() for name in ("p.col", "p.row"))
    assert columns[: nlp.n] == nlp.variable_names and len(columns) == x.numel()
    assert rows[: nlp.m] == nlp.constraint_names and rows[-1] == "objective"
    assert len({*columns, *rows}) == nlp.m + 1 + 2 * len(columns) - nlp.n


def test_the_export_command(tmp_path, capsys):
    assert main(["export", "si", str(tmp_path / "si.nl")]) == 0
    assert solve_nl(tmp_path / "si.nl")[0] == pytest.approx(1.1675731, rel=1e-6)
    assert (
        main(
            [
                "export",
                "si",
                str(tmp_path / "c.nl"),
                "--method",
                "shooting",
                "--integrator",
                "cvodes",
            ]
        )
        == 2
    )
    assert "cannot hold an integrator" in capsys.readouterr().err
    assert sorted(p.name for p in tmp_path.iterdir()) == ["si.col", "si.nl", "si.row"]


@pytest.mark.parametrize("direct", [True, False])
def test_cyipopt_takes_the_object(method, direct):
    cyipopt = pytest.importorskip("cyipopt")
    nlp = ok.transcribe(ok.catalogue.load("si"), method(50))
    limits = nlp.lb, nlp.ub, nlp.cl, nlp.cu
    problem = cyipopt.Problem(nlp.n, nlp.m, nlp, *limits) if direct else nlp.to_cyipopt()
    problem.add_option("print_level", 0)
    s = nlp.solution(problem.solve(nlp.x0)[0])
    assert s.verified and s.objective == pytest.approx(1.1675731, rel=1e-6)


def test_nlpsol_takes_the_dictionary():
    nlp = ok.transcribe(regulator(), ok.LGR(10), parameters={"x0": 3})
    problem, arguments = nlp.to_casadi()
    x = ca.nlpsol("solver", "ipopt", problem, QUIET)(**arguments)["x"]
    assert nlp.solution(x).costate("x")(0) == pytest.approx(3 * np.tanh(2))
    k = nlp.variable_names.index("x@0")
    assert float(x[k]) * nlp.variable_sizes[k] == pytest.approx(3)


def test_a_feasible_vector_that_is_not_optimal_is_not_verified():
    p = ok.catalogue.load("msm-prep", years=3)
    nlp = ok.transcribe(p, ok.LGR(9), warm_start=ok.simulate(p))
    with pytest.raises(ok.SolveError, match="finds another objective") as caught:
        nlp.solution(nlp.x0)
    assert caught.value.solution.check.errors["states"] < 1e-3
    assert not nlp.solution(np.ones(nlp.n), throw=False).verified
    with pytest.raises(ok.ProblemError, match="has 2 entries"):
        nlp.solution([1, 2])
