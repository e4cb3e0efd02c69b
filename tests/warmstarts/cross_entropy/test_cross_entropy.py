import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from classics import everything, regulator, scalar

import ocpkit as ok
from ocpkit.warmstarts.cross_entropy import compiler

EXAMPLES = Path(__file__).parents[3] / "examples"
QUICK = {"knots": 5, "samples": 64, "max_iterations": 15}


@pytest.mark.parametrize("name", ok.catalogue.names())
def test_within_one_percent_and_within_all_limits(name):
    p = ok.catalogue.load(name)
    start = ok.cross_entropy(p)
    assert start.objective == pytest.approx(ok.catalogue.reference(name), rel=0.01)
    run = ok.simulate(p, start)
    assert run.objective == pytest.approx(start.objective, rel=1e-7)
    assert all(np.min(use.slack / use.limit) > -1e-7 for use in run.budgets.values())
    assert all(start[u](start.times).min() >= 0 for u in start.layout.names("control"))


@pytest.mark.parametrize(
    "settings",
    [{"basis": "constant"}, {"basis": "cubic"}, {"refine": False}, {"mode": "one-at-a-time"}],
)
def test_bases_and_modes(settings):
    start = ok.cross_entropy(ok.catalogue.load("sirc-developed"), **settings)
    assert start.objective == pytest.approx(0.008742438, rel=0.005)
    assert max(start[u](start.times).max() for u in "uv") <= 0.9
    assert start.history["objective"][-1] == pytest.approx(start.objective, rel=1e-3)
    assert sorted(set(start.history["knots"])) == (
        [3, 5, 9, 17] if "refine" not in settings else [17]
    )


def test_a_seed_fixes_the_result_on_any_number_of_threads():
    p = ok.catalogue.load("sica")
    one, three, other = (
        ok.cross_entropy(p, seed=s, threads=t, steps=2_000, **QUICK)
        for s, t in ((1, 1), (1, 3), (2, 1))
    )
    assert one.history == three.history and one.objective == three.objective != other.objective


@pytest.mark.parametrize("build", [everything, lambda: ok.catalogue.load("si")])
def test_numpy_gives_the_same_without_a_compiler(build, monkeypatch, tmp_path):
    tiny = {"knots": 3, "samples": 16, "max_iterations": 2, "steps": 4}
    compiled = ok.cross_entropy(build(), **tiny)
    monkeypatch.setenv("OCPKIT_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    plain = ok.cross_entropy(build(), **tiny)
    assert "NumPy" in plain.notes[-1] and plain.objective == pytest.approx(
        compiled.objective, rel=1e-6
    )


def test_the_cache_is_used_and_a_damaged_entry_rebuilt(monkeypatch, tmp_path):
    monkeypatch.setenv("OCPKIT_CACHE", str(tmp_path / "first"))
    source = "int answer(void) { return 42; }"
    if compiler.load(source) is None:
        pytest.skip("no compiler")
    (tmp_path / "second").mkdir()
    for file in (tmp_path / "first").iterdir():
        (tmp_path / "second" / file.name).write_bytes(file.read_bytes()[:999])
    monkeypatch.setenv("OCPKIT_CACHE", str(tmp_path / "second"))
    assert compiler.load(source).answer() == 42
    monkeypatch.setattr(compiler.subprocess, "run", None)  # so nothing can be compiled
    assert compiler.load(source).answer() == 42


def test_a_rollout_that_blows_up_loses():
    p, x, u = scalar(3, lower=-3, upper=3)
    p.ode(x, x**2 + u)
    p.minimize(running=x**2 + u**2)
    assert ok.cross_entropy(p).objective == pytest.approx(ok.solve(p).objective, rel=0.01)


def test_other_constraints_rank_the_samples():
    start, best = ok.cross_entropy(everything()), ok.solve(everything())
    assert best.objective - 1e-4 < start.objective < 1.1 * best.objective
    assert ok.solve(everything(), warm_start=start).objective == pytest.approx(
        best.objective, rel=2e-6
    )


def test_a_free_final_time_and_a_final_value():
    p = ok.Problem("trip", ok.Free(lower=0.1, upper=5))
    x, u = p.state("x", 0, final=2), p.control("u")
    p.ode(x, u)
    p.minimize(running=1 + u**2)
    start = ok.cross_entropy(p, knots=3)
    assert (start.objective, start["x"](start.final_time)) == pytest.approx((4, 2), rel=0.02)


def test_hostile_names_never_reach_the_generated_code():
    p = ok.Problem("*/ #error", 1)
    x, u = p.state("x; abort();", 1), p.control('"\n#error', lower=-1, upper=1)
    p.ode(x, ca.if_else(u > 0, ca.erf(u), u))
    p.minimize(terminal=x)
    assert ok.cross_entropy(p).objective == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    "settings", [{"basis": "spline"}, {"samples": 1}, {"elite": 2}, {"knots": 10**6}, {"seed": -1}]
)
def test_bad_settings(settings):
    with pytest.raises(ok.ProblemError, match=next(iter(settings))):
        ok.cross_entropy(regulator(), **settings)


def test_the_secretary_problem():
    example = runpy.run_path(EXAMPLES / "secretary.py")
    assert example["exact"](4, 1) == pytest.approx(15 / 8)
    thresholds = example["search"](6, 2, trials=3_000)
    assert example["exact"](6, 2, thresholds) == pytest.approx(example["exact"](6, 2), rel=2e-3)


def test_the_routing_problem():
    example = runpy.run_path(EXAMPLES / "routing.py")
    town = example["Town"].random(7)
    found = example["search"](town)
    assert found.score == pytest.approx(example["exact"](town))
    demands = np.random.default_rng(0).poisson(town.demands[found.best], (100_000, 7))
    served = (demands.cumsum(axis=1) <= town.capacity).sum(axis=1)
    trips = [[0, *found.best[: k + 1], 0] for k in range(8)]
    costs = [
        town.distances[t[:-1], t[1:]].sum() + town.penalties[found.best[k:]].sum()
        for k, t in enumerate(trips)
    ]
    assert np.take(costs, served).mean() == pytest.approx(found.score, rel=0.005)


def test_a_signed_budget_is_balanced_and_not_shrunk_to_nothing():
    p, x, u = scalar(2)
    p.ode(x, u - x)
    p.minimize(running=x**2 + u**2)
    p.budget("net", u, equals=0)
    start = ok.cross_entropy(p)
    assert start.budgets["net"].spent == pytest.approx(0, abs=1e-7)
    assert start.objective == pytest.approx(ok.solve(p).objective, rel=1e-2)


def test_later_stages_still_search_after_repair_has_let_the_scale_drift():
    p, x, u = scalar(3, lower=0, hold=0.5)
    p.ode(x, (0.5 - u) * x)
    p.minimize(running=x + 0.1 * u**2)
    p.budget("yearly", u, at_most=[0.5, 0, 2], every=1)
    assert ok.cross_entropy(p).objective == pytest.approx(ok.solve(p).objective, rel=1e-3)
