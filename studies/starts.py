"""The start of one run of a study, as a result; and how far it is from the optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.sources import running
from ..simulation.result import Result
from ..solvers.iterate import Iterate
from ..solving import storage
from ..solving.export import NLP, transcribe, unchecked
from ..solving.solution import Solution
from ..solving.solve import solve
from ..solving.task import Task
from ..support.arrays import Array, midpoints
from ..support.errors import OcpkitError, ProblemError
from ..transcriptions.mesh import Mesh
from ..transcriptions.method import Method
from . import functions
from .named_starts import COARSE, COLD, NEIGHBOUR, OPTIMUM, make_warm_start

#: The intervals of a coarse start, unless the study gives them.
_COARSE_INTERVALS = 10
#: A search's start is compared with its optimum in the middle of this many pieces of the horizon.
_PIECES = 200


@dataclass(frozen=True)
class Setting:
    """What one run solves. `parameters` are those that its problem does not have as defaults."""

    problem: Problem
    parameters: dict[str, Any]
    method: Method

    def nlp(self, warm_start: Result | None = None, **changes: Any) -> NLP:
        method = replace(self.method, **changes)
        return transcribe(self.problem, method, parameters=self.parameters, warm_start=warm_start)

    def solved(self, **arguments: Any) -> Solution:
        return solve(
            self.problem, self.method, parameters=self.parameters, throw=False, **arguments
        )


def start_of(task: dict[str, Any], setting: Setting) -> Result | None:
    """The start that a task names, or None if it is cold."""
    name, given = task["warm_start"]
    settings = {key: value for key, value in given.items() if key != "multipliers"}
    if name == NEIGHBOUR:
        return storage.from_data(task["neighbour"], Solution) if task.get("neighbour") else None
    if name == COARSE:
        nlp = setting.nlp(intervals=settings.get("intervals", _COARSE_INTERVALS))
        return unchecked(nlp, nlp.solve(options=nlp.handover(), time_limit=task["time_limit"]))
    if name == OPTIMUM:
        if not (found := setting.solved(time_limit=task["time_limit"])).verified:
            raise OcpkitError(f"There is no optimum to start from. {found.message}")
        nlp = setting.nlp(found, intervals=found.size["intervals"])
        return unchecked(nlp, with_noise(nlp, nlp.start(found, multipliers=True), task))
    if name != COLD and (named := functions.parts(name)):
        return _from_function(name, named[1], task, setting, settings)
    return make_warm_start(name, setting.problem, setting.parameters, task["seed"], settings)


def _from_function(
    name: str, short: str, task: dict[str, Any], setting: Setting, settings: dict[str, Any]
) -> Result | None:
    """The function is told the value of every setting of this run that is a parameter."""
    instance = Instance(setting.problem, setting.parameters)
    slots = {n: s for n, s in instance.model.layout.slots.items() if s.kind == "parameter"}
    values = {
        key: instance.parameters[slot.columns].reshape(slot.shape or (-1,) * slot.vector).tolist()
        for key in task["settings"]
        if (slot := slots.get(key))
    }
    function, parameters = functions.load(name), {**values, **setting.parameters}
    result = running(
        functions.file_of(name),
        lambda: function(setting.problem, parameters, task["seed"], **settings),
    )
    if not isinstance(result, Result | None):
        raise ProblemError(
            f"The start {short} must return a result, as ocpkit.warm_start makes one, or None; "
            f"not {type(result).__name__}."
        )
    return result


def with_noise(nlp: NLP, optimum: Iterate, task: dict[str, Any]) -> Iterate:
    """X + noise e, within the bounds, and each multiplier times 1 + noise e, for normal e."""
    size, random = task["warm_start"][1].get("noise", 0), np.random.default_rng(task["seed"])
    x, y, z = (size * random.standard_normal(count) for count in (nlp.n, nlp.m, nlp.n))
    return Iterate(np.clip(optimum.x + x, nlp.lb, nlp.ub), optimum.y * (1 + y), optimum.z * (1 + z))


def root_mean_square(differences: Array) -> float:
    return float(np.sqrt(np.mean(np.square(differences))))


@np.errstate(all="ignore")
def distance(setting: Setting, start: Result | None, optimum: Solution) -> float:
    """Between a search's start and its result: over all states and controls, each in its scale."""
    first, last = (
        Task.of(setting.problem, setting.method, one, setting.parameters)
        for one in (start, optimum)
    )
    guess, path = first.warm_path or first.written.guesses.first, last.warm_path
    assert path is not None
    mesh, count = Mesh.even(np.array([0.0, 1.0]), _PIECES, 1), last.given.model.x.numel()
    tau, scales = midpoints(mesh.points), last.written.scales(path, mesh, rough=False)
    states = (guess.states(tau) - path.states(tau))[:, :count] / scales.states[:, :count]
    controls = (guess.controls(tau) - path.controls(tau)) / scales.controls
    return root_mean_square(np.hstack([states, controls]))
