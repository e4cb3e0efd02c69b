"""`simulate`: run any policy through a problem's equations."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..formulations.analysis.ties import Ties
from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.timeline.placement import broken_demands
from ..support.arrays import Array, merge_points, positive_number, whole_number
from ..support.errors import ProblemError, SimulationError, unknown
from .integration import TABLEAUS, Tableau
from .policy import make_policy, named_values
from .result import Result, Scenario
from .rollout import RTOL, Accuracy, Anchor, Rollout, resolved, roll_out
from .trajectory import Trajectory

#: The most fixed steps. Each is taken in Python, so a mistyped count would seem to hang.
MAX_STEPS = 200_000
#: The default number of fixed steps, and the number of pieces that an adaptive run starts from.
_DEFAULT_STEPS = 100
#: The polynomials of a result follow the states to this multiple of the integrator's tolerance. A
#: tighter demand would split pieces for the integrator's own noise.
_OUTPUT_FACTOR = 100
#: The uncontrolled run is only shown for comparison, so it has a looser integrator tolerance,
#: looser polynomials and fewer first pieces.
_UNCONTROLLED_RTOL, _UNCONTROLLED_OUTPUT, _UNCONTROLLED_PIECES = 1e-8, 1e-4, 50
#: Events may be out of order by this share of the horizon, as a solver's tolerance can leave them.
_OUT_OF_ORDER = 1e-6


class Simulation(Result):
    """The path, the objective and the spending of one policy, as `simulate` returns them.

    `result[name]` is any state, control, algebraic state, table or output as a function of time. It
    takes one time or an array of times within the horizon. A vector has its entries along the first
    axis, and `result["x[2]"]` is one entry.

    Attributes
    ----------
    objective : float
        The objective of this policy, in your own units and sign.
    budgets : dict of str to BudgetUse
        What was spent of each budget.
    variables, parameters : dict of str to float or ndarray
        The values of the static decisions, and of the parameters.
    events : dict of str to float
        The time of each event.
    observations : dict of str to Measurements
        The `times`, `values` and `sigma` of each series that the problem observes.
    start_time, final_time : float
        The ends of the horizon. `horizon` has them as a pair.
    times : ndarray
        Rising times that are close enough together to draw the result.
    maximize : bool
        Whether the problem maximises its objective.

    See Also
    --------
    table, to_csv, plot, load_into

    Examples
    --------
    >>> run = ok.simulate(ok.catalogue.load("si"), {"u": 0.4})
    >>> run["u"]([0, 5]).tolist()
    [0.4, 0.4]
    """


def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | Result | None = None,
    *,
    method: str = "adaptive",
    steps: int | None = None,
    tolerance: float = RTOL,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
) -> Simulation:
    """Integrate a problem's equations under a given policy, without optimising.

    Bounds, holds, constraints and budgets are not enforced.

    Parameters
    ----------
    problem : Problem
        A finished problem, with its equations and its objective.
    controls : mapping or result, optional
        An earlier `Simulation`, `WarmStart` or `Solution`, or a rule for each control by name. A
        rule is a constant; a tuple `(times, values)` that covers the horizon, joined by straight
        lines, in which a repeated time is a jump; a function `f(t)`; or a feedback law `f(t,
        states)`, which gets the states by name. A control that is left out is zero, or its bound
        nearest zero. A function can only be sampled, so give a pulse shorter than 1/10,000 of the
        horizon as a table.
    method : {"adaptive", "euler", "heun", "rk4"}, default "adaptive"
        "adaptive" controls its error, and also handles stiff equations. The rest take fixed steps.
    steps : int, optional
        The number of equal steps of a fixed-step method: 100 by default, and at most 200,000. Steps
        are also cut at holds, periods, tables' rows and known jumps in time.
    tolerance : float, default 1e-10
        The relative tolerance of the adaptive integrator.
    parameters : mapping of str to float or sequence, optional
        Parameter values by name. The others keep their defaults, or their values in `controls` if
        that is a result of this same problem.
    initial, variables : mapping of str to float or sequence, optional
        Initial states, and static decisions such as "final_time" or a free event, by name. They
        replace what the problem says. A free value that is not given here comes from an equality at
        the start, from the result in `controls`, or else from its `guess`.

    Returns
    -------
    Simulation
        The path, the objective and the spending.

    Raises
    ------
    ProblemError
        If the problem is unfinished, an argument is invalid, or a free value is given nowhere.
    SimulationError
        If the run blows up, meets a NaN, or cannot be followed to the end.

    Examples
    --------
    >>> p = ok.Problem("decay", horizon=1)
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.ode(x, -u)
    >>> p.minimize(terminal=x)
    >>> round(ok.simulate(p, {"u": 0.25}).objective, 6)
    0.75
    >>> run = ok.simulate(p, {"u": lambda t, states: states["x"]})
    >>> round(run["x"](1), 6)
    0.367879
    """
    if method not in ("adaptive", *TABLEAUS):
        raise ProblemError(unknown("integrator", method, ("adaptive", *TABLEAUS)))
    if method == "adaptive" and steps is not None:
        raise ProblemError("steps= needs a fixed-step method: 'euler', 'heun' or 'rk4'.")
    count = whole_number(_DEFAULT_STEPS if steps is None else steps, "steps", most=MAX_STEPS)
    tolerance, tableau = positive_number(tolerance, "tolerance", 1), TABLEAUS.get(method)
    run = followed_plan(
        problem, controls, parameters, tolerance, count, tableau, initial, variables
    )
    return Simulation(**Result.fields(*run))


def followed_plan(
    problem: Problem,
    controls: Mapping[str, Any] | Result | None,
    parameters: Mapping[str, Any] | None,
    tolerance: float,
    pieces: int,
    tableau: Tableau | None = None,
    initial: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    anchor: Anchor | None = None,
) -> tuple[Instance, Rollout]:
    """The work of `simulate`, on at least so many `pieces`."""
    earlier = controls if isinstance(controls, Result) else None
    if earlier is not None and earlier.scenarios and getattr(problem, "scenarios", 0) is None:
        controls = earlier = earlier.common_plan()
    instance = Instance(problem, {**inherited_parameters(problem, earlier), **(parameters or {})})
    marks = instance.model.timeline.marks
    start = _decided(instance, "state", instance.initial, initial, earlier)
    statics = _decided(instance, "variable", marks.bounds(instance.parameters), variables, earlier)
    start = instance.model.derived(Ties).applied(start, statics, instance.parameters)
    start = named_values(instance, "state", initial or {}, start)
    _refuse_open(instance, start, statics)
    duration = positive_number(instance.duration(statics), "The length of the horizon")
    for demand in broken_demands(marks, statics, instance.parameters, _OUT_OF_ORDER):
        raise ProblemError(f"These variables cannot be simulated: {demand}.")
    instance = instance.arranged(statics, separate=False)
    searched = start if tableau is None else None
    policy, jumps = make_policy(instance, {} if controls is None else controls, duration, searched)
    roots = None
    if earlier is not None and earlier.layout == instance.model.layout:
        implicit = instance.model.names["implicit"]
        roots = np.array([earlier[name](earlier.start_time) for name in implicit])
    accuracy = Accuracy(tolerance, tableau=tableau)
    run = partial(
        roll_out, instance, policy, start, statics, accuracy=accuracy, roots=roots, anchor=anchor
    )
    breaks = merge_points(np.linspace(0, 1, pieces + 1), instance.grid, jumps)
    return instance, run(breaks) if tableau else resolved(run, breaks, _OUTPUT_FACTOR * tolerance)


def uncontrolled(instance: Instance, path: Trajectory) -> Simulation | None:
    """Simulate from the start of `path` with each control at zero, or its bound nearest zero.

    Returns None if that run fails.
    """
    controls, _ = make_policy(instance, {}, instance.duration(path.statics))
    start, roots = (
        path.states(0.0)[: instance.model.x.numel()],
        path.algebraics(0.0)[: instance.model.z.numel()],
    )
    accuracy = Accuracy(_UNCONTROLLED_RTOL)
    run = partial(roll_out, instance, controls, start, path.statics, accuracy=accuracy, roots=roots)
    try:
        breaks = merge_points(np.linspace(0, 1, _UNCONTROLLED_PIECES + 1), instance.grid)
        return Simulation(**Result.fields(instance, resolved(run, breaks, _UNCONTROLLED_OUTPUT)))
    except SimulationError:
        return None


def inherited_parameters(problem: Problem, result: Result | None) -> dict[str, Any]:
    """The parameter values at which `result` was found, if it is a result of this very problem."""
    if not isinstance(problem, Problem) or result is None:
        return {}
    layout = problem.model().layout
    same = result.layout == layout if isinstance(result, Scenario) else result.layout is layout
    return result.parameters if same else {}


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
    if group == "variable":
        values[instance.model.implied] = 0  # the simulation finds them
    for k in np.flatnonzero(lower < upper):
        if earlier is not None and names[k] in earlier:
            values[k] = earlier[names[k]](earlier.start_time)
    return named_values(instance, group, given or {}, values)


def _refuse_open(instance: Instance, start: Array, statics: Array) -> None:
    """A tied initial value is open only because something else is, so it is named last."""
    tied = instance.model.derived(Ties).tied
    for group, argument, values in (
        ("state", "initial", np.where(tied, 0, start)),
        ("variable", "variables", statics),
        ("state", "initial", start),
    ):
        names = instance.model.names[group]
        if missing := ", ".join(f"'{names[k]}'" for k in np.flatnonzero(np.isnan(values))):
            raise ProblemError(f"The problem leaves {missing} free: give it in {argument}=.")
