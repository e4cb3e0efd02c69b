"""The experiments of Gromov, Bulla, Serea and Romero-Severson.

Their paper is "Numerical optimal control for HIV prevention with dynamic budget allocation".
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...formulations import catalogue
from ...simulation.plotting import panel_grid
from ...solving.solve import solve
from ...support.arrays import Array, midpoints
from ..horizons import compare_horizons
from ..outputs import Outputs
from .shared import published, run_studies

TITLE = "Gromov, Bulla, Serea and Romero-Severson"


def pure_strategies(**settings: Any) -> tuple[Array, Array]:
    """The paper's check (a), which compares spending on PrEP alone with treatment alone.

    The result is times in years, and how many more infections PrEP alone has allowed by each.
    """
    runs = [
        solve(catalogue.load("msm-prep", programmes=only, **settings))
        for only in ("prep", "treatment")
    ]
    months = np.linspace(0, runs[0].final_time, 2_401)
    prep, treatment = (run["incidence"](midpoints(months)) for run in runs)
    return months[1:] / 12, np.cumsum((prep - treatment) * np.diff(months))


def last_crossing(years: Array, difference: Array) -> float | None:
    changes = np.flatnonzero(np.diff(np.sign(difference)))
    return float(years[changes[-1] + 1]) if changes.size else None


def reproduce(out: Outputs) -> bool:
    verified = run_studies("gromov", out)
    out.heading("End-of-horizon artefacts")
    out.text(
        "Check (a) finds when the better of the two pure strategies last changes. Check (b) "
        "compares plans for 35, 42 and 50 years. Each gives a length to discard at the end."
    )
    paper, rows = published("gromov"), []
    figure, axes = panel_grid(
        len(paper["budgets"]), "Check (a): PrEP alone against treatment alone"
    )
    for budget, panel in zip(paper["budgets"], axes, strict=True):
        for months in paper["months_on_prep"]:
            settings = {"budget": budget, "prep_dropout": 1 / months if months else 0}
            label = f"1/{months}" if months else "0"
            years, difference = pure_strategies(**settings)
            panel.plot(years, difference, label=f"dropout {label}")
            crossing, check = (
                last_crossing(years, difference),
                compare_horizons(catalogue.load("msm-prep", **settings)),
            )
            prep = check.solutions[-1]["uP"](np.arange(6, 600, 12)) > 1e-6
            years_on = (
                f"{prep.sum()}, up to year {np.flatnonzero(prep)[-1] + 1}" if prep.any() else "none"
            )
            rows.append(
                (
                    f"{budget:,.0f}",
                    label,
                    years_on,
                    "-" if crossing is None else f"{crossing:.1f}",
                    f"{check.discard / 12:.0f}",
                )
            )
            if months == paper["months_on_prep"][-2]:
                caption = (
                    f"Check (b) at a budget of {budget:,.0f} and a dropout of {label}. {check}"
                )
                out.figure(f"horizons-{budget:.0f}", check.figure(), caption)
        panel.set_yscale("symlog", linthresh=10)
        panel.set(
            title=f"budget {budget:,.0f}", xlabel="years", ylabel="extra infections with PrEP"
        )
        panel.legend(fontsize=7)
    out.figure(
        "pure-strategies", figure, "Below zero, PrEP alone has prevented more infections so far."
    )
    out.table(
        "artefacts",
        ("budget", "dropout", "years with PrEP", "discard by (a), years", "discard by (b), years"),
        rows,
    )
    return verified
