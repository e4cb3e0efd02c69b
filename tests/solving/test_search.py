"""What holds of every search: by its driver, and whatever its strategy."""

import dataclasses
import time

import casadi as ca
import numpy as np
import pytest
from classics import regulator, scalar
from inside import cold_plan, new_runner

import ocpkit as ok
from ocpkit.solving.moves import starts
from ocpkit.solving.search import search
from ocpkit.solving.strategy import DEFAULT
from ocpkit.solving.task import Task
from ocpkit.verification.finding import Finding


def two_valleys():
    """The level has a local minimum near 1, and its lowest, of 0.694572, at -1.035579."""
    p, x, u = scalar(1, 0.0)
    level = p.variable("level", guess=1)
    p.ode(x, u)
    p.minimize(running=u**2, terminal=1 + (level**2 - 1) ** 2 + 0.3 * level)
    return p


def test_plans_and_candidates_cannot_be_changed():
    plan = cold_plan(regulator())
    for frozen in (plan, new_runner().solve(plan)):
        with pytest.raises(dataclasses.FrozenInstanceError):
            frozen.mesh = None


def test_a_new_move_needs_only_its_line_in_the_strategy():
    def mirrored(lead, history):
        found = lead.candidate
        guess = dataclasses.replace(found.path, statics=-found.statics)
        yield found.next_plan("mirrored", guess=guess, key="mirrored")

    plain = dataclasses.replace(DEFAULT, improve=())
    assert search(Task.of(two_valleys(), None), new_runner(), plain).objective > 1.29
    s = search(
        Task.of(two_valleys(), None), new_runner(), dataclasses.replace(plain, improve=[mirrored])
    )
    assert s.verified and s.objective == pytest.approx(0.694572, rel=1e-5)


def test_a_new_test_can_fail_a_result_but_not_replace_it():
    def doubt(verdict, runner):
        yield Finding("doubt", 1.0, "it is doubted")

    strategy = dataclasses.replace(DEFAULT, starts=[starts.simulated_guess], tests=[doubt])
    s = search(Task.of(regulator(), None), new_runner(), strategy)
    assert s.status == "failed check" and "it is doubted" in s.message
    assert s.objective == pytest.approx(np.tanh(2) / 2, rel=1e-6)


def test_a_result_that_is_worse_than_its_warm_start_is_not_verified():
    """The strategy ignores the warm start, as a solver might by running away from it."""
    p = two_valleys()
    start = ok.simulate(p, variables={"level": -0.9})
    strategy = dataclasses.replace(DEFAULT, starts=[starts.simulated_guess], improve=())
    s = search(Task.of(p, None, start), new_runner(), strategy)
    assert not s.verified and "the warm start is feasible and better" in s.message
    assert ok.solve(p, warm_start=start).objective == pytest.approx(0.694572, rel=1e-5)


def test_an_infeasible_warm_start_is_no_rival(method):
    p, x, u = scalar(1, 0.0)
    p.ode(x, u)
    p.budget("fuel", u**2, at_most=1)
    p.maximize(terminal=x)
    s = ok.solve(p, method(), warm_start=ok.simulate(p, {"u": 1.01}))
    assert s.objective == pytest.approx(1, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Refinement ended", "ignore:.*chatters")
def test_a_tumour_is_not_treated_worse_than_its_warm_start():
    """SciPy, with the tumour in logarithms, gives -9.523e10 for a full dose from day 109.06."""
    p = ok.Problem("immunotherapy", horizon=350)
    cells, tumour, drug = (p.state(name, 1) for name in ("effector", "tumour", "il2"))
    dose = p.control("v", lower=0, upper=1)
    p.ode(cells, 8.5e-5 * tumour - 0.03 * cells + 0.1245 * cells * drug / (2e7 + drug))
    p.ode(tumour, 0.18 * tumour * (1 - 1e-9 * tumour) - cells * tumour / (1e5 + tumour))
    p.ode(drug, 5 * cells * tumour / (1e3 + tumour) - 10 * drug + 1e8 * dose)
    p.maximize(running=cells - tumour + drug - 1e8 * dose)
    start = ok.simulate(p, {"v": ([0, 110, 110, 350], [0, 0, 1, 1])})
    s = ok.solve(p, warm_start=start, throw=False, options={"max_iter": 300})
    assert not s.verified or s.objective >= start.objective * (1 + 1e-4)
    assert s.status != "infeasible"


def unreachable_by_one_step():
    """One RK4 step of this decay multiplies x by 65, and the control is too weak to undo that."""
    p, x, u = scalar(1, 1.0, lower=-1, upper=1)
    p.ode(x, u - 7 * x)
    p.constraint("low", x, lower=0.05, upper=0.1, at="end")
    p.minimize(running=u**2)
    return p


def test_what_a_simulation_solves_is_not_called_infeasible():
    p, coarse = unreachable_by_one_step(), ok.MultipleShooting(1, steps=1)
    strategy = dataclasses.replace(DEFAULT, starts=[starts.warm_start])
    s = search(Task.of(p, coarse, ok.simulate(p, {"u": 0.5})), new_runner(), strategy)
    assert s.status == "not converged" and "a simulated policy meets every limit" in s.message


def test_what_the_other_method_solves_is_not_called_infeasible():
    from ocpkit.solving.moves.infeasibility import other_method

    strategy = dataclasses.replace(DEFAULT, starts=[starts.simulated_guess, other_method])
    task = Task.of(unreachable_by_one_step(), ok.MultipleShooting(1, steps=1))
    s = search(task, new_runner(), strategy)
    assert s.status == "not converged" and "the other method has one" in s.message


@pytest.mark.parametrize("start", ["simulation", "solution", "random"])
def test_a_warm_start_on_a_mesh_that_fails_the_check_ends_as_a_cold_one(start):
    """CasADi's own IPOPT gives 0.6409839 for the exported NLP."""
    p, x, u = scalar(10, 1.0)
    p.ode(x, u)
    p.minimize(running=x**2 + u**2)
    make = {"simulation": ok.simulate, "solution": ok.solve, "random": ok.random_start}[start]
    s = ok.solve(p, ok.LGR(2, degree=2), warm_start=make(p), throw=False)
    assert s.status == "failed check" and s.objective == pytest.approx(0.6409839, rel=1e-6)


def epidemic():
    p = ok.Problem("epidemic", horizon=100)
    S, I = p.state("S", 0.99, lower=0), p.state("I", 0.01, lower=0)
    u = p.control("u", lower=0, upper=0.8)
    new = 0.3 * (1 - u) * S * I
    p.ode([S, I], [-new, new - ca.if_else(I > 0.1, 0.08, 0.1) * I])
    p.minimize(running=I + 0.1 * u**2)
    return p


@pytest.mark.parametrize("solves", [1, 4, 5])
def test_at_a_time_limit_the_objective_is_that_of_the_controls(solves, monkeypatch):
    """The first four solves are of a smoothed model, whose objective is 2% off at first."""
    now, p = [0.0], epidemic()
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def tick(attempt):
        now[0] += 1

    s = ok.solve(p, time_limit=solves - 0.5, throw=False, progress=tick)
    assert (s.status, len(s.attempts)) == ("time limit", solves)
    assert s.objective == pytest.approx(ok.simulate(p, s).objective, rel=2e-5)


def test_a_time_limit_ends_the_building_too(monkeypatch):
    """Each look at this clock takes a second, so there is time for only a few steps."""
    p, count = ok.Problem("doses", horizon=100), 200
    S, I = p.state("S", 0.99), p.state("I", 0.01)
    doses = p.variable("doses", lower=0, upper=1, size=count)
    p.ode([S, I], [-0.3 * S * I, 0.3 * S * I - 0.1 * I])
    p.jump(S, (1 - doses) * S, at=list(np.linspace(0, 100, count + 2)[1:-1]))
    p.minimize(running=0.3 * S * I, terminal=ca.sumsqr(doses))
    looks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: next(looks))
    s = ok.solve(p, time_limit=50, throw=False)
    assert (s.status, s.attempts, s.size["variables"]) == ("time limit", [], 0)
    assert "still being built" in s.message and next(looks) < 100


def narrow_well(well):
    """The guess is in a well that no derivative shows, 5 below the smooth optimum's valley."""
    p = ok.Problem("well", horizon=1)
    x, u = p.state("x", 1), p.control("u", guess=0)
    v = p.variable("v", lower=0, upper=1, guess=0.1)
    p.ode(x, u)
    p.minimize(running=x**2 + u**2 + 10 * (v - 0.7) ** 2 - 5 * well(v))
    return p


@pytest.mark.parametrize(
    "well, method",
    [
        (lambda v: (v > 0.098) * (v < 0.102), ok.LGR()),
        (lambda v: ca.exp(-(((v - 0.1) / 1e-9) ** 2)), ok.LGR(2000)),
    ],
    ids=["smoothed", "presolved"],
)
def test_a_guess_stays_a_rival_when_the_first_nlp_is_another(well, method):
    s = ok.solve(narrow_well(well), method, throw=False)
    assert not s.verified or s.objective <= -0.4


def test_a_scenario_is_not_called_infeasible_against_a_feasible_warm_start():
    p = ok.Problem("dose", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=1)
    v = p.variable("v", lower=0, upper=1)
    p.ode(x, p.parameter("a", 1) * u * (ca.exp(-(((v - 0.313) / 0.002) ** 2)) + 0.1 * v))
    p.constraint("reach", x, lower=0.5, at="end")
    p.minimize(running=u**2)
    both = ok.scenarios(p, {"a": [1, 1.2]})
    start = ok.simulate(both, {"u": 1}, variables={"v": 0.313})
    assert ok.solve(both, warm_start=start, throw=False).status != "infeasible"


@pytest.mark.parametrize("offset", [1e-15, 1e-12, 1e-9, 1e-6])
@pytest.mark.parametrize("bound", [None, 5])
def test_a_state_that_starts_a_rounding_error_from_its_target(offset, bound, method):
    """The running cost at rest is then no measure of the control's scale."""

    def solved(start):
        p = ok.Problem("pushed", horizon=2)
        x, u = p.state("x", start), p.control("u", lower=bound and -bound, upper=bound)
        p.ode(x, u + p.during(1, 2))
        p.minimize(running=(x - 1) ** 2 + u**2)
        return ok.solve(p, method()).objective

    assert solved(1 + offset) == pytest.approx(solved(1), rel=1e-5)
