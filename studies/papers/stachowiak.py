"""Stachowiak and Szajowski, "Cross-Entropy Method in Application to the SIRC Model"."""

from __future__ import annotations

from ...formulations import catalogue
from ...simulation.simulate import simulate
from ...solving.solution import Solution
from ...solving.solve import solve
from ...warmstarts.cross_entropy.search import cross_entropy
from ...warmstarts.result import WarmStart
from ..outputs import Outputs
from .shared import published, run_studies

TITLE = "Stachowiak and Szajowski"


def reproduce(out: Outputs) -> bool:
    out.heading("Table 1: costs and times")
    out.text(
        "The paper's costs do not follow from its equations: with no control they are 0.707 of "
        "ours, on the assumed horizon of one year. Compare the shares of the uncontrolled cost. "
        "Its NLP is an SQP method."
    )
    rows = []
    for name, paper in published("stachowiak").items():
        problem = catalogue.load(name)
        cross_entropy(problem, max_iterations=1)  # compiles, which the times below leave out
        uncontrolled = simulate(problem).objective
        rows.append(
            (
                name,
                "no control",
                f"{uncontrolled:.7f}",
                "1.000",
                "-",
                str(paper["none"]),
                "1.000",
                "-",
            )
        )
        runs: dict[str, Solution | WarmStart] = {
            "nlp": solve(problem),
            "ce1": cross_entropy(problem, mode="one-at-a-time"),
            "ce2": cross_entropy(problem),
        }
        for (key, run), label in zip(
            runs.items(), ("NLP", "CE version 1", "CE version 2"), strict=True
        ):
            ours = (
                f"{run.objective:.7f}",
                f"{run.objective / uncontrolled:.3f}",
                f"{run.seconds:.2f}",
            )
            rows.append(
                (
                    name,
                    label,
                    *ours,
                    str(paper[key]),
                    f"{paper[key] / paper['none']:.3f}",
                    str(paper.get(f"{key}_seconds", "-")),
                )
            )
    out.table(
        "costs",
        (
            "problem",
            "method",
            "cost",
            "share",
            "seconds",
            "paper's cost",
            "paper's share",
            "paper's seconds",
        ),
        rows,
    )
    return run_studies("stachowiak", out)
