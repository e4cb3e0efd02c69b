"""Milliseconds to solve again after a step of 1% in a parameter, on 50 intervals of LGR.

python benchmarks/solving_again.py [--commit dda97eb] [NAME ...]

The peers are CasADi's `nlpsol` with IPOPT and with fatrop, built once and started warm. With
`--commit`, the last column is `ok.solve(warm_start=)` at that commit, and else in this version.
The start-up of the command is then compared too.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from release import unpack
from timing import best_of, geometric_mean, hardware, heading, row

import ocpkit as ok

VARIED = {"patches": "beta_within", "msm": "budget"}
STEPS = 8
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6, "print_level": 0, "sb": "yes"}
WARM |= {f"warm_start_{name}": 1e-6 for name in ("bound_push", "bound_frac", "mult_bound_push")}


def milliseconds(step: Callable[[float], Any]) -> float:
    """The median over steps of 1% each, in the best of four sweeps that go up and down."""
    times = []
    for k in [*range(1, STEPS + 1), *reversed(range(STEPS))] * 2:
        began = time.perf_counter()
        step(1.01**k)
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(np.reshape(times, (-1, STEPS)), axis=1).min())


def warm_solves(p: ok.Problem, key: str) -> float:
    found = [ok.solve(p, ok.LGR(50))]
    value = found[0].parameters[key]
    return milliseconds(
        lambda k: found.append(
            ok.solve(p, ok.LGR(50), parameters={key: k * value}, warm_start=found[-1])
        )
    )


def prepared(p: ok.Problem, key: str, check: bool) -> float:
    again = ok.prepare(p, ok.LGR(50))
    value = again.solution.parameters[key]
    return milliseconds(lambda k: again.solve({key: k * value}, check=check).objective)


def ipopt(nlp: ok.NLP, key: str, value: float) -> float:
    problem, arguments = nlp.to_casadi(parameters=True)
    options = {"ipopt": WARM, "print_time": False, "expand": True, "calc_lam_p": False}
    solver, place = (
        ca.nlpsol("peer", "ipopt", problem, options),
        nlp.instance.model.layout.find(key),
    )

    def step(k: float) -> None:
        arguments["p"][place.columns] = k * value
        found = solver(**arguments)
        arguments.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])

    step(1)
    return milliseconds(step)


def fatrop(nlp: ok.NLP, key: str, value: float) -> float:
    """One step, on the same NLP in stages, by the best of its settings. Infinite if all fail."""
    from ocpkit.solvers.bindings.staged import Staged  # an earlier commit may not have it

    staged = Staged(nlp.at({key: 1.01 * value}), nlp.solve(options=nlp.handover()).x)
    w, f, g = (staged.problem[name] for name in "xfg")
    x = ca.SX.sym("x", w.numel())
    problem = dict(zip("xfg", [x, *ca.Function("nlp", [w], [f, g]).expand()(x)], strict=True))
    times, cache = [np.inf], {}
    for mu in (1e-8, 1e-6, 1e-4):
        own = {"mu_init": mu, "bound_push": mu, "bound_frac": mu, "max_iter": 30, "print_level": 0}
        options = {"fatrop": own, "print_time": False, "cache": cache, **staged.structure}
        solver = ca.nlpsol("peer", "fatrop", problem, options)
        cache = {name: solver.get_function(name) for name in solver.get_function()}
        seconds, _ = best_of(3, partial(solver, **staged.arguments))
        times += [seconds] * solver.stats()["success"]
    return 1e3 * min(times)


def start_up(environment: dict[str, str]) -> float:
    """The seconds of a fresh `ocpkit solve si`, with its bytecode in place as after an install."""
    with tempfile.TemporaryDirectory() as cache:
        own = {**environment, "PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-m", "ocpkit.cli", "solve", "si"]
        return best_of(8, partial(subprocess.check_output, command, env=own, cwd=cache))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=ok.catalogue.names())
    parser.add_argument("--commit")
    parser.add_argument("--warm-only", action="store_true", help=argparse.SUPPRESS)
    options, ratios = parser.parse_args(), []
    keys = {name: VARIED.get(name.split("-")[0], "beta") for name in options.names}
    if options.warm_only:
        print(*(warm_solves(ok.catalogue.load(name), key) for name, key in keys.items()))
        return
    with tempfile.TemporaryDirectory() as folder:
        environment = dict(os.environ)
        if options.commit:
            unpack(options.commit, Path(folder))
            environment["PYTHONPATH"] = folder
        command = [sys.executable, __file__, "--warm-only", *keys]
        warm = map(float, subprocess.check_output(command, env=environment).split())
        now, before = start_up(dict(os.environ)), start_up(environment)
    print(hardware())
    if options.commit:
        print(f"`ocpkit solve si` takes {now:.2f} s, or {now / before:.2f} times what it did.")
    heading("Milliseconds", ("problem", "unchecked", "checked", "IPOPT", "fatrop", "warm solve"))
    for (name, key), old in zip(keys.items(), warm, strict=True):
        p = ok.catalogue.load(name)
        s = ok.solve(p, ok.LGR(50))
        nlp, value = ok.transcribe(p, ok.LGR(50), warm_start=s), s.parameters[key]
        quick, checked = (prepared(p, key, check) for check in (False, True))
        peers = ipopt(nlp, key, value), fatrop(nlp, key, value)
        row(name, *(f"{time:.3g}" for time in (quick, checked, *peers, old)))
        ratios.append((min(peers) / quick, old / quick, old / checked))
    means = map(geometric_mean, zip(*ratios, strict=True))
    print(
        "\nUnchecked, it is {:.1f} times as fast as the faster peer, and {:.1f} times as fast as a "
        "warm solve. Checked, it is {:.1f} times as fast as that.".format(*means)
    )


if __name__ == "__main__":
    main()
