"""A model means what Pyomo's own discretisation makes of it, however it is written."""

import io
import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

import ocpkit as ok
import ocpkit.pyomo
from ocpkit.cli.main import main

Skip = pyo.Constraint.Skip


def tracking(*idioms):
    """A state follows the target 1. Each idiom adds to its `drifts`, its `costs` or its limits."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 0.5, 2] if inner_condition in idioms else [0, 2])
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(-5, 5))
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(0)
    drifts, costs = [], [lambda t: (m.x[t] - 1) ** 2 + m.u[t] ** 2]
    for idiom in idioms:
        idiom(m, drifts, costs)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + sum(f(t) for f in drifts))
    m.J = pyo.Var(m.t)
    m.dJ = dae.DerivativeVar(m.J)
    m.J[0].fix(0)
    m.sums = pyo.Constraint(m.t, rule=lambda m, t: m.dJ[t] == sum(f(t) for f in costs))
    m.objective = pyo.Objective(expr=m.J[2])
    return m


def bound_at_both_ends(m, drifts, costs):
    m.x[0].setub(0.2)
    m.x[2].setub(0.2)


def control_fixed_at_the_start(m, drifts, costs):
    m.u[0].fix(0)


def default_of_a_param(m, drifts, costs):
    m.pull = pyo.Param(m.t, initialize={0: 5}, default=0.1)
    drifts.append(lambda t: m.pull[t])


def default_beside_a_rule(m, drifts, costs):
    m.wind = pyo.Param(m.t, initialize=lambda m, t: 2 - t, default=lambda m, t: math.sin(t - 2))
    drifts.append(lambda t: m.wind[t])


def reference(m, drifts, costs):
    m.y = pyo.Var(["a", "b"], m.t)
    m.copies = pyo.Constraint(
        ["a", "b"], m.t, rule=lambda m, k, t: m.y[k, t] == m.x[t] + int(k > "a")
    )
    m.level = pyo.Reference(m.y["b", :])
    costs.append(lambda t: m.level[t] ** 2 / 4)


def limit_for_a_while(m, drifts, costs):
    m.wait = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0.1 if 0.25 < t <= 1 else Skip)


def equations_by_turns(m, drifts, costs):
    m.z = pyo.Var(m.t)
    m.early = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == -m.x[t] if t <= 1.25 else Skip)
    m.late = pyo.Constraint(m.t, rule=lambda m, t: Skip if t <= 1.25 else m.z[t] == t / 4)
    drifts.append(lambda t: m.z[t])


def time_to_math(m, drifts, costs):
    drifts.append(lambda t: -math.exp(-t) * m.x[t])


def time_to_numpy(m, drifts, costs):
    costs.append(lambda t: np.interp(t, [0, 2 / 3, 1.5, 2], [0, 1, 0, 0]) * m.u[t])


def steps_by_int(m, drifts, costs):
    drifts.append(lambda t: [0.3, -0.2, 0.1, 0.0][max(math.ceil(t / 0.5) - 1, 0)])


def bounds_by_time(m, drifts, costs):
    m.w = pyo.Var(m.t, bounds=lambda m, t: (0, 0.1 * math.cos(t / 2) if t <= 1 else None))
    drifts.append(lambda t: m.w[t])
    costs.append(lambda t: m.w[t] ** 2)


def block_over_time(m, drifts, costs):
    def unit(b, t):
        b.loss, b.rate = pyo.Var(), pyo.Param(initialize=0.2 + t / 10, mutable=True)
        b.share = pyo.Var(initialize=math.cos(t))
        b.share.fix()
        b.law = pyo.Constraint(expr=b.loss == b.rate * b.share * m.x[t])
        if 1 < t <= 1.5:
            b.cap = pyo.Constraint(expr=m.u[t] <= 0.05)

    m.unit = pyo.Block(m.t, rule=unit)
    drifts.append(lambda t: -m.unit[t].loss)


def expression_by_cases(m, drifts, costs):
    m.price = pyo.Expression(m.t, rule=lambda m, t: m.u[t] ** 2 * (1 if t <= 0.75 else t))
    costs.append(lambda t: m.price[t])


def deactivated_at_both_ends(m, drifts, costs):
    m.slow = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0.6)
    m.slow[0].deactivate()
    m.slow[2].deactivate()


def inner_condition(m, drifts, costs):
    m.x[0.5].setub(0.05)


IDIOMS = [
    bound_at_both_ends, control_fixed_at_the_start, default_of_a_param, default_beside_a_rule,
    reference, limit_for_a_while, equations_by_turns, time_to_math, time_to_numpy, steps_by_int,
    bounds_by_time, block_over_time, expression_by_cases, inner_condition,
    deactivated_at_both_ends,
]  # fmt: skip


def discretised(m, elements=48):
    """Every time at which an idiom changes is the end of an element."""
    m.t.update(np.linspace(0, 2, elements + 1).round(14).tolist())
    m.t._fe = list(m.t)
    m.t.set_changed(True)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=len(m.t) - 1, ncp=3)
    return m


def by_pyomo(m):
    results = pyo.SolverFactory("ocpkit").solve(m, simulate=False)
    pyo.assert_optimal_termination(results)
    return pyo.value(m.objective)


def printed(m):
    text = io.StringIO()
    m.pprint(text)
    return text.getvalue()


MIXES = [random.Random(seed).sample(IDIOMS, 4) for seed in range(10)]


@pytest.mark.filterwarnings("ignore:.*at a single instant", "ignore:.*has its default between")
@pytest.mark.parametrize(
    "idioms", [*([i] for i in IDIOMS), *MIXES], ids=lambda own: "+".join(i.__name__ for i in own)
)
def test_a_reading_agrees_with_pyomos_own_fine_discretisation(idioms):
    m = tracking(*idioms)
    before, problem = printed(m), ok.from_pyomo(m)
    assert printed(m) == before
    assert ok.solve(problem).objective == pytest.approx(by_pyomo(discretised(m)), rel=2e-5)


@pytest.mark.filterwarnings("ignore:.*at a single instant", "ignore:.*has its default between")
@pytest.mark.parametrize("idiom", IDIOMS)
def test_a_discretised_model_reads_as_it_did_before(idiom):
    fresh, meshed = (ok.from_pyomo(m) for m in (tracking(idiom), discretised(tracking(idiom), 8)))
    assert ok.solve(meshed).objective == pytest.approx(ok.solve(fresh).objective, rel=1e-6)


def test_what_is_set_after_discretising_counts():
    m = tracking()
    m.need = pyo.Param(m.t, default=0, mutable=True)
    m.meet = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] >= m.need[t])
    discretised(m, 8).u.setub(0.6)
    for t in m.t:
        m.need[t] = t / 4
    s = ok.solve(ok.from_pyomo(m))
    assert s[m.u]([0.01, 2]) == pytest.approx([0.6, 0.5], abs=1e-5)


def loop_of_limits(m):
    m.bad = pyo.ConstraintList()
    for t in m.t:
        m.bad.add(m.u[t] <= 0.1)


@pytest.mark.filterwarnings("ignore:.*at a single instant")
@pytest.mark.parametrize(
    "change, message",
    [
        (loop_of_limits, "uses 'u' at the single instant"),
        (lambda m: m.dx_disc_eq[1].deactivate(), "'dx_disc_eq': it is deactivated"),
        (lambda m: m.u[1].setub(None), "its bounds differ"),
        (lambda m: m.u[1].fix(0), "uses 'u' at the single instant"),
    ],
)
def test_what_only_a_mesh_can_state_is_refused(change, message):
    m = discretised(tracking(), 4)
    change(m)
    with pytest.raises(ok.ProblemError, match=message):
        ok.from_pyomo(m)


def test_a_control_that_is_fixed_at_both_ends_is_free_between_them():
    m = tracking()
    m.u.fix(0)
    with pytest.warns(ok.OcpkitWarning, match="single instant"):
        assert ok.solve(ok.from_pyomo(m)).objective == pytest.approx(math.tanh(2), rel=1e-6)


def test_least_squares_at_inner_times():
    data = {1: 1.5, 2: 2.0, 3: 3.0}
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3), initialize=list(data))
    m.x, m.k = pyo.Var(m.t), pyo.Var()
    m.dx = dae.DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.k)
    m.misfit = pyo.Objective(expr=sum((m.x[t] - y) ** 2 for t, y in data.items()))
    assert ok.solve(ok.from_pyomo(m))[m.k](0) == pytest.approx(14.5 / 14)


def test_a_model_with_no_objective_is_simulated_and_looked_up_by_component():
    m = tracking(reference)
    m.del_component(m.objective)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1 - m.x[t])
    s, x = ok.solve(ok.from_pyomo(m)), 1 - math.exp(-2)
    assert [s[c](2) for c in (m.x, m.dx, m.level, m.y["a", :])] == pytest.approx(
        [x, 1 - x, x + 1, x], rel=1e-5
    )
    assert s[m.y](2) == pytest.approx([x, x + 1], rel=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_initial_values_are_the_guess(side):
    m = tracking()
    m.v = pyo.Var(m.t, initialize=side)
    m.wells = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (m.v[t] ** 2 - 1) ** 2)
    m.objective.expr += m.wells
    assert ok.solve(ok.from_pyomo(m))["v"](1) == pytest.approx(side, rel=1e-4)


def test_a_two_point_trapezoid_is_not_shown_without_a_word():
    m = tracking()
    m.cost = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] - 1) ** 2 + m.u[t] ** 2)
    m.objective.expr = m.cost
    s = ok.solve(ok.from_pyomo(m))
    with pytest.warns(ok.OcpkitWarning, match="trapezoids over the 2 points"):
        s.load_into(m)


@pytest.mark.filterwarnings("ignore:.*chatters")
def test_a_car_at_rest_reaches_a_place_to_its_side():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(range(3), m.t)
    m.v = pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.k = pyo.Var(m.t, bounds=(-2, 2), initialize=1)
    m.dx = dae.DerivativeVar(m.x)

    def move(m, i, t):
        return m.dx[i, t] == m.v[t] * [pyo.cos(m.x[2, t]), pyo.sin(m.x[2, t]), m.k[t]][i]

    m.move = pyo.Constraint(range(3), m.t, rule=move)
    for i, goal in enumerate([0, 3, 0]):
        m.x[i, 0].fix(0)
        m.x[i, 1].fix(goal)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.v[t] ** 2)
    m.objective = pyo.Objective(expr=m.effort)
    dubins = 2 * math.pi / 3 + math.sqrt(3)
    assert ok.solve(ok.from_pyomo(m)).objective == pytest.approx(dubins**2, rel=1e-5)


ABSTRACT = """
import pyomo.environ as pyo
from pyomo import dae
model = m = pyo.AbstractModel()
m.t, m.start = dae.ContinuousSet(), pyo.Param()
m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
m.dx = dae.DerivativeVar(m.x)
m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
m.first = pyo.Constraint(rule=lambda m: m.x[0] == m.start)
m.cost = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
m.objective = pyo.Objective(rule=lambda m: m.cost)
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_abstract_model_takes_its_data_from_a_file(tmp_path, capsys, encoding):
    model, data = tmp_path / "model.py", tmp_path / "data.txt"
    model.write_text(ABSTRACT)
    data.write_text("set t := 0 2 ;\r\nparam start := 2 ;", encoding, newline="")
    assert main(["solve", str(model), "--data", str(data)]) == 0
    assert f"{4 * math.tanh(2):.5f}" in capsys.readouterr().out
    data.write_text("param other := 2 ;")
    assert main(["solve", str(model), "--data", str(data)]) == 2
    assert "data.txt" in capsys.readouterr().err
    assert main(["solve", "si", "--data", str(data)]) == 2
