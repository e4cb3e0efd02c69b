"""`Instance`: a model at given parameter values, with every limit as a number."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import (
    MERGE_GAP,
    TIME_SLACK,
    Array,
    Index,
    Mask,
    finite_array,
    merge_points,
    midpoints,
)
from ..support.errors import ProblemError, unknown
from ..support.symbolic import evaluate, make_function, stack
from .analysis.discontinuities import Discontinuities, Watched
from .analysis.features import MAX_SWITCHES, Features, Inputs, TooManySwitches, find_features
from .analysis.instants import refuse_instants
from .analysis.positivity import nonnegative_states
from .model import Model
from .problem import Problem
from .scenarios.chance import Chances
from .timeline.clock import Clock
from .timeline.order import Timeline
from .timeline.placement import apart, first_statics
from .validation import refuse_crossed

#: A peak that needs pieces below this share of the horizon is too narrow to slide through a mesh.
NARROW_PEAK = 1 / 100
#: A timeline serves until one of its phases has become this many times as long. Beyond a free final
#: time, the functions of time are searched that far.
LONGEST_STRETCH = 2


def limit_function(model: Model) -> ca.Function:
    """The function from the parameters to all the lower and all the upper limits."""
    return make_function(
        "limits", [model.p], [stack(model.limits.lower), stack(model.limits.upper)]
    )


def _last_features(model: Model) -> dict[bytes, Features]:
    """A model's fixed features at the parameters that it last had, for all its instances."""
    return {}


class Instance:
    """A model at given parameter values, which is what one solve or simulation works on.

    `lower` and `upper` are the values of `model.limits`, in the same order.
    """

    #: Whether its guesses are a finished fit by simulation; and whether its starts disagreed.
    is_fitted = fit_in_doubt = False

    def __init__(self, problem: Problem, parameters: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(
                f"Expected an ocpkit Problem, not {type(problem).__name__}. "
                "A Pyomo model goes through ocpkit.from_pyomo first."
            )
        model = problem.model()
        self._begin(model, _parameter_values(model, parameters or {}))

    @staticmethod
    def of(model: Model) -> Instance:
        """A model at the default values of its parameters."""
        instance = object.__new__(Instance)
        instance._set(model, model.values["parameter"])
        return instance

    def _begin(self, model: Model, parameters: Array) -> None:
        self._set(model, parameters)
        marks = model.timeline.marks
        if marks.symbolic.numel() and model.timeline.key:
            statics = first_statics(model.declared, marks, self.parameters, self.guessed)
            vars(self).update(vars(self.arranged(statics)))

    def at(self, parameters: Array) -> Instance:
        """The same model at other parameter values."""
        other = object.__new__(Instance)
        other._set(self.model, parameters)
        other.guessed, other.guessed_start = self.guessed, self.guessed_start
        return other

    def values_with(self, parameters: Mapping[str, Any]) -> Array:
        """The values of all the parameters, with the named ones changed."""
        return _parameter_values(self.model, parameters, self.parameters)

    def with_values(self, parameters: Array) -> Instance:
        """A new instance of the same problem, on the timeline that these values give."""
        other = object.__new__(Instance)
        other._begin(self.model, parameters)
        return other

    def restated(self, problem: Problem, more: Array | None = None) -> Instance:
        """An instance of a restatement of this problem, which may have `more` parameters."""
        other, model = object.__new__(Instance), problem.model()
        other._begin(model, self.parameters if more is None else np.append(self.parameters, more))
        guessed = np.append(self.guessed, other.guessed[len(self.guessed) :])
        if (
            model.timeline.marks.moving.any()
            and not np.isnan(guessed[model.timeline.marks.timing]).any()
        ):
            other = other.arranged(
                first_statics(model.declared, model.timeline.marks, other.parameters, guessed)
            )
        other.guessed = np.where(model.timeline.marks.timing, other.guessed, guessed)
        other.guessed_start = np.append(
            self.guessed_start, other.guessed_start[len(self.guessed_start) :]
        )
        return other

    def arranged(self, statics: Array, separate: bool = True) -> Instance:
        """The instance whose timeline has the order that `statics` give, and guesses those times.

        To `separate` is to move the decisions a little if marks coincide, so that each of them can
        move on its own in a solve.
        """
        other = object.__new__(Instance)
        model, statics = self._model_at(statics, separate)
        other._set(model, self.parameters)
        other.guessed = np.where(model.timeline.marks.timing, statics, self.guessed)
        other.guessed_start = self.guessed_start
        return other

    def _model_at(self, statics: Array, separate: bool) -> tuple[Model, Array]:
        marks = self.model.timeline.marks
        if marks.symbolic.is_empty():
            return self.model, statics
        more = self._pinned_features(statics)
        statics = apart(marks, statics, self.parameters, more) if separate else statics
        return self.model.on(Timeline(marks, statics, self.parameters, more)), statics

    def _pinned_features(self, statics: Array) -> Array:
        """The real times of the switches and narrow peaks of time, which must not slide in a mesh.

        The NLP would have no derivative for such a switch, and false optima around such a peak.
        """
        structure, marks = self.model.derived(Discontinuities), self.model.timeline.marks
        if structure.of_time is None or not marks.moving.any():
            return np.zeros(0)
        reach = 1 if self.model.length else LONGEST_STRETCH
        start, length = self.model.start, reach * self.duration(statics)
        clock = Clock(np.array([0.0, 1.0]), np.array([start, start + length]))
        own = (marks.times(statics, self.parameters)[0] - start) / length
        breaks = merge_points(own, (marks.fixed - start) / length)
        inputs = Inputs(structure, self.parameters, statics, clock)
        found = self._features(structure.of_time, inputs, breaks)
        stops = np.sort(found.stops)
        narrow = np.flatnonzero(np.diff(stops) < NARROW_PEAK / reach)
        points = np.unique(np.concatenate([found.switches, stops[narrow], stops[narrow + 1]]))
        nearest = breaks[np.searchsorted(midpoints(breaks), points)]
        return np.asarray(clock(points[np.abs(points - nearest) > MERGE_GAP]))

    def _set(self, model: Model, parameters: Array) -> None:
        if model.declared.scenarios is not None:
            parameters = model.derived(Chances).checked(parameters)
        self.model, self.parameters = model, parameters
        #: A guess of each static variable and of each initial state, or NaN.
        self.guessed: Array = model.values["variable"]
        self.guessed_start: Array = model.values["state"]
        self.lower, self.upper = evaluate(model.derived(limit_function), self.parameters)
        refuse_crossed(self.lower, self.upper, model.limits.labels)
        #: The limits of the states at each end: those declared for that end, cut to the state's
        #: bounds.
        self.initial = self._within_bounds(model.initial_limits)
        self.final = self._within_bounds(model.final_limits)
        self._refuse_crossed_phases()
        self._moving: dict[bytes, Features] = {}

    def bounds(self, limits: Index) -> tuple[Array, Array]:
        return self.lower[limits], self.upper[limits]

    def without(self, limits: Index) -> Instance:
        """The same instance with some limits lifted."""
        relaxed = copy.copy(self)
        relaxed.lower, relaxed.upper = self.lower.copy(), self.upper.copy()
        relaxed.lower[limits], relaxed.upper[limits] = -np.inf, np.inf
        relaxed.initial = relaxed._within_bounds(self.model.initial_limits)
        relaxed.final = relaxed._within_bounds(self.model.final_limits)
        vars(relaxed).pop("nonnegative", None)
        return relaxed

    def duration(self, statics: Array) -> float:
        """The length of the horizon, given the static variables."""
        return self.model.length or float(statics[0]) - self.model.start

    def clock(self, statics: Array) -> Clock:
        """The map from normalised time to the user's, given the static variables."""
        return self.model.timeline.clock(statics, self.parameters)

    def control_bounds(self, tau: Array) -> tuple[Array, Array]:
        """The controls' bounds at some times, with those that hold in a window only."""
        lower, upper = self.bounds(self.model.control_limits)
        low, high = self.bounds(self.model.phases.control_limits(tau))
        return np.maximum(lower, low), np.minimum(upper, high)

    @property
    def has_features_in_time(self) -> bool:
        """Whether some function of time alone may switch or have a peak."""
        return self.model.derived(Discontinuities).of_time is not None

    @cached_property
    def nonnegative(self) -> Mask:
        """The states that the dynamics keep non-negative."""
        return nonnegative_states(self.model, self.parameters, self.lower, self.upper)

    @property
    def empty(self) -> Mask:
        """The states that start at zero."""
        return np.asarray((self.initial[0] == 0) & (self.initial[1] == 0))

    @property
    def limits_path(self) -> bool:
        """Whether there is a path constraint, or a state bound that the dynamics could break."""
        lower, upper = self.bounds(self.model.state_limits)
        binding = np.isfinite(upper) | (np.isfinite(lower) & ~(self.nonnegative & (lower <= 0)))
        return bool(
            self.model.path.names
            or binding.any()
            or np.isfinite(self.bounds(self.model.implicit_limits)).any()
        )

    @cached_property
    def grid(self) -> Array:
        """The points that any mesh or simulation must stop at, whatever is decided."""
        return merge_points(self.model.grid, self.fixed_features.switches)

    @cached_property
    def fixed_features(self) -> Features:
        """The switches and the peaks of the functions of time that no decision moves."""
        known, key = self.model.derived(_last_features), self.parameters.tobytes()
        if (found := known.get(key)) is None:
            inputs = self.inputs(np.zeros(self.model.v.numel()))
            found = self._features(
                self.model.derived(Discontinuities).fixed, inputs, self.model.grid
            )
            known.clear()
            known[key] = found
        return found

    @cached_property
    def _fixed_stops(self) -> Array:
        return merge_points(self.grid, self.fixed_features.stops)

    def moving_features(self, statics: Array) -> Features:
        """The switches and the peaks of the functions of time that static decisions move.

        A free final time or event moves all of them, as they are placed in normalised time.
        """
        watched, key = self.model.derived(Discontinuities).moving, statics.tobytes()
        if watched is None:
            return Features()
        if key not in self._moving:
            self._moving = {key: self._features(watched, self.inputs(statics), self.grid)}
        return self._moving[key]

    def stops(self, statics: Array) -> Array:
        """The times at which an integrator restarts, so that it skips no jump or pulse in time."""
        if self.model.derived(Discontinuities).moving is None:
            return self._fixed_stops
        moving = self.moving_features(statics).points
        # A switch on the grid is found again, to within a rounding that must not displace it.
        nearest = self.grid[np.searchsorted(midpoints(self.grid), moving)]
        new = moving[np.abs(moving - nearest) > TIME_SLACK]
        return merge_points(self.grid, self.fixed_features.stops, new)

    def moving_jumps(self, statics: Array) -> tuple[Array, Index]:
        """The times of the jumps that static decisions move, and their nodes in the model's graph.

        These are the ones that could not be made events, such as those of floor(t / v).
        """
        jumps = self.model.derived(Discontinuities).decided_jumps
        found = self.moving_features(statics) if jumps else Features()
        kept = np.isin(found.nodes, jumps) & (np.abs(found.switches - 0.5) < 0.5 - TIME_SLACK)
        return found.switches[kept], found.nodes[kept]

    def inputs(self, statics: Array) -> Inputs:
        structure = self.model.derived(Discontinuities)
        return Inputs(structure, self.parameters, statics, self.clock(statics))

    def _features(self, watched: Watched | None, inputs: Inputs, breaks: Array) -> Features:
        try:
            found = find_features(watched, inputs, breaks)
        except TooManySwitches as error:
            raise ProblemError(
                f"{error} switches more often than the limit of {MAX_SWITCHES:,} times."
            ) from None
        refuse_instants(watched, inputs, found, self.bounds(self.model.path.limits))
        return found

    def _refuse_crossed_phases(self) -> None:
        model = self.model
        middles = midpoints(model.phases.breaks)
        for phase, k in np.argwhere(np.greater(*self.control_bounds(middles))):
            raise ProblemError(
                f"No value of '{model.names['control'][k]}' is within its bounds and also meets "
                f"{model.limits.labels[model.phases.on_controls[phase, k]]}."
            )

    def _within_bounds(self, limits: Index) -> tuple[Array, Array]:
        low, high = self.bounds(self.model.state_limits)
        lower, upper = np.maximum(self.lower[limits], low), np.minimum(self.upper[limits], high)
        for k in np.flatnonzero(lower > upper):
            given = self.lower[limits[k]] if lower[k] > high[k] else self.upper[limits[k]]
            label = self.model.limits.labels[limits[k]]
            raise ProblemError(
                f"T{label[1:]} is {given:g}, outside its bounds of {low[k]:g} to {high[k]:g}."
            )
        return lower, upper


def _parameter_values(model: Model, given: Mapping[str, Any], others: Array | None = None) -> Array:
    """The `given` values, and for the rest the `others`, which by default are those declared."""
    if not hasattr(given, "items"):
        raise ProblemError(f"parameters must map names to values, not {given!r}.")
    values = (model.values["parameter"] if others is None else others).copy()
    slots = {**model.layout.slots, **model.layout.entries} if given else {}
    slots = {name: slot for name, slot in slots.items() if slot.kind == "parameter"}
    for name, value in given.items():
        if name not in slots:
            raise ProblemError(unknown("parameter", name, slots))
        array, shape = finite_array(value, f"Parameter '{name}'"), slots[name].shape
        if shape and array.ndim == 2 and array.shape != shape:
            raise ProblemError(f"Parameter '{name}' needs the shape {shape}, not {array.shape}.")
        array = array.ravel()
        if array.size not in (1, slots[name].size):
            raise ProblemError(
                f"Parameter '{name}' needs {slots[name].size} value(s), but got {array.size}."
            )
        values[slots[name].columns] = array
    return np.asarray(values)
