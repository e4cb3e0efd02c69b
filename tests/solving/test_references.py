"""Default settings reach the reference values."""

import numpy as np
import pytest
from classics import CLASSICS, hanging_chain

import ocpkit as ok

LOOSE = {
    0.635628: 1e-6,
    0.96802: 1e-5,
    0.0947932: 1e-7,
    10511.1: 0.1,
    37209.0: 0.1,
    38869.5: 0.1,
    39024.3: 0.1,
}
ROWS = [(name, row) for name in ok.catalogue.names() for row in ok.catalogue.entry(name).references]


def quick(name, row):
    """benchmarks/references.py runs every row by both methods; these are the tests' share."""
    at = row.get("at", {})
    return (
        name != "msm-prep"
        or at["budget"] == 3e6
        or at["prep_dropout"] == 1 / 60
        and at["budget"] < 2e7
    )


@pytest.mark.parametrize("name, row", [r for r in ROWS if quick(*r)], ids=lambda v: str(v))
def test_catalogue_by_lgr(name, row):
    s = ok.solve(ok.catalogue.load(name, **row.get("at", {})))
    expected = row["objective"]
    allowed = (
        1e-3 * expected
        if row.get("at", {}).get("budget", 0) >= 1e7
        else LOOSE.get(expected, 2e-6 * expected)
    )
    assert s.verified and abs(s.objective - expected) <= allowed


@pytest.mark.parametrize(
    "name", ["si", "sica", "sirc-early", "sirc-developed", "patches-mobility", "msm-prep"]
)
def test_catalogue_by_shooting(name):
    s = ok.solve(ok.catalogue.load(name), ok.MultipleShooting())
    assert s.objective == pytest.approx(ok.catalogue.reference(name), rel=2e-6)


def test_a_cell_on_which_plain_shooting_diverges(method):
    s = ok.solve(ok.catalogue.load("msm-prep", budget=1e7, prep_dropout=1 / 24), method())
    assert s.objective < 38869.5
    assert s.budgets["yearly"].spent.max() <= 1e7 * (1 + 1e-8)


@pytest.mark.parametrize("build, optimum, allowed", CLASSICS)
def test_classics(build, optimum, allowed, method):
    assert ok.solve(build(), method()).objective == pytest.approx(optimum, abs=allowed)


@pytest.mark.parametrize("intervals", [1, 3, 10, 40])
def test_the_chain_is_right_or_refused_on_any_mesh(intervals, method):
    s = ok.solve(hanging_chain(), method(intervals), throw=False)
    assert not s.verified or s.objective == pytest.approx(5.06848011, rel=1e-4)
    assert s.verified or intervals < 40


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("name", ["sirc-early", "sirc-developed"])
def test_sirc_from_a_poor_guess(name, bounded, method):
    start = ok.catalogue.entry(name).settings["start"]

    def build(frozen):
        p = ok.Problem(name, 1)
        limits = {"lower": 0, "upper": 1} if bounded else {}
        S, I, R, C = (p.state(key, x, **limits) for key, x in zip("SIRC", start, strict=True))
        u, v = (p.control(key, lower=0, upper=0.9) for key in "uv")
        mu = 1 / 75
        rates = [
            mu * (1 - S) - 146 * S * I + 0.5 * C - 2 * S * u,
            146 * S * I + 0.078 * 146 * C * I - (mu + 73) * I - 2 * I * v,
            0.922 * 146 * C * I + 73 * I - (mu + 1) * R + 2 * S * u + 2 * I * v,
            R - 146 * C * I - (mu + 0.5) * C,
        ]
        p.ode([S, I, R, C], 0 if frozen else rates)
        p.minimize(running=0.001 * S + 0.997 * I + 0.0005 * (u**2 + v**2))
        return p

    s = ok.solve(build(False), method(), warm_start=ok.simulate(build(True)))
    assert s.objective == pytest.approx(ok.catalogue.reference(name), rel=2e-6)
    assert s["I"](np.linspace(0, 1, 2001)).min() > 0
