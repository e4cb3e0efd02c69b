"""What is computed from a study's rows: performance profiles, and distinct local optima."""

from __future__ import annotations

import numpy as np

from ..support.arrays import Array
from ..verification.check import LIMIT
from .rows import Row, approach_names, cost, grouped, instance


def performance_ratios(rows: list[Row], measure: str) -> dict[str, Array]:
    """For each approach, its `measure` divided by the least of any, on each instance and seed.

    A run that is not verified has an infinite ratio. See Dolan and Moré, "Benchmarking optimization
    software with performance profiles".
    """
    name, tests = approach_names(rows), grouped(rows, lambda row: (instance(row), row["seed"]))
    ratios = {label: np.full(len(tests), np.inf) for label in grouped(rows, name)}
    for k, group in enumerate(tests.values()):
        # A start that needs no iteration at all counts as one.
        efforts = {name(row): row[measure] or 1 for row in group if row["verified"]}
        for label, effort in efforts.items():
            ratios[label][k] = effort / min(efforts.values())
    return ratios


def local_optima(rows: list[Row]) -> dict[str, list[list[Row]]]:
    """For each instance, its verified runs grouped by optimum, best first.

    The check allows each objective a relative error of `LIMIT`, so two that differ by no more than
    twice that count as the same optimum.
    """
    found: dict[str, list[list[Row]]] = {}
    for label, group in grouped((row for row in rows if row["verified"]), instance).items():
        clusters = found[label] = []
        for row in sorted(group, key=cost):
            if (
                not clusters
                or cost(row) - cost(clusters[-1][0]) > 2 * LIMIT * abs(cost(row)) + 1e-12
            ):
                clusters.append([])
            clusters[-1].append(row)
    return found
