"""How approaches are compared: on the same cases, with failures charged, and one mesh at a time.

An approach is a method, a warm start and a solver. A case is a problem with its parameters, a mesh
and a seed. In a raw study the whole method belongs to the case, as it makes another NLP.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..verification.check import LIMIT
from .rows import Row, approach_names, cost, grouped, instance, rivalry

#: What is added to each measure before logarithms are taken, so that trivial runs weigh little.
SHIFTS = {"iterations": 10, "cpu_seconds": 0.01}
#: The check allows each objective a relative error of `LIMIT`, so two that differ by no more than
#: twice that count as the same optimum.
SAME_OPTIMUM = 2 * LIMIT


def case(row: Row) -> tuple[Any, ...]:
    return instance(row), row["mesh"], row["seed"]


def is_known(rows: Iterable[Row], measure: str) -> bool:
    """Whether every successful run has that measure."""
    return all(row[measure] is not None for row in rows if row["solved"])


def charges(rows: list[Row], time_limit: float) -> dict[str, float | None]:
    """What a failure counts as: the time limit, and twice the most iterations of any success."""
    counts = [row["iterations"] for row in rows if row["solved"] and row["iterations"] is not None]
    return {"iterations": 2 * max(1, *counts) if counts else None, "cpu_seconds": time_limit}


def shifted_mean(rows: list[Row], measure: str, charge: float | None) -> float | None:
    """exp(mean(log(value + shift))) - shift, with a `charge` for each failure; None if unknown."""
    if not rows or charge is None or not is_known(rows, measure):
        return None
    values = np.array([row[measure] if row["solved"] else charge for row in rows], dtype=float)
    return float(np.exp(np.log(values + SHIFTS[measure]).mean()) - SHIFTS[measure])


def efforts(rows: list[Row], measure: str) -> dict[str, Array]:
    """For each approach whose `measure` is known, its value in each of its cases.

    It is infinite for a failure. A count of zero is taken as one, so that it has a ratio.
    """
    return {
        label: np.array([(row[measure] or 1) if row["solved"] else np.inf for row in own], float)
        for label, own in grouped(rows, approach_names(rows)).items()
        if is_known(own, measure)
    }


def performance_ratios(rows: list[Row], measure: str) -> dict[str, Array]:
    """Each of the `efforts`, divided by the least of any approach in that case.

    See Dolan and Moré, "Benchmarking optimization software with performance profiles".
    """
    found, groups = efforts(rows, measure), grouped(rows, approach_names(rows))
    least: dict[tuple[Any, ...], float] = {}
    for label, values in found.items():
        for row, value in zip(groups[label], values, strict=True):
            least[case(row)] = min(least.get(case(row), np.finfo(float).max), value)
    return {
        label: values / [least[case(row)] for row in groups[label]]
        for label, values in found.items()
    }


def local_optima(rows: list[Row]) -> dict[str, list[list[Row]]]:
    """For each instance, its successful runs grouped by optimum, best first."""
    found: dict[str, list[list[Row]]] = {}
    for label, group in grouped((row for row in rows if row["solved"]), rivalry).items():
        clusters = found[label] = []
        for row in sorted(group, key=cost):
            best = cost(clusters[-1][0]) if clusters else -np.inf
            if cost(row) - best > SAME_OPTIMUM * abs(cost(row)) + 1e-12:
                clusters.append([])
            clusters[-1].append(row)
    return found
