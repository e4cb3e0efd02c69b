import numpy as np
import pytest
from classics import scalar

import ocpkit as ok
from ocpkit.formulations.catalogue.entries import DATA
from ocpkit.studies.design import read_design
from ocpkit.studies.outputs import Outputs
from ocpkit.studies.page import Page
from ocpkit.studies.papers import campos, gromov, prep_again, sani_kroese
from ocpkit.studies.papers.shared import published


@pytest.mark.parametrize("path", sorted((DATA / "studies").iterdir()), ids=lambda path: path.stem)
def test_shipped_studies_are_valid(path):
    assert len(read_design(path).runs) > 1


@pytest.mark.parametrize("scheme, within", [("euler", 1e-3), ("heun", 0.03)])
def test_campos_tables(scheme, within):
    assert campos.error_norms(scheme) == pytest.approx(
        np.array(published("campos")[scheme]), rel=within
    )


def test_even_spending_is_best_for_about_nine_years():
    p = ok.catalogue.load("patches-constant")
    early = [sani_kroese.even_spending(p, years, late=False) for years in (8, 9, 10)]
    assert np.argmin(early) == 1 and early[1] < sani_kroese.even_spending(p, 9, late=True)


def test_one_solve_finds_the_best_length_of_even_spending():
    best, p = sani_kroese.best_even_spending(), ok.catalogue.load("patches-constant")
    years = best.events["t_a"] + np.array([-0.1, 0, 0.1])
    shorter, own, longer = (sani_kroese.even_spending(p, y, late=False) for y in years)
    assert best.objective == pytest.approx(own, rel=1e-6) and own < min(shorter, longer)


def test_pure_strategies_add_up_to_their_objectives():
    _, extra = gromov.pure_strategies(years=5)
    prep, treatment = (
        ok.solve(ok.catalogue.load("msm-prep", years=5, programmes=p))
        for p in ("prep", "treatment")
    )
    assert extra[-1] == pytest.approx(prep.objective - treatment.objective, rel=1e-4)
    assert prep["uT"](30) == 0 < prep["uP"](30)


def test_investment_that_stops_before_the_end_is_an_artefact(tmp_path):
    """Investing pays while more than -log(0.5) of time is left, wherever the end is."""
    p, x, u = scalar(10, lower=0, upper=1)
    p.ode(x, u - x)
    p.maximize(running=x - 0.5 * u)
    check = ok.compare_horizons(p)
    assert check.artefact and check.discard == pytest.approx(np.log(2), abs=0.02)
    check.plot(tmp_path / "h.png")


def test_a_plan_that_ignores_its_end_has_no_artefact():
    p, x, u = scalar(6, hold=1)
    p.ode(x, u)
    p.budget("spend", u, at_most=[1, 2, 3, 4, 5, 6], every=1)
    p.maximize(running=u)
    check = ok.compare_horizons(p)
    assert not check.artefact and [s.objective for s in check.solutions] == pytest.approx(
        [10, 15, 21]
    )
    with pytest.raises(ok.ProblemError, match="inside a period of budget 'spend'"):
        p.until(2.5)


def test_the_frontier_and_the_replanning_of_msm_prep(tmp_path):
    assert prep_again.reproduce(Outputs(tmp_path, Page("")), years=3)
    assert (tmp_path / "figures" / "frontier.png").exists()
    assert "a new plan each year" in (tmp_path / "tables" / "replanning.tex").read_text()
