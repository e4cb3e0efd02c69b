"""A slice of the generated problems of benchmarks/known_optima.py."""

from dataclasses import replace

import pytest
from generated import FIRST_EVENT_SEED, IN_TURN, family_name, generate
from generated.model import Constraint, Jump, Model, State
from generated.reports import misreport, nearest_optimum
from generated.simulation import Policy, simulate, violations
from generated.valleys import valleys
from known_optima import trial

import ocpkit as ok

# A problem from each family with events, jumps or kinks. `settling` takes too long to be here.
EVENT_SEEDS = [
    FIRST_EVENT_SEED + offset
    for offset in (46, 1, 48, 3, 4, 5, 6, 7, 8, 9, 33, 34, 12, 13, 37, 15, 16, 17, 41, 19, 21, 22)
]


@pytest.mark.parametrize("seed", range(36))
def test_a_generated_problem_is_right_or_says_that_it_failed(seed):
    result = trial(seed, time_limit=600)
    assert result.verdict == "right" or (result.verdict == "failed" and not result.smooth), result


@pytest.mark.parametrize("seed", EVENT_SEEDS, ids=family_name)
def test_a_generated_problem_with_events_jumps_or_kinks_is_right(seed):
    result = trial(seed, time_limit=600)
    assert result.verdict == "right", result


@pytest.mark.parametrize("seed", [216, 358, 369, FIRST_EVENT_SEED + 456, FIRST_EVENT_SEED + 599])
def test_no_result_rests_on_a_threshold_or_a_mark_that_it_should_pass(seed):
    result = trial(seed, time_limit=600)
    assert result.verdict == "right", result


def test_the_slice_has_every_quick_family():
    families = {family.__name__ for family in IN_TURN}
    assert families - set(map(family_name, EVENT_SEEDS)) == {"settling"}


def test_the_search_finds_valleys_at_a_bound_at_a_corner_and_in_between():
    found = valleys(lambda t: min(t, abs(t - 0.3), (t - 0.8) ** 2), 0, 1, corners=[0.3])
    assert [place for _, place in found] == pytest.approx([0, 0.3, 0.8], abs=1e-6)


def test_the_judge_measures_limits_around_a_jump():
    # The state rises to 0.125, jumps to 1.125, and ends at 1.5.
    model, x = Model(), State(initial=0.0, periodic=True)
    u = model.control()
    u.max_rate, model.rates[x] = 0.5, lambda at: at[u]
    model.jumps.append(Jump(x, lambda at: at[x] + 1, [0.5]))
    limit = Constraint(lambda at: [at[x], -0.5])
    model.constraints = [replace(limit, times=[0.5]), replace(limit, during=model.window(0.5, 1))]
    run = simulate(model, Policy({u: lambda t: t}))
    excesses = [excess for excess, _ in violations(model, run)]
    assert excesses == pytest.approx([1.5, 0.25, -0.6, 0.5])


def test_the_judge_notices_a_wrong_time_and_a_wrong_sensitivity():
    case = generate(FIRST_EVENT_SEED + 1)
    s, (begin, end) = ok.solve(case.problem), case.model.events
    optimum = nearest_optimum(case.declaration, s)
    later = replace(optimum, times={begin: optimum.times[begin] + 0.01})
    assert "the time of event0" in misreport(case.declaration, s, later)
    end.delay.slope *= 1.01
    assert "the sensitivity" in misreport(case.declaration, s, optimum)
