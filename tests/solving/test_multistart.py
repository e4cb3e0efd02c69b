"""`starts=`, and the search for a better optimum that every solve makes."""

import json

import casadi as ca
import numpy as np
import pytest

import ocpkit as ok
from ocpkit.cli.main import main

#: Luus's two optima of the stirred tank reactor.
CSTR_BEST, CSTR_OTHER = 0.133094, 0.24443


def wells():
    """x(1) = a costs a^2 / 100, so the optima are the minima of a function of one variable."""
    p = ok.Problem("wells", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=-4, upper=4)
    p.ode(x, u)
    p.minimize(running=u**2 / 100, terminal=ca.cos(3 * x + 2) + x / 10)
    return p


def minima_of_wells():
    a = np.linspace(-4, 4, 800_001)
    cost = np.pad(a**2 / 100 + np.cos(3 * a + 2) + a / 10, 1, constant_values=np.inf)
    return np.sort(cost[1:-1][(cost[1:-1] < cost[:-2]) & (cost[1:-1] < cost[2:])])


@pytest.fixture(scope="module")
def searched():
    return ok.solve(wells(), starts=24)


def test_the_optima_are_the_true_ones_best_first(searched):
    found, true = [s.objective for s in searched.optima], minima_of_wells()
    assert searched.optima[0] is searched
    assert found == sorted(found) and len(found) >= 3
    assert found[0] == pytest.approx(true[0], abs=1e-7)
    nearest = [np.abs(true - value).argmin() for value in found]
    assert len(set(nearest)) == len(found)
    assert found == pytest.approx(true[nearest], abs=1e-7)
    assert all(s.verified for s in searched.optima)


def test_the_effort_of_every_start_is_counted(searched):
    assert searched.iterations == sum(attempt.iterations for attempt in searched.attempts)
    assert any(attempt.reason.startswith("start 24: ") for attempt in searched.attempts)


def test_one_core_gives_the_same_optima(searched, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = ok.solve(wells(), starts=24)
    assert [s.objective for s in alone.optima] == [s.objective for s in searched.optima]


def test_the_other_optima_are_saved(searched, tmp_path):
    searched.save(tmp_path / "s.json")
    loaded = ok.load(tmp_path / "s.json")
    for one, other in zip(loaded.optima, searched.optima, strict=True):
        assert (one.objective, one["x"](0.5)) == (other.objective, other["x"](0.5))


@pytest.mark.parametrize("others", [3, [3], [{"others": []}]])
def test_damaged_optima_are_refused(searched, tmp_path, others):
    searched.save(path := tmp_path / "s.json")
    path.write_text(json.dumps({**json.loads(path.read_text()), "others": others}))
    with pytest.raises(ok.InputError, match="others"):
        ok.load(path)


def test_one_start_has_one_optimum_and_a_failure_none(si_solution):
    assert si_solution.optima == [si_solution]
    p = wells()
    p.constraint("far", p.at(1, p.time), lower=2, at="end")
    assert ok.solve(p, throw=False, starts=3).optima == []


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(ok.OcpkitWarning, match="cut short"):
        s = ok.solve(wells(), starts=10_000, time_limit=3)
    assert s.verified


@pytest.mark.parametrize(
    "arguments", [{"starts": 0}, {"starts": 2.5}, {"starts": 10_001}, {"seed": -1}, {"seed": "a"}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ok.ProblemError, match=next(iter(arguments))):
        ok.solve(wells(), **arguments)


def test_the_reactor_has_its_best_optimum_by_default(method):
    s = ok.solve(ok.suite.load("luus-cstr"), method())
    assert s.objective == pytest.approx(CSTR_BEST, rel=5e-5)


def test_the_command_lists_both_optima_of_the_reactor(capsys):
    assert main(["solve", "luus-cstr", "--starts", "12", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["optima"][:2] == pytest.approx(
        [CSTR_BEST, CSTR_OTHER], rel=1e-4
    )


def test_many_starts_find_the_quickest_recovery_of_the_aircraft():
    s = ok.solve(ok.suite.load("f8-aircraft"), starts=32)
    assert s.objective == pytest.approx(3.78086, rel=1e-5)


@pytest.mark.parametrize("name", ["si", "sica", "patches-constant"])
def test_sampling_causes_no_solve_where_there_is_one_optimum(name):
    s = ok.solve(ok.catalogue.load(name))
    assert not any("sampled" in attempt.reason for attempt in s.attempts)
