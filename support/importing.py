"""Import one compiled module of a package whose own import takes longer than a small solve."""

from __future__ import annotations

import sys
import threading
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any


def without_its_package(name: str) -> ModuleType:
    """The module `name`. Its package's `__init__` runs only when someone first uses the package."""
    parent = name.rpartition(".")[0]
    if parent not in sys.modules and (spec := find_spec(parent)) is not None:
        sys.modules[parent] = package = module_from_spec(spec)
        try:
            module = import_module(name)
        except ImportError:  # it may need that `__init__`, which on Windows may find its DLLs
            del sys.modules[parent]
        else:
            _initialise_when_used(package)
            return module
    return import_module(name)


def _initialise_when_used(package: Any) -> None:
    """As importlib's `LazyLoader`, which is not safe across threads in every Python 3.11."""
    names, lock = vars(package), threading.RLock()
    waiting = [names.pop("__path__")]  # so that importing a part of the package counts as a use

    def initialised() -> dict[str, Any]:
        with lock:
            if waiting:
                names["__path__"] = waiting.pop()
                package.__spec__.loader.exec_module(package)
        return names

    def attribute(name: str) -> Any:
        if name not in initialised():
            raise AttributeError(f"module {package.__name__!r} has no attribute {name!r}")
        return names[name]

    names.update(__getattr__=attribute, __dir__=lambda: list(initialised()))
