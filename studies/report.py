"""A study's report: tables as HTML and LaTeX, and figures as PNG and PDF."""

from __future__ import annotations

from ..solving.solution import load
from . import figures
from .comparison import cell, write_comparison
from .design import Design
from .outputs import Outputs
from .page import Page
from .profiles import local_optima
from .rows import Row, approach_names, grouped, instance
from .store import Store

_MOST_ROWS = 500
#: The columns of the table of runs after those that name a run, and their formats.
_FIGURES = {
    "objective": ".8g",
    "gap": ".1e",
    "kkt_error": ".1e",
    "iterations": "d",
    "seconds": ".2f",
}


def write_report(design: Design, rows: list[Row], store: Store, larger: Page | None) -> None:
    """Write index.html. A `larger` page gets the summary and the figures too."""
    page = Page(design.title)
    own, both = Outputs(store.folder, page), Outputs(store.folder, *filter(None, (page, larger)))
    compared = len(grouped(rows, approach_names(rows))) > 1
    # With only one approach there is nothing to compare, so the larger page gets the table of
    # optima instead of the comparisons.
    comparing, optima = (both, own) if compared else (own, both)

    page.section("Summary")
    write_comparison(design, rows, comparing)

    if judged := [row for row in rows if row["reached"] is not None]:
        page.section("Best known values")
        _references(judged, both)

    page.section("Figures")
    comparing.figure("profiles", *figures.profiles(rows))
    comparing.figure("data-profiles", *figures.data_profiles(rows))
    comparing.figure("distance", *figures.distances(rows))
    comparing.figure(
        "convergence",
        *figures.convergence(rows, lambda row: (store.read(row["key"]) or {}).get("history", [])),
    )
    comparing.figure("work-precision", *figures.work_precision(rows))
    both.figure("sweep", *figures.sweeps(rows))
    kept = rows if design.keep_solutions else []
    both.figure("controls", *figures.controls(kept, lambda row: load(store.solution(row["key"]))))

    page.section("Local optima")
    table = [
        (
            label,
            str(rank),
            f"{cluster[0]['objective']:.8g}",
            str(len(cluster)),
            f"{cluster[0]['gap']:.1e}",
        )
        for label, clusters in local_optima(rows).items()
        for rank, cluster in enumerate(clusters, 1)
    ]
    optima.table("optima", ("problem", "optimum", "objective", "runs", "gap"), table)
    if not table:
        optima.text("No run has succeeded.")

    page.section("Runs")
    shown = (
        rows
        if len(rows) <= _MOST_ROWS
        else sorted(rows, key=lambda row: row["solved"])[:_MOST_ROWS]
    )
    page.text(
        "runs.csv has every column."
        + f" These are {len(shown)} of the runs, failures first." * (len(shown) < len(rows))
    )
    header = ("problem", "method", "warm start", "solver", "seed", "status", "objective", "gap")
    own.table(
        "runs",
        (*header, "KKT error", "iterations", "seconds"),
        list(map(_run, shown)),
        (k for k, row in enumerate(shown) if not row["solved"]),
    )
    notes = dict.fromkeys(
        (instance(row), row["method"], row["warm_start"], row["solver"], row["message"])
        for row in shown
        if row["message"]
    )
    if notes:
        page.heading("Failures and warnings")
        page.table(("problem", "method", "warm start", "solver", "message"), list(notes))
    for versions in grouped(rows, lambda row: row["versions"]):
        if versions:
            page.text(f"Run with {versions}.")
    page.save(store.folder / "index.html")


def _references(rows: list[Row], out: Outputs) -> None:
    """How many of the suite's runs reach their best known values, and which do not."""
    name, meshes = approach_names(rows), len({row["mesh"] for row in rows}) > 1

    def approach(row: Row) -> str:
        return name(row) + f", {row['mesh']}" * meshes

    out.text(
        "A run of a suite problem reaches the best known value if it is verified, and no worse "
        "than that value by more than the value's own tolerance."
    )
    counts = [
        (
            label,
            *(str(sum(row[key] for row in own)) for key in ("reached", "verified")),
            str(len(own)),
        )
        for label, own in grouped(rows, approach).items()
    ]
    out.table("reached", ("approach", "reached", "verified", "runs"), counts)
    misses = [
        (
            row["problem"],
            approach(row),
            row["status"],
            cell(row["objective"], ".8g"),
            f"{row['reference']:.8g}",
            cell(row["reference_gap"], ".1e"),
        )
        for row in rows
        if not row["reached"]
    ]
    if misses:
        header = ("problem", "approach", "status", "objective", "best known", "gap")
        out.table("missed", header, misses[:_MOST_ROWS])


def _run(row: Row) -> tuple[str, ...]:
    return (
        instance(row),
        *(str(row[key]) for key in ("method", "warm_start", "solver", "seed", "status")),
        *(cell(row[key], form) for key, form in _FIGURES.items()),
    )
