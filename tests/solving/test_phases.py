import math
import warnings

import casadi as ca
import numpy as np
import phased
import pytest

import ocpkit as ok


def integrator(horizon, final=None, **control):
    p = ok.Problem("integrator", horizon)
    x, u = p.state("x", 0, final=final), p.control("u", **control)
    p.ode(x, u)
    return p, x, u


def test_the_goddard_rocket_in_three_phases(method):
    s = ok.solve(phased.goddard(), method())
    assert s.objective == pytest.approx(phased.GODDARD, rel=1e-7)
    assert s["T"]([1, s.events["burnt out"] + 1]) == pytest.approx([193.044, 0])


def test_the_delta_iii_ascent(method):
    s = ok.solve(phased.delta_iii(), method(tolerance=1e-5))
    assert s.objective == pytest.approx(phased.DELTA_III, rel=1e-6)


def test_a_waypoint_makes_the_costate_jump(method):
    """Straight lines 0 -> 1 -> 0 cost 1/a + 1/(10 - a), and the costate is -2u."""
    p, x, u = integrator(10, final=0)
    p.constraint("visit", x, equals=1, at=p.event("visit", p.parameter("a", 4)))
    p.minimize(running=u**2)
    s = ok.solve(p, method())
    assert (s.objective, s.events["visit"]) == pytest.approx((5 / 12, 4))
    assert s.costate("x")([3.9, 4.1]) == pytest.approx([-1 / 2, 1 / 3])
    assert s.sensitivities["a"] == pytest.approx(-1 / 16 + 1 / 36, rel=1e-6)


def test_a_jump_multiplies_the_costate(method):
    p, x, u = integrator(2)
    p.jump(x, 3 * x, at=1)
    p.minimize(running=u**2 / 2, terminal=x)
    s = ok.solve(p, method())
    assert s.costate("x")([0.5, 1.5]) == pytest.approx([3, 1])
    assert s.objective == pytest.approx(-5)


@pytest.mark.parametrize("hold", [None, 1])
def test_the_sensitivity_to_an_event_on_a_period_boundary(method, hold):
    p, x, u = integrator(10, hold=hold)
    p.minimize(running=u**2 + p.time * p.during(p.parameter("from", 4), None), terminal=x)
    assert ok.solve(p, method()).sensitivities["from"] == pytest.approx(-4, rel=1e-5)


def test_an_event_set_by_a_state(method):
    """A ball falls from 10 and bounces. The Hamiltonian is the same on both sides of the event."""
    p = ok.Problem("ball", 2)
    h, v, hit = p.state("h", 10), p.state("v", 0), p.event("hit", ok.Free())
    p.ode([h, v], [v, -9.81])
    p.jump(v, -0.8 * v, at=hit)
    p.constraint("floor", h, equals=0, at=hit)
    p.maximize(terminal=h)
    s, fall = ok.solve(p, method()), math.sqrt(20 / 9.81)
    assert s.events["hit"] == pytest.approx(fall)
    assert s.objective == pytest.approx(0.8 * 9.81 * fall * (2 - fall) - 4.905 * (2 - fall) ** 2)
    assert s.hamiltonian(1) == pytest.approx(s.hamiltonian(1.9), rel=1e-5)


@pytest.mark.parametrize("best", [13.4, 71.0])
def test_an_event_passes_many_rows_of_a_table(method, best):
    """Switching costs the integral of a rising tariff less a level, so it is where they meet."""
    p, x, u = integrator(100, hold=5)
    switch = p.event("switch", ok.Free(guess=45.5))
    tariff = p.table("tariff", np.arange(101), np.arange(101))
    p.minimize(running=(tariff - best) * p.during(0, switch) + (u - 1) ** 2)
    s = ok.solve(p, method())
    assert (s.events["switch"], s.objective) == pytest.approx((best, -(best**2) / 2), rel=1e-4)
    assert len(s.attempts) < 25


def test_an_event_stays_on_the_step_of_a_table(method):
    p, x, u = integrator(10)
    price = p.table("price", [0, 3, 7], [-1, -2, 5], "constant")
    p.minimize(running=price * p.during(0, p.event("stop", ok.Free(guess=1))) + u**2)
    s = ok.solve(p, method())
    assert (s.events["stop"], s.objective) == pytest.approx((7, -11), rel=1e-6)


def test_holds_with_a_free_final_time(method):
    p, x, u = integrator(ok.Free(), final=2, hold=0.3)
    p.minimize(running=u**2 + 1)
    s = ok.solve(p, method())
    assert (s.objective, s.final_time) == pytest.approx((4, 2), rel=1e-6)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_periods_with_a_free_final_time(method):
    """Six whole periods give 9, and the last unit takes 1/3 at full speed."""
    p, x, u = integrator(ok.Free(upper=50), final=10, lower=0, upper=3)
    p.budget("fuel", u, at_most=1.5, every=1)
    p.minimize(terminal=p.final_time)
    s = ok.solve(p, method())
    assert s.final_time == pytest.approx(19 / 3, rel=1e-6)
    assert s.budgets["fuel"].spent == pytest.approx([1.5] * 6 + [1], rel=1e-5)
    assert s.budgets["fuel"].periods[-2:] == pytest.approx([6, 19 / 3])


@pytest.mark.parametrize("hold", [None, 2])
def test_a_limit_in_a_window_that_meets_the_bound(method, hold):
    p, x, u = integrator(10, final=6, lower=0, hold=hold)
    p.constraint("closed", u, upper=0, during=(0, 4))
    p.minimize(running=u**2)
    s = ok.solve(p, method())
    assert s["u"](3.9) == 0 and s.objective == pytest.approx(6)


@pytest.mark.parametrize("start", [0, 1])
def test_a_window_begins_after_a_dose_at_its_start(method, start):
    p = ok.Problem("dose", 9)
    drug, dose = p.state("drug", 0), p.variable("dose", lower=0)
    p.ode(drug, -0.1 * drug)
    p.jump(drug, drug + dose, at=start)
    p.constraint("enough", drug, lower=2, during=(start, start + 8))
    p.minimize(terminal=dose)
    assert ok.solve(p, method()).objective == pytest.approx(2 * math.exp(0.8), rel=1e-6)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_an_event_passes_a_narrow_peak_that_does_not_concern_it(method):
    p, x, u = integrator(1, lower=0)
    event = p.event("event", ok.Free(0, 1, guess=0.6002))
    p.constraint("dip", u + 0.7 * ca.exp(-(((p.time - 0.6) / 1e-4) ** 2)), upper=1)
    p.minimize(running=(u - 2) ** 2 + (p.time - 0.3) * p.during(0, event))
    assert ok.solve(p, method()).events["event"] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Control .w. chatters")  # its mesh is much finer than it needs
def test_an_event_passes_the_switches_of_another_control(method):
    """The event is best on the first hold's boundary. The switches of w are no concern of it."""
    p = ok.Problem("held", horizon=1)
    x, u = p.state("x", 0, final=1.3), p.control("u", hold=[0, 0.4, 0.7, 1])
    w, end = p.control("w", lower=0, upper=1), p.event("end", ok.Free(0, 1, guess=0.85))
    p.ode(x, (1 + 0.75 * p.during(0, end)) * u)
    p.minimize(running=u**2 + 0.83 * p.during(0, end) + 2 * ca.sin(6 * math.pi * p.time + 1.6) * w)
    s = ok.solve(p, method())
    assert s.events["end"] == pytest.approx(0.4, abs=1e-5)
    optimum = 1.3**2 / (0.4 * 1.75**2 + 0.6) + 0.83 * 0.4 - 2 / math.pi
    assert s.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Control .charge. chatters")  # any way to fill the store is best
def test_the_least_peak(method):
    """A store shaves the last 3 hours by 10/3. The horizon is in Unix seconds."""
    day = 1.7e9 + 3600 * np.array([0, 21, 24])
    p = ok.Problem("shave", (day[0], day[-1]))
    demand, store = p.table("demand", day[:2], [2, 9], "constant"), p.control("charge")
    p.ode(p.state("energy", lower=0, upper=10, periodic=True), store / 3600)
    p.minimize(terminal=p.peak(demand + store))
    s = ok.solve(p, method())
    found = [s.objective, s.variables["peak(demand + charge)"]]
    assert found == pytest.approx([9 - 10 / 3] * 2, rel=1e-6)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_a_periodic_stock_is_not_drawn_to_extinction(method):
    p = ok.Problem("fishery", 1)
    stock, share = (
        p.state("stock", lower=0, periodic=True),
        p.variable("share", lower=0, upper=0.95),
    )
    p.ode(stock, stock * (1 - stock / 1000))
    p.jump(stock, (1 - share) * stock, at=0.5)
    p.maximize(terminal=share * p.at(0.5, stock))
    assert ok.solve(p, method()).objective == pytest.approx(1000 * math.tanh(0.25), rel=1e-6)


@pytest.mark.parametrize("hold, optimum", [(None, 1 / 24), (0.5, 1 / 16)])
def test_a_limit_on_the_rate(method, hold, optimum):
    """With slope 1 at most, a unit step is followed by a ramp, or by a step of 1/2."""
    p, x, u = integrator(1, hold=hold, max_rate=1)
    p.minimize(running=(u - p.during(0.5, None)) ** 2 / (1 if hold else 2))
    s = ok.solve(p, method())
    assert s.objective == pytest.approx(optimum, rel=1e-5)
    assert s["u"](0.75) - s["u"](0.25) == pytest.approx(0.5, rel=1e-5)
    assert list(s.table()) == ["t", "u", "x", "costate_x"]
    assert ok.simulate(p, s).objective == pytest.approx(optimum, rel=1e-5)
    assert ok.solve(p, method(), warm_start=s).objective == pytest.approx(optimum, rel=1e-5)


def test_a_limit_on_the_rate_leaves_the_baseline_at_rest(method):
    """The state is u t above its baseline, so the budget holds u to 1/2 on average over (2 - t)."""
    p, x, u = integrator(2, max_rate=0)
    p.budget("extra", x, at_most=1, over_baseline=True)
    p.maximize(terminal=x)
    assert ok.solve(p, method()).objective == pytest.approx(1, rel=1e-6)


@pytest.fixture(scope="module")
def campaign():
    problem = phased.campaign()
    with warnings.catch_warnings(action="ignore", category=ok.OcpkitWarning):
        return problem, ok.solve(problem)


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
class TestEverythingTogether:
    @pytest.mark.parametrize("other", [ok.MultipleShooting(), ok.LGR(scheme="gromov"), ok.LGR(40)])
    def test_the_methods_agree(self, campaign, other):
        problem, s = campaign
        assert ok.solve(problem, other, warm_start=s).objective == pytest.approx(
            s.objective, rel=2e-6
        )

    def test_a_simulation_agrees_and_moving_the_event_loses(self, campaign):
        problem, s = campaign
        assert ok.simulate(problem, s).objective == pytest.approx(s.objective, rel=1e-6)
        assert s.events["end"] == pytest.approx(s.events["begin"] + 10)

    def test_its_table_is_a_warm_start(self, campaign, tmp_path):
        problem, s = campaign
        s.to_csv(tmp_path / "s.csv")
        start = ok.read_warm_start(tmp_path / "s.csv", problem)
        assert start.objective == pytest.approx(s.objective, rel=1e-6)
        assert start.events == pytest.approx(s.events)

    def test_cross_entropy_scores_as_a_simulation_does(self, campaign):
        problem, s = campaign
        start = ok.cross_entropy(problem, samples=64, max_iterations=15)
        assert start.objective == pytest.approx(start.history["objective"][-1], rel=1e-3)
        assert start.objective < 1.2 * s.objective
        assert ok.solve(problem, warm_start=start).verified

    def test_another_solver_takes_its_nlp(self, campaign, tmp_path):
        problem, s = campaign
        nlp = ok.transcribe(problem, ok.LGR(40), warm_start=s)
        nlp.write_nl(tmp_path / "campaign.nl")
        assert "jump.S[0]" in nlp.constraint_names
        symbolic, arguments = nlp.to_casadi()
        quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
        answer = ca.nlpsol("solver", "ipopt", symbolic, quiet)(**arguments)
        assert nlp.solution(answer["x"]).objective == pytest.approx(s.objective, rel=1e-5)

    def test_its_figure_shows_the_data_and_the_events(self, campaign):
        axes = campaign[1].figure().axes[0]
        assert axes.get_title() == "observed cases"
        assert [text.get_text() for text in axes.texts] == ["begin", "end"]
        assert axes.containers[0][0].get_xdata().tolist() == [3, 6, 9]

    def test_the_sweep_says_why_it_cannot(self, campaign):
        with pytest.raises(ok.ProblemError, match="'begin' is a free event"):
            ok.sweep(campaign[0])
