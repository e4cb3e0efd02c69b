"""Limits that hold with a probability."""

import itertools

import numpy as np
import pytest
from scipy import stats

import ocpkit as ok


def outbreak(probability=0.95):
    """The limit must hold up to some beta, and then u = 1 - (0.1 + log(10) / 50) / beta."""
    p = ok.Problem("outbreak", horizon=50)
    x, u = p.state("I", 1), p.control("u")
    p.ode(x, (p.parameter("beta", 0.3) * (1 - u) - 0.1) * x)
    p.minimize(running=u**2)
    p.constraint("cap", x, upper=10, at="end", probability=probability)
    return p


def effort(beta):
    return 50 * (1 - (0.1 + np.log(10) / 50) / beta) ** 2


def test_without_scenarios_the_limit_simply_holds():
    s = ok.solve(outbreak())
    assert s.objective == pytest.approx(effort(0.3), rel=1e-6) and s.chances == {}
    assert "with probability 0.95" in str(outbreak())


def test_a_list_is_met_exactly(method):
    betas = np.random.default_rng(0).permutation(np.linspace(0.25, 0.36, 20))
    s = ok.solve(ok.scenarios(outbreak(0.85), {"beta": betas}), method())
    assert s.objective == pytest.approx(effort(np.sort(betas)[16]), rel=1e-6)
    chance = s.chances["cap"]
    assert chance.given_up == sorted(np.argsort(betas)[17:]) and chance.share == pytest.approx(0.85)
    assert np.isnan(chance.fresh_share) and "holds in 85.0% of the scenarios" in str(s)


def test_samples_meet_the_closed_form_and_are_tried_afresh(tmp_path):
    s = ok.solve(ok.scenarios(outbreak(), {"beta": stats.norm(0.3, 0.03)}, count=400))
    assert s.objective == pytest.approx(16.931996, rel=0.02)
    assert len(s.chances["cap"].given_up) == 20
    assert s.chances["cap"].fresh_share == pytest.approx(0.95, abs=0.006)
    s.save(tmp_path / "s.json")
    assert ok.load(tmp_path / "s.json").chances == s.chances


def stocks(probability, as_budget=False):
    """Two stocks, each of which must meet its own demand. The cost is a^2 + 2 b^2."""
    p = ok.Problem("stocks", horizon=1)
    u, demand = p.control("u", size=2, lower=0, upper=9), p.parameter("demand", [1, 1])
    p.ode(p.state("x", 0), u[0])
    p.minimize(running=u[0] ** 2 + 2 * u[1] ** 2)
    if as_budget:
        p.budget("met", u - demand, at_least=0, probability=probability)
    else:
        p.constraint("met", u - demand, lower=0, probability=probability)
    return p


@pytest.mark.parametrize("seed", range(6))
def test_a_short_weighted_list_gets_the_best_of_all_choices(seed):
    random = np.random.default_rng(seed)
    demands, weights = random.uniform(1, 5, (7, 2)), random.dirichlet(np.full(7, 3.0))
    demands[0, 0] = 12 if weights[0] < 0.3 else 5  # beyond the bound, so all cannot be met
    kept = (np.array(k) for k in itertools.product([False, True], repeat=7))
    costs = (demands[k].max(axis=0) for k in kept if weights[k].sum() >= 0.7)
    best = min(most**2 @ [1, 2] for most in costs if most.max() <= 9)
    s = ok.solve(ok.scenarios(stocks(0.7, as_budget=seed % 2), {"demand": demands}, weights))
    assert s.objective == pytest.approx(best, rel=1e-6) and s.chances["met"].share >= 0.7


def test_a_limit_that_does_not_bind_is_given_up_nowhere():
    s = ok.solve(ok.scenarios(outbreak(0.5), {"beta": [0.1, 0.12, 0.11]}))
    assert s.objective == pytest.approx(0, abs=1e-9) and s.chances["cap"].given_up == []


def test_infeasible_is_said_only_once_every_choice_is_ruled_out():
    def status(count):
        demands = np.column_stack([np.linspace(1, 20, count), np.ones(count)])
        q = ok.scenarios(stocks(0.75, as_budget=True), {"demand": demands})
        return ok.solve(q, ok.LGR(2), throw=False)

    assert status(4).status == "infeasible"
    many = status(20)
    assert many.status == "not converged" and "every choice" in many.message


def test_solving_again_moves_the_choice_along():
    p = outbreak(0.75)
    p.constraint("floor", p.quantities["u"].symbol, lower=p.parameter("least", 0))
    again = ok.prepare(ok.scenarios(p, {"beta": [0.28, 0.3, 0.32, 0.4]}))
    for check in (False, True):
        s = again.solve({"least": 0.01}, check=check)
        assert s.objective == pytest.approx(effort(0.32), rel=1e-5)
    s = again.solve({"scenarios[0].beta": 0.5})
    assert s.objective == pytest.approx(effort(0.4), rel=1e-5) and s.chances["cap"].given_up == [0]


def test_with_learning_and_a_risk():
    """After t = 0 each scenario is on its own, and the costliest is let off."""
    demands = {"demand": [[1, 1], [4, 1], [2, 2]]}
    q = ok.scenarios(stocks(0.6), demands, risk="worst", learn_at=0)
    # Only the worst cost counts, so the cheaper scenarios' plans are not unique.
    with pytest.warns(ok.OcpkitWarning, match="The path is not determined"):
        s = ok.solve(q, ok.LGR(8))
    assert s.objective == pytest.approx(12, rel=1e-6)
    assert s.chances["met"].given_up == [1]


def test_mistakes_and_pairs_that_cannot_work_are_named():
    q = ok.scenarios(outbreak(0.5), {"beta": [0.3, 0.4]})
    both = {f"scenarios[{k}] gives up cap": 1 for k in range(2)}
    for action, message in (
        (lambda: outbreak(95), "above 0 and at most 1"),
        (lambda: outbreak("high"), "must be numeric"),
        (lambda: outbreak().budget("b", 1, equals=1, probability=0.9), "equality cannot"),
        (lambda: ok.transcribe(q), "no one NLP"),
        (lambda: ok.worth(q), "no limit with a probability"),
        (lambda: ok.solve(q, parameters=both), "weigh more than is allowed"),
    ):
        with pytest.raises(ok.ProblemError, match=message):
            action()
