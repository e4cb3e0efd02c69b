"""The entries of a study's lists: its problems, methods, warm starts and solvers."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..analysis import plain
from ..formulations import catalogue, suite
from ..formulations.catalogue.settings import Settings
from ..formulations.sources import is_file, open_named
from ..readers.columns import MAX_BYTES
from ..solvers.bindings.ampl_binding import AMPL
from ..solvers.solver import Solver
from ..support.arrays import finite_number, whole_number
from ..support.errors import ProblemError, unknown
from ..support.files import read_bytes
from ..transcriptions.registry import make_method
from . import functions, named_starts
from .named_starts import COARSE, COLD, NEIGHBOUR, OPTIMUM

MAX_RUNS = 100_000
#: Among the problems, this name stands for all those of the suite.
SUITE = "suite"
#: The settings of the starts that only a study makes. Each value in a list makes its own start.
_OWN_SETTINGS = {NEIGHBOUR: [], COARSE: ["intervals"], OPTIMUM: ["noise"]}


@dataclass(frozen=True)
class Choice:
    """One entry in a study's list of problems, methods, warm starts or solvers."""

    label: str
    name: str
    settings: dict[str, Any]
    #: The SHA-256 digest of the file of a warm start or a function. It is empty for any other.
    digest: str = ""
    #: For a problem: the arguments of `scenarios`, as `analysis/plain.py` takes them.
    scenarios: dict[str, Any] | None = None
    #: For a method: its label without the size of its mesh.
    family: str = ""


def describe(settings: Mapping[str, Any], form: str = ".7g") -> str:
    def text(value: Any) -> str:
        if isinstance(value, Mapping):
            return describe(value, form)
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return format(value, form) if isinstance(value, float) else str(value)

    return ", ".join(
        text(value) if isinstance(value, Mapping) else f"{key}={text(value)}"
        for key, value in settings.items()
    )


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    valid = list(known)
    for key in given:
        if key not in valid:
            raise ProblemError(unknown(what, key, valid))


def listed(content: Mapping[str, Any], key: str, default: list[Any]) -> list[Any]:
    value = content.get(key, default)
    if value == []:
        raise ProblemError(f"'{key}' must list at least one entry.")
    return value if isinstance(value, list) else [value]


def _entries(
    content: Mapping[str, Any], key: str, default: list[str]
) -> Iterator[tuple[str, str | None, dict[str, Any]]]:
    """Each entry's name, label and other keys. A plain name stands for a table with just that."""
    for entry in listed(content, key, default):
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


def crossed(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = [listed(table, key, []) for key in table]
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


def problems(
    content: Mapping[str, Any], folder: Path, parameters: list[dict[str, Any]]
) -> Iterator[Choice]:
    for name, label, table in _problem_entries(content):
        refuse_unknown(table, ("name", "label", "set", *plain.KEYS), "key of a problem:")
        settings = table.get("set", {})
        if not isinstance(settings, dict):
            raise ProblemError(f"'set' of problem '{name}' must be a table.")
        for key in settings.keys() & {key for values in parameters for key in values}:
            raise ProblemError(
                f"'{key}' is both in 'set' of problem '{name}' and in [parameters] or 'instances'."
            )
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


def methods(content: Mapping[str, Any]) -> Iterator[Choice]:
    meshes = {"intervals": content["intervals"]} if "intervals" in content else {}
    for name, label, table in _entries(content, "methods", ["lgr"]):
        variants = crossed({**meshes, **table})
        sizeless = [{k: v for k, v in one.items() if k != "intervals"} for one in variants]
        for settings, rest in zip(variants, sizeless, strict=True):
            make_method(name, settings)
            family = _label(
                label or name, None if sizeless.count(rest) < len(variants) else label, rest
            )
            own = _label(label or name, label if len(variants) == 1 else None, settings)
            yield Choice(own, name, settings, family=family)


def _from_file(label: str, name: str, settings: dict[str, Any], folder: Path) -> Choice:
    """The choice of a file, or of a function in one, which is known by the file's content."""
    file, function = functions.parts(name) or (name, "")
    if not (folder / file).is_file():
        raise ProblemError(f"There is no file {folder / file}.")
    digest = hashlib.sha256(read_bytes(folder / file, MAX_BYTES) + function.encode()).hexdigest()
    return Choice(label, str(folder / name), settings, digest)


def warm_starts(content: Mapping[str, Any], folder: Path) -> Iterator[Choice]:
    builtin = (COLD, *_OWN_SETTINGS, *named_starts.METHODS)
    for name, label, table in _entries(content, "warm_starts", [COLD]):
        if not (name in builtin or functions.parts(name) or (folder / name).is_file()):
            raise ProblemError(unknown("warm start", name, builtin) + " It is no file either.")
        own = [*_OWN_SETTINGS.get(name, []), *["multipliers"] * (name != COLD)]
        others = {key: value for key, value in table.items() if key not in own}
        if not functions.parts(name):
            known = [] if name in _OWN_SETTINGS else named_starts.settings_of(name)
            refuse_unknown(others, own + known, f"setting of the warm start {name}:")
            named_starts.refuse_bad_settings(name, others)
        variants = crossed({key: table[key] for key in own if key in table})
        for variant in variants:
            _refuse_bad_start(variant, content.get("raw", False))
            settings = {**others, **variant}
            shown = _label(label, None, variant) if label and len(variants) > 1 else label
            shown = _label(name, shown, settings)
            yield (
                Choice(shown, name, settings)
                if name in builtin
                else _from_file(shown, name, settings, folder)
            )


def _refuse_bad_start(settings: Mapping[str, Any], raw: bool) -> None:
    whole_number(settings.get("intervals", 1), "'intervals' of a coarse start")
    if finite_number(settings.get("noise", 0), "'noise'") < 0:
        raise ProblemError(f"'noise' cannot be negative, but is {settings['noise']}.")
    _refuse_bad_flag(settings, "multipliers", raw)


def _refuse_bad_flag(settings: Mapping[str, Any], key: str, raw: bool) -> None:
    if not isinstance(settings.get(key, False), bool):
        raise ProblemError(f"'{key}' must be true or false, not {settings[key]!r}.")
    if key in settings and not raw:
        raise ProblemError(f"'{key}' needs raw = true, as a search makes its own hand-over.")


def solvers(content: Mapping[str, Any], folder: Path) -> Iterator[Choice]:
    for name, label, settings in _entries(content, "solvers", ["ipopt"]):
        own = ("executable", "auxiliaries") if name == "ampl" else ("binding",)
        refuse_unknown(settings, ("name", "label", "options", "handover", *own), "key of a solver:")
        _refuse_bad_flag(settings, "handover", content.get("raw", False))
        label = _label(name, label, settings)
        if name == "ampl":
            if not isinstance(executable := settings.get("executable"), str):
                raise ProblemError("The solver 'ampl' needs an 'executable', such as \"scip\".")
            if Path(executable).name != executable:
                settings["executable"] = str(folder / executable)
        # A function is looked for by a worker, as running its file may hang or crash.
        tried = (lambda *_: None) if functions.parts(name) else solver_of(name, settings)
        solver = Solver(tried, settings.get("binding"), settings.get("options"))
        solver.refuse_bad_options()
        if settings.get("handover") and solver.name != "ipopt":
            raise ProblemError(f"'handover' gives options of IPOPT, which {name} does not take.")
        yield (
            _from_file(label, name, settings, folder)
            if functions.parts(name)
            else Choice(label, name, settings)
        )


def solver_of(name: str, settings: Mapping[str, Any]) -> Any:
    """What `solver=` takes for an entry of a study."""
    if name == "ampl":
        return AMPL(settings["executable"], bool(settings.get("auxiliaries", True)))
    return functions.load(name) if functions.parts(name) else name
