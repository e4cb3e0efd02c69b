"""`msm-prep` when the rates that its paper omits, and the dropout from PrEP, are uncertain."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...analysis.declare import scenarios
from ...analysis.evaluation import Evaluation, evaluate
from ...formulations import catalogue
from ...simulation.plotting import panel_grid
from ...solving.solve import solve
from ..outputs import Outputs

TITLE = "PrEP and treatment under uncertain rates"
SCENARIOS, SAMPLES = 20, 500
#: Each assumed rate lies within this factor of its value, evenly on a logarithmic scale.
_FACTOR = 1.5
#: The dropout lies evenly between none and twice this, which is one of the paper's values.
_DROPOUT = 1 / 60


def distributions() -> dict[str, Any]:
    from scipy import stats

    assumed = catalogue.entry("msm-prep").settings
    rates = {n: stats.loguniform(assumed[n] / _FACTOR, assumed[n] * _FACTOR) for n in ("dA", "dC")}
    return {**rates, "prep_dropout": stats.uniform(0, 2 * _DROPOUT)}


def reproduce(
    out: Outputs, years: int = 50, count: int = SCENARIOS, samples: int = SAMPLES
) -> bool:
    problem = catalogue.load("msm-prep", years=years, prep_dropout=_DROPOUT)
    plans = {
        "for the nominal values": solve(problem, throw=False),
        f"for {count} scenarios": solve(
            scenarios(problem, distributions(), count=count), throw=False
        ),
    }
    out.text(
        f"The paper omits dA and dC. Here each lies within a factor of {_FACTOR:g} of its assumed "
        "value, and the dropout from PrEP lies from 0 to 1/30 a month. Those ranges are assumed "
        f"too. The robust plan keeps every year's budget in each of {count} scenarios, with the "
        f"fewest infections on average. Both plans are then simulated on {samples} fresh samples."
    )
    found = {
        name: evaluate(problem, plan, distributions(), count=samples)
        for name, plan in plans.items()
    }
    rows = [
        (
            name,
            plan.status,
            f"{found[name].broken['yearly']:.1%}",
            f"{np.mean(found[name].breaches['yearly'] > 0.05):.1%}",
            f"{found[name].breaches['yearly'].max():.1%}",
            f"{found[name].mean:,.0f}",
        )
        for name, plan in plans.items()
    ]
    header = (
        "plan",
        "status",
        "overspends in some year",
        "by over 5%",
        "largest overspend",
        "mean infections",
    )
    out.table(
        "overspending",
        header,
        rows,
        [k for k, plan in enumerate(plans.values()) if not plan.verified],
    )
    for row in rows:
        print(f"The plan {row[0]} overspends in {row[2]} of the samples, by up to {row[4]}.")
    out.figure(
        "overspending",
        _exceedance(found),
        "How often each plan overspends by more than a given share, in its worst year.",
    )
    robust = plans[f"for {count} scenarios"]
    out.figure("fan", robust.figure(), "The robust plan in its scenarios.")
    return all(plan.verified for plan in plans.values())


def _exceedance(found: dict[str, Evaluation]) -> Any:
    figure, (axes,) = panel_grid(1, "Overspending on fresh samples")
    for name, evaluation in found.items():
        excess = np.sort(evaluation.breaches["yearly"][evaluation.breaches["yearly"] > 0])
        shares = np.arange(len(excess), -1, -1) / len(evaluation.weights)
        axes.step(100 * np.append(0, excess), 100 * shares, where="post", label=f"plan {name}")
    axes.set(
        xlabel="overspend (% of the year's budget)",
        ylabel="samples that overspend more (%)",
        ylim=(0, 100),
    )
    axes.legend()
    return figure
