"""`replan`: plan, follow the plan for a while in a world that differs, and plan again."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..readers.arrays import warm_start
from ..simulation.past import followed, joined, until
from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..simulation.rollout import Rollout
from ..simulation.simulate import Simulation
from ..solvers.progress import DELAY
from ..solving.solution import Solution
from ..solving.solve import solve
from ..support.arrays import MERGE_GAP, TIME_SLACK, Array, midpoints, positive_number
from ..support.errors import OcpkitError, OcpkitWarning, ProblemError
from ..transcriptions.method import Method

MAX_DATES = 10_000
#: A plan's controls are read at this many times, to start the next solve from.
_START_TIMES = 400

Update = Callable[[float, Simulation], Mapping[str, Any] | None]


@dataclass(repr=False, eq=False)
class Replanning(Simulation):
    """What happens under `replan`, which is read like a `Simulation` at the true parameters.

    Attributes
    ----------
    dates : list of float
        The times at which a plan was made. The first is the start.
    plans : list of Solution
        The result of each of those solves, verified or not. It is None where what remains could not
        even be stated, as when a state has left its bounds.
    notes : list of str
        The dates at which no plan was verified, each with the reason. The last plan went on then.
    """

    dates: list[float] = field(default_factory=list)
    plans: list[Solution | None] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _World:
    """The true system, under the controls that it has been given so far."""

    def __init__(self, truth: Instance, first: Solution) -> None:
        self._truth, self.edges, self._parts = truth, [truth.model.start], list[Piecewise]()
        # Only a free initial value is the planner's to choose.
        start = first.path.states(0.0)[: truth.model.x.numel()]
        self._states = [np.clip(start, *truth.initial)]

    def follow(self, plan: Solution, date: float) -> dict[str, Any]:
        """Apply `plan` until `date`, or until the problem ends. Give the fields so far."""
        instance = self._truth.arranged(plan.path.statics, separate=False)
        start, length = instance.model.start, instance.duration(plan.path.statics)
        ended = date >= start + length * (1 - TIME_SLACK)
        self._parts.append(_between(plan, self.edges[-1], start + length if ended else date))
        self.edges.append(start + length if ended else date)
        edges = (np.array(self.edges) - start) / length
        tail = [Piecewise.constant(self._parts[-1](1.0))] * (not ended)
        controls = joined([*self._parts, *tail], np.append(edges, [1.0] * len(tail)))

        def states(tau: float) -> Array | None:
            """Each date has the state seen then. The future is only kept from running away."""
            k = min(int(np.searchsorted(edges, tau + MERGE_GAP)) - 1, len(self._states) - 1)
            return (
                self._states[k]
                if abs(tau - edges[k]) < MERGE_GAP or tau > edges[-1] + MERGE_GAP
                else None
            )

        rollout = followed(instance, controls, plan.path.statics, states)
        self._states.append(
            rollout.path.states(edges[-1] + MERGE_GAP / 100)[: len(self._states[0])]
        )
        return Result.fields(instance, rollout) if ended else _so_far(instance, rollout, edges[-1])


def _between(plan: Result, first: float, last: float) -> Piecewise:
    """A plan's controls from `first` to `last`. Beyond its own end they keep their last values."""
    controls, (start, end) = plan.path.controls, plan.horizon
    if last > end + TIME_SLACK * (end - start):
        edges = np.array([0, (end - start) / (last - start), 1])
        controls, end = joined([controls, Piecewise.constant(controls(1.0))], edges), last
    controls = until(controls, min((last - start) / (end - start), 1.0))
    return _reversed(until(_reversed(controls), 1 - (first - start) / (last - start)))


def _reversed(curve: Piecewise) -> Piecewise:
    signs = (-1) ** np.arange(curve.degree + 1)[:, None]
    return replace(
        curve, breaks=1 - curve.breaks[::-1], coefficients=curve.coefficients[::-1] * signs
    )


def _so_far(instance: Instance, rollout: Rollout, now: float) -> dict[str, Any]:
    """The fields of a result that ends just after `now`, with only the running objective."""
    integrals = rollout.integrals * (midpoints(rollout.path.states.breaks) < now)[:, None]
    fields = Result.fields(instance, Rollout(rollout.path, integrals))
    path, start, end = fields["path"], fields["start_time"], fields["final_time"]
    jumps = np.array(fields["jump_times"], dtype=float)
    if (np.abs(jumps - start - now * (end - start)) < TIME_SLACK * (end - start)).any():
        now += 2 * MERGE_GAP  # so that it has the states after that jump
    cut = {name: until(getattr(path, name), now) for name in ("states", "controls", "algebraics")}
    return fields | {
        "path": replace(path, **cut, statics=path.statics),
        "outputs": until(fields["outputs"], now),
        "final_time": start + now * (end - start),
        "objective": instance.model.sign * float(integrals[:, 0].sum()),
    }


def _ahead(problem: Problem, lookahead: float | None) -> Problem:
    """`problem` over the `lookahead`, and on to where no budget is in the middle of a period."""
    if lookahead is None or problem.end is None:
        return problem
    end, slack = problem.start + lookahead, TIME_SLACK * (problem.end - problem.start)
    grids = [budget.periods for budget in problem.budgets.values() if budget.periods is not None]
    for edge in grids[0].tolist() if grids else [end]:
        shared = all(np.abs(grid - edge).min() < slack for grid in grids)
        if shared and end - slack < edge < problem.end - slack:
            return problem.until(edge)
    return problem


def _shifted(problem: Problem, plan: Solution, parameters: Mapping[str, Any]) -> Result | None:
    """What is left of `plan`, as a start for `problem`."""
    end = problem.end or plan.final_time
    drawn, even = plan.drawn_times(), np.linspace(problem.start, end, _START_TIMES)
    times = np.sort(np.append(even, drawn[(problem.start < drawn) & (drawn < end)]))
    table = plan.table(np.minimum(times, plan.final_time))
    values = {name: table[name] for name in plan.layout.names("control")} | plan.variables
    try:
        return warm_start(problem, times, values, parameters=parameters)
    except OcpkitError:
        return None


def replan(
    problem: Problem,
    every: float,
    truth: Mapping[str, Any] | None = None,
    lookahead: float | None = None,
    update: Update | None = None,
    *,
    method: Method | None = None,
    parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Replanning:
    """Plan with a problem, apply the plan to the true system until the next date, and plan again.

    Each plan is for `problem.after` what has really happened. If one is not verified, the last
    verified plan goes on, and a warning says so.

    Parameters
    ----------
    problem : Problem
        The planner's model.
    every : float
        The time between two dates. There may be at most 10,000 dates.
    truth : mapping of str to float or sequence of float, optional
        The true values of those parameters that the planner has wrong.
    lookahead : float, optional
        How far each plan looks ahead, as with `Problem.until`; by default to the end. It is at
        least `every`, and is lengthened to the end of a budget's period.
    update : callable, optional
        ``update(time, so_far)`` is called at each date after the first, with the `Simulation` until
        then. It may return values of parameters to plan with from then on.
    method : LGR or MultipleShooting, optional
        The transcription of each plan.
    parameters : mapping of str to float or sequence of float, optional
        Values that replace the defaults, for the planner and for the true system.
    progress : bool, default True
        Whether to show a progress bar on a terminal, once it takes a while.

    Returns
    -------
    Replanning
        What really happens, with its objective, its spending and the `plans`.

    Raises
    ------
    ProblemError
        If an argument is not valid, the problem has scenarios, or it has a free final time and a
        `lookahead`.
    SolveError
        If there is no verified first plan.
    SimulationError
        If the true system blows up.

    Examples
    --------
    >>> p = ok.catalogue.load("si")
    >>> loop = ok.replan(p, every=10, truth={"beta": 0.55})
    >>> loop.dates, round(loop.budgets["spend"].spent, 3)
    ([0.0, 10.0, 20.0], 10.0)
    """
    every, planned = positive_number(every, "every"), dict(parameters or {})
    real = Instance(problem, planned)
    real = real.with_values(real.values_with({} if truth is None else truth))
    _refuse_bad_arguments(problem, every, lookahead, update)
    plan = solve(_ahead(problem, lookahead), method, parameters=planned)
    world, dates, notes = _World(real, plan), [problem.start], list[str]()
    plans: list[Solution | None] = [plan]
    count = math.ceil(((problem.end or plan.final_time) - problem.start) / every - TIME_SLACK)
    if count > MAX_DATES:
        raise ProblemError(f"every = {every:g} gives {count:,} dates; the limit is {MAX_DATES:,}.")
    with tqdm(
        total=count, unit="plan", delay=DELAY, leave=False, disable=None if progress else True
    ) as bar:
        while True:
            fields = world.follow(plan, date := problem.start + every * len(dates))
            if world.edges[-1] != date or date >= (problem.end or plan.final_time):
                break
            so_far = Simulation(**fields)
            planned |= _updated(real, update, date, so_far)
            new, reason = _planned(problem, date, so_far, lookahead, plan, method, planned)
            dates.append(date)
            plans.append(new)
            if new is not None and new.verified:
                plan = new
            else:
                notes.append(
                    f"At t = {date:g} the last plan goes on, as no new one was verified. {reason}"
                )
            bar.update()
    if notes:
        more = f" So it was at {len(notes) - 1} later date(s): see notes." * (len(notes) > 1)
        warnings.warn(notes[0] + more, OcpkitWarning, stacklevel=2)
    return Replanning(**fields, dates=dates, plans=plans, notes=notes)


def _updated(
    real: Instance, update: Update | None, date: float, so_far: Simulation
) -> Mapping[str, Any]:
    values = None if update is None else update(date, so_far)
    real.values_with({} if values is None else values)  # refuses a wrong name now
    return values or {}


def _planned(
    problem: Problem,
    date: float,
    so_far: Simulation,
    lookahead: float | None,
    last: Solution,
    method: Method | None,
    parameters: Mapping[str, Any],
) -> tuple[Solution | None, str]:
    """The solve of what remains, and what it has to say."""
    try:
        rest = _ahead(problem.after(date, so_far), lookahead)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OcpkitWarning)  # each plan has its own
            start = _shifted(rest, last, parameters)
            new = solve(rest, method, warm_start=start, parameters=parameters, throw=False)
    except ProblemError as error:
        return None, str(error)
    return new, new.message


def _refuse_bad_arguments(problem: Problem, every: float, lookahead: Any, update: Any) -> None:
    if problem.scenarios is not None:
        raise ProblemError(
            "replan takes no problem with scenarios. Give one truth to the original."
        )
    if update is not None and not callable(update):
        raise ProblemError(f"update must be a function of the time and the past, not {update!r}.")
    if lookahead is not None and positive_number(lookahead, "lookahead") < every:
        raise ProblemError(f"lookahead = {lookahead:g} must be at least every = {every:g}.")
    if lookahead is not None and problem.end is None:
        raise ProblemError("A lookahead needs a fixed final time.")
