"""A study's definition: read it, check it before anything runs, and list its runs."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..formulations import catalogue
from ..formulations.catalogue.entries import DATA
from ..solvers.stationarity import KKT_TOLERANCE
from ..support.arrays import positive_number, whole_number
from ..support.errors import InputError, ProblemError
from ..support.files import PathLike, read_toml
from . import choices, functions
from .choices import MAX_RUNS, Choice, crossed, listed, refuse_unknown
from .instances import read_instances
from .named_starts import NEIGHBOUR

VERSION = 1
_KEYS = (
    "version", "title", "problems", "parameters", "instances", "methods", "intervals",
    "warm_starts", "seeds", "solvers", "time_limit", "keep_solutions", "raw", "kkt_tolerance",
)  # fmt: skip


@dataclass(frozen=True)
class Run:
    """One combination of a study's choices.

    `after` is the index of the run whose solution this one starts from, if there is one.
    """

    problem: Choice
    parameters: dict[str, Any]
    method: Choice
    warm_start: Choice
    solver: Choice
    seed: int
    after: int | None
    #: The parameters as text, with as many digits as it takes to tell the instances apart.
    point: str

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.problem.settings, **self.parameters}


@dataclass(frozen=True)
class Design:
    title: str
    runs: list[Run]
    time_limit: float
    keep_solutions: bool
    #: The KKT error up to which a run of a raw study succeeds. It is None if the runs are searches.
    kkt_tolerance: float | None = None

    @property
    def raw(self) -> bool:
        return self.kkt_tolerance is not None


def read_design(source: PathLike | Mapping[str, Any]) -> Design:
    """Read a study from a TOML file, or from a mapping with the same keys.

    Paths are relative to the file, or to the working directory for a mapping. Where there is no
    such file, `source` may be the name of a study in data/studies.
    """
    if isinstance(source, Mapping):
        try:
            content = json.loads(json.dumps(dict(source), default=_plain))
        except ProblemError:
            raise
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"A study is made of names, numbers, lists and tables: {error}."
            ) from None
        return _design(content, Path.cwd(), "Study")
    shipped = {path.stem: path for path in (DATA / "studies").glob("*.toml")}
    if isinstance(source, str) and source in shipped and not Path(source).is_file():
        source = shipped[source]
    content = read_toml(source)
    try:
        return _design(content, Path(source).resolve().parent, Path(source).stem)
    except ProblemError as error:
        raise InputError(f"{source}: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Path | range):
        return str(value) if isinstance(value, Path) else list(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if callable(value):
        return functions.name_of(value)
    if hasattr(value, "settings"):  # a method, or an executable
        return {key: item for key, item in value.settings().items() if item is not None}
    raise TypeError(f"{value!r} is none of these; a problem of your own goes in a .py file")


def _instances(content: Mapping[str, Any], folder: Path) -> list[dict[str, Any]]:
    given = content.get("instances", [{}])
    if isinstance(given, str):
        named = [
            e.get("name") if isinstance(e, dict) else e for e in listed(content, "problems", [])
        ]
        known = (catalogue.entry(name).settings for name in named if name in catalogue.names())
        return read_instances(folder / given, {key for settings in known for key in settings})
    if not (isinstance(given, list) and given and all(isinstance(one, dict) for one in given)):
        raise ProblemError(
            "'instances' must be a list of tables of settings, or a CSV file's name."
        )
    return given


def _parameters(content: Mapping[str, Any], folder: Path) -> tuple[list[dict[str, Any]], int]:
    """The settings of each instance at each point of the sweep, and the length of a sweep."""
    table, instances = content.get("parameters", {}), _instances(content, folder)
    for key in set(table) & set(_KEYS) - {"version"}:
        raise ProblemError(
            f"'{key}' is under [parameters]. In TOML it has to come before that heading."
        )
    for key in set(table) & {key for one in instances for key in one}:
        raise ProblemError(f"'{key}' is both in 'instances' and in [parameters].")
    points = crossed(table)
    _refuse_too_many(instances, points)
    chain = len(listed(table, list(table)[-1], [])) if table else len(instances)
    return [{**one, **point} for one in instances for point in points], chain


def _refuse_too_many(*lists: list[Any]) -> None:
    if math.prod(map(len, lists)) > MAX_RUNS:
        raise ProblemError(f"The study has more than {MAX_RUNS:,} runs, which is the limit.")


def _design(content: dict[str, Any], folder: Path, title: str) -> Design:
    refuse_unknown(content, _KEYS, "key")
    if content.get("version", VERSION) != VERSION:
        raise ProblemError(
            f"This ocpkit reads study files of version {VERSION}, not {content['version']!r}."
        )
    for key, kind, word in (
        ("parameters", dict, "a table of lists"),
        ("keep_solutions", bool, "true or false"),
        ("raw", bool, "true or false"),
    ):
        if not isinstance(content.get(key, kind()), kind):
            raise ProblemError(f"'{key}' must be {word}.")
    if "kkt_tolerance" in content and not content.get("raw"):
        raise ProblemError("'kkt_tolerance' needs raw = true, as a search is judged by its check.")
    parameters, chain = _parameters(content, folder)
    seeds = [whole_number(seed, "A seed", least=0) for seed in listed(content, "seeds", [0])]
    problems, methods, starts, solvers = lists = [
        list(choices.problems(content, folder, parameters)),
        list(choices.methods(content)),
        list(choices.warm_starts(content, folder)),
        list(choices.solvers(content, folder)),
    ]
    labels: list[list[Any]] = [[choice.label for choice in part] for part in lists]
    for names in (*labels, seeds, list(map(json.dumps, parameters))):
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise ProblemError(f"{name} is listed twice.")
    _refuse_too_many(*lists, seeds, parameters)
    if parameters == [{}] and any(start.name == NEIGHBOUR for start in starts):
        raise ProblemError(
            "The warm start 'neighbour' needs [parameters] to sweep over, or 'instances'."
        )

    points = list(map(choices.describe, parameters))
    if len(set(points)) < len(points):
        points = [choices.describe(values, form="") for values in parameters]
    runs: list[Run] = []
    for problem, method, start, solver, seed in product(problems, methods, starts, solvers, seeds):
        for k, values in enumerate(parameters):
            after = len(runs) - 1 if start.name == NEIGHBOUR and k % chain else None
            runs.append(Run(problem, values, method, start, solver, seed, after, points[k]))
    limit = positive_number(content.get("time_limit", 600), "time_limit")
    tolerance = positive_number(content.get("kkt_tolerance", KKT_TOLERANCE), "kkt_tolerance")
    return Design(
        str(content.get("title", title)),
        runs,
        limit,
        content.get("keep_solutions", False),
        tolerance if content.get("raw") else None,
    )
