"""What a worker does: make one run, or find out what the runs need to know.

Tasks and results are plain data, so that they can be sent as JSON.
"""

from __future__ import annotations

import hashlib
import platform
import time
import warnings
from collections.abc import Callable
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
from ..support.errors import OcpkitError, UnknownName
from ..support.symbolic import stack
from ..transcriptions.registry import make_method
from . import functions, runs
from .runs import Record, Stopwatch, Task
from .starts import Setting


def perform(task: Task, tell: Callable[[Record], None] = lambda _: None) -> Record:
    """Perform a task. An error is not raised, but returned as a status and a message.

    A record that is passed to `tell` stands if the task does not end after all.
    """
    began = time.perf_counter()
    with suppress(OSError), open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # Linux then measures the peak of memory afresh

    def whole(record: Record) -> Record:
        usual = {"seconds": time.perf_counter() - began, "peak_memory_mb": _peak_memory()}
        return {**usual, "versions": _versions(), **record}

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return whole(_performed(task, lambda record: tell(whole(record))))
    except Exception as error:
        text = str(error) if isinstance(error, OcpkitError) else f"{type(error).__name__}: {error}"
        return whole(
            {"status": "typo" if isinstance(error, UnknownName) else "error", "message": text}
        )


def _performed(task: Task, tell: Callable[[Record], None]) -> Record:
    """A task looks for a function, inspects a problem, finds an NLP's optimum, or makes a run."""
    if "function" in task:
        functions.load(task["function"])
        return {"status": "found"}
    if "method" not in task:
        return {"fingerprint": fingerprint(_opened(task)[0].model())}
    for name, _ in (task[key] for key in ("warm_start", "solver") if key in task):
        (functions.load if functions.parts(name) else runs.load_solver)(name)
    watch = Stopwatch(task["time_limit"])
    setting = Setting(*_opened(task), make_method(*task["method"]))
    if task["fingerprint"] and task["fingerprint"] != fingerprint(setting.problem.model()):
        raise OcpkitError("The problem has changed since the study began, or is random.")
    if "solver" not in task:
        return runs.optimum_of(task, setting, watch)
    if task.get("kkt_tolerance"):
        return runs.raw(task, setting, watch, tell)
    return runs.searched(task, setting, watch)


def _opened(task: Task) -> tuple[Problem, dict[str, Any]]:
    return with_scenarios(*open_problem(task["problem"], task["settings"]), task.get("scenarios"))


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
