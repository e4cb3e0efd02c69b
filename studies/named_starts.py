"""Warm starts by name, for the command line and for study files."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ..formulations import catalogue
from ..formulations.problem import Problem
from ..readers.reader import read_warm_start
from ..support.errors import ProblemError, unknown
from ..warmstarts.cross_entropy.search import cross_entropy
from ..warmstarts.random_start import random_start
from ..warmstarts.result import WarmStart
from ..warmstarts.sweep.iteration import sweep

COLD = "cold"
#: Only a study makes these starts.
NEIGHBOUR, COARSE, OPTIMUM = "neighbour", "coarse", "optimum"
METHODS: dict[str, Callable[..., WarmStart]] = {
    "ce": cross_entropy,
    "sweep": sweep,
    "random": random_start,
}


def settings_of(name: str) -> list[str]:
    """The settings that a warm start takes."""
    if name == COLD:
        return []
    found = inspect.signature(METHODS.get(name, read_warm_start)).parameters.values()
    return [
        p.name
        for p in found
        if p.kind is p.KEYWORD_ONLY and p.name not in ("parameters", "progress", "seed")
    ]


class _Accepted(Exception):
    """Ends a trial run at its first step."""


def refuse_bad_settings(name: str, settings: Mapping[str, Any]) -> None:
    """Raise the error that bad settings would cause, before a study spends time on any run.

    The method checks its own arguments, so it is run on a small problem and stopped after its first
    iteration.
    """

    def stop(*_: float) -> None:
        raise _Accepted

    if settings and name in METHODS:
        with suppress(_Accepted):
            make_warm_start(name, catalogue.load(catalogue.names()[0]), {}, 0, settings, stop)


def make_warm_start(
    name: str,
    problem: Problem,
    parameters: Mapping[str, Any],
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> WarmStart | None:
    """Make the warm start called `name`, which is "cold", "ce", "sweep", "random" or a path.

    A cold start gives None.
    """
    arguments = dict(settings or {})
    for key in arguments:
        if key not in settings_of(name):
            raise ProblemError(
                unknown(f"setting of the warm start {name}:", key, settings_of(name))
            )
    if name == COLD:
        return None
    if name not in METHODS:
        return read_warm_start(name, problem, parameters=parameters, **arguments)
    offered = {"seed": seed, "progress": progress}
    arguments |= {
        k: v for k, v in offered.items() if k in inspect.signature(METHODS[name]).parameters
    }
    return METHODS[name](problem, parameters=parameters, **arguments)
