"""What the papers' experiments have in common."""

from __future__ import annotations

from typing import Any

from ...formulations.catalogue.entries import DATA
from ...support.files import read_toml
from ..outputs import Outputs
from ..runner import study


def published(paper: str) -> dict[str, Any]:
    return read_toml(DATA / "reports" / "published.toml")[paper]


def run_studies(prefix: str, out: Outputs) -> bool:
    """Run the shipped study files whose names begin with `prefix`. Returns whether all succeed."""
    verified = True
    for path in sorted((DATA / "studies").glob(f"{prefix}*.toml")):
        out.heading(read_toml(path)["title"])
        verified &= all(
            row["solved"] for row in study(path, out.folder / path.stem, page=out.pages[0]).rows
        )
    return verified
