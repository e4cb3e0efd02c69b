"""What a worker does: make one run, or compute the fingerprint of one problem.

Tasks and results are plain data, so that they can be sent as JSON.
"""

from __future__ import annotations

import hashlib
import platform
import time
import warnings
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .. import __version__
from ..analysis.plain import with_scenarios
from ..formulations.model import Model
from ..formulations.problem import Problem
from ..formulations.sources import open_problem
from ..solving import storage
from ..solving.solution import Solution
from ..solving.solve import solve
from ..support.errors import OcpkitError, UnknownName
from ..support.symbolic import stack
from ..transcriptions.registry import make_method
from .named_starts import make_warm_start


def perform(task: dict[str, Any]) -> dict[str, Any]:
    """Perform a task. An error is not raised, but returned as a status and a message."""
    began = time.perf_counter()
    with suppress(OSError), open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # Linux then measures the peak of memory afresh
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = _inspect(task) if "method" not in task else _run(task, began)
    except Exception as error:
        text = str(error) if isinstance(error, OcpkitError) else f"{type(error).__name__}: {error}"
        result = {"status": "typo" if isinstance(error, UnknownName) else "error", "message": text}
    return {
        "seconds": time.perf_counter() - began,
        "peak_memory_mb": _peak_memory(),
        "versions": _versions(),
        **result,
    }


def _opened(task: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    return with_scenarios(*open_problem(task["problem"], task["settings"]), task.get("scenarios"))


def _inspect(task: dict[str, Any]) -> dict[str, Any]:
    return {"fingerprint": fingerprint(_opened(task)[0].model())}


def fingerprint(model: Model) -> str:
    """A digest of a problem's equations and numbers.

    It is taken from the model and not from the user's file, so it also changes with any data that
    the file reads.
    """
    outputs = [
        model.ode,
        model.rates,
        model.residuals,
        model.path.body,
        model.terminal,
        model.boundary.body,
    ]
    outputs += [*model.limits.lower, *model.limits.upper, *(b.controls for b in model.baselines)]
    rates = [q.rate.upper for q in model.of_kind("control") if q.rate is not None]
    outputs += rates + [model.jumped] * bool(len(model.jump_points))
    function = ca.Function("model", [model.tau, *model.ends], [stack(outputs)])
    grids = [*model.holds, *(a.grid for a in model.accounts), *model.values.values()]
    grids += [model.instants] * (len(model.instants) > 2)
    data = (
        model.layout,
        model.start,
        model.sign,
        [a.baseline for a in model.accounts],
        model.limits.labels,
        [np.asarray(g).tolist() for g in grids],
    )
    return hashlib.sha256((function.serialize() + repr(data)).encode()).hexdigest()


def _run(task: dict[str, Any], began: float) -> dict[str, Any]:
    problem, parameters = _opened(task)
    if task["fingerprint"] and task["fingerprint"] != fingerprint(problem.model()):
        return {
            "status": "error",
            "message": "The problem has changed since the study began, or is random.",
        }
    method, declared = make_method(*task["method"]), time.perf_counter()
    name, settings = task["warm_start"]
    start: Any = (
        storage.from_data(task["neighbour"], Solution)
        if task.get("neighbour")
        else make_warm_start(name, problem, parameters, task["seed"], settings)
    )
    started = time.perf_counter()
    name, settings = task["solver"]
    left = max(task["time_limit"] - (started - began), 1e-9)
    solution = solve(
        problem,
        method,
        warm_start=start,
        parameters=parameters,
        solver=name,
        time_limit=left,
        throw=False,
        **settings,
    )
    result = {
        **_measures(solution),
        "seconds": time.perf_counter() - began,
        "warm_start_seconds": started - declared,
        "build_seconds": solution.timings["build"] + declared - began,
        "warm_start_objective": None if start is None else start.objective,
    }
    return (
        {**result, "solution": storage.to_data(solution)}
        if task["keep"] and solution.verified
        else result
    )


def _measures(s: Solution) -> dict[str, Any]:
    return {
        **{
            key: getattr(s, key)
            for key in (
                "status",
                "verified",
                "objective",
                "maximize",
                "iterations",
                "binding",
                "options",
            )
        },
        "model": s.layout.problem,
        "message": " ".join(s.warnings) if s.verified else s.message,
        "check_error": s.check.worst,
        "solves": len(s.attempts),
        "solve_seconds": s.timings["solve"],
        "check_seconds": s.timings["check"],
        **{f"{kind[:-1]}_evaluations": count for kind, count in s.evaluations.items()},
        **s.size,
        "history": s.history.tolist(),
    }


def _peak_memory() -> float | None:
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    # Without /proc, only the peak over the worker's whole life is known. macOS gives it in bytes.
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None


@cache
def _versions() -> str:
    found = {"ocpkit": __version__, "python": platform.python_version()}
    for name in ("casadi", "cyipopt", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return ", ".join(f"{name} {version}" for name, version in found.items())
