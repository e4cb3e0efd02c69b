"""Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population"."""

from __future__ import annotations

import numpy as np

from ...formulations import catalogue
from ...formulations.problem import Problem
from ...simulation.plotting import panel_grid
from ...simulation.simulate import simulate
from ...solving.solve import solve
from ..outputs import Outputs
from .shared import published, run_studies

TITLE = "Sani and Kroese"


def even_spending(problem: Problem, years: float, late: bool) -> float:
    """The objective when each budget is spent evenly over the first, or the last, `years`."""
    settings = catalogue.entry(problem.name).settings
    end, rate = settings["horizon"], np.array(settings["budgets"]) / years
    switch, levels = (end - years, (0 * rate, rate)) if late else (years, (rate, 0 * rate))
    return simulate(
        problem, {"u": ([0, switch, switch, end], np.repeat(levels, 2, axis=0))}
    ).objective


def reproduce(out: Outputs) -> bool:
    problem, paper = catalogue.load("patches-constant"), published("sani-kroese")
    optimum, years = solve(problem).objective, np.arange(0.5, 25.1, 0.5)
    early, late = (
        np.array([even_spending(problem, y, flag) for y in years]) for flag in (False, True)
    )
    out.heading("Even spending against the optimum")
    figure, (axes,) = panel_grid(1, "Problem I: even spending over t_a years")
    axes.plot(years, early, label="U1: at the start")
    axes.plot(years, late, "--", label="U2: at the end")
    axes.axhline(optimum, color="C2", linestyle=":", label="the optimum")
    axes.set(xlabel="t_a (years)", ylabel="new infections (share of the population)")
    axes.legend()
    out.figure(
        "even-spending",
        figure,
        "Compare the paper's Figure 6. It rests on the assumed gamma = 1/12.",
    )
    rows = [
        ("best t_a for U1", f"about {paper['best_years']}", f"{years[early.argmin()]:g}"),
        ("objective there", f"above {paper['best_even_objective']}", f"{early.min():.7g}"),
        ("values of t_a at which U2 beats U1", "none", str(np.count_nonzero(late < early - 1e-9))),
        ("the optimum", "lower", f"{optimum:.7g}"),
    ]
    out.table("even-spending", ("", "paper", "here"), rows)
    return run_studies("sani-kroese", out)
