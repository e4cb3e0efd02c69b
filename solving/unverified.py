"""Results that no check has confirmed, which still have the objective of their own controls."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.timeline.placement import plain_guess
from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..simulation.rollout import Accuracy, Rollout
from ..simulation.trajectory import Trajectory
from ..solvers.attempts import total, totals
from ..solvers.deadline import Deadline, Stopped
from ..solvers.runner import Runner
from ..support.arrays import midpoints, nan_to_num
from ..support.cancellation import cancellable
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp.scaled import Point
from ..verification.check import Check
from ..verification.rivals import replayed
from .records import Restart
from .solution import Solution
from .task import Task

#: A claimed objective stands if the simulated one is within this share of it.
_AGREES = 1e-5
#: Once a solve has been stopped, the simulation may take this share of its time limit, or this many
#: seconds if that is more.
_GRACE_SHARE, _GRACE = 0.02, 1.0
#: A model that is still being built after this many seconds is so large that a simulation is slow.
_QUICKLY_BUILT = 0.8


def effort_of(runner: Runner) -> dict[str, Any]:
    """The fields of a `Solution` that say what it took."""
    return {
        "solver": runner.solver.name,
        "binding": runner.solver.binding,
        "options": runner.first_options,
        "iterations": total(attempt.iterations for attempt in runner.attempts),
        "seconds": runner.deadline.elapsed,
        "timings": runner.deadline.seconds,
        "evaluations": totals(runner.evaluations),
        "attempts": runner.attempts,
        "history": np.reshape(runner.history, (-1, 3)),
    }


def with_true_objective(
    result: dict[str, Any], instance: Instance, path: Trajectory, deadline: Deadline
) -> dict[str, Any]:
    """The fields of a `Result`, with the objective and the spending that a simulation gives.

    The states stay the solver's, as they are the better warm start. The objective is NaN if the
    simulation fails, or if there is no time for it.
    """
    run = _simulated(instance, path, _grace(deadline, _GRACE))
    if run is None:
        return {**result, "objective": np.nan}
    true = Result.fields(run[0], replace(run[1], path=replace(run[1].path, prices=path.prices)))
    if abs(true["objective"] - result["objective"]) <= _AGREES * abs(true["objective"]):
        return result
    return {**result, **{name: true[name] for name in ("objective", "budgets", "spread")}}


@np.errstate(all="ignore")
def unsolved(task: Task, runner: Runner, stopped: str) -> Solution:
    """The result of a solve that was stopped before its first NLP: a start, as it simulates.

    That is the warm start if it had been read, and else controls at rest.
    """
    instance, path = task.given, _at_rest(task.given)
    if (warm := vars(task).get("warm_path")) is not None:
        instance, path = task.written.instance, warm
    model, deadline = instance.model, runner.deadline
    run = _simulated(instance, path, _grace(deadline, _QUICKLY_BUILT - deadline.elapsed))
    unknown = np.full((len(path.states.breaks) - 1, model.rates.numel()), np.nan)
    instance, rollout = run or (instance, Rollout(path, unknown))
    periods, nothing = sum(len(account.limits) for account in model.accounts), np.zeros(0)
    costates = Piecewise.constant(np.zeros(rollout.path.states.columns))
    path = replace(rollout.path, costates=costates, prices=np.zeros(periods))
    return Solution(
        **Result.fields(instance, replace(rollout, path=path)),
        verified=False,
        status=stopped,
        message=f"Stopped early ({stopped}), while the problem was still being built.",
        check=Check(),
        warnings=[],
        conflicts=[],
        switches={},
        method=task.method.settings(),
        size=dict.fromkeys(("intervals", "variables", "constraints", "nonzeros"), 0),
        restart=Restart(Mesh.even(np.array([0.0, 1.0]), 1, 1), Point(nothing, nothing, nothing)),
        optimality=Piecewise.constant(np.full(2 + model.u.numel(), np.nan)),
        gradient=np.full(len(instance.parameters), np.nan),
        standard_errors={},
        **effort_of(runner),
    )


def _grace(deadline: Deadline, least: float) -> Deadline:
    """The clock of a last simulation."""
    return (
        Deadline(max(_GRACE_SHARE * (deadline.limit or 0), least)) if deadline.reason else deadline
    )


def _simulated(
    instance: Instance, path: Trajectory, deadline: Deadline
) -> tuple[Instance, Rollout] | None:
    with suppress(Stopped), cancellable(deadline.check):
        return replayed(instance, path, Accuracy())
    return None


def _at_rest(instance: Instance) -> Trajectory:
    """Constant states at their initial values, and each control as near zero as it may be."""
    model, copies = instance.model, 1 + len(instance.model.baselines)
    start = np.where(
        np.isnan(instance.guessed_start), plain_guess(*instance.initial), instance.guessed_start
    )
    controls = np.clip(0, *instance.control_bounds(midpoints(model.phases.breaks)))
    return Trajectory(
        Piecewise.constant(np.tile(np.clip(start, *instance.initial), copies)),
        Piecewise(model.phases.breaks, controls[:, None]),
        Piecewise.constant(np.tile(nan_to_num(model.values["implicit"]), copies)),
        model.timeline.statics,
    )
