"""`ocpkit reproduce`: the job that run_all.py runs."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ..solvers.solver import why_no_cyipopt
from ..studies.outputs import Outputs
from ..studies.page import Page
from ..studies.papers import campos, gromov, prep_again, sani_kroese, stachowiak, uncertain_prep
from ..studies.papers.shared import run_studies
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
    page.section("Do warm starts pay?")
    print(flush=True)
    passed &= run_studies("warm-starts", Outputs(out / "studies", page))
    papers = sani_kroese, campos, stachowiak, gromov, uncertain_prep, prep_again
    for paper in papers if options.full else ():
        print(f"\n{paper.TITLE}", flush=True)
        page.section(paper.TITLE)
        passed &= paper.reproduce(Outputs(out / "papers" / paper.__name__.rpartition(".")[2], page))
    page.save(out / "index.html")
    print(f"\nReport: {out / 'index.html'}")
    return passed
