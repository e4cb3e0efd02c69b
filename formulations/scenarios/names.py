"""The names of what belongs to one scenario."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from ...support.arrays import Index

T = TypeVar("T")

#: The owner of what all scenarios share.
COMMON = -1
#: A scenario is described by at most this many of its parameters.
_MOST_NAMED = 6
_LATER = " once known"
_PREFIX = re.compile(r"scenarios\[(\d+)\][. ]")


def own(scenario: int, name: str) -> str:
    """The name of a scenario's copy of something that the user has named."""
    return f"scenarios[{scenario}].{name}"


def added(scenario: int, name: str) -> str:
    """The name of something that a scenario has gained. No name of the user's can give the same."""
    return f"scenarios[{scenario}] {name}"


def name_for(scenario: int, text: str) -> str:
    """The name of what a reduction adds to one scenario, or to all if that is `COMMON`."""
    return text if scenario == COMMON else added(scenario, _PREFIX.sub("", text))


def later(control: str) -> str:
    """The name of the part of a control that follows the learning."""
    return control + _LATER


def original(name: str) -> str:
    """The user's name for a scenario's copy of something."""
    return _PREFIX.sub("", name).replace(_LATER, "")


def owner(name: str) -> int:
    return int(found[1]) if (found := _PREFIX.match(name)) else COMMON


def owners(names: Iterable[str]) -> Index:
    return np.array(list(map(owner, names)), dtype=np.intp)


def mentioned(text: str) -> int:
    """The scenario that a label such as "the bounds of 'scenarios[2].x'" speaks of."""
    return int(found[1]) if (found := _PREFIX.search(text)) else COMMON


def common(values: dict[str, T]) -> dict[str, T]:
    """Those of `values` that belong to no scenario."""
    return {name: value for name, value in values.items() if owner(name) == COMMON}


def description(values: dict[str, float]) -> str:
    """A scenario's uncertain parameters, as text."""
    listed = [f"{name} = {value:.4g}" for name, value in values.items()]
    return ", ".join(listed[:_MOST_NAMED] + ["..."] * (len(listed) > _MOST_NAMED))
