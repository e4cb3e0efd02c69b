"""`ocpkit export`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..formulations import suite
from ..solving.export import transcribe
from ..support.errors import ProblemError
from ..support.files import write_csv
from ..transcriptions.method import Method
from ..transcriptions.nlp.ampl import write_nl
from .options import chosen_problem, method

INTERVALS, SUITE_INTERVALS = 50, (25, 50, 100)
_INDEX = (
    "file", "problem", "method", "intervals", "variables", "constraints", "auxiliaries", "sense",
    "best_known", "tolerance", "basis", "source",
)  # fmt: skip


def run(options: Namespace) -> bool:
    if options.problem == "suite":
        if options.set or options.data or options.scenarios or options.risk or options.learn_at:
            raise ProblemError("The suite's problems take no settings, data or scenarios.")
        sizes = dict.fromkeys(options.sizes or SUITE_INTERVALS)
        return _whole_suite(
            [replace(method(options), intervals=n) for n in sizes], Path(options.out)
        )
    size, *more = options.sizes or [INTERVALS]
    if more:
        raise ProblemError("One file has one number of --intervals. Only 'suite' takes several.")
    chosen = replace(method(options), intervals=size)
    problem, parameters = chosen_problem(options)
    nlp = transcribe(problem, chosen, parameters=parameters)
    added = write_nl(nlp, options.out)
    print(f"Wrote {options.out}, with its .row and .col: {nlp.n} variables, {nlp.m} constraints.")
    if added:
        print(f"{added} auxiliary variables, and as many equalities, follow those.")
    return True


def _whole_suite(methods: list[Method], folder: Path) -> bool:
    """Write each problem by each method, and index.csv. Say whether none had to be left out."""
    rows = []
    for name in suite.names():
        problem, entry = suite.load(name), suite.entry(name)
        for chosen in methods:
            file = f"{name}-{chosen.intervals}.nl"
            try:
                added = write_nl(nlp := transcribe(problem, chosen), folder / file)
            except ProblemError as error:
                print(f"Left out {file}. {error}", flush=True)
                continue
            sizes = len(nlp.transcript.mesh), nlp.n, nlp.m, added
            sense = "min" if nlp.instance.model.sign > 0 else "max"
            known = entry.value, entry.tolerance, entry.basis, entry.source
            rows.append((file, name, chosen.name, *sizes, sense, *known))
            print(f"Wrote {file}: {nlp.n} variables, {nlp.m} constraints.", flush=True)
    write_csv(folder / "index.csv", _INDEX, rows)
    print(f"{folder / 'index.csv'} lists the {len(rows)} files, with the best known values.")
    return len(rows) == len(suite.names()) * len(methods)
