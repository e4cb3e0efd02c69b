"""ocpkit beside yapss, maptor, rockit and plain CasADi, on the same problems in one run.

    python benchmarks/peers.py [--limit SECONDS] [NAME ...]

The peers are installed into .venv-peers, as yapss needs an older CasADi.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from reference_models import reference
from scipy.interpolate import BarycentricInterpolator
from second_check import simulate
from timing import best_of, geometric_mean, hardware, heading, row

import ocpkit as ok

HERE = Path(__file__).resolve().parent
INTERVALS, LADDER = 50, (25, 50, 100)
COLLOCATION = ("yapss", "maptor", "rockit", "opti")


@dataclass(frozen=True)
class Result:
    """`trouble` is empty if a simulation confirms the answer and it is near the reference."""

    seconds: float = np.inf
    error: float = np.inf
    trouble: str = ""

    def __str__(self) -> str:
        time = f"{self.seconds:.3g}" if np.isfinite(self.seconds) else ""
        return f"{time} ({self.trouble})".strip() if self.trouble and time else self.trouble or time


def judged(name: str, seconds: float, objective: float, controls: Any, breaks: Any) -> Result:
    """The one check that every answer goes through.

    Constant controls on 50 intervals are up to 1e-2 from the optimum: coarse, but not wrong.
    """
    model = reference(name, ok.catalogue.entry(name).settings)
    with np.errstate(all="ignore"):
        truth = simulate(model, controls, breaks, rtol=1e-8)
    error = abs(objective / ok.catalogue.reference(name) - 1)
    sound = abs(truth.objective / objective - 1) < 1e-3 and truth.overspend < 1e-3
    return Result(seconds, error, "wrong" if not sound else "poor optimum" if error > 1e-2 else "")


def ours(name: str, method: Any, whole: bool) -> Result:
    runs = []

    def run() -> None:
        declaring, problem = best_of(1, lambda: ok.catalogue.load(name))
        s = ok.solve(problem, method)
        runs.append(
            (declaring + (s.seconds if whole else s.timings["build"] + s.timings["solve"]), s)
        )

    best_of(3, run)
    seconds, s = min(runs, key=lambda pair: pair[0])
    signals = [s[u] for u, slot in s.layout.slots.items() if slot.kind == "control"]
    return judged(name, seconds, s.objective, lambda t: np.hstack([u(t) for u in signals]), s.mesh)


class Peers:
    def __init__(self, environment: Path, limit: float) -> None:
        self._python, self._limit = environment / "bin" / "python", limit
        if not self._python.exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run(
            [self._python, "-m", "pip", "install", "-q", "-r", HERE / "peers-requirements.txt"],
            check=True,
        )
        self._run = cache(self._once)

    def newcomer(self, peer: str, name: str) -> Result:
        return self._run(peer, name, INTERVALS, False, False)

    def assisted(self, peer: str, name: str, intervals: int = INTERVALS) -> Result:
        """With CasADi's `expand` on or off, whichever is faster at the usual mesh."""
        choices = (False,) if peer == "yapss" else (False, True)
        usual = {expand: self._run(peer, name, INTERVALS, True, expand) for expand in choices}
        return self._run(
            peer,
            name,
            intervals,
            True,
            min(usual, key=lambda e: (bool(usual[e].trouble), usual[e].seconds)),
        )

    def accurate(self, peer: str, name: str) -> Result:
        """On the coarsest mesh of the ladder that comes within 2e-6 of the reference."""
        usual = self.assisted(peer, name)
        if usual.error > 1e-4:  # one doubling cannot make that up
            return usual if usual.trouble else Result(trouble="not reached")
        for intervals in LADDER[name == "msm-prep" or usual.error > 2e-6 :]:
            result = self.assisted(peer, name, intervals)
            if not result.trouble and result.error < 2e-6:
                return result
        return Result(trouble="not reached")

    def _once(self, peer: str, name: str, intervals: int, assisted: bool, expand: bool) -> Result:
        settings = ok.catalogue.entry(name).settings
        model = reference(name, settings)
        if model.yearly and peer not in ("opti", "yapss"):
            return Result(trouble="not written")
        request = {
            "peer": peer,
            "name": name,
            "settings": settings,
            "intervals": intervals,
            "assisted": assisted,
            "expand": expand,
        }
        try:
            process = subprocess.run(
                [self._python, HERE / "peer_solvers.py"],
                input=json.dumps(request),
                capture_output=True,
                text=True,
                timeout=self._limit,
            )
        except subprocess.TimeoutExpired:
            return Result(trouble=f"over {self._limit:g}")
        if process.returncode:
            raise RuntimeError(f"{peer} crashed on {name}:\n{process.stderr[-2_000:]}")
        answer = json.loads(process.stdout)
        if "failure" in answer:
            return Result(trouble=answer["failure"])
        times, values = (
            np.reshape(answer["times"], (intervals, -1)),
            np.transpose(answer["controls"]),
        )
        pieces = [
            BarycentricInterpolator(t, u) if len(t) > 1 else lambda _, u=u: u[0]
            for t, u in zip(times, np.split(values, intervals), strict=True)
        ]

        def controls(t: float) -> Any:
            return np.clip(pieces[int(t / model.horizon * intervals)](t), 0, model.upper)

        return judged(
            name,
            answer["seconds"],
            answer["objective"],
            controls,
            np.linspace(0, model.horizon, intervals + 1),
        )


def compare(
    title: str, names: list[str], peers: tuple[str, ...], own: Any, theirs: Any, first: Any = None
) -> None:
    heading(title, ("problem", "ocpkit", *peers, "best peer / ocpkit"))
    ratios = []
    for name in names:
        result, others = own(name), [theirs(peer, name) for peer in peers]
        assert not result.trouble
        best = min((other.seconds for other in others if not other.trouble), default=np.inf)
        ratios += [best / result.seconds] if np.isfinite(best) else []
        cells = [
            f"{first(peer, name)} / {other}" if first and other.trouble != "not written" else other
            for peer, other in zip(peers, others, strict=True)
        ]
        row(name, result, *cells, f"{ratios[-1]:.1f}" if np.isfinite(best) else "-")
    print(f"\nGeometric mean of the last column: {geometric_mean(ratios):.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=ok.catalogue.names())
    parser.add_argument("--limit", type=float, default=30, help="seconds for each run of a peer")
    parser.add_argument("--environment", type=Path, default=HERE.parent / ".venv-peers")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # which the peers, like ocpkit, are faster with
    peers, names = Peers(options.environment, options.limit), options.names
    print(hardware())
    compare(
        "Collocation, 50 intervals of degree 4: seconds to declare, build and solve (newcomer / "
        "assisted)",
        *(
            names,
            COLLOCATION,
            lambda name: ours(name, ok.LGR(INTERVALS), False),
            peers.assisted,
            peers.newcomer,
        ),
    )
    compare(
        "Multiple shooting, 50 intervals of 4 RK4 steps (newcomer / assisted)",
        *(
            names,
            ("rockit-shooting",),
            lambda name: ours(name, ok.MultipleShooting(INTERVALS), False),
            peers.assisted,
            peers.newcomer,
        ),
    )
    compare(
        "Seconds to come within 2e-6: all of ok.solve(problem), against an assisted peer told "
        "its best mesh",
        *(names, COLLOCATION, lambda name: ours(name, None, True), peers.accurate),
    )


if __name__ == "__main__":
    main()
