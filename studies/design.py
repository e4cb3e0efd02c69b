"""A study's definition: read it, check it before anything runs, and list its runs."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..analysis import plain
from ..formulations import catalogue, suite
from ..formulations.catalogue.entries import DATA
from ..formulations.catalogue.settings import Settings
from ..formulations.sources import is_file, open_named
from ..readers.columns import MAX_BYTES
from ..solvers.solver import Solver
from ..support.arrays import positive_number, whole_number
from ..support.errors import InputError, ProblemError, unknown
from ..support.files import PathLike, read_bytes, read_toml
from ..transcriptions.registry import make_method
from . import named_starts

VERSION = 1
MAX_RUNS = 100_000
NEIGHBOUR = "neighbour"
#: Among the problems, this name stands for all those of the suite.
SUITE = "suite"
_KEYS = (
    "version", "title", "problems", "parameters", "methods", "intervals", "warm_starts", "seeds",
    "solvers", "time_limit", "keep_solutions",
)  # fmt: skip


@dataclass(frozen=True)
class Choice:
    """One entry in a study's list of problems, methods, warm starts or solvers."""

    label: str
    name: str
    settings: dict[str, Any]
    #: The SHA-256 digest of a warm start's file. It is empty for any other choice.
    digest: str = ""
    #: For a problem: the arguments of `scenarios`, as `analysis/plain.py` takes them.
    scenarios: dict[str, Any] | None = None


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

    @property
    def settings(self) -> dict[str, Any]:
        return {**self.problem.settings, **self.parameters}


@dataclass(frozen=True)
class Design:
    title: str
    runs: list[Run]
    time_limit: float
    keep_solutions: bool


def describe(settings: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return describe(value)
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    return ", ".join(
        text(value) if isinstance(value, Mapping) else f"{key}={text(value)}"
        for key, value in settings.items()
    )


def read_design(source: PathLike | Mapping[str, Any]) -> Design:
    """Read a study from a TOML file, or from a mapping with the same keys.

    Paths are relative to the file, or to the working directory for a mapping. Where there is no
    such file, `source` may be the name of a study in data/studies.
    """
    if isinstance(source, Mapping):
        try:
            content = json.loads(json.dumps(dict(source), default=_plain))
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
    if hasattr(value, "settings"):  # a method
        return {key: item for key, item in value.settings().items() if item is not None}
    raise TypeError(f"{value!r} is none of these; a problem of your own goes in a .py file")


def _refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    valid = list(known)
    for key in given:
        if key not in valid:
            raise ProblemError(unknown(what, key, valid))


def _listed(content: Mapping[str, Any], key: str, default: list[Any]) -> list[Any]:
    value = content.get(key, default)
    if value == []:
        raise ProblemError(f"'{key}' must list at least one entry.")
    return value if isinstance(value, list) else [value]


def _entries(
    content: Mapping[str, Any], key: str, default: list[str]
) -> Iterator[tuple[str, str | None, dict[str, Any]]]:
    """Each entry's name, label and other keys. A plain name stands for a table with just that."""
    for entry in _listed(content, key, default):
        table = dict(entry) if isinstance(entry, dict) else {"name": entry}
        if "name" not in table:
            raise ProblemError(
                f"An entry of '{key}' has no 'name': it has {', '.join(table) or 'nothing'}."
            )
        name, label = table.pop("name"), table.pop("label", None)
        if not isinstance(name, str) or not isinstance(label, str | None):
            raise ProblemError(f"In '{key}', a name and a label must be text, unlike {entry!r}.")
        yield name, label, table


def _label(name: str, label: str | None, settings: Mapping[str, Any]) -> str:
    return label or (f"{name} ({describe(settings)})" if settings else name)


def _crossed(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = [_listed(table, key, []) for key in table]
    if math.prod(map(len, lists)) > MAX_RUNS:
        raise ProblemError(f"The study has more than {MAX_RUNS:,} runs, which is the limit.")
    return [dict(zip(table, values, strict=True)) for values in product(*lists)]


def _problem_entries(
    content: Mapping[str, Any],
) -> Iterator[tuple[str, str | None, dict[str, Any]]]:
    """The entries of "problems", with the suite's own in place of its name."""
    for name, label, table in _entries(content, "problems", []):
        if name != SUITE:
            yield name, label, table
        elif label is not None or table:
            raise ProblemError(f"'{SUITE}' stands for many problems, and takes no other keys.")
        else:
            yield from ((member, None, {}) for member in suite.names())


def _problems(
    content: Mapping[str, Any], folder: Path, parameters: list[dict[str, Any]]
) -> Iterator[Choice]:
    for name, label, table in _problem_entries(content):
        _refuse_unknown(table, ("name", "label", "set", *plain.KEYS), "key of a problem:")
        settings = table.get("set", {})
        if not isinstance(settings, dict):
            raise ProblemError(f"'set' of problem '{name}' must be a table.")
        for key in settings.keys() & parameters[0].keys():
            raise ProblemError(f"'{key}' is both in 'set' of problem '{name}' and in [parameters].")
        if name in catalogue.names():
            for values in parameters:
                Settings(name, catalogue.entry(name).settings, {**settings, **values})
        wanted = plain.checked({key: table[key] for key in plain.KEYS if key in table}, folder)
        if not is_file(name):
            plain.with_scenarios(open_named(name, {**settings, **parameters[0]}), {}, wanted)
        elif not (folder / name).is_file():
            raise ProblemError(f"There is no file {folder / name}.")
        shown = {**settings, **{key: table[key] for key in ("risk", "learn_at") if key in table}}
        if wanted is not None:
            given = table["scenarios"]
            shown = {"scenarios": given if isinstance(given, str) else " ".join(given), **shown}
        yield Choice(
            _label(name, label, shown),
            str(folder / name) if is_file(name) else name,
            settings,
            scenarios=wanted,
        )


def _methods(content: Mapping[str, Any]) -> Iterator[Choice]:
    meshes = {"intervals": content["intervals"]} if "intervals" in content else {}
    for name, label, table in _entries(content, "methods", ["lgr"]):
        variants = _crossed({**meshes, **table})
        for settings in variants:
            make_method(name, settings)
            yield Choice(
                _label(label or name, label if len(variants) == 1 else None, settings),
                name,
                settings,
            )


def _warm_starts(content: Mapping[str, Any], folder: Path) -> Iterator[Choice]:
    builtin = (named_starts.COLD, NEIGHBOUR, *named_starts.METHODS)
    for name, label, settings in _entries(content, "warm_starts", [named_starts.COLD]):
        if name not in builtin and not (folder / name).is_file():
            raise ProblemError(unknown("warm start", name, builtin) + " It is no file either.")
        _refuse_unknown(
            settings,
            [] if name == NEIGHBOUR else named_starts.settings_of(name),
            f"setting of the warm start {name}:",
        )
        named_starts.refuse_bad_settings(name, settings)
        digest = (
            ""
            if name in builtin
            else hashlib.sha256(read_bytes(folder / name, MAX_BYTES)).hexdigest()
        )
        yield Choice(
            _label(name, label, settings), str(folder / name) if digest else name, settings, digest
        )


def _solvers(content: Mapping[str, Any]) -> Iterator[Choice]:
    for name, label, settings in _entries(content, "solvers", ["ipopt"]):
        _refuse_unknown(settings, ("name", "label", "binding", "options"), "key of a solver:")
        Solver(name, **settings).refuse_bad_options()
        yield Choice(_label(name, label, settings), name, settings)


def _design(content: dict[str, Any], folder: Path, title: str) -> Design:
    _refuse_unknown(content, _KEYS, "key")
    if content.get("version", VERSION) != VERSION:
        raise ProblemError(
            f"This ocpkit reads study files of version {VERSION}, not {content['version']!r}."
        )
    for key, kind, word in (
        ("parameters", dict, "a table of lists"),
        ("keep_solutions", bool, "true or false"),
    ):
        if not isinstance(content.get(key, kind()), kind):
            raise ProblemError(f"'{key}' must be {word}.")
    table = content.get("parameters", {})
    for key in set(table) & set(_KEYS) - {"version"}:
        raise ProblemError(
            f"'{key}' is under [parameters]. In TOML it has to come before that heading."
        )
    parameters = _crossed(table)
    seeds = [whole_number(seed, "A seed", least=0) for seed in _listed(content, "seeds", [0])]
    lists: list[list[Any]] = [
        list(_problems(content, folder, parameters)),
        list(_methods(content)),
        list(_warm_starts(content, folder)),
        list(_solvers(content)),
    ]
    listed: list[list[Any]] = [[choice.label for choice in choices] for choices in lists]
    for labels in (*listed, seeds, list(map(json.dumps, parameters))):
        if len(set(labels)) < len(labels):
            raise ProblemError(f"{next(x for x in labels if labels.count(x) > 1)} is listed twice.")
    if math.prod(len(part) for part in (*lists, seeds, parameters)) > MAX_RUNS:
        raise ProblemError(f"The study has more than {MAX_RUNS:,} runs, which is the limit.")
    if not table and any(start.name == NEIGHBOUR for start in lists[2]):
        raise ProblemError("The warm start 'neighbour' needs [parameters] to sweep over.")

    runs: list[Run] = []
    chain = len(_listed(table, list(table)[-1], [])) if table else 1
    for problem, method, start, solver, seed in product(
        lists[0], lists[1], lists[2], lists[3], seeds
    ):
        for k, values in enumerate(parameters):
            after = len(runs) - 1 if start.name == NEIGHBOUR and k % chain else None
            runs.append(Run(problem, values, method, start, solver, seed, after))
    limit = positive_number(content.get("time_limit", 600), "time_limit")
    return Design(
        str(content.get("title", title)), runs, limit, content.get("keep_solutions", False)
    )
