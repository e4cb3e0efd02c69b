"""Default solves by this version and by an earlier commit, in turns, on the same libraries.

python benchmarks/release.py [--commit f79cfef] [--shooting] [NAME ...]
"""

from __future__ import annotations

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from importlib import import_module
from pathlib import Path

from timing import geometric_mean, hardware, heading, row

ROOT = Path(__file__).resolve().parents[1]
LARGE = ["age-groups:16", "patches-constant:20", "patches-mobility:50"]
#: Each version takes this many turns on a problem, unless a solve takes this many seconds.
TURNS, LONG = 2, 2.0


def unpack(commit: str, folder: Path) -> None:
    """Lay out a commit's source as the package that it installs as."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "ocpkit", filter="data")
    for path in (folder / "ocpkit" / "api").iterdir():
        path.replace(folder / "ocpkit" / path.name)
    # It gets the compiled code of this version, if it has the folders for that.
    for built in Path(str(import_module("ocpkit").__file__)).parent.rglob("*.so"):
        for place in (folder / "ocpkit").rglob(built.parent.name):
            shutil.copy(built, place)


def solve_here(name: str, shooting: bool) -> None:
    """Print the least time of a few solves, and the objective."""
    from problems import load

    import ocpkit as ok

    method, times = ok.MultipleShooting() if shooting else ok.LGR(), []
    ok.solve(load("si"), method)  # loads the libraries
    while len(times) < 5 and sum(times) < LONG:
        began = time.perf_counter()
        objective = ok.solve(load(name), method).objective
        times.append(time.perf_counter() - began)
    print(json.dumps([min(times), objective]))


def timed(name: str, shooting: bool, package: Path | None) -> list[float]:
    command = [sys.executable, __file__, "--here", name, *["--shooting"] * shooting]
    environment = {**os.environ, **({"PYTHONPATH": str(package)} if package else {})}
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--commit", default="f79cfef", help="by default, the first release")
    parser.add_argument("--shooting", action="store_true", help="in place of LGR")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        solve_here(options.here, options.shooting)
        return
    import ocpkit as ok

    print(hardware())
    heading("Seconds of a default solve", ("problem", options.commit, "now", "ratio"))
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        unpack(options.commit, Path(folder))
        for name in options.names or [*ok.catalogue.names(), *LARGE]:
            turns = []
            while len(turns) < TURNS and all(before[0] < LONG for before, _ in turns):
                turns.append([timed(name, options.shooting, p) for p in (Path(folder), None)])
            (before, old), (now, new) = (min(side) for side in zip(*turns, strict=True))
            assert abs(new / old - 1) < 2e-6, f"{name}: the optima differ"
            ratios.append(before / now)
            row(name, f"{before:.3g}", f"{now:.3g}", f"{ratios[-1]:.1f}")
    print(f"\nGeometric mean of the last column: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
