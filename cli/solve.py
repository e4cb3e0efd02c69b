"""`ocpkit solve`."""

from __future__ import annotations

import json
import math
import sys
import warnings
from argparse import Namespace
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any

from ..formulations.problem import Problem
from ..solvers.run import stdout_diverted
from ..solving import search  # noqa: F401  (`solve` would import it later, and more slowly)
from ..solving.solution import Interrupted, Solution
from ..solving.solve import solve
from ..solving.summary import brief
from ..support.errors import InputError, OcpkitWarning
from ..support.files import file_stem
from ..warmstarts.result import WarmStart
from .options import chosen_problem, method, pairs


def run(options: Namespace) -> bool:
    if options.out:
        Path(options.out).mkdir(parents=True, exist_ok=True)  # fails now, not after the solve
    chosen, solver_options = method(options), pairs(options.option, "--option")
    start = None
    try:
        with ExitStack() as stack:
            if options.json:  # the user's file and IPOPT may both print
                stack.enter_context(stdout_diverted(2))
                stack.enter_context(redirect_stdout(sys.stderr))
            problem, parameters = chosen_problem(options)
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", OcpkitWarning)  # they are printed with the result
            if options.vary:
                from . import vary

                frontier = vary.varied(options, problem, chosen, parameters)
                stack.close()
                return vary.report(frontier, problem, options)
            start = _warm_start(options, problem, parameters)
            solution = solve(
                problem,
                chosen,
                warm_start=start,
                parameters=parameters,
                options=solver_options,
                binding=options.binding,
                time_limit=options.time_limit,
                throw=False,
                starts=options.starts,
                seed=options.seed,
            )
    except Interrupted as stop:
        _report(stop.solution, start, options)
        raise
    _report(solution, start, options)
    return solution.verified


def _warm_start(
    options: Namespace, problem: Problem, parameters: dict[str, Any]
) -> WarmStart | None:
    name, settings = options.warm_start, pairs(options.warm_option, "--warm-option")
    if name == "cold" and not settings:
        return None
    from tqdm import tqdm

    from ..studies.named_starts import COLD, METHODS, make_warm_start

    if name not in (COLD, *METHODS) and not Path(name).exists():
        raise InputError(f"--warm-start takes ce, sweep or a file, and there is no file {name}.")
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(
        total=1.0,
        desc=name,
        bar_format=layout,
        leave=False,
        disable=None if name in METHODS else True,
    ) as bar:

        def show(done: float, objective: float) -> None:
            bar.set_postfix_str(f"objective {objective:.6g}", refresh=False)
            bar.update(max(done - bar.n, 0))

        start = make_warm_start(name, problem, parameters, options.seed, settings, show)
    for note in start.notes if start else ():
        print(f"ocpkit: warm start: {note}", file=sys.stderr)
    return start


def _report(solution: Solution, start: WarmStart | None, options: Namespace) -> None:
    text, data = str(solution), brief(solution)
    if start is not None:
        text += f"\nStart: {start.source}, objective {start.objective:.8g}, {start.seconds:.2f} s"
        objective = start.objective if math.isfinite(start.objective) else None
        data["warm_start"] = {
            "objective": objective,
            **{k: getattr(start, k) for k in ("source", "seconds", "converged", "notes")},
        }
        data["seconds"] += start.seconds
    if options.out:
        stem = Path(options.out) / file_stem(solution.layout.problem)
        solution.save(f"{stem}.json")
        solution.to_csv(f"{stem}.csv")
        solution.plot(f"{stem}.png")
        text += f"\nSaved {stem}.json, .csv and .png"
    print(json.dumps(data) if options.json else text)
    if not solution.verified:
        print(f"ocpkit: {solution.message}", file=sys.stderr)
