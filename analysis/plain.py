"""Scenarios as a study file or a command line gives them: in names, numbers, lists and tables."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

from ..formulations.problem import Problem
from ..formulations.scenarios.risk import level_of
from ..readers.columns import MAX_BYTES
from ..support.errors import InputError, ProblemError
from ..support.files import read_bytes
from .declare import scenarios

KEYS = ("scenarios", "weights", "risk", "learn_at", "count", "seed")


def checked(given: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    """What `given` asks for, with a file's whole path and its digest; or None if nothing."""
    if not given:
        return None
    values = given.get("scenarios")
    if not isinstance(values, str | dict):
        raise ProblemError(
            "'scenarios' must name a file, or be a table of lists or distributions."
            if "scenarios" in given
            else f"'{next(iter(given))}' needs 'scenarios'."
        )
    level_of(given.get("risk", "mean"))
    if isinstance(values, dict):
        _with_distributions(values)
        return given
    return {**given, "scenarios": str(folder / values), "digest": _digest(folder / values)}


def identity(wanted: dict[str, Any]) -> dict[str, Any]:
    """A file is known by its digest, so that it can be moved."""
    return {**wanted, "scenarios": wanted.get("digest") or list(wanted["scenarios"].items())}


def with_scenarios(
    problem: Problem, parameters: dict[str, Any], wanted: dict[str, Any] | None
) -> tuple[Problem, dict[str, Any]]:
    """The problem with the `wanted` scenarios, and the parameters that are left for its solve."""
    if wanted is None:
        return problem, parameters
    more = {key: wanted[key] for key in KEYS[1:] if key in wanted}
    if not isinstance(values := wanted["scenarios"], str):
        values = _with_distributions(values)
    elif "digest" in wanted and wanted["digest"] != _digest(Path(values)):
        raise InputError(f"{values} has changed since the study began.")
    return scenarios(problem, values, parameters=parameters, **more), {}


def _digest(path: Path) -> str:
    return hashlib.sha256(read_bytes(path, MAX_BYTES)).hexdigest()


def _with_distributions(values: dict[str, Any]) -> dict[str, Any]:
    return {n: _distribution(n, v) if isinstance(v, dict) else v for n, v in values.items()}


def _distribution(parameter: str, table: dict[str, Any]) -> Any:
    """Only SciPy's distributions can be named, and only numbers passed to them."""
    from scipy import stats

    arguments = dict(table)
    name = arguments.pop("distribution", None)
    family = vars(stats).get(name) if isinstance(name, str) else None
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ProblemError(
            f"'{parameter}' needs the name of a distribution of scipy.stats, as in "
            f'{{ distribution = "norm", loc = 0.3, scale = 0.02 }}, not {name!r}.'
        )
    try:
        return family(**{key: float(value) for key, value in arguments.items()})
    except (TypeError, ValueError):
        known = ", ".join(filter(None, [family.shapes, "loc", "scale"]))
        raise ProblemError(
            f"The distribution {name} of '{parameter}' takes the numbers {known}."
        ) from None
