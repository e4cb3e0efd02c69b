"""Solve seeded random variants of the catalogue, and try to contradict each verified answer.

python benchmarks/robustness.py [--count 200] [--method lgr|shooting] [--jobs 2]
"""

from __future__ import annotations

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from reference_models import reference
from second_check import simulate

import ocpkit as ok

VARIED = {
    "si": "beta mu budget",
    "patches": "beta_within beta_between mu gamma inflow migration budgets",
    "sica": "b beta phi rho alpha omega d",
    "sirc": "mu gamma alpha delta beta effect_u effect_v",
    "msm": "budget alphaH alphaL mu dA dC vb lH lL betaA betaC",
}


def variant(seed: int) -> tuple[str, dict[str, Any]]:
    """Rates, budgets, horizon and initial infections, each from a third to three times its own."""
    random = np.random.default_rng(seed)
    name = ok.catalogue.names()[seed % len(ok.catalogue.names())]
    settings = dict(ok.catalogue.entry(name).settings)

    def factor(shape: Any = None) -> Any:
        return 3.0 ** random.uniform(-1, 1, shape)

    for key in [*VARIED[name.split("-")[0]].split(), "horizon", "initial_infected", "infected_men"]:
        if key in settings:
            settings[key] = (np.array(settings[key]) * factor(np.shape(settings[key]))).tolist()
    if "start" in settings:
        start = np.array(settings["start"]) * factor(len(settings["start"]))
        settings["start"] = (start * np.sum(settings["start"]) / start.sum()).tolist()
    if "years" in settings:
        settings["years"] = round(settings["years"] * factor())
        settings["prep_dropout"] = random.choice([0, 1 / 60, 1 / 24, 1 / 12]) * factor()
    return name, settings


def contradiction(name: str, settings: dict[str, Any], s: ok.Solution) -> str:
    """What a second simulation disagrees with, if anything."""
    model = reference(name, settings)
    signals = [s[name] for name in dict.fromkeys(c.split("[")[0] for c in model.controls)]
    truth = simulate(model, lambda t: np.hstack([u(t) for u in signals]), s.mesh)
    claimed = np.transpose([s[name](s.mesh) for name in model.states])
    errors = {
        "objective": abs(truth.objective / s.objective - 1) / 1e-5,
        "budget": truth.overspend / 1e-5,
        "bounds": truth.overshoot / 1e-12,
        "states": (
            np.abs(truth.states - claimed)
            / (np.abs(truth.states).max(axis=0) + 1e-9 * claimed.max())
        ).max()
        / 1e-4,
    }
    return ", ".join(
        f"{key} ({ratio:.2g} times allowed)" for key, ratio in errors.items() if not ratio <= 1
    )


def trial(seed: int, method: str) -> tuple[bool, bool, float]:
    name, settings = variant(seed)
    warnings.simplefilter("ignore", ok.OcpkitWarning)
    chosen = ok.LGR() if method == "lgr" else ok.MultipleShooting()
    s = ok.solve(ok.catalogue.load(name, **settings), chosen, throw=False, time_limit=120)
    wrong = contradiction(name, settings, s) if s.verified else ""
    note = f"CONTRADICTED: {wrong}" if wrong else " ".join(s.warnings)
    print(
        f"{seed:4} {name:17} {s.status:13} {s.iterations:5} iterations {s.seconds:6.1f} s  {note}",
        flush=True,
    )
    return s.verified, bool(wrong), s.seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--method", choices=("lgr", "shooting"), default="lgr")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        results = list(pool.map(partial(trial, method=options.method), range(options.count)))
    verified, contradicted, seconds = np.transpose(results)
    print(
        f"{options.method}: {verified.sum():.0f} of {options.count} verified, "
        f"{contradicted.sum():.0f} contradicted; "
        f"median {np.median(seconds):.1f} s, longest {seconds.max():.0f} s"
    )
    return int(verified.mean() < 0.98 or contradicted.any())


if __name__ == "__main__":
    sys.exit(main())
