"""Run pytest on the oldest versions that setup.cfg allows. The arguments go to pytest.

Those versions are installed once, into a folder that is put ahead of the environment's own.
"""

from __future__ import annotations

import configparser
import os
import shutil
import subprocess
import sys
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
TARGET = ROOT / ".venv" / "oldest"


def pins() -> list[str]:
    """Each requirement of ocpkit, held at its minimum version."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    found = []
    for line in setup["options"]["install_requires"].strip().splitlines():
        requirement = Requirement(line)
        least = [s.version for s in requirement.specifier if s.operator == ">="]
        if len(least) != 1:
            sys.exit(f"setup.cfg must give one minimum version in '{line}'.")
        found.append(f"{requirement.name}=={least[0]}")
    return found


def install(wanted: list[str]) -> None:
    stamp, text = TARGET / "pins.stamp", repr((wanted, sys.version))
    if stamp.exists() and stamp.read_text() == text:
        return
    shutil.rmtree(TARGET, ignore_errors=True)
    # The environment's newer packages are not replaced, so conflicts with them do not matter.
    options = ["--quiet", "--no-compile", "--no-warn-conflicts", "--target", str(TARGET)]
    if subprocess.call([sys.executable, "-m", "pip", "install", *options, *wanted]):
        sys.exit("Could not install the minimum versions: see pip's message above.")
    stamp.write_text(text)


def main() -> int:
    wanted = pins()
    print("Testing with", ", ".join(wanted), flush=True)
    install(wanted)
    return subprocess.call(
        [sys.executable, "-m", "pytest", "-q", *sys.argv[1:]],
        cwd=ROOT,
        env={**os.environ, "PYTHONPATH": str(TARGET)},
    )


if __name__ == "__main__":
    sys.exit(main())
