"""The `Suffix` components by which a Pyomo model states what Pyomo has no words for."""

from __future__ import annotations

import warnings
from typing import Any

import pyomo.environ as pyo

from ...support.errors import OcpkitWarning, unknown
from .clock import refusal

NAMES = ("hold", "every", "limits", "over_baseline", "interpolation")
#: These speak to an NLP solver, and do not change what a model means.
_OF_SOLVERS = (
    "dual", "scaling_factor", "ipopt_zL_in", "ipopt_zU_in", "ipopt_zL_out", "ipopt_zU_out",
)  # fmt: skip


class Suffixes:
    """Looks entries up, and knows which ones were never used."""

    def __init__(self, model: Any) -> None:
        self._entries: dict[tuple[str, int], Any] = {}
        self._unused: dict[tuple[str, int], tuple[Any, Any]] = {}
        for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=True):
            if suffix.local_name in NAMES:
                for key, value in suffix.items():
                    self._entries[suffix.local_name, id(key)] = value
                    self._unused[suffix.local_name, id(key)] = suffix, key
            elif len(suffix) and suffix.local_name not in _OF_SOLVERS:
                text = unknown("Suffix", suffix.local_name, NAMES)
                warnings.warn(f"{text} Its entries are not read.", OcpkitWarning, stacklevel=4)

    def get(self, name: str, *components: Any) -> Any:
        """The entry for the first of `components` that has one."""
        for component in components:
            self._unused.pop((name, id(component)), None)
        return self.peek(name, *components)

    def peek(self, name: str, *components: Any) -> Any:
        """The same entry, which does not count as used."""
        found = (self._entries[name, id(c)] for c in components if (name, id(c)) in self._entries)
        return next(found, None)

    def refuse_unused(self) -> None:
        meant = {"hold": "a control", "interpolation": "data over time in use"}
        for suffix, key in self._unused.values():
            what = meant.get(suffix.local_name, "an active constraint on Integrals alone")
            raise refusal(
                suffix, f"it has an entry for '{getattr(key, 'name', key)}', which is not {what}"
            )
