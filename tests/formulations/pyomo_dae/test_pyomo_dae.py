"""Pyomo.DAE models as people write them."""

import io
import math
import operator
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyomo import dae

import ocpkit as ok
from ocpkit.formulations.pyomo_dae.expressions import translate
from ocpkit.formulations.sources import open_problem

EXAMPLES = Path(__file__).parents[3] / "examples"
REGULATOR = np.tanh(2) / 2


def base(points=(0, 2), ode=lambda m, t: m.dx[t] == m.u[t], cost=True, fix=True, **x):
    """The regulator of classics.py, or parts of it."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.x, m.u = pyo.Var(m.t, **x), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    if fix:
        m.x[0].fix(1)
    if ode:
        m.ode = pyo.Constraint(m.t, rule=ode)
    m.effort = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
    if cost:
        m.J = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] ** 2 + m.u[t] ** 2) / 2)
        m.objective = pyo.Objective(expr=m.J)
    return m


def printed(m):
    text = io.StringIO()
    m.pprint(text)
    return text.getvalue()


def solved(m, method=None, **arguments):
    before = printed(m)
    problem = ok.from_pyomo(m, **arguments)
    assert printed(m) == before
    return ok.solve(problem, method)


@pytest.mark.parametrize(
    "file, name, method",
    [
        ("si", "si", None),
        ("patches", "patches-constant", None),
        ("sica", "sica", None),
        ("sirc", "sirc-early", None),
        ("msm_prep", "msm-prep", None),
        ("si", "si", ok.MultipleShooting()),
        ("sica", "sica", ok.MultipleShooting()),
    ],
)
def test_examples_give_the_catalogues_optimum(file, name, method):
    problem, _ = open_problem(str(EXAMPLES / f"pyomo_{file}.py"))
    assert ok.solve(problem, method).objective == pytest.approx(
        ok.catalogue.reference(name), rel=1e-6
    )


@pytest.mark.parametrize(
    "ode",
    [
        lambda m, t: m.u[t] == m.dx[t],
        lambda m, t: (2 + m.x[t] ** 2) * m.dx[t] - 2 * m.u[t] == m.u[t] * m.x[t] ** 2,
        lambda m, t: pyo.Constraint.Skip if t == 0 else m.dx[t] == m.u[t],
        lambda m, t: m.dx[t] == m.u[t] if t > m.t.first() else pyo.Constraint.Skip,
        lambda m, t: (m.dx[t] - m.u[t], 0),
        lambda m, t: (0, m.dx[t] - m.u[t], 0),
        lambda m, t: m.dx[t] ** 3 + m.dx[t] == m.u[t] ** 3 + m.u[t],
    ],
)
def test_forms_of_an_equation(ode):
    assert solved(base(ode=ode)).objective == pytest.approx(REGULATOR, rel=1e-6)


@pytest.mark.parametrize("style", ["constraint", "list", "in the rule", "bounds", "generator"])
def test_initial_conditions(style):
    def ode(m, t):
        return m.x[t] == 1 if t == 0 and style == "in the rule" else m.dx[t] == m.u[t]

    def generator(m):
        yield 2 * m.x[0] == 2
        yield pyo.ConstraintList.End

    m = base(
        ode=ode,
        fix=False,
        bounds=lambda m, t: (1, 1) if t == 0 and style == "bounds" else (None, None),
    )
    if style == "constraint":
        m.start = pyo.Constraint(expr=m.x[m.t.first()] == 1)
        m.ode[0].deactivate()
    elif style == "list":
        m.start = pyo.ConstraintList()
        m.start.add(1 == m.x[0])  # noqa: SIM300
    elif style == "generator":
        m.start = pyo.ConstraintList(rule=generator)
    assert "x(0) = 1" in str(ok.from_pyomo(m))
    assert solved(m).objective == pytest.approx(REGULATOR, rel=1e-6)


def test_a_bound_at_one_end():
    m = base(cost=False)
    m.objective = pyo.Objective(expr=m.effort)
    m.x[2].setlb(3)
    assert solved(m).objective == pytest.approx(2)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= 0.9)
    with pytest.raises(ok.SolveError, match="'cap'"):
        solved(m, ok.LGR(3))


@pytest.mark.parametrize("chained", [True, False])
def test_second_derivatives_blocks_and_a_path_constraint(chained):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.cart = pyo.Block(["a"])
    b = m.cart["a"]
    b.x, b.force = pyo.Var(m.t), pyo.Var(m.t)
    b.v = dae.DerivativeVar(b.x)
    b.a = dae.DerivativeVar(b.v) if chained else dae.DerivativeVar(b.x, wrt=(m.t, m.t))
    b.newton = pyo.Constraint(m.t, rule=lambda b, t: b.a[t] == b.force[t])
    b.wall = pyo.Constraint(m.t, rule=lambda _, t: pyo.inequality(-1, b.x[t], 1 / 9))
    for variable, value in ((b.x[0], 0), (b.x[1], 0), (b.v[0], 1), (b.v[1], -1)):
        variable.fix(value)
    m.J = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: b.force[t] ** 2 / 2)
    m.objective = pyo.Objective(expr=m.J)
    s = solved(m)
    assert s.objective == pytest.approx(4, rel=2e-6)
    assert s["cart[a].v"](1) == pytest.approx(-1)


def test_a_scaled_final_time_from_an_abstract_model():
    m = pyo.AbstractModel()
    m.tau = dae.ContinuousSet()
    m.distance = pyo.Param(mutable=True)
    m.tf = pyo.Var(domain=pyo.PositiveReals, initialize=1)
    m.x, m.v, m.a = pyo.Var(m.tau), pyo.Var(m.tau), pyo.Var(m.tau, bounds=(-1, 1))
    m.dx, m.dv = dae.DerivativeVar(m.x), dae.DerivativeVar(m.v)
    m.ode1 = pyo.Constraint(m.tau, rule=lambda m, t: m.dx[t] == m.tf * m.v[t])
    m.ode2 = pyo.Constraint(m.tau, rule=lambda m, t: m.dv[t] / m.tf == m.a[t])
    m.ends = pyo.Constraint(
        range(4), rule=lambda m, k: [m.x[0], m.v[0], m.v[1], m.x[1] - m.distance][k] == 0
    )
    m.time = dae.Integral(m.tau, wrt=m.tau, rule=lambda m, t: 1)
    m.objective = pyo.Objective(rule=lambda m: m.tf * m.time)
    with pytest.raises(ok.ProblemError, match="create_instance"):
        ok.from_pyomo(m)
    instance = m.create_instance({None: {"tau": {None: [0, 1]}, "distance": {None: 9}}})
    s = solved(instance)
    assert (s.variables["tf"], s.sensitivities["distance"]) == pytest.approx((6, 1 / 3), rel=1e-3)
    s.load_into(instance)
    assert instance.tf.value == pytest.approx(6, rel=1e-6)


def test_algebraic_variables_and_named_controls():
    m = base(ode=None)
    m.z, m.w = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t])
    m.first = pyo.Constraint(m.t, rule=lambda m, t: pyo.exp(m.z[t]) == pyo.exp(m.u[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == 2 * m.z[t] - m.u[t])
    named = solved(m, controls=[m.u])
    assert named.layout.names("control") == ["u"]
    assert (named.objective, solved(m).objective) == pytest.approx((REGULATOR, REGULATOR), rel=1e-6)
    assert named["w"](1) == pytest.approx(named["u"](1), rel=1e-6)


def test_explicit_time_and_bounds_that_move():
    m = base(ode=lambda m, t: m.dx[t] == m.u[t] + t * pyo.sin(t), cost=False)
    m.del_component(m.ode)
    m.w = pyo.Var(m.t, bounds=lambda m, t: (0, 1 + t))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.w[t] + t * pyo.sin(t))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: t <= m.x[t])
    m.objective = pyo.Objective(expr=m.x[2], sense=pyo.maximize)
    assert solved(m).objective == pytest.approx(5 + np.sin(2) - 2 * np.cos(2), rel=1e-6)


@pytest.mark.parametrize(
    "data, interpolation, area",
    [
        ({"initialize": {0: 1, 0.5: 3, 2: 1}}, None, 4),
        ({"initialize": {0: 1, 0.5: 3, 2: 1}, "mutable": True}, "constant", 5),
        ({"initialize": {0.5: 3}, "default": 1}, "linear", 4),
        ({"initialize": lambda m, t: {0: 1, 0.5: 3, 2: 1}[t]}, None, 4),
        ({"initialize": lambda m, t: t**2}, None, 8 / 3),
        ({"default": lambda m, t: math.sin(3 * t)}, None, (1 - math.cos(6)) / 3),
        ({"initialize": lambda m, t: 2 if t <= 0.5 else 1 if t < 1.2 else t}, None, 1.7 + 1.28),
        (None, "linear", 1.4),
    ],
)
def test_data_over_time(data, interpolation, area):
    m = base((0, 0.5, 2), ode=None, cost=False)
    m.d = pyo.Var(m.t) if data is None else pyo.Param(m.t, **data)
    if data is None:
        m.d.fix(0.7)
    if interpolation:
        m.interpolation = pyo.Suffix()
        m.interpolation[m.d] = interpolation
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.d[t] + m.u[t])
    m.objective = pyo.Objective(expr=m.x[2] + m.effort)
    assert solved(m).objective == pytest.approx(1 + area - 0.5, rel=1e-7)


def test_integrals_that_enter_other_than_linearly():
    m = base(cost=False)
    m.moved = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t])
    m.nominal = pyo.Constraint(expr=m.moved + m.x[2] >= 5)
    m.objective = pyo.Objective(expr=m.effort**2 + m.x[0])
    assert solved(m).objective == pytest.approx(5, rel=1e-6)


def test_holds_periods_and_baselines_by_suffix():
    m = base(cost=False)
    m.use = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] + 5)
    m.cap = pyo.Constraint(expr=m.use <= 99)
    m.objective = pyo.Objective(expr=m.x[2], sense=pyo.maximize)
    m.hold, m.every, m.limits, m.over_baseline = (pyo.Suffix() for _ in range(4))
    m.hold[m.u], m.every[m.cap], m.limits[m.cap], m.over_baseline[m.cap] = 1, 1, [2, 3], {"u": 0.5}
    s = solved(m)
    assert s["u"]([0.1, 0.9, 1.5]) == pytest.approx([2.5, 2.5, 3.5])
    assert s.budgets["cap"].shadow_price == pytest.approx([1, 1])


def test_a_bounded_derivative_limits_the_rate():
    m = base(cost=False)
    m.du = dae.DerivativeVar(m.u, bounds=(-1, 1))
    m.u[0].fix(0)
    m.objective = pyo.Objective(expr=-m.x[2])
    assert solved(m).objective == pytest.approx(-3)


def test_what_has_no_effect_is_said():
    m = base()
    m.u[0].fix(0)
    m.holds = pyo.Suffix()
    m.holds[m.u] = 1
    with pytest.warns(ok.OcpkitWarning) as caught:
        ok.from_pyomo(m)
    assert "Did you mean 'hold'" in str(caught[0].message) and "'u[0] (fixed)'" in str(
        caught[1].message
    )


def test_a_result_satisfies_the_discretised_model():
    m = base()
    s = solved(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=4)
    s.load_into(m)
    assert m.x[1.0].value == pytest.approx(np.cosh(1) / np.cosh(2), rel=1e-6)
    assert max(abs(c.lslack()) for c in m.component_data_objects(pyo.Constraint)) < 1e-4


def add(name, make):
    return lambda m: m.add_component(name, make(m))


def path(rule):
    return add("bad", lambda m: pyo.Constraint(m.t, rule=rule))


def integer(m):
    m.bad = pyo.Var(m.t, domain=pyo.Binary)
    m.link = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= m.bad[t])


def disjunction(m):
    from pyomo.gdp import Disjunct

    m.bad = Disjunct()


def own_value(m):
    m.bad = pyo.Param(m.t, initialize={1: 3}, default=1)
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] <= m.bad[t])


def summed_objective(m):
    m.objective.deactivate()
    m.bad = pyo.Objective(rule=lambda m: sum(m.x[t] for t in m.t))


def stray_suffix(m):
    m.hold = pyo.Suffix()
    m.hold[m.x] = 1


REFUSALS = {
    "'bad': it is a second ContinuousSet": add("bad", lambda m: dae.ContinuousSet(bounds=(0, 1))),
    "'bad': it is an integer": integer,
    "'bad': it ties the states .* index above 1": path(lambda m, t: m.x[t] == 1 + t),
    "'bad': its rule fails between the points": path(lambda m, t: m.u[t] <= {0: 1, 1: 2, 2: 1}[t]),
    "'bad': .* shifted time": path(
        lambda m, t: m.u[t] <= m.x[m.t.prev(t)] if t > 0 else pyo.Constraint.Skip
    ),
    "'bad': it uses every point": path(lambda m, t: m.u[t] <= sum(m.x[s] for s in m.t)),
    "'bad': its rule changes too often": path(lambda m, t: m.u[t] <= hash(t) % 1009),
    "'u': it is fixed at every point": lambda m: m.u.fix(0),
    "'u': a bound was set on every point": lambda m: m.u.setub(0),
    "'bad': it has its own value at t = 1": own_value,
    "'bad': it sums over the time set": summed_objective,
    "'bad': it holds at all times, yet uses x at t = 2": path(lambda m, t: m.x[t] <= m.x[2]),
    "'bad': it uses 'u' at the single instant": add(
        "bad", lambda m: pyo.Constraint(expr=m.x[2] <= m.u[2])
    ),
    "'ode': it is skipped or deactivated at t = 1": lambda m: m.ode[1].deactivate(),
    r"'ode\[2\]': it differs from what its rule gives": lambda m: m.ode[2].set_value(m.dx[2] == 3),
    "'bad': it is a second active Objective": add("bad", lambda m: pyo.Objective(expr=m.x[2])),
    "'bad': it is a Block indexed by time": add("bad", lambda m: pyo.Block(m.t)),
    "'bad': a Disjunct": disjunction,
    "'hold': it has an entry for 'x.*not a control": stray_suffix,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_component(message):
    m = base((0, 1, 2))
    REFUSALS[message](m)
    before = printed(m)
    with pytest.raises(ok.ProblemError, match=message):
        ok.from_pyomo(m)
    assert printed(m) == before


FUNCTIONS = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
UNARY = [operator.neg, abs, *(getattr(pyo, name) for name in FUNCTIONS.split())]
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.pow,
    lambda a, b: pyo.Expr_if(a <= b, a, 2 * b),
]
trees = st.recursive(
    st.sampled_from(["a", "b", "k"]),
    lambda t: (
        st.tuples(st.sampled_from(UNARY), t)
        | st.tuples(st.sampled_from(BINARY), t, t | st.floats(0.2, 3))
    ),
    max_leaves=10,
)


@settings(max_examples=300)
@given(trees, st.floats(0.1, 0.9), st.floats(1.1, 2))
def test_translation_agrees_with_pyomos_own_evaluation(tree, a, b):
    m = pyo.ConcreteModel()
    m.a, m.b, m.k = (
        pyo.Var(initialize=a),
        pyo.Var(initialize=b),
        pyo.Param(initialize=0.6, mutable=True),
    )

    def build(node):
        if isinstance(node, tuple):
            return node[0](*map(build, node[1:]))
        return m.component(node) if isinstance(node, str) else node

    try:
        expression = build(tree)
        expected = pyo.value(expression, exception=False)
    except (ValueError, ArithmeticError, TypeError):
        expected = None
    assume(isinstance(expected, float) and abs(expected) < 1e6)
    x = ca.SX.sym("x", 3)
    result = translate(expression, m, lambda leaf: x["abk".index(leaf.name)])
    assert float(ca.Function("f", [x], [result])([a, b, 0.6])) == pytest.approx(
        expected, rel=1e-7, abs=1e-9
    )


def test_a_scaled_final_time_needs_no_value_and_no_bound():
    m = pyo.ConcreteModel()
    m.t, m.tf = dae.ContinuousSet(bounds=(0, 1)), pyo.Var()
    m.x, m.v, m.a = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, None)), pyo.Var(m.t, bounds=(-3, 1))
    m.dx, m.dv = dae.DerivativeVar(m.x), dae.DerivativeVar(m.v)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.tf * m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.tf * m.a[t])
    for variable, value in ((m.x[0], 0), (m.x[1], 100), (m.v[0], 0), (m.v[1], 0)):
        variable.fix(value)
    m.time = pyo.Objective(expr=m.tf)
    assert ok.solve(ok.from_pyomo(m)).objective == pytest.approx(math.sqrt(800 / 3), rel=1e-6)
