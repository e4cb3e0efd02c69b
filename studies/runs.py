"""One run of a study, as its record: a whole search, or one solver's run on one NLP."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from ..formulations import catalogue
from ..solvers.attempts import STAGES, total
from ..solvers.deadline import OUT_OF_TIME
from ..solvers.iterate import Iterate
from ..solvers.run import CRASHED, Run
from ..solvers.solver import OTHERS, cpu_clock
from ..solving import storage
from ..solving.export import transcribe
from ..solving.solution import Solution
from ..support.errors import OcpkitError
from ..transcriptions.collocation.lgr import LGR
from .choices import describe, solver_of
from .named_starts import OPTIMUM
from .starts import Setting, distance, root_mean_square, start_of, with_noise

Task = dict[str, Any]
Record = dict[str, Any]
#: The errors of a check that come from the mesh, and not from the point's being no optimum.
_OF_THE_MESH = ("objective", "states", "bounds", "constraints", "budgets", "optimality")


class Stopwatch:
    """The time since a task began, in laps."""

    def __init__(self, limit: float) -> None:
        self._limit, self._cpu = limit, cpu_clock()
        self._began = self._last = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def cpu_seconds(self) -> float:
        return cpu_clock() - self._cpu

    @property
    def left(self) -> float:
        return max(self._limit - self.seconds, 1e-9)

    def lap(self) -> float:
        last, self._last = self._last, time.perf_counter()
        return self._last - last


@cache
def load_solver(name: str) -> None:
    """Run a solver once, so that no run's time includes loading its libraries."""
    if name in OTHERS:
        transcribe(catalogue.load(catalogue.names()[0]), LGR(1, 2)).solve(solver=name, time_limit=1)


def searched(task: Task, setting: Setting, watch: Stopwatch) -> Record:
    declaring, start, starting = watch.lap(), start_of(task, setting), watch.lap()
    name, settings = task["solver"]
    s = setting.solved(
        warm_start=start,
        solver=solver_of(name, settings),
        time_limit=watch.left,
        **{key: settings[key] for key in ("binding", "options") if key in settings},
    )
    crashes = [a.status for a in s.attempts if a.status.startswith(CRASHED)] * (not s.verified)
    same = ("status", "verified", "objective", "maximize", "iterations", "kkt_error", "binding")
    record = {
        **{key: getattr(s, key) for key in (*same, "options", "linear_solver")},
        **{
            f"{stage}_iterations": total(a.iterations for a in s.attempts if a.stage == stage)
            for stage in STAGES
        },
        **_evaluations(s.evaluations),
        **s.size,
        "seconds": watch.seconds,
        "cpu_seconds": watch.cpu_seconds,
        "warm_start_seconds": starting,
        "build_seconds": declaring + s.timings["build"],
        "solve_seconds": s.timings["solve"],
        "check_seconds": s.timings["check"],
        "solved": s.verified,
        "model": s.layout.problem,
        "method_used": method_label(s.method),
        "message": " ".join(s.warnings) if s.verified else s.message,
        "check_error": s.check.worst,
        "solves": len(s.attempts),
        "warm_start_objective": None if start is None else start.objective,
        "history": s.history.tolist(),
        **(_crash(crashes[0]) if crashes else {}),
    }
    if s.verified:
        with suppress(OcpkitError):
            record["distance"] = distance(setting, start, s)
    return record | _kept(task, s if s.verified else None)


def raw(task: Task, setting: Setting, watch: Stopwatch, tell: Callable[[Record], None]) -> Record:
    """The run's record is told before its check, which may itself fail to end."""
    nlp, optimum = setting.nlp(), task.get("optimum") and Iterate(*task["optimum"])
    building, result = watch.lap(), None
    name, settings = task["warm_start"]
    multipliers = settings.get("multipliers", False)
    if name != OPTIMUM:
        result = start_of(task, setting)
        start = Iterate(nlp.x0) if result is None else nlp.start(result, multipliers=multipliers)
    elif optimum:
        start = with_noise(nlp, optimum, task)
        start = start if multipliers else Iterate(start.x)
    else:
        raise OcpkitError("There is no optimum to start from, as none of this NLP was found.")
    name, settings = task["solver"]
    suited = nlp.handover(start) if settings.get("handover") else {}
    starting, left = watch.lap(), watch.left
    run = nlp.solve(
        start,
        solver=solver_of(name, settings),
        options={**suited, **settings.get("options", {})},
        binding=settings.get("binding"),
        time_limit=left,
    )
    model, same = nlp.instance.model, ("iterations", "kkt_error", "cpu_seconds", "converged")
    record = {
        **{key: getattr(run, key) for key in (*same, "binding", "options", "linear_solver")},
        **_outcome(run, task["kkt_tolerance"], late=run.seconds > left),
        **_evaluations(run.evaluations),
        "objective": model.sign * run.objective,
        "maximize": model.sign < 0,
        "seconds": watch.seconds,
        "warm_start_seconds": starting,
        "build_seconds": building + run.setup_seconds,
        "solve_seconds": run.seconds,
        "model": model.layout.problem,
        "method_used": method_label(nlp.method.settings()),
        "solves": 1,
        "intervals": len(nlp.transcript.mesh),
        "variables": nlp.n,
        "constraints": nlp.m,
        "nonzeros": len(nlp.jacobianstructure()[0]),
        "distance": optimum and root_mean_square(start.x - optimum.x),
        "warm_start_objective": model.sign * nlp.objective(start.x),
        "history": (np.reshape(run.history, (-1, 3)) * [model.sign, 1, 1]).tolist(),
    }
    if not record["solved"]:
        return record
    tell(record)
    with suppress(OcpkitError):
        watch.lap()
        s = nlp.solution(run, throw=False)
        errors = (s.check.errors.get(kind, 0.0) for kind in _OF_THE_MESH)
        checked = {"verified": s.verified, "check_error": s.check.worst, "mesh_error": max(errors)}
        record |= checked | {"check_seconds": watch.lap()} | _kept(task, s)
    return record


def optimum_of(task: Task, setting: Setting, watch: Stopwatch) -> Record:
    """The best KKT point that is known of a raw run's NLP: from a search, or from its `x0`."""
    nlp = setting.nlp()
    runs = [nlp.solve(options=nlp.handover(), time_limit=watch.left / 4)]
    with suppress(OcpkitError):
        start = nlp.start(setting.solved(time_limit=watch.left / 2), multipliers=True)
        runs.append(nlp.solve(start, options=nlp.handover(start), time_limit=watch.left))
    found = [run for run in runs if run.kkt_error <= task["kkt_tolerance"]]
    best = min(found, key=lambda run: run.objective, default=None)
    return {"status": "found", "optimum": best and [v.tolist() for v in (best.x, best.y, best.z)]}


def method_label(settings: Mapping[str, Any]) -> str:
    """A method by all that decides its NLP, but for the size of its mesh."""
    left_out = ("name", "intervals", "tolerance", "presolve")
    shown = {k: v for k, v in settings.items() if k not in left_out and v is not None}
    return f"{settings['name']} ({describe(shown)})"


def _outcome(run: Run, tolerance: float, late: bool) -> Record:
    """Success is the KKT test, whatever the solver says."""
    if run.status.startswith(CRASHED):
        return {"solved": False, **_crash(run.status)}
    if run.kkt_error <= tolerance and not late:
        return {"solved": True, "status": "solved", "message": ""}
    status = "failed KKT test" if run.converged else "not converged"
    status = OUT_OF_TIME if late or run.status == OUT_OF_TIME else status
    error = f", with a KKT error of {run.kkt_error:.1e}" if run.answered else ", and gave no point"
    return {"solved": False, "status": status, "message": f"It ended with '{run.status}'{error}."}


def _crash(status: str) -> Record:
    return {"status": "crashed", "message": status.removeprefix(CRASHED)}


def _evaluations(counts: Mapping[str, int]) -> Record:
    return {f"{kind[:-1]}_evaluations": count for kind, count in counts.items()}


def _kept(task: Task, solution: Solution | None) -> Record:
    return {"solution": storage.to_data(solution)} if task["keep"] and solution else {}
