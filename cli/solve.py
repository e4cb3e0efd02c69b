"""`ocpkit solve`."""

from __future__ import annotations

import json
import sys
import warnings
from argparse import Namespace
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from tqdm import tqdm

from ..formulations.errors import OcpkitWarning
from ..formulations.files import file_stem
from ..formulations.sources import open_problem
from ..solving.run import stdout_diverted
from ..solving.session import Attempt
from ..solving.solution import Interrupted, Solution
from ..solving.solve import solve
from ..solving.summary import brief
from .options import method, pairs


def run(options: Namespace) -> bool:
    if options.out:
        Path(options.out).mkdir(parents=True, exist_ok=True)  # fails now, not after the solve
    try:
        with ExitStack() as stack:
            if options.json:  # the user's file and IPOPT may both print
                stack.enter_context(stdout_diverted(2))
                stack.enter_context(redirect_stdout(sys.stderr))
            solution = _solve(options)
    except Interrupted as stop:
        _report(stop.solution, options)
        raise
    _report(solution, options)
    return solution.verified


def _solve(options: Namespace) -> Solution:
    chosen, solver_options = method(options), pairs(options.option, "--option")
    problem, parameters = open_problem(options.problem, pairs(options.set, "--set"))
    with (
        tqdm(desc="solving", bar_format="{desc} [{elapsed}]", leave=False, disable=None) as bar,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", OcpkitWarning)  # the summary shows them

        def show(attempt: Attempt) -> None:
            bar.set_description_str(
                f"{attempt.reason}: {attempt.intervals} intervals, objective "
                f"{attempt.objective:.7g}"
            )

        return solve(
            problem,
            chosen,
            parameters=parameters,
            options=solver_options,
            binding=options.binding,
            time_limit=options.time_limit,
            throw=False,
            progress=show,
        )


def _report(solution: Solution, options: Namespace) -> None:
    saved = ""
    if options.out:
        stem = Path(options.out) / file_stem(solution.layout.problem)
        solution.save(f"{stem}.json")
        solution.to_csv(f"{stem}.csv")
        solution.plot(f"{stem}.png")
        saved = f"\nSaved {stem}.json, .csv and .png"
    print(json.dumps(brief(solution)) if options.json else f"{solution}{saved}")
    if not solution.verified:
        print(f"ocpkit: {solution.message}", file=sys.stderr)
