"""First guesses of free times, and of the unknowns of a fit, where the user gave none."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..formulations.analysis.dae_index import uses
from ..formulations.instance import Instance
from ..formulations.timeline.placement import first_statics, in_order, plain_guess, time_range
from ..simulation.result import Result
from ..simulation.rollout import Accuracy, Rollout, roll_out
from ..support.arrays import merge_points
from ..support.errors import ProblemError, SimulationError
from ..transcriptions.accuracy.breaches import all_breaches
from ..transcriptions.initial_guess import InitialGuesses, adopted_statics, within_phases
from ..transcriptions.scaling.measure import measure_scales
from ..transcriptions.scaling.nominal import natural_duration, resting_point
from ..verification.check import LIMIT
from .fitting.search import roughly_fitted

#: Each time that has no guess is tried at these shares of its range.
_SHARES = (np.arange(10) + 0.5) / 10
#: At most this many times are tried in that way, as each try builds and simulates a model.
_MOST_TRIED = 4
#: The tries are simulated on this many pieces, to a tolerance that is enough to rank them.
_PIECES, _RTOL = 16, 1e-5
#: Violations count as equal unless they differ by this factor, as the controls are only a guess.
_CLEARLY = 1.1
#: A horizon that has to last a while is guessed at up to this many times as long.
_ROOM = 3
#: A periodic state is simulated for at most this many periods, while it grows by this factor in
#: each.
_MOST_PERIODS, _SETTLED = 12, 1.2


@np.errstate(all="ignore")
def at_first_guess(instance: Instance, warm_start: Result | None = None) -> Instance:
    """`instance` on the timeline of its first guess, or of a warm start."""
    model, marks = instance.model, instance.model.timeline.marks
    if marks.moving.any() and (model.timeline.key or instance.has_features_in_time):
        given = model.values["variable"].copy()
        if warm_start is not None:
            given = adopted_statics(instance, warm_start, given)
        elif model.length is None and np.isnan(given[0]):
            given[0] = _final_time(instance)
        instance = instance.arranged(
            first_statics(model.declared, marks, instance.parameters, given)
        )
        if warm_start is None and not model.declared.observations:
            instance = _with_best_times(instance)
    if warm_start is None:
        instance = _off_extinction(instance)
    fitting = warm_start is None and model.declared.observations
    return roughly_fitted(instance) if fitting else instance


def _off_extinction(instance: Instance) -> Instance:
    """Guess where a periodic state starts, by letting the dynamics settle from above zero.

    A stock of zero repeats itself, and from there no derivative leads to one that is alive.
    """
    model, (lower, upper) = instance.model, instance.initial
    if not (lower < upper).any() or not model.boundary.names:
        return instance
    starts, ends = (uses(model.boundary.body, x) for x in (model.x_start, model.x))
    periodic = (
        (starts & ends).any(axis=0)
        & np.isnan(instance.guessed_start)
        & (lower >= 0)
        & (lower < upper)
    )
    if not periodic.any():
        return instance
    instance = instance.at(instance.parameters)
    start = np.where(periodic, plain_guess(lower, upper), instance.guessed_start)
    for _ in range(_MOST_PERIODS):
        instance.guessed_start = start
        try:
            end = _simulated(instance, InitialGuesses(instance)).path.states(1.0)[: len(start)]
        except SimulationError:
            break
        growing = periodic & (end > _SETTLED * start) & (end < upper)
        if not growing.any():
            break
        start = np.where(growing, end, start)
    return instance


def _final_time(instance: Instance) -> float:
    """That of the dynamics' own pace; or, if that is too soon, one with room for each phase."""
    model, marks = instance.model, instance.model.timeline.marks
    natural = model.start + natural_duration(instance, resting_point(instance))
    lower, upper = (side[0] for side in marks.bounds(instance.parameters))
    earliest = max(lower, marks.needed_until)
    if natural > earliest:
        return natural
    return float(min((earliest + upper) / 2, model.start + _ROOM * (earliest - model.start)))


def _with_best_times(instance: Instance) -> Instance:
    """Try each time in turn over its range. Far from its best, an event may have no effect."""
    model, marks, parameters = instance.model, instance.model.timeline.marks, instance.parameters
    lower, upper = marks.bounds(parameters)
    open_times = marks.timing & np.isnan(model.values["variable"]) & (lower < upper)
    open_times[:1] &= model.length is not None
    if not open_times.any():
        return instance
    guesses = InitialGuesses(instance)
    try:
        first = _simulated(instance, guesses)
    except SimulationError:
        return instance

    def rank(trial: Instance, rollout: Rollout) -> tuple[float, float]:
        own = measure_scales(trial, rollout.path, rollout.path.states.breaks, guesses.nominal, True)
        violation = sum(float(b.by_terms.max(initial=0)) for b in all_breaches(trial, rollout, own))
        return np.ceil(np.log(max(violation / LIMIT, 1)) / np.log(_CLEARLY)), rollout.objective(
            trial
        )

    best, least = instance, rank(instance, first)
    for k in np.flatnonzero(open_times)[:_MOST_TRIED]:
        centre = np.where(marks.timing, best.guessed, guesses.statics)
        low, high = time_range(marks, centre, parameters, k)
        for value in low + (high - low) * _SHARES:
            with suppress(ProblemError, SimulationError):
                statics = np.where(np.arange(len(centre)) == k, value, centre)
                trial = best.arranged(in_order(marks, statics, parameters))
                if (found := rank(trial, _simulated(trial, guesses))) < least:
                    best, least = trial, found
    return best


def _simulated(instance: Instance, guesses: InitialGuesses) -> Rollout:
    statics = np.where(
        instance.model.timeline.marks.timing & ~np.isnan(instance.guessed),
        instance.guessed,
        guesses.statics,
    )
    policy = within_phases(instance, guesses.constants)
    breaks = merge_points(instance.grid, np.linspace(0, 1, _PIECES + 1))
    return roll_out(instance, policy, guesses.start, statics, breaks, Accuracy(_RTOL, rough=True))
