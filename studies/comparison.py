"""The tables that compare a study's approaches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from statistics import mean, median
from typing import Any

from ..solvers.attempts import STAGES
from .design import Design
from .figures import by_solver
from .outputs import Outputs
from .profiles import SAME_OPTIMUM, SHIFTS, case, charges, is_known, shifted_mean
from .rows import Row, approach_names, grouped, rivalry, success

_FORMS = {"iterations": ".1f", "cpu_seconds": ".3f"}
_PARTS = ("warm_start", "build", "solve", "check")


def cell(value: Any, form: str) -> str:
    return "-" if value is None else format(value, form)


def write_comparison(design: Design, rows: list[Row], out: Outputs) -> None:
    word, charge = success(rows), charges(rows, design.time_limit)
    meshes = grouped(rows, lambda row: row["mesh"])
    meaning = (
        f"Each run is one solver's run on one NLP. It counts as solved if its KKT error is at most "
        f"{design.kkt_tolerance:g}, whatever the solver says. CPU seconds are the solver's alone."
        if design.raw
        else "Each run is a whole search, and its CPU seconds include the warm start and the check."
    )
    most = charge["iterations"]
    counted = f", and {most:,} iterations, which is twice the most of any success" if most else ""
    out.text(f"{sum(row['solved'] for row in rows)} of {len(rows)} runs are {word}. {meaning}")
    out.text(
        "Approaches are compared on the same cases"
        + ", one mesh at a time" * (len(meshes) > 1)
        + f". Iterations and CPU seconds are geometric means with shifts of {SHIFTS['iterations']} "
        f"and {SHIFTS['cpu_seconds']} s. A failure is charged the time limit of "
        f"{design.time_limit:g} s{counted}. "
        f"The columns 'in common' take only the cases that every approach has {word}. 'Worse' "
        "counts successes at a worse optimum than another run's. A dash is a figure that is not "
        "known, or has no cases."
    )
    header = [word, "runs", "iterations", "CPU seconds", "in common", "iterations in common"]
    header += ["CPU seconds in common", "start's seconds", "worse"]
    lines = (_summary(own, common, charge) for own, common in _blocks(meshes))
    _table(out, "summary", header, meshes, lines)
    if len(by_solver(rows)) > 1:
        _starts_by_solvers(out, rows, charge)
    if design.raw:
        _mesh_errors(out, meshes)
    else:
        out.text(
            "Where the effort of the verified runs goes: the mean iterations of the first solve, "
            "of refinement, of the search for a better optimum, of the rescue after a failed "
            "start, and of the check; and the median seconds of each part."
        )
        parts = (*STAGES, *(f"{part.replace('_', ' ')} (s)" for part in _PARTS))
        _table(out, "effort", parts, meshes, (_effort(own) for own, _ in _blocks(meshes)))


def _blocks(meshes: dict[str, list[Row]]) -> Iterator[tuple[list[Row], set[Any]]]:
    """The rows of each approach on each mesh, with the cases that all there have solved."""
    for rows in meshes.values():
        common = {key for key, own in grouped(rows, case).items() if all(r["solved"] for r in own)}
        for own in grouped(rows, approach_names(rows)).values():
            yield own, common


def _table(
    out: Outputs,
    name: str,
    header: Iterable[str],
    meshes: dict[str, list[Row]],
    lines: Iterable[Iterable[str]],
) -> None:
    """A line for each of the `_blocks`, after its mesh if there are several, and its approach."""
    several, approach = len(meshes) > 1, approach_names([r for own in meshes.values() for r in own])
    table = [
        (*[own[0]["mesh"]] * several, approach(own[0]), *line)
        for (own, _), line in zip(_blocks(meshes), lines, strict=True)
    ]
    out.table(name, (*["mesh"] * several, "approach", *header), table)


def _summary(rows: list[Row], common: set[Any], charge: dict[str, float | None]) -> list[str]:
    good = [row for row in rows if row["solved"]]
    shared = [row for row in rows if case(row) in common]
    means = [
        [cell(shifted_mean(own, key, charge[key]), form) for key, form in _FORMS.items()]
        for own in (rows, shared)
    ]
    return [
        *map(str, (len(good), len(rows))),
        *means[0],
        str(len(shared)),
        *means[1],
        cell(_middle(rows, "warm_start_seconds"), ".3f"),
        str(sum(row["gap"] > SAME_OPTIMUM for row in good)),
    ]


def _middle(rows: list[Row], key: str) -> float | None:
    values = [row[key] for row in rows if row[key] is not None]
    return median(values) if values else None


def _effort(rows: list[Row]) -> list[str]:
    good = [row for row in rows if row["solved"]]
    counts = (
        mean(row[key] for row in good) if good and is_known(good, key) else None
        for key in (f"{stage}_iterations" for stage in STAGES)
    )
    seconds = (_middle(good, f"{part}_seconds") for part in _PARTS)
    return [*(cell(count, ".1f") for count in counts), *(cell(s, ".3f") for s in seconds)]


def _starts_by_solvers(out: Outputs, rows: list[Row], charge: dict[str, float | None]) -> None:
    out.text("The same mean of the iterations, by start and solver. Failures are in brackets.")
    solvers = by_solver(rows)
    name = approach_names(next(iter(solvers.values())))

    def entry(own: list[Row]) -> str:
        failed = sum(not row["solved"] for row in own)
        figure = cell(shifted_mean(own, "iterations", charge["iterations"]), ".1f")
        return figure + f" ({failed})" * bool(failed)

    several = len({row["mesh"] for row in rows}) > 1
    table = [
        (*[mesh] * several, label, *map(entry, grouped(own, lambda row: row["solver"]).values()))
        for (mesh, label), own in grouped(rows, lambda row: (row["mesh"], name(row))).items()
    ]
    out.table("starts", (*["mesh"] * several, "start", *solvers), table)


def _mesh_errors(out: Outputs, meshes: dict[str, list[Row]]) -> None:
    out.text(
        "Solving an NLP is not solving the problem. A mesh's error is the largest relative error "
        "that the check finds in the NLP's best solution: of its objective, states and limits "
        "against a simulation, and of its objective against a finer mesh."
    )
    table = []
    for mesh, rows in meshes.items():
        nlps = grouped(rows, rivalry)
        checked = ([row for row in own if row["mesh_error"] is not None] for own in nlps.values())
        best = [min(own, key=lambda row: row["gap"]) for own in checked if own]
        largest = max((row["mesh_error"] for row in best), default=None)
        errors = (cell(error, ".1e") for error in (_middle(best, "mesh_error"), largest))
        counts = len(nlps), len(best), sum(row["verified"] for row in best)
        table.append((mesh, *map(str, counts), *errors))
    header = ("mesh", "NLPs", "solved and checked", "verified", "median error", "largest error")
    out.table("meshes", header, table)
