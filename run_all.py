"""Set up .venv if needed, then solve the catalogue into results/, or run the tests."""

from __future__ import annotations

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
SOURCES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


def python(*arguments: str) -> int:
    return subprocess.call([str(PYTHON), *arguments], cwd=ROOT)


def fingerprint() -> str:
    """What the installation depends on. It links files one by one, so their list counts too."""
    files = [p for folder in SOURCES for p in (ROOT / folder).rglob("*.*") if p.suffix != ".pyc"]
    compiler = shutil.which(os.environ.get("CC") or "cc")
    built = [ROOT / "setup.cfg", ROOT / "setup.py", *(p for p in files if p.suffix in (".c", ".h"))]
    text = repr((sorted(map(str, files)), [p.read_bytes() for p in sorted(built)], compiler))
    return hashlib.sha256(text.encode()).hexdigest()


def set_up(extras: str) -> None:
    stamp = VENV / f"ocpkit{extras}.stamp"
    linked = any((ROOT / "build").glob("__editable__*"))
    if linked and PYTHON.exists() and stamp.exists() and stamp.read_text() == fingerprint():
        return
    print("Setting up .venv; the first time, this takes a minute or two.", flush=True)
    if not PYTHON.exists() and subprocess.call(
        [sys.executable, "-m", "venv", "--clear", str(VENV)]
    ):
        shutil.rmtree(VENV, ignore_errors=True)
        sys.exit("Could not create .venv: this Python needs its venv module.")
    editable = ("-e", f".{extras}", "--config-settings", "editable_mode=strict")
    if python("-m", "pip", "install", "--quiet", *editable):
        sys.exit("Could not install ocpkit: see pip's message above.")
    python("-m", "ocpkit.cli", "install-cyipopt")  # says why if it cannot; ocpkit works without
    python("-m", "compileall", "-qq", "build")  # as pip does for a plain install
    stamp.write_text(fingerprint())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    job = parser.add_mutually_exclusive_group()
    job.add_argument(
        "--test", action="store_true", help="run the tests; other options go to pytest"
    )
    job.add_argument("--full", action="store_true", help="also run the four papers' experiments")
    job.add_argument("--setup", action="store_true", help="only set up, with the developers' tools")
    options, rest = parser.parse_known_args()
    if rest and not options.test:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ocpkit needs Python 3.11 or newer.")
    set_up("[dev]" if options.test or options.setup else "")
    if options.setup:
        return 0
    if options.test:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return python("-m", "pytest", "-q", "-n", str(min(cores or 1, 4)), *rest)
    return python("-m", "ocpkit.cli", "reproduce", "--out", "results", *["--full"] * options.full)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
