"""Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population"."""

from __future__ import annotations

import numpy as np

from ...formulations import catalogue
from ...formulations.declarations import Free
from ...formulations.problem import Problem
from ...simulation.plotting import panel_grid
from ...simulation.simulate import simulate
from ...solving.solution import Solution
from ...solving.solve import solve
from ..outputs import Outputs
from .shared import published, run_studies

TITLE = "Sani and Kroese"
#: The shortest length of U1 and U2 that is tried, in years.
_SHORTEST = 0.5


def even_spending(problem: Problem, years: float, late: bool) -> float:
    """The objective when each budget is spent evenly over the first, or the last, `years`."""
    settings = catalogue.entry(problem.name).settings
    end, rate = settings["horizon"], np.array(settings["budgets"]) / years
    switch, levels = (end - years, (0 * rate, rate)) if late else (years, (rate, 0 * rate))
    return simulate(
        problem, {"u": ([0, switch, switch, end], np.repeat(levels, 2, axis=0))}
    ).objective


def best_even_spending() -> Solution:
    """U1 with its length as a free event: the spending is even until then, and zero afterwards."""
    problem, settings = (
        catalogue.load("patches-constant"),
        catalogue.entry("patches-constant").settings,
    )
    stop, u = problem.event("t_a", Free(lower=_SHORTEST)), problem.quantities["u"].symbol
    # The budgets then fix the level, which is each budget over t_a.
    level = problem.variable("level", size=len(settings["budgets"]), lower=0)
    problem.constraint("even", u - level, equals=0, during=(0, stop))
    problem.constraint("spent", u, equals=0, during=(stop, None))
    return solve(problem)


def reproduce(out: Outputs) -> bool:
    problem, paper = catalogue.load("patches-constant"), published("sani-kroese")
    optimum, years = solve(problem).objective, np.arange(_SHORTEST, 25.1, _SHORTEST)
    early, late = (
        np.array([even_spending(problem, y, flag) for y in years]) for flag in (False, True)
    )
    best = best_even_spending()
    out.heading("Even spending against the optimum")
    figure, (axes,) = panel_grid(1, "Problem I: even spending over t_a years")
    axes.plot(years, early, label="U1: at the start")
    axes.plot(years, late, "--", label="U2: at the end")
    axes.plot(best.events["t_a"], best.objective, "o", color="C0", label="U1 with a free event")
    axes.axhline(optimum, color="C2", linestyle=":", label="the optimum")
    axes.set(xlabel="t_a (years)", ylabel="new infections (share of the population)")
    axes.legend()
    out.figure(
        "even-spending",
        figure,
        "Compare the paper's Figure 6. It rests on the assumed gamma = 1/12.",
    )
    rows = [
        ("best t_a for U1", f"about {paper['best_years']}", f"{best.events['t_a']:.4g}"),
        ("objective there", f"above {paper['best_even_objective']}", f"{best.objective:.7g}"),
        ("values of t_a at which U2 beats U1", "none", str(np.count_nonzero(late < early - 1e-9))),
        ("the optimum", "lower", f"{optimum:.7g}"),
    ]
    out.table("even-spending", ("", "paper", "here"), rows)
    return run_studies("sani-kroese", out)
