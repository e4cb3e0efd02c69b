"""Whether prepared solves and derivatives are right, and whether re-solves grow the memory.

python benchmarks/prepared.py [--jumps 200] [--derivatives 100] [--resolves 10000]
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter

import numpy as np
from generated import generate
from generated.declaration import PENALTY
from timing import peak_megabytes

import ocpkit as ok

METHODS = (ok.LGR, ok.MultipleShooting)
#: The parameters that jump, all at once, each by a factor of up to e^0.01, e^0.1 or e^0.7.
JUMPING = {
    "si": ("beta", "mu", "budget"),
    "sica": ("beta", "phi", "rho"),
    "sirc-early": ("beta", "gamma", "cost_I"),
    "sirc-developed": ("beta", "alpha", "cost_S"),
}
REACHES = (0.01, 0.1, 0.7)
#: Two verified objectives may differ by this share, and a derivative from a difference by the next.
SAME_OBJECTIVE, SAME_SLOPE = 1e-5, 0.02
#: The generated problems' parameter, which weighs a square, has this value and takes this step.
WEIGHT, STEP = 0.5, 5e-3


def jumps(count: int) -> Counter[str]:
    random, tally = np.random.default_rng(0), Counter[str]()
    for name, keys in JUMPING.items():
        for method in METHODS:
            again = ok.prepare(p := ok.catalogue.load(name), method())
            usual = np.array([again.solution.parameters[key] for key in keys])
            logs = np.zeros(len(keys))
            for _ in range(count // (len(JUMPING) * len(METHODS))):
                logs = np.clip(logs + random.choice(REACHES) * random.uniform(-1, 1, 3), -1, 1)
                values = dict(zip(keys, usual * np.exp(logs), strict=True))
                s = again.solve(values, throw=False)
                fresh = ok.solve(p, method(), parameters=values, throw=False)
                same = abs(s.objective / fresh.objective - 1) < SAME_OBJECTIVE
                tally["same" if same and s.verified and fresh.verified else "DIFFERENT"] += 1
    return tally


def derivative(seed: int) -> str:
    """How the states' derivatives compare with a central difference of two fresh solves."""
    p, method = generate(seed).problem, METHODS[seed % 2]()
    s, below, above = (
        ok.solve(p, method, parameters={PENALTY: WEIGHT + way * STEP}, throw=False, time_limit=3)
        for way in (0, -1, 1)
    )
    if not (s.verified and below.verified and above.verified):
        return "not solved"
    end = min(one.final_time for one in (s, below, above))
    t = s.start_time + (end - s.start_time) * np.linspace(0.013, 0.987, 41)
    name = next(name for name, slot in s.layout.slots.items() if slot.kind == "state")
    try:
        found = s.derivative(name, PENALTY)(t)
    except ok.ProblemError:
        return "refused"
    if np.isnan(found).any():
        return "two sides"
    slope = (above[name](t) - below[name](t)) / (2 * STEP)
    # A state is good to about 1e-5 of its size, and the difference magnifies that.
    allowed = SAME_SLOPE * np.abs(slope).max() + 1e-5 * np.abs(s[name](t)).max() / STEP
    if (error := np.abs(found - slope).mean()) > allowed:
        print(f"seed {seed}: off by {error:.3g}, where the slope reaches {np.abs(slope).max():.3g}")
    return "same" if error <= allowed else "DIFFERENT"


def growth(count: int) -> float:
    """The megabytes that `count` re-solves add to a tenth as many. One in 20 is checked."""
    again, random, peaks = ok.prepare(ok.catalogue.load("si")), np.random.default_rng(0), []
    for part in (count // 10, count):
        for k in range(part):
            again.solve({"budget": random.uniform(9, 11)}, check=k % 20 == 0)["u"](1.0)
        peaks.append(peak_megabytes())
    return peaks[1] - peaks[0]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jumps", type=int, default=200)
    parser.add_argument("--derivatives", type=int, default=100)
    parser.add_argument("--resolves", type=int, default=10_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ok.OcpkitWarning)
    print(f"{options.resolves:,} re-solves add {growth(options.resolves):.1f} MB.")
    print("Jumps, beside fresh solves:", dict(jumped := jumps(options.jumps)))
    slopes = Counter(map(derivative, range(options.derivatives)))
    print("Derivatives, beside differences:", dict(slopes))
    return "DIFFERENT" in jumped + slopes


if __name__ == "__main__":
    sys.exit(main())
