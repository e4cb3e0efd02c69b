"""`SolverFactory("ocpkit")` and `ocpkit run`, against closed forms and finite differences."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from scipy.sparse import coo_array

import ocpkit as ok
import ocpkit.pyomo
from ocpkit.cli.main import main
from ocpkit.pyomo_solver.nlp import ModelNLP
from ocpkit.solvers import solver as backends


def solve(m, **arguments):
    return pyo.SolverFactory("ocpkit").solve(m, **arguments)


def ending(results):
    return str(results.solver.status), str(results.solver.termination_condition)


def nearest(sign=1, total=4.0, most=1.0, least=2.0):
    """The point nearest to (3, 0, 0) with x <= 1, z >= 2 and a given total."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(None, most)), pyo.Var(), pyo.Var(bounds=(least, None))
    m.total = pyo.Constraint(expr=m.x + m.y + m.z == total)
    sense = pyo.minimize if sign > 0 else pyo.maximize
    m.objective = pyo.Objective(expr=sign * ((m.x - 3) ** 2 + m.y**2 + m.z**2), sense=sense)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    return m


@pytest.mark.parametrize("binding", ["cyipopt", "casadi"])
@pytest.mark.parametrize("sign", [1, -1])
def test_multipliers_are_derivatives_by_the_limits(monkeypatch, sign, binding):
    if binding == "casadi":
        monkeypatch.setattr(backends, "why_no_cyipopt", lambda: "it is not installed")
    m = nearest(sign)
    results = solve(m)
    assert ending(results) == ("ok", "optimal") and not results.solver.verified
    found = [m.dual[m.total], m.ipopt_zU_out[m.x], m.ipopt_zL_out[m.z], pyo.value(m.objective)]
    assert found == pytest.approx(sign * np.array([2, -6, 2, 9]), rel=1e-6)


def test_a_warm_start_and_scaling_by_suffixes():
    m = nearest()
    cold = solve(m).solver.iterations
    m.ipopt_zL_in, m.ipopt_zU_in, m.scaling_factor = (
        pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(3)
    )
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.ipopt_zU_in.update(m.ipopt_zU_out)
    m.scaling_factor.update([(m.x, 10), (m.total, 0.1), (m.objective, 3)])
    pushes = {f"warm_start_{kind}_push": "1e-9" for kind in ("bound", "mult_bound")}
    options = {"warm_start_init_point": "yes", "mu_init": 1e-9, **pushes}
    warm = solve(m, options={**options, "nlp_scaling_method": "user-scaling"})
    assert warm.solver.iterations <= 1 < cold
    assert [m.dual[m.total], m.ipopt_zU_out[m.x]] == pytest.approx([2, -6], rel=1e-6)


def test_results_can_be_loaded_later():
    m = nearest()
    results = solve(m, load_solutions=False)
    assert m.y.value is None
    m.solutions.load_from(results)
    assert (m.y.value, m.dual[m.total]) == pytest.approx((1, 2), rel=1e-6)


def test_a_block_is_solved_on_its_own():
    m = pyo.ConcreteModel()
    m.part = nearest()
    m.other = pyo.Constraint(expr=m.part.y == 5)
    solve(m.part)
    assert m.part.y.value == pytest.approx(1, rel=1e-6)


def test_options_limits_and_the_log(tmp_path, capsys):
    solver = pyo.SolverFactory("ocpkit", executable="ipopt")
    solver.options["max_iter"], solver.options["halt_on_ampl_error"] = "1", "yes"
    results = solver.solve(nearest(), tee=True, logfile=str(tmp_path / "log"), keepfiles=True)
    assert ending(results) == ("warning", "maxIterations")
    assert "EXIT: Maximum" in capsys.readouterr().out
    assert "EXIT: Maximum" in (tmp_path / "log").read_text()
    assert ending(solve(nearest(), timelimit=1e-9)) == ("warning", "maxTimeLimit")
    with pytest.raises(ok.ProblemError, match="max_itr"):
        solve(nearest(), options={"max_itr": 3})
    with pytest.raises(ok.ProblemError, match="Did you mean 'timelimit'"):
        solve(nearest(), time_limit=3)


def test_endings_without_an_optimum():
    m = nearest()
    m.no = pyo.Constraint(expr=m.y**2 <= -1)
    assert ending(solve(m)) == ("warning", "infeasible")
    m.y.fix(1)
    assert "'no' has no free variable" in solve(m).solver.message
    m = nearest()
    m.objective.expr = m.y
    assert ending(solve(m, options={"diverging_iterates_tol": 1e6})) == ("warning", "unbounded")
    m.y.domain = pyo.Integers
    with pytest.raises(ok.ProblemError, match="'y': it is an integer"):
        solve(m)


def test_an_external_function():
    def product(arguments, fgh, fixed):
        a, k, b = arguments
        return k * a**2 * b, [2 * k * a * b, 0, k * a**2], [2 * k * b, 0, 0, 2 * k * a, 0, 0]

    m, twin = nearest(), nearest()
    m.f = pyo.ExternalFunction(fgh=product)
    m.objective.expr += m.f(m.y + 1, 0.5, m.z) ** 2
    twin.objective.expr += (0.5 * (twin.y + 1) ** 2 * twin.z) ** 2
    solve(m), solve(twin)
    assert m.y.value == pytest.approx(twin.y.value, rel=1e-6)


def random_expression(draw, m, depth):
    if depth == 0:
        return draw.choice([*m.x.values(), m.k, m.named, draw.uniform(0.5, 2)])
    a, b = (random_expression(draw, m, depth - 1) for _ in range(2))
    choices = [a + b, a - 2 * b, a * b, a / (2 + b**2), pyo.sin(a), (2 + a**2) ** (b / 9), -a]
    return draw.choice([*choices, 0 * a + b, pyo.Expr_if(m.x[0] >= 0.9, a, b), abs(a) * m.x[3]])


@pytest.mark.parametrize("seed", range(25))
def test_values_match_pyomos_and_derivatives_match_differences(seed):
    draw, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda m, k: draw.uniform(0.3, 1.5))
    m.x[3].fix()
    m.k, m.named = pyo.Param(initialize=0.7, mutable=True), pyo.Expression(expr=m.x[0] * m.x[1])
    m.rows = pyo.Constraint(range(6), rule=lambda m, k: random_expression(draw, m, 3) + m.x[2] <= 9)
    m.objective = pyo.Objective(expr=random_expression(draw, m, 3), sense=pyo.maximize)
    nlp, weights = ModelNLP(m), np.linspace(-1, 2, 7)

    def values(x):
        return np.append(nlp.objective(x), nlp.constraints(x))

    def slopes(x):
        jacobian = coo_array((nlp.jacobian(x), nlp.jacobianstructure()), (6, nlp.n)).toarray()
        return np.vstack([nlp.gradient(x), jacobian])

    def differences(function):
        steps = 1e-6 * np.eye(nlp.n)
        return np.array([function(nlp.start + h) - function(nlp.start - h) for h in steps]).T / 2e-6

    own = [-pyo.value(m.objective), *(pyo.value(row.body) for row in m.rows.values())]
    assert values(nlp.start) == pytest.approx(own, rel=1e-12)
    assert slopes(nlp.start) == pytest.approx(differences(values), abs=1e-6)
    entries = nlp.hessian(nlp.start, weights[1:], weights[0])
    hessian = coo_array((entries, nlp.hessianstructure()), (nlp.n, nlp.n)).toarray()
    assert hessian == pytest.approx(np.tril(differences(lambda x: weights @ slopes(x))), abs=1e-6)


def regulator(elements=None, scheme="LAGRANGE-RADAU"):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.x, m.J, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dJ = dae.DerivativeVar(m.x), dae.DerivativeVar(m.J)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.sums = pyo.Constraint(m.t, rule=lambda m, t: m.dJ[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.x[0].fix(1)
    m.J[0].fix(0)
    m.objective = pyo.Objective(expr=m.J[2])
    if elements:
        kind = "dae.collocation" if "LAGRANGE" in scheme else "dae.finite_difference"
        pyo.TransformationFactory(kind).apply_to(m, nfe=elements, scheme=scheme)
    return m


def test_only_a_simulated_result_is_verified():
    m = regulator()
    results = solve(m)
    assert results.solver.verified and results.ocpkit.verified
    assert pyo.value(m.objective) == pytest.approx(math.tanh(2), rel=1e-6)
    for scheme in ("LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"):
        results = solve(regulator(10, scheme))
        assert not results.solver.verified and results.solver.mesh_error < 1e-4


@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD"])
def test_a_coarse_mesh_is_reported_and_its_error_is_of_first_order(scheme):
    with pytest.warns(ok.OcpkitWarning, match="simulation of it leaves 'J'"):
        coarse, fine = (solve(regulator(n, scheme)).solver.mesh_error for n in (10, 20))
    assert coarse / fine == pytest.approx(2, rel=0.15)


def test_a_hold_is_not_dropped_from_a_discretised_model():
    m = regulator(4)
    m.hold = pyo.Suffix()
    m.hold[m.u] = 1
    with pytest.raises(ok.ProblemError, match="'hold': it has no effect"):
        solve(m)


def test_a_simulation_supplies_a_start():
    """At Pyomo's first values of zero, the logarithm is not defined."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(2)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t] * pyo.log(m.x[t]))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10)
    assert ending(solve(m, simulate=False, load_solutions=False))[0] == "error"
    assert ending(solve(m)) == ("ok", "optimal")
    assert m.x[1].value == pytest.approx(2 ** math.exp(-1), rel=1e-6)


def test_experiments_with_their_own_time_sets():
    m = pyo.ConcreteModel()
    m.k = pyo.Var()

    def experiment(b, end):
        b.t = dae.ContinuousSet(bounds=(0, end))
        b.x = pyo.Var(b.t)
        b.dx = dae.DerivativeVar(b.x)
        b.x[0].fix(0)
        b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == m.k)

    m.run = pyo.Block([1, 2], rule=experiment)
    m.objective = pyo.Objective(expr=(m.run[1].x[1] - 1) ** 2 + (m.run[2].x[2] - 3) ** 2)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2)
    solve(m)
    assert m.k.value == pytest.approx(1.4)


SCRIPT = """
import sys
import pyomo.environ as pyo
from beside import TARGET
m = pyo.ConcreteModel()
m.x = pyo.Var()
m.objective = pyo.Objective(expr=(m.x - TARGET) ** 2)
if __name__ == "__main__" and pyo.SolverFactory("ipopt").available():
    pyo.SolverFactory("ipopt").solve(m)
    print(round(m.x.value / float(sys.argv[2]), 6))
"""


def test_a_script_runs_unedited(tmp_path, capsys):
    script, before = tmp_path / "script.py", pyo.SolverFactory.get_class("ipopt")
    script.write_text(SCRIPT)
    (tmp_path / "beside.py").write_text("TARGET = 3")
    assert main(["run", str(script), "--by", "2"]) == 0
    assert capsys.readouterr().out == "1.5\n"
    assert main(["run", "--no-simulation", str(script), "--by", "0"]) == 1
    assert "line 10" in capsys.readouterr().err
    assert pyo.SolverFactory.get_class("ipopt") is before
    assert main(["run", str(tmp_path / "none.py")]) == 2
