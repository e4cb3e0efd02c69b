"""Every part of a declaration, under scenarios."""

import casadi as ca
import numpy as np
import pyomo.dae as dae
import pyomo.environ as pyo
import pytest

import ocpkit as ok
from ocpkit.transcriptions.nlp import elements


def integrator(horizon=1, initial=0, **control):
    p = ok.Problem("integrator", horizon)
    return p, p.parameter("a", 1), p.state("x", initial), p.control("u", **control)


def mixture():
    """Vectors, an implicit algebraic state, a table, a jump, a baseline and a common state."""
    p = ok.Problem("mixture", horizon=3)
    rates, most = p.parameter("rates", [0.5, 0.8]), p.parameter("most", 0.6)
    x, fuel = p.state("x", 1 + rates, lower=0), p.state("fuel", 2, lower=0.5)
    u, z, size = p.control("u", size=2, lower=0), p.algebraic("z"), p.variable("size", lower=0)
    p.equation(z, z + z**3 - x[0] * rates[1])
    p.ode(x, rates * p.table("season", [0, 3], [1, 0.2]) - u * x - ca.vertcat(0, z * size))
    p.ode(fuel, -ca.sumsqr(u) / 2)
    p.jump(x, 0.9 * x, at=1.2)
    p.output("load", z * u[0])
    p.constraint("flow", u[0] * x[0], upper=1)
    p.budget("yearly", u[1] * x[1] + 0.1 * x[0], at_most=most, every=1, over_baseline=True)
    p.minimize(running=ca.sumsqr(x) + ca.sumsqr(u), terminal=size**2 + p.at(2, x[1]))
    return p


VALUES = {"rates": [[0.5, 0.8], [0.7, 0.6], [0.4, 0.9]], "most": [0.6, 0.5, 0.7]}


@pytest.mark.parametrize("name", ["si", "sica", "sirc-early", "patches-mobility"])
@pytest.mark.parametrize(("copies", "risk"), [(1, "mean"), (1, "worst"), (2, "mean")])
def test_scenarios_that_are_all_alike_give_the_plain_answer(name, copies, risk):
    p = ok.catalogue.load(name)
    key = "b" if name == "sica" else "mu"
    q = ok.scenarios(p, {key: [ok.catalogue.entry(name).settings[key]] * copies}, risk=risk)
    assert ok.solve(q).objective == pytest.approx(ok.catalogue.reference(name), rel=2e-6)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
@pytest.mark.parametrize("more", [{}, {"risk": ok.CVaR(0.5)}, {"learn_at": 1.5}])
def test_each_scenario_is_what_a_simulation_of_the_original_gives(method, more):
    p = mixture()
    s = ok.solve(ok.scenarios(p, VALUES, **more), method())
    assert ("fuel" in s) == ("learn_at" not in more) and "scenarios" in s.check.errors
    for one, rates, most in zip(s.scenarios, *VALUES.values(), strict=True):
        controls, parameters = {"u": one["u"]}, {"rates": rates, "most": most}
        run = ok.simulate(
            p, controls, parameters=parameters, variables={"size": s.variables["size"]}
        )
        assert one.objective == pytest.approx(run.objective, rel=1e-6)
        for name in ("x", "z", "fuel", "load", "season"):
            assert one[name]([1, 2.5]) == pytest.approx(run[name]([1, 2.5]), rel=1e-4, abs=1e-6)
        assert one.budgets["yearly"].spent == pytest.approx(run.budgets["yearly"].spent, abs=1e-5)
        assert (run.budgets["yearly"].spent < most + 1e-5).all()
        assert ok.simulate(p, one).objective == pytest.approx(run.objective)


@pytest.mark.parametrize("more", [{}, {"risk": "worst"}, {"learn_at": 1.5}])
@pytest.mark.parametrize("chosen", [ok.LGR(4), ok.LGR(4, scheme="gromov"), ok.MultipleShooting(4)])
def test_the_derivatives_from_one_scenario_are_those_of_the_whole(chosen, more):
    tiled, whole = (ok.scenarios(mixture(), VALUES, [1, 2, 4], **more) for _ in range(2))
    whole.alike, found, random = False, [], np.random.default_rng(0)
    for q in (tiled, whole):
        instance = ok.extend.Instance(q)
        program = chosen.transcribe(instance, chosen.first_mesh(instance)).program
        if not found:
            x, weights = (random.uniform(0.5, 1, len(n)) for n in (program.variables, program.rows))
        first, second = np.zeros((len(weights), len(x))), np.zeros((len(x), len(x)))
        first[program.jacobian_pattern] = program.jacobian(x, instance.parameters)
        second[program.hessian_pattern] = program.hessian(x, instance.parameters, weights)
        found.append((program.values(x, instance.parameters), first, second))
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("kind", ["smooth", "kinked cost", "kinked rate", "max_rate"])
def test_only_one_scenario_is_differentiated(method, kind, monkeypatch):
    sizes = []
    # The check differentiates path constraints, such as a slack's, by itself, but only once.
    for name in ("hessian", *["jacobian"] * (kind != "kinked cost")):
        plain = getattr(elements.Smooth, name).func
        spy = property(lambda self, f=plain: (sizes.append(self.inputs[0].numel()), f(self))[1])
        monkeypatch.setattr(elements.Smooth, name, spy)
    p = ok.Problem("decay", 1)
    a, x = p.parameter("a", 1), p.state("x", 1)
    u = p.control("u", max_rate=0.5 if kind == "max_rate" else None)
    p.ode(x, u - a * x**2 - (kind == "kinked rate") * ca.fmax(x - 2, 0))
    p.minimize(running=x**2 + u**2 + (kind == "kinked cost") * ca.fmax(x - 2, 0))
    assert ok.solve(ok.scenarios(p, {"a": np.linspace(0, 1, 30)}), method()).verified
    assert sizes and max(sizes) <= (3 if kind == "smooth" else 6)


def test_limits_vary_and_the_tightest_binds(method):
    """x(1) = U, where U <= a in every scenario, and costs (U - 5)^2."""
    p, a, x, u = integrator()
    p.ode(x, u)
    p.budget("spend", u, at_most=a)
    p.minimize(running=(u - 5) ** 2)
    s = ok.solve(ok.scenarios(p, {"a": [3, 2, 4]}), method())
    assert s.objective == pytest.approx(9)
    uses = [one.budgets["spend"] for one in s.scenarios]
    assert [use.limit for use in uses] == [3, 2, 4]
    assert [use.shadow_price for use in uses] == pytest.approx([0, -6, 0], abs=1e-5)


def test_a_control_keeps_every_scenarios_bound_until_it_learns(method):
    p = ok.Problem("supply", 1)
    x, u = p.state("x", 0), p.control("u", lower=1, upper=p.parameter("a", 2))
    p.ode(x, u)
    p.maximize(terminal=x)
    for time, exact in ((None, 2), (0.25, 2 * 0.25 + 3 * 0.75), (0, 3)):
        s = ok.solve(ok.scenarios(p, {"a": [4, 2]}, learn_at=time), method())
        assert (s.objective, s["u"](0.5)) == pytest.approx((exact, 2 if time is None else 3))


def test_a_free_horizon_is_common(method):
    """The slowest scenario needs 1 / 0.5 to pass the mark."""
    p, a, x, u = integrator(ok.Free(), lower=0, upper=1)
    p.ode(x, a * u)
    p.constraint("arrives", x, lower=1, at="end")
    p.minimize(terminal=p.final_time)
    assert ok.solve(ok.scenarios(p, {"a": [1, 0.5, 2]}), method()).final_time == pytest.approx(2)


def test_a_free_event_is_common_and_a_given_one_varies(method):
    """x(4) = a - t, where t is the time of the free event."""
    p = ok.Problem("valve", 4)
    x, given = p.state("x", 0), p.event("given", p.parameter("a", 1))
    free = p.event("free", ok.Free(0.1, 3.9))
    p.ode(x, p.during(None, given) - p.during(None, free))
    p.minimize(terminal=x**2)
    s = ok.solve(ok.scenarios(p, {"a": [1, 1.5, 3.5]}), method())
    assert (s.events["free"], s.objective) == pytest.approx((2, np.var([1, 1.5, 3.5])), rel=1e-6)
    assert [one.events["given"] for one in s.scenarios] == [1, 1.5, 3.5]


def test_learning_may_be_an_event_to_decide(method):
    """Learning at t leaves a variance of 1 for a time t, and costs (2 - t)^2 on top."""
    p = ok.Problem("survey", 2)
    x, u, when = p.state("x", 0), p.control("u"), p.event("survey", ok.Free(0.1, 1.9))
    p.ode(x, u)
    p.minimize(running=(u - p.parameter("a", 0)) ** 2, terminal=(2 - when) ** 2)
    s = ok.solve(ok.scenarios(p, {"a": [-1, 1]}, learn_at=when), method())
    assert (s.events["survey"], s.objective) == pytest.approx((1.5, 1.75), rel=1e-6)


def test_a_free_initial_value_is_a_common_decision(method):
    p, a, x, u = integrator(initial=None, lower=0, upper=0)
    p.ode(x, a + u)
    p.minimize(terminal=x**2)
    s = ok.solve(ok.scenarios(p, {"a": [1, 3]}), method())
    assert [one["x"](0) for one in s.scenarios] == pytest.approx([-2, -2])


@pytest.mark.parametrize("declared", [True, False])
def test_each_scenario_has_its_own_cycle(method, declared):
    p = ok.Problem("cycle", 1)
    x, u = p.state("x", periodic=declared), p.control("u")
    p.ode(x, p.parameter("a", 1) + u - x)
    if not declared:
        p.constraint("repeats", x - p.initial(x), equals=0, at="end")
    p.minimize(running=x**2 + u**2)
    s = ok.solve(ok.scenarios(p, {"a": [1, 3]}), method())
    assert [one["x"](0) for one in s.scenarios] == pytest.approx([0, 2], abs=1e-5)


@pytest.mark.parametrize(("risk", "exact"), [("mean", 1.5 + 1), ("worst", 2 + 1)])
def test_each_scenario_has_its_own_peak(method, risk, exact):
    """The peak is a + U at the end, and U costs U^2 + 2 U + 2: the best is U = -1."""
    p, a, x, u = integrator(lower=-1, upper=0)
    p.ode(x, a + u)
    p.minimize(running=(u + 1) ** 2 + 1, terminal=p.peak(x))
    s = ok.solve(ok.scenarios(p, {"a": [2, 3]}, risk=risk), method())
    assert s.objective == pytest.approx(exact, rel=1e-6)
    assert [one.variables["peak(x)"] for one in s.scenarios] == pytest.approx([1, 2], rel=1e-5)


@pytest.mark.filterwarnings("ignore:The path is not determined", "ignore:.*chatters")
@pytest.mark.parametrize(("risk", "exact"), [("mean", 5 / 3), ("worst", 2.5)])
def test_a_kink_gives_the_median_and_the_midrange(method, risk, exact):
    p, a, x, u = integrator()
    p.ode(x, u)
    p.minimize(running=ca.fabs(u - a))
    q = ok.scenarios(p, {"a": [0, 1, 5]}, risk=risk)
    assert ok.solve(q, method()).objective == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(("hold", "exact"), [(None, 1 / 3), (0.5, (0.5**2 + 0) / 2)])
def test_a_max_rate_holds_across_the_learning(method, hold, exact):
    """From zero at t = 1, the control moves towards a = ±1 at the rate 1."""
    p, a, x, u = integrator(2, max_rate=1, hold=hold)
    p.ode(x, u)
    p.minimize(running=(u - a) ** 2)
    s = ok.solve(ok.scenarios(p, {"a": [-1, 1]}, learn_at=1), method())
    assert s.objective == pytest.approx(1 + exact, rel=1e-5)


def test_a_constraint_on_the_controls_alone_survives_the_learning(method):
    """A unit vector points along the mean (1, 0), and then along (1, ±1)."""
    p, a, x, u = integrator(size=2)
    p.ode(x, u[0] + a * u[1])
    p.constraint("unit", ca.sumsqr(u), equals=1)
    p.maximize(terminal=x)
    s = ok.solve(ok.scenarios(p, {"a": [-1, 1]}, learn_at=0.5), method())
    assert s.objective == pytest.approx((1 + np.sqrt(2)) / 2, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*bind together")
def test_a_baseline_sets_both_parts_of_a_control(method):
    """Spending over a baseline of u = 1 allows u = 1.5 in both periods."""
    p, a, x, u = integrator(2)
    p.ode(x, a * u)
    p.budget("extra", u, at_most=0.5, every=1, over_baseline=True, baseline={"u": 1})
    p.maximize(running=a * ca.log(u))
    s = ok.solve(ok.scenarios(p, {"a": [1, 3]}, learn_at=1), method())
    assert s.objective == pytest.approx(4 * np.log(1.5), rel=1e-6)


def test_a_misfit_is_an_objective_like_any_other():
    p = ok.Problem("line", 2)
    x, slope = p.state("x", p.parameter("a", 0)), p.variable("slope")
    p.ode(x, slope)
    p.observe("seen", x, [1, 1.5, 2], [3, np.nan, 5], sigma=2)
    s = ok.solve(ok.scenarios(p, {"a": [0, 2]}))
    assert (s.variables["slope"], s.objective) == pytest.approx((2, 0.5))


@pytest.mark.filterwarnings("ignore:.*trapezoids")
def test_a_pyomo_model(method):
    m = pyo.ConcreteModel()
    m.t, m.x0 = dae.ContinuousSet(bounds=(0, 2)), pyo.Param(initialize=1, mutable=True)
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.start = pyo.Constraint(expr=m.x[0] == m.x0)
    m.cost = dae.Integral(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    s = ok.solve(ok.scenarios(ok.from_pyomo(m), {"x0": [1, 3]}), method())
    assert s.objective == pytest.approx(4 * np.tanh(2) + 2, rel=1e-6)
    s.scenarios[1].load_into(m)
    assert m.x[2].value == pytest.approx(2 / np.cosh(2) + 1, rel=1e-5)


def test_a_plain_plan_starts_a_solve_and_the_problem_is_unchanged():
    p = ok.catalogue.load("si")
    before, plain = str(p), ok.solve(p)
    q = ok.scenarios(p, {"beta": [0.45, 0.55]}, learn_at=5)
    assert ok.solve(q, warm_start=plain).objective == pytest.approx(ok.solve(q).objective, rel=1e-6)
    assert str(p) == before and str(q).startswith(before) and "beta = [0.45, 0.55]" in str(q)


def test_a_mistake_in_the_copies_fails_the_check():
    p, a, x, u = integrator(initial=1)
    p.ode(x, u - a * x)
    p.minimize(running=x**2 + u**2)
    q = ok.scenarios(p, {"a": [1, 2]})
    q.equations["scenarios[1].x"] *= 1.1
    q.alike = False
    s = ok.solve(q, throw=False)
    assert s.status == "failed check" and "in scenario 1, its own simulation" in s.message


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([0, 0.5, 5, 0.2], "Scenario 2 (a = 5) appears infeasible even on its own"),
        ([0, -1.5, 0.5, 1.5], "scenario 1 (a = -1.5) and scenario 3 (a = 1.5)"),
        ([*[0] * 20, 1.5, 0.1, -1.5], "scenario 20 (a = 1.5) and scenario 22 (a = -1.5)"),
    ],
)
def test_a_scenario_that_cannot_meet_a_limit_is_named(method, values, words):
    p, a, x, u = integrator(lower=-1, upper=1)
    p.ode(x, a + u)
    p.constraint("corridor", x, lower=-1, upper=1)
    p.minimize(running=u**2)
    s = ok.solve(ok.scenarios(p, {"a": values}), method(), throw=False)
    assert s.status == "infeasible" and words in s.message and "corridor" in s.message
