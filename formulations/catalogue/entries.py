"""Read the catalogue's data files, and build a problem from one."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ... import data
from ...support.errors import ProblemError, unknown
from ...support.files import read_toml

if TYPE_CHECKING:
    from ..problem import Problem

DATA = Path(data.__file__).parent


@dataclass(frozen=True)
class Entry:
    """A catalogue problem's description, default settings and reference values.

    `assumed` gives, for each setting that the paper leaves out, the reason for its value.
    """

    name: str
    title: str
    source: str
    model: str
    settings: dict[str, Any]
    assumed: dict[str, str]
    references: list[dict[str, Any]]


@cache
def _entries() -> dict[str, Entry]:
    found = []
    for path in (DATA / "catalogue").glob("*.toml"):
        family = read_toml(path)
        for name, own in family["problems"].items():
            settings = {**family["settings"], **own.get("settings", {})}
            assumed = {k: why for k, why in family.get("assumed", {}).items() if k in settings}
            fields = (
                own["title"],
                family["source"],
                own["model"],
                settings,
                assumed,
                own["references"],
            )
            found.append((family["order"], Entry(name, *fields)))
    return {item.name: item for _, item in sorted(found, key=lambda pair: pair[0])}


def names() -> list[str]:
    """The names of the catalogue's problems."""
    return list(_entries())


def entry(name: str) -> Entry:
    """What the catalogue knows of a problem."""
    if name not in _entries():
        raise ProblemError(unknown("catalogue problem", name, _entries()))
    return _entries()[name]


def load(name: str, /, **settings: Any) -> Problem:
    """Build a catalogue problem, with some of its settings changed."""
    from .settings import Settings

    found = entry(name)
    module, function = found.model.split(":")
    build = getattr(importlib.import_module(f".{module}", __package__), function)
    problem: Problem = build(name, Settings(name, found.settings, settings))
    return problem


def reference(name: str, /, **settings: Any) -> float | None:
    """The reference optimum at these settings, if the catalogue has one."""
    found = entry(name)
    for row in found.references:
        if _same({**found.settings, **row.get("at", {})}, {**found.settings, **settings}):
            return float(row["objective"])
    return None


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    import numpy as np

    def equal(a: Any, b: Any) -> bool:
        if isinstance(a, str) or isinstance(b, str) or np.shape(a) != np.shape(b):
            return bool(np.array_equal(a, b))
        return bool(np.allclose(a, b, rtol=1e-9, atol=0))

    return first.keys() == second.keys() and all(equal(first[key], second[key]) for key in first)
