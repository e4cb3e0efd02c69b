"""Compile generated C into a shared library, once for each source and processor."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from ...support.files import atomic, write_text

_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ocpkit"
    return Path(os.environ.get("OCPKIT_CACHE") or usual)


@cache
def _processor() -> str:
    """Identify the processor, for the key of the cache.

    Machines may share a home folder, and code that is tuned for one may not run on another.
    """
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()


def load(source: str) -> ctypes.CDLL | None:
    """The compiled `source`, or None if there is no compiler that can build it."""
    name = hashlib.sha256(
        repr((source, _FLAGS, platform.machine(), _processor())).encode()
    ).hexdigest()
    target = cache_folder() / f"{name[:32]}.so"
    with suppress(OSError):
        # Loading a truncated library would crash Python, so it is first compared with the digest
        # that is stored beside it.
        if (
            target.with_suffix(".sha256").read_text()
            == hashlib.sha256(target.read_bytes()).hexdigest()
        ):
            return ctypes.CDLL(str(target))
    command = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(command[0]) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        code, built = Path(folder, "kernel.c"), Path(folder, target.name)
        code.write_text(source, encoding="ascii")
        for tuning in (["-march=native"], []):
            words = [*command, *_FLAGS, *tuning, "-o", str(built), str(code), "-lm"]
            if subprocess.run(words, capture_output=True).returncode == 0:
                with suppress(OSError):
                    return ctypes.CDLL(str(_kept(built, target)))
    return None


def _kept(built: Path, target: Path) -> Path:
    """The library's place in the cache, or where it was built if the cache cannot be written."""
    data = built.read_bytes()
    try:
        with atomic(target, binary=True) as file:
            file.write(data)
        write_text(target.with_suffix(".sha256"), hashlib.sha256(data).hexdigest())
    except OSError:
        return built
    return target
