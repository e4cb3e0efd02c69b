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

#: Settings match those of a reference value within this relative difference, which allows for a
#: number such as 1/12 being written out in decimals.
_SAME_SETTING = 1e-9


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
    """List the catalogue's problems.

    Returns
    -------
    list of str
        The names that `load`, `entry` and `reference` take, grouped by paper.

    Examples
    --------
    >>> "sica" in ok.catalogue.names()
    True
    """
    return list(_entries())


def entry(name: str) -> Entry:
    """Look up a catalogue problem's source, settings and reference values.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    Entry
        A record with the `title`, the `source` paper, the default `settings`, the reasons for those
        that are `assumed`, and the `references`. It is shared, so do not change it.

    Raises
    ------
    ProblemError
        If the catalogue has no such problem.

    Examples
    --------
    >>> ok.catalogue.entry("si").settings["beta"]
    0.5
    """
    if name not in _entries():
        raise ProblemError(unknown("catalogue problem", name, _entries()))
    return _entries()[name]


def load(name: str, /, **settings: Any) -> Problem:
    """Build a catalogue problem, with any of its settings changed.

    Parameters
    ----------
    name : str
        One of `names()`.
    **settings : float, sequence of float, or str
        Values to use in place of the defaults in `entry(name).settings`.

    Returns
    -------
    Problem
        A new problem, ready to solve or simulate.

    Raises
    ------
    ProblemError
        If the problem or a setting is unknown, or a value is negative, of the wrong size, or not
        among a setting's choices.

    Examples
    --------
    >>> ok.catalogue.load("si", horizon=10).final_time
    10.0
    """
    from .settings import Settings

    found = entry(name)
    module, function = found.model.split(":")
    build = getattr(importlib.import_module(f".{module}", __package__), function)
    problem: Problem = build(name, Settings(name, found.settings, settings))
    return problem


def reference(name: str, /, **settings: Any) -> float | None:
    """Look up the optimal objective that the catalogue records for a problem.

    Parameters
    ----------
    name : str
        One of `names()`.
    **settings : float, sequence of float, or str
        The settings that differ from the defaults, as for `load`.

    Returns
    -------
    float or None
        The recorded optimum, or None if there is none at these settings. Nothing is solved.

    Raises
    ------
    ProblemError
        If the catalogue has no such problem.

    Examples
    --------
    >>> round(ok.catalogue.reference("si"), 4)
    1.1676
    >>> ok.catalogue.reference("si", beta=0.123) is None
    True
    """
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
        return bool(np.allclose(a, b, rtol=_SAME_SETTING, atol=0))

    return first.keys() == second.keys() and all(equal(first[key], second[key]) for key in first)
