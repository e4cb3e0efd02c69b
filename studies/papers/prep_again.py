"""`msm-prep` solved again and again: along its budget, and each year under a wrong dropout."""

from __future__ import annotations

import numpy as np

from ...analysis.frontier import vary
from ...analysis.replanning import replan
from ...formulations import catalogue
from ...simulation.simulate import simulate
from ...solving.solve import solve
from ..outputs import Outputs

TITLE = "PrEP and treatment: what a budget buys, and planning again"
#: The dropout from PrEP that the planner assumes, and the true one. Both are values of the paper.
_ASSUMED, _TRUE = 1 / 60, 1 / 12
_BUDGETS = np.linspace(1e6, 5e6, 9)


def reproduce(out: Outputs, years: int = 20) -> bool:
    problem = catalogue.load("msm-prep", years=years, prep_dropout=_ASSUMED)
    frontier = vary(problem, "budget", _BUDGETS)
    changes = "".join(f" At {change:,.0f}, {change.text}." for change in frontier.changes)
    out.figure(
        "frontier",
        frontier.figure(),
        f"The least infections in {years} years against the yearly budget.{changes}",
    )
    truth = {"prep_dropout": _TRUE}
    loop = replan(problem, every=12, truth=truth)
    results = {
        "the first plan, kept": simulate(problem, loop.plans[0], parameters=truth),
        "a new plan each year": loop,
        "the plan that knows the dropout": solve(problem, parameters=truth),
    }
    out.text(
        "The planner assumes a dropout from PrEP of 1/60 a month, and it really is 1/12. Each new "
        "plan starts from the true state, and keeps the wrong dropout."
    )
    rows = []
    for name, result in results.items():
        shares = result.budgets["yearly"].spent / result.budgets["yearly"].at_most
        rows.append(
            (name, f"{result.objective:,.0f}", f"{shares.min():.1%}", f"{shares.max():.1%}")
        )
        print(f"With {name}: {rows[-1][1]} infections, and {rows[-1][2]} to {rows[-1][3]} spent.")
    header = "plan", "infections", "least share of a year's budget spent", "largest share"
    out.table("replanning", header, rows)
    out.figure("replanning", loop.figure(), "What happens with a new plan each year.")
    return bool(np.isfinite(frontier.objectives).all()) and not loop.notes
