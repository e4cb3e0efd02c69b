"""`ocpkit study`."""

from __future__ import annotations

from argparse import Namespace

from ..studies.runner import study


def run(options: Namespace) -> bool:
    result = study(
        options.file,
        options.out,
        jobs=options.jobs,
        scheduler=options.scheduler,
        retry_failed=options.retry_failed,
    )
    print(f"{result}\nReport: {result.folder / 'index.html'}")
    return all(row["solved"] for row in result.rows)
