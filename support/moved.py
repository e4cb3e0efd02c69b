"""The import paths and the names of earlier releases, which programs may still use.

Each old module answers with the names of the modules that took its place. Nothing of this is
imported until it is asked for.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = __name__.removesuffix(".support.moved")

#: For each old module: the modules that now hold its names, and the names that have changed.
MOVED: dict[str, tuple[tuple[str, ...], dict[str, str]]] = {
    "formulations.arrays": (("support.arrays",), {}),
    "formulations.case": (("formulations.instance",), {"Case": "Instance"}),
    "formulations.course": (("simulation.result",), {"Course": "Result"}),
    "formulations.errors": (("support.errors",), {}),
    "formulations.piecewise": (("simulation.piecewise", "support.polynomials"), {}),
    "formulations.rollout": (("simulation.rollout",), {}),
    "formulations.trajectory": (("simulation.trajectory",), {}),
    "transcriptions.assembly": (("transcriptions.nlp.assembly",), {}),
    "transcriptions.guess": (("transcriptions.initial_guess",), {"Guesser": "InitialGuesses"}),
    "transcriptions.lgr": (("transcriptions.collocation.lgr",), {}),
    "transcriptions.nlp": (("transcriptions.nlp.scaled",), {}),
    "transcriptions.program": (("transcriptions.nlp.program",), {}),
    "transcriptions.scaling": (
        ("transcriptions.scaling.scales", "transcriptions.scaling.measure"),
        {"Sizes": "Scales"},
    ),
    "transcriptions.shooting": (("transcriptions.shooting.multiple_shooting",), {}),
    "transcriptions.smooth": (("transcriptions.nlp.elements",), {}),
    "warmstarts.ce": (("warmstarts.cross_entropy.ce",), {}),
}


def old_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of an old module, or of the package that has taken its name."""
    homes, renamed = MOVED[module.removeprefix(f"{_ROOT}.")]

    def find(name: str) -> Any:
        # A package is also asked for its own modules, which must not set off any import here.
        if name[:1].isupper() or "__path__" not in vars(sys.modules[module]):
            for home in () if name.startswith("__") else homes:
                names = vars(import_module(f"{_ROOT}.{home}"))
                if renamed.get(name, name) in names:
                    return names[renamed.get(name, name)]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldModules(MetaPathFinder, Loader):
    """Makes the modules in `MOVED`. Python asks it last, when it has found no file for one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        root, _, rest = name.partition(".")
        return ModuleSpec(name, self) if root == _ROOT and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


def keep_old_imports() -> None:
    sys.meta_path.append(_OldModules())
