"""Compile generated C into a shared library, once for each source, compiler and processor.

Loading a library runs its code, so the cache is used only as far as no other user can write to it.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import stat
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from ...support.files import atomic

_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
#: The modes of the cache's folder and files, which give other users no access.
_FOLDER_MODE, _FILE_MODE = 0o700, 0o600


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


@cache
def _version(command: tuple[str, ...], program: tuple[str, int, int]) -> bytes:
    """What the compiler says it is. It is asked again if its `program` has changed."""
    words = [*command, "--version"]
    return subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True).stdout


def _compiler(command: tuple[str, ...]) -> object | None:
    """Identify the compiler, for the key of the cache. None means that it cannot be run.

    Its version counts as well as its file, which may be a wrapper such as ccache.
    """
    if not command or (found := shutil.which(command[0])) is None:
        return None
    try:
        status = os.stat(found)
        program = os.path.realpath(found), status.st_size, status.st_mtime_ns
        return command, program, _version(command, program)
    except OSError:
        return None


def load(source: str) -> ctypes.CDLL | None:
    """The compiled `source`, or None if there is no compiler that can build it."""
    command = tuple(shlex.split(os.environ.get("CC") or "cc"))
    if (compiler := _compiler(command)) is None:
        return None
    key = repr((source, compiler, _FLAGS, platform.machine(), _processor()))
    name = f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.so"
    home = _private_folder()
    with suppress(OSError):
        if home is not None and _sound(home / name):
            return ctypes.CDLL(str(home / name))
    with tempfile.TemporaryDirectory() as folder:
        code, built = Path(folder, "kernel.c"), Path(folder, name)
        code.write_text(source, encoding="ascii")
        for tuning in (["-march=native"], []):
            words = [*command, *_FLAGS, *tuning, "-o", str(built), str(code), "-lm"]
            if subprocess.run(words, capture_output=True).returncode == 0:
                with suppress(OSError):
                    return ctypes.CDLL(str(built if home is None else _kept(built, home / name)))
    return None


def _ours(path: Path) -> bool:
    """Whether `path` is no link, and only this user can write to it. Windows has no such modes."""
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        return False
    return os.name != "posix" or (
        status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def _private_folder() -> Path | None:
    """The folder of the cache, or None if it cannot be made or another user could write to it."""
    try:
        folder = cache_folder().resolve()
        folder.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
        # A folder that the user has named may serve other purposes too, so it keeps its mode.
        usual = not os.environ.get("OCPKIT_CACHE")
        if usual and os.name == "posix" and folder.stat().st_uid == os.geteuid():
            with suppress(OSError):
                folder.chmod(_FOLDER_MODE)
        return folder if _ours(folder) else None
    except (OSError, RuntimeError):  # the second says that the user has no home folder
        return None


def _sound(library: Path) -> bool:
    """Whether a library is this user's own, and whole. Loading a truncated one crashes Python."""
    digest = library.with_suffix(".sha256")
    return (
        _ours(library)
        and _ours(digest)
        and digest.read_bytes() == hashlib.sha256(library.read_bytes()).hexdigest().encode()
    )


def _kept(built: Path, target: Path) -> Path:
    """The library's place in the cache, or where it was built if the cache cannot be written."""
    data = built.read_bytes()
    digest = hashlib.sha256(data).hexdigest().encode()
    try:
        for path, content in ((target, data), (target.with_suffix(".sha256"), digest)):
            with atomic(path, binary=True) as file:
                os.chmod(file.name, _FILE_MODE)
                file.write(content)
    except OSError:
        return built
    return target
