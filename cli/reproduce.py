"""`ocpkit reproduce`: the job that run_all.py runs."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ..solving.solver import why_no_cyipopt
from ..studies.page import Page
from ..studies.showcase import showcase


def run(options: Namespace) -> bool:
    out = Path(options.out)
    if reason := why_no_cyipopt():
        print(
            f"Using CasADi's binding of IPOPT, because {reason}. Building it takes a C compiler: "
            "run 'ocpkit install-cyipopt'."
        )
    page = Page("ocpkit results")
    passed = showcase(out, page)
    page.save(out / "index.html")
    print(f"\nReport: {out / 'index.html'}")
    return passed
