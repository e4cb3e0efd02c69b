"""The table of a study: one row a run."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from ..formulations import catalogue, suite
from ..formulations.suite.entries import has as in_suite
from ..solvers.attempts import STAGES
from ..support.files import write_csv
from .design import Run

K = TypeVar("K", bound=Hashable)
Row = dict[str, Any]

COLUMNS = (
    "problem", "parameters", "method", "warm_start", "solver", "seed", "status", "verified",
    "objective", "gap", "iterations", "seconds", "warm_start_seconds", "build_seconds",
    "solve_seconds", "check_seconds", "warm_start_objective", "check_error", "solves",
    "function_evaluations", "jacobian_evaluations", "hessian_evaluations", "intervals", "variables",
    "constraints", "nonzeros", "peak_memory_mb", "model", "maximize", "binding", "options",
    "versions", "message", "key", "reference", "reference_gap", "reached", "solved", "converged",
    "kkt_error", "mesh_error", "cpu_seconds", "distance", "method_used", "linear_solver",
    "hessian_product_evaluations", *(f"{stage}_iterations" for stage in STAGES),
)  # fmt: skip


def make_row(run: Run, key: str, record: dict[str, Any], raw: bool = False) -> Row:
    """A run's row, with None for what is unknown, as after a crash.

    Some more keys serve the report, and are not written out. "values" holds the swept parameters,
    "mesh" is the part of the method that does not compete, and "family" the part that does.
    """
    row = {column: record.get(column) for column in COLUMNS}
    choices = {
        name: getattr(run, name).label for name in ("problem", "method", "warm_start", "solver")
    }
    row.update(choices, parameters=run.point, seed=run.seed, key=key, values=run.parameters)
    row.update(
        verified=bool(row["verified"]),
        solved=bool(record.get("solved", row["verified"])),
        options=row["options"] and json.dumps(row["options"]),
    )
    intervals = run.method.settings.get("intervals")
    mesh = "adaptive" if intervals is None else f"{intervals} intervals"
    row.update(raw=raw, mesh=run.method.label if raw else mesh)
    row.update(_against_reference(run, row), family="" if raw else run.method.family)
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}


def _against_reference(run: Run, row: Row) -> Row:
    """A named problem's recorded value, and how far a successful run falls short of it.

    Only the suite says how accurate its values are, so only its searches can be said to reach them.
    """
    name, reference, tolerance = run.problem.name, None, None
    if run.problem.scenarios is not None:
        pass  # the recorded values are those of the plain problems
    elif in_suite(name):
        reference, tolerance = suite.reference(name), suite.entry(name).tolerance
    elif name in catalogue.names():
        reference = catalogue.reference(name, **run.settings)
    gap = None
    if reference is not None and row["solved"]:
        gap = (cost(row) - cost({**row, "objective": reference})) / (abs(reference) or 1.0)
    reached = None if tolerance is None or row["raw"] else gap is not None and gap <= tolerance
    return {"reference": reference, "reference_gap": gap, "reached": reached}


def grouped(rows: Iterable[Row], key: Callable[[Row], K]) -> dict[K, list[Row]]:
    groups: dict[K, list[Row]] = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def instance(row: Row) -> str:
    """The label of a row's problem together with its parameter values."""
    return f"{row['problem']}, {row['parameters']}" if row["parameters"] else str(row["problem"])


def rivalry(row: Row) -> str:
    """The label of the runs whose objectives can be compared: an instance's, or an NLP's."""
    return f"{instance(row)}, {row['mesh']}" if row["raw"] else instance(row)


def approach_names(rows: list[Row]) -> Callable[[Row], str]:
    """A function that names a row by its method, warm start and solver, where `rows` differ."""
    varying = [
        key for key in ("family", "warm_start", "solver") if len({row[key] for row in rows}) > 1
    ]
    return lambda row: " / ".join(row[key] for key in varying) or row["family"] or row["solver"]


def success(rows: list[Row]) -> str:
    """The word for a run that has succeeded."""
    return "solved" if rows[0]["raw"] else "verified"


def cost(row: Row) -> float:
    """The objective, signed so that less is better."""
    return float(-row["objective"] if row["maximize"] else row["objective"])


def add_gaps(rows: list[Row]) -> None:
    """Set the "gap" of each successful run: (cost - best) / |best|, among its rivals."""
    for group in grouped((row for row in rows if row["solved"]), rivalry).values():
        best = min(map(cost, group))
        for row in group:
            row["gap"] = (cost(row) - best) / (abs(best) or 1.0)


def write_rows(path: Path, rows: list[Row]) -> None:
    add_gaps(rows)
    write_csv(path, COLUMNS, ([row[column] for column in COLUMNS] for row in rows))
