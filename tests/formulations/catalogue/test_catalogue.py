import numpy as np
import pytest

import ocpkit as ok


def test_assumed_values_are_marked():
    assumed = {name: set(ok.catalogue.entry(name).assumed) for name in ok.catalogue.names()}
    assert len(assumed) == 8
    assert assumed["patches-mobility"] == {"gamma"}
    assert assumed["sirc-early"] == {"horizon"}
    assert assumed["msm-prep"] == {"dA", "dC", "budget", "start"}


@pytest.mark.parametrize(
    "name, settings, message",
    [
        ("sirc", {}, "Unknown catalogue problem 'sirc'"),
        ("si", {"initial_infectd": 0.2}, "Did you mean 'initial_infected'"),
        ("si", {"mu": "fast"}, "'mu' must be numeric"),
        ("si", {"budget": -1}, "'budget' cannot be negative"),
        ("patches-constant", {"budgets": [1, 2]}, "'budgets' needs one value or 5"),
        ("patches-constant", {"patches": 2.5}, "'patches' must be a whole number"),
        ("patches-constant", {"response": "square"}, "Valid: saturating, linear"),
    ],
)
def test_bad_settings_are_named(name, settings, message):
    with pytest.raises(ok.ProblemError, match=message):
        ok.catalogue.load(name, **settings)


def test_the_whole_msm_model_keeps_count_of_its_people():
    """With no deaths or recruits, switching, mixing, failure and dropout only move people about."""
    closed = dict.fromkeys(("mu", "dC", "alphaH", "alphaL"), 0)
    moving = {
        "rhoH": 0.02,
        "rhoL": 0.003,
        "pi": 0.4,
        "treatment_failure": 0.01,
        "prep_dropout": 0.05,
    }
    p = ok.catalogue.load("msm-prep", years=5, **closed, **moving)
    run = ok.simulate(p, {"uP": 0.01, "uT": 0.02})
    total = sum(run[name](60) for name, q in p.quantities.items() if q.kind == "state")
    assert total == pytest.approx(100_000, rel=1e-9)
    assert 99_800 - run["SH"](60) - run["SL"](60) - run["P"](60) == pytest.approx(run.objective)
    assert ok.simulate(p, run, parameters={"discount": 0.01}).objective < run.objective


@pytest.mark.parametrize("topology", ["complete", "ring"])
def test_migration_keeps_each_patch_at_its_size(topology):
    p = ok.catalogue.load(
        "patches-mobility", patches=7, topology=topology, gamma=0, infected_men=0, migration=900
    )
    assert ok.simulate(p)["sF"](25) == pytest.approx(np.full(7, 1 / 14))


def test_the_linear_response_caps_the_control():
    s = ok.solve(ok.catalogue.load("patches-constant", patches=2, response="linear", effect=0.1))
    assert s["u"](s.times).max() == pytest.approx(3)
