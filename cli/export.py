"""`ocpkit export`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from ..formulations.sources import open_problem
from ..solving.export import transcribe
from ..transcriptions.nlp.ampl import write_nl
from .options import method, pairs

INTERVALS = 50


def run(options: Namespace) -> bool:
    chosen = method(options)
    problem, parameters = open_problem(options.problem, pairs(options.set, "--set"), options.data)
    nlp = transcribe(
        problem, replace(chosen, intervals=chosen.intervals or INTERVALS), parameters=parameters
    )
    added = write_nl(nlp, options.out)
    print(f"Wrote {options.out}, with its .row and .col: {nlp.n} variables, {nlp.m} constraints.")
    if added:
        print(f"{added} auxiliary variables, and as many equalities, follow those.")
    return True
