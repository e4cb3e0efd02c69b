"""`simulate`: run any policy through a problem's equations."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array, merge_points, positive_number, whole_number
from .case import Case
from .course import Course
from .errors import ProblemError, SimulationError, unknown
from .integration import TABLEAUS
from .policy import make_policy, named_values
from .problem import Problem
from .rollout import Accuracy, resolved, roll_out
from .trajectory import Trajectory

MAX_STEPS = 200_000


class Simulation(Course):
    """The result of `simulate`."""


def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | Course | None = None,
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
    earlier = controls if isinstance(controls, Course) else None
    case = Case(problem, {**inherited_parameters(problem, earlier), **(parameters or {})})
    start = _decided(case, "state", case.initial, initial, earlier)
    statics = _decided(case, "variable", case.bounds(case.model.static_limits), variables, earlier)
    duration = positive_number(case.duration(statics), "The length of the horizon")
    searched = start if method == "adaptive" else None
    policy, jumps = make_policy(case, {} if controls is None else controls, duration, searched)
    accuracy = Accuracy(positive_number(tolerance, "tolerance", 1), tableau=TABLEAUS.get(method))
    same = earlier is not None and earlier.layout == case.model.layout
    roots = earlier.path.algebraics(0.0)[: case.model.z.numel()] if earlier and same else None

    run = partial(roll_out, case, policy, start, statics, accuracy=accuracy, roots=roots)
    count = whole_number(100 if steps is None else steps, "steps", most=MAX_STEPS)
    breaks = merge_points(np.linspace(0, 1, count + 1), case.grid, jumps)
    rollout = run(breaks) if accuracy.tableau else resolved(run, breaks, 100 * tolerance)
    return Simulation(**Course.fields(case, rollout))


def uncontrolled(case: Case, path: Trajectory) -> Simulation | None:
    """The run from the start of `path` with the controls at rest, unless it blows up."""
    controls, _ = make_policy(case, {}, case.duration(path.statics))
    start, roots = (
        path.states(0.0)[: case.model.x.numel()],
        path.algebraics(0.0)[: case.model.z.numel()],
    )
    run = partial(
        roll_out, case, controls, start, path.statics, accuracy=Accuracy(1e-8), roots=roots
    )
    try:
        return Simulation(
            **Course.fields(
                case, resolved(run, merge_points(np.linspace(0, 1, 51), case.grid), 1e-4)
            )
        )
    except SimulationError:
        return None


def inherited_parameters(problem: Problem, result: Course | None) -> dict[str, Any]:
    """The parameter values at which `result` was found, if it is a result of this very problem."""
    same = (
        isinstance(problem, Problem)
        and result is not None
        and result.layout is problem.model().layout
    )
    return result.parameters if result is not None and same else {}


def _decided(
    case: Case,
    group: str,
    limits: tuple[Array, Array],
    given: Mapping[str, Any] | None,
    earlier: Course | None,
) -> Array:
    """Values that the problem fixes, or else that the caller, a result or a guess gives."""
    names, (lower, upper) = case.model.names[group], limits
    values = np.where(lower == upper, lower, case.model.values[group])
    for k in np.flatnonzero(lower < upper):
        if earlier is not None and names[k] in earlier:
            values[k] = earlier[names[k]](earlier.start_time)
    values = named_values(case, group, given or {}, values)
    missing = [f"'{names[k]}'" for k in np.flatnonzero(np.isnan(values))]
    if missing:
        argument = "initial" if group == "state" else "variables"
        raise ProblemError(f"The problem leaves {', '.join(missing)} free: give it in {argument}=.")
    return values
