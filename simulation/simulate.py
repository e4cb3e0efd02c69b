"""`simulate`: run any policy through a problem's equations."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..support.arrays import Array, merge_points, positive_number, whole_number
from ..support.errors import ProblemError, SimulationError, unknown
from .integration import TABLEAUS
from .policy import make_policy, named_values
from .result import Result
from .rollout import Accuracy, resolved, roll_out
from .trajectory import Trajectory

MAX_STEPS = 200_000


class Simulation(Result):
    """The result of `simulate`."""


def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | Result | None = None,
    *,
    method: str = "adaptive",
    steps: int | None = None,
    tolerance: float = 1e-10,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
) -> Simulation:
    """Simulate a policy, by the "adaptive" integrator or by `steps` of "euler", "heun" or "rk4".

    `controls` is an earlier result, or maps names to a constant, a table `(times, values)`, a
    function of time, or a function of time and the states by name. A control left out is zero, or
    the bound nearest zero. Bounds and budgets are not enforced. Free initial values and static
    decisions come from the result, or from `initial` and `variables`.
    """
    if method not in ("adaptive", *TABLEAUS):
        raise ProblemError(unknown("integrator", method, ("adaptive", *TABLEAUS)))
    if method == "adaptive" and steps is not None:
        raise ProblemError("steps= needs a fixed-step method: 'euler', 'heun' or 'rk4'.")
    earlier = controls if isinstance(controls, Result) else None
    instance = Instance(problem, {**inherited_parameters(problem, earlier), **(parameters or {})})
    start = _decided(instance, "state", instance.initial, initial, earlier)
    statics = _decided(
        instance, "variable", instance.bounds(instance.model.static_limits), variables, earlier
    )
    duration = positive_number(instance.duration(statics), "The length of the horizon")
    searched = start if method == "adaptive" else None
    policy, jumps = make_policy(instance, {} if controls is None else controls, duration, searched)
    accuracy = Accuracy(positive_number(tolerance, "tolerance", 1), tableau=TABLEAUS.get(method))
    same = earlier is not None and earlier.layout == instance.model.layout
    roots = earlier.path.algebraics(0.0)[: instance.model.z.numel()] if earlier and same else None

    run = partial(roll_out, instance, policy, start, statics, accuracy=accuracy, roots=roots)
    count = whole_number(100 if steps is None else steps, "steps", most=MAX_STEPS)
    breaks = merge_points(np.linspace(0, 1, count + 1), instance.grid, jumps)
    rollout = run(breaks) if accuracy.tableau else resolved(run, breaks, 100 * tolerance)
    return Simulation(**Result.fields(instance, rollout))


def uncontrolled(instance: Instance, path: Trajectory) -> Simulation | None:
    """The run from the start of `path` with the controls at rest, unless it blows up."""
    controls, _ = make_policy(instance, {}, instance.duration(path.statics))
    start, roots = (
        path.states(0.0)[: instance.model.x.numel()],
        path.algebraics(0.0)[: instance.model.z.numel()],
    )
    run = partial(
        roll_out, instance, controls, start, path.statics, accuracy=Accuracy(1e-8), roots=roots
    )
    try:
        return Simulation(
            **Result.fields(
                instance, resolved(run, merge_points(np.linspace(0, 1, 51), instance.grid), 1e-4)
            )
        )
    except SimulationError:
        return None


def inherited_parameters(problem: Problem, result: Result | None) -> dict[str, Any]:
    """The parameter values at which `result` was found, if it is a result of this very problem."""
    same = (
        isinstance(problem, Problem)
        and result is not None
        and result.layout is problem.model().layout
    )
    return result.parameters if result is not None and same else {}


def _decided(
    instance: Instance,
    group: str,
    limits: tuple[Array, Array],
    given: Mapping[str, Any] | None,
    earlier: Result | None,
) -> Array:
    """Values that the problem fixes, or else that the caller, a result or a guess gives."""
    names, (lower, upper) = instance.model.names[group], limits
    values = np.where(lower == upper, lower, instance.model.values[group])
    for k in np.flatnonzero(lower < upper):
        if earlier is not None and names[k] in earlier:
            values[k] = earlier[names[k]](earlier.start_time)
    values = named_values(instance, group, given or {}, values)
    missing = [f"'{names[k]}'" for k in np.flatnonzero(np.isnan(values))]
    if missing:
        argument = "initial" if group == "state" else "variables"
        raise ProblemError(f"The problem leaves {', '.join(missing)} free: give it in {argument}=.")
    return values
