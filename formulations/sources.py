"""Find a problem by its name in the catalogue or the suite, or in a user's Python file."""

from __future__ import annotations

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..support.errors import InputError, OcpkitError, ProblemError, UnknownName, unknown
from . import catalogue, suite
from .problem import Problem
from .suite.entries import has as in_suite

T = TypeVar("T")

#: Where a file has several problems, or only a function that makes one, these names are tried.
_USUAL = (
    "problem",
    "model",
    "build",
    "create_model",
    "build_model",
    "make_problem",
    "make_model",
    "instance",
    "p",
    "m",
)


def is_file(source: str) -> bool:
    return source.endswith(".py")


def open_named(name: str, settings: Mapping[str, Any]) -> Problem:
    """A problem of the catalogue, or one of the suite, which has no settings."""
    if name in catalogue.names():
        return catalogue.load(name, **settings)
    if not in_suite(name):
        raise ProblemError(unknown("problem", name, [*catalogue.names(), *suite.names()]))
    if settings:
        raise UnknownName(
            f"{name} has no setting {next(iter(settings))!r}: the suite's problems have none."
        )
    return suite.load(name)


def open_problem(
    source: str, settings: Mapping[str, Any] | None = None, data: str | None = None
) -> tuple[Problem, dict[str, Any]]:
    """The problem, and those of `settings` that are left to pass to a solve as parameters.

    A file is run as a program, though not as `__main__`. It must leave a problem in a variable, or
    define a function that returns one, whose keyword arguments are settings too. `data` is
    the file from which an abstract Pyomo model is built.
    """
    settings = dict(settings or {})
    if data is not None and not Path(data).is_file():
        raise InputError(f"Cannot read {data}: no such file.")
    if not is_file(source):
        _refuse_data(source, data)
        return open_named(source, settings), {}
    path = Path(source)
    if not path.is_file():
        raise InputError(f"Cannot read {source}: no such file.")
    found = _pick(
        source, running(path, lambda: runpy.run_path(source, run_name="ocpkit_model")), bool(data)
    )
    keywords: list[str] = []
    if not _is_problem(found):
        keywords = list(inspect.signature(found).parameters)
        build, arguments = found, {key: settings.pop(key) for key in keywords if key in settings}
        for key, value in arguments.items():
            flag = isinstance(inspect.signature(build).parameters[key].default, bool)
            if flag and value not in (True, False):
                raise ProblemError(f"'{key}' of {source} must be true or false, not {value!r}.")
        found = running(path, lambda: build(**arguments))
        if not _is_problem(found):
            raise ProblemError(
                f"{build.__name__}() in {source} must return a problem, not {found!r}."
            )
    problem = _as_problem(found, path, data)
    layout = problem.model().layout
    known = [
        n for n, slot in {**layout.slots, **layout.entries}.items() if slot.kind == "parameter"
    ]
    for key in settings:
        if key not in known:
            raise UnknownName(
                unknown(f"setting of {source}:", key, dict.fromkeys(keywords + known))
            )
    return problem, settings


def _is_problem(value: object) -> bool:
    pyomo = sys.modules.get("pyomo.core")  # a file that never imported it has no model
    return isinstance(value, Problem) or (pyomo is not None and isinstance(value, pyomo.Model))


def _is_built(value: Any) -> bool:
    return isinstance(value, Problem) or bool(value.is_constructed())


def _refuse_data(source: str, data: str | None) -> None:
    if data is not None:
        raise ProblemError(f"{data} is for an abstract Pyomo model, and {source} has none.")


def _as_problem(value: Any, path: Path, data: str | None) -> Problem:
    if _is_built(value):
        _refuse_data(str(path), data)
    if isinstance(value, Problem):
        return value
    from .pyomo_dae.data_files import instance_of
    from .pyomo_dae.reader import from_pyomo

    model = value if _is_built(value) else running(path, lambda: instance_of(value, data))
    if model.name == "unknown":
        model.name = path.stem
    return from_pyomo(model)


def _pick(source: str, names: dict[str, Any], abstract: bool) -> Any:
    problems = {name: value for name, value in names.items() if _is_problem(value)}
    built = {name: p for name, p in problems.items() if _is_built(p) != abstract}
    problems = {name: p for name, p in built.items() if isinstance(p, Problem)} or built or problems
    builders = {name: names[name] for name in _USUAL if inspect.isfunction(names.get(name))}
    if builders and not problems:
        return next(iter(builders.values()))
    if len({id(problem) for problem in problems.values()}) == 1:
        return next(iter(problems.values()))
    for name in _USUAL:
        if name in problems:
            return problems[name]
    if problems:
        raise ProblemError(
            f"{source} has several problems ({', '.join(problems)}). Call one 'problem'."
        )
    raise ProblemError(
        f"{source} has no problem. Leave an ocpkit Problem or a Pyomo model in a top-level "
        "variable, or define a function build() that returns one."
    )


def running(path: Path, action: Callable[[], T]) -> T:
    """Run the user's code, with its folder importable, and report a failure by file and line."""
    folder, before = path.resolve().parent, set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        return action()
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == path
        ]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        text = str(error) if isinstance(error, OcpkitError) else f"{type(error).__name__}: {error}"
        raise ProblemError(f"{place}: {text}") from error
    finally:
        sys.path.remove(str(folder))
        _forget(set(sys.modules) - before, folder)


def _forget(names: set[str], folder: Path) -> None:
    """Drop the modules that came from `folder`: another model may have its own by those names."""
    own = set()
    for name in names:
        module = vars(sys.modules[name]) if inspect.ismodule(sys.modules[name]) else {}
        places = module.get("__path__") or [module.get("__file__") or ""]
        if "." not in name and any(Path(place).parent == folder for place in places):
            own.add(name)
    for name in names:
        if name.partition(".")[0] in own:
            del sys.modules[name]
