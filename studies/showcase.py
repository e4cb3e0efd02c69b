"""Solve the whole catalogue by both methods, and set each result beside its reference."""

from __future__ import annotations

from pathlib import Path

from ..formulations import catalogue
from ..formulations.catalogue.entries import DATA
from ..solving.solve import solve
from ..support.files import file_stem, read_toml, write_csv
from ..transcriptions.registry import METHODS
from .page import Page

_HEADER = (
    "problem",
    "method",
    "objective",
    "reference",
    "difference",
    "verified",
    "iterations",
    "seconds",
)
_LINE = "{:<29}{:<9}{:>13}{:>13}{:>11}{:>9}{:>11}{:>8}"


def showcase(out: Path, page: Page) -> bool:
    """Print a row as each solve ends, write tables and figures, and say whether all verified."""
    runs = read_toml(DATA / "reports" / "showcase.toml")["runs"]
    rows, figures, bad = [], [], []
    print(" " * 8 + _LINE.format(*_HEADER), flush=True)
    for run in runs:
        name, settings = run["problem"], run.get("settings", {})
        label = f"{name} {run.get('label', '')}".strip()
        reference = catalogue.reference(name, **settings)
        assert reference is not None
        for method in METHODS.values():
            s = solve(catalogue.load(name, **settings), method(), throw=False)
            difference = f"{s.objective / reference - 1:.1e}"
            numbers = f"{s.objective:.8g}", str(reference), difference
            rows.append(
                (
                    label,
                    method.name,
                    *numbers,
                    str(s.verified),
                    str(s.iterations),
                    f"{s.seconds:.2f}",
                )
            )
            bad += [] if s.verified else [len(rows) - 1]
            print(
                f"[{len(rows):>2}/{len(runs) * len(METHODS)}] {_LINE.format(*rows[-1])}", flush=True
            )
            stem = f"{file_stem(label)}-{method.name}"
            s.save(out / "solutions" / f"{stem}.json")
            s.to_csv(out / "solutions" / f"{stem}.csv")
            if method.name == next(iter(METHODS)):
                figures.append((out / "figures" / f"{file_stem(label)}.png", name, label))
                s.plot(figures[-1][0])
    write_csv(out / "catalogue.csv", _HEADER, [(*r[:2], *map(float, r[2:5]), *r[5:]) for r in rows])

    page.section("The catalogue")
    page.text(
        f"Each problem with default settings, solved by IPOPT through {s.binding}. Verified means "
        "that an independent simulation confirms the result. The difference is relative to the "
        "reference."
    )
    page.table(_HEADER, rows, bad)
    for path, name, label in figures:
        entry = catalogue.entry(name)
        assumed = f" Rests on assumed values of: {', '.join(entry.assumed)}." * bool(entry.assumed)
        page.heading(label)
        page.figure(path, f"{entry.title}. From {entry.source}.{assumed}")
    return not bad
