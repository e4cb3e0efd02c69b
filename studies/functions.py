"""A user's own starts and solvers, which a study names as "file.py:function"."""

from __future__ import annotations

import inspect
import re
import runpy
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..formulations.sources import running
from ..readers.columns import MAX_BYTES
from ..support.errors import ProblemError, UnknownName, unknown
from ..support.files import read_bytes

_NAMED = re.compile(r"(.+\.py):([^\W\d]\w*)")
#: A worker keeps so many files as they have run, with whatever they have loaded or trained.
_KEPT = 16


def parts(name: str) -> tuple[str, str] | None:
    """The file and the function, if `name` names a function."""
    return (found[1], found[2]) if (found := _NAMED.fullmatch(name)) else None


def file_of(name: str) -> Path:
    return Path(name.rpartition(":")[0])


def name_of(function: Callable[..., Any]) -> str:
    """The name by which a worker can find `function`."""
    file = inspect.getsourcefile(function) if inspect.isfunction(function) else None
    name = f"{file}:{getattr(function, '__qualname__', '')}"
    if not (parts(name) and Path(str(file)).is_file()):
        raise ProblemError(
            f"A worker process could not find {function!r}. Define it at the top level of a .py "
            'file, and give it or its name, "file.py:function".'
        )
    return name


def load(name: str) -> Callable[..., Any]:
    """Run the file, though not as `__main__` and only once, and take the function from it."""
    file, function = file_of(name), name.rpartition(":")[2]
    found = {n: v for n, v in _names(file, read_bytes(file, MAX_BYTES)).items() if callable(v)}
    if function not in found:
        raise UnknownName(unknown(f"function of {file}:", function, found))
    result: Callable[..., Any] = found[function]
    return result


@lru_cache(_KEPT)
def _names(path: Path, _content: bytes) -> dict[str, Any]:
    return running(path, lambda: runpy.run_path(str(path), run_name="ocpkit_functions"))
