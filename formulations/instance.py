"""`Instance`: a model at given parameter values, with every limit as a number."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import TIME_SLACK, Array, Index, Mask, finite_array, merge_points
from ..support.errors import ProblemError, unknown
from ..support.symbolic import evaluate, make_function, stack
from .analysis.discontinuities import Discontinuities, Watched
from .analysis.features import MAX_SWITCHES, Features, Inputs, TooManySwitches, find_features
from .analysis.instants import refuse_instants
from .analysis.positivity import nonnegative_states
from .model import Model
from .problem import Problem
from .validation import refuse_crossed


def limit_function(model: Model) -> ca.Function:
    """The function from the parameters to all the lower and all the upper limits."""
    return make_function(
        "limits", [model.p], [stack(model.limits.lower), stack(model.limits.upper)]
    )


class Instance:
    """A model at given parameter values, which is what one solve or simulation works on.

    `lower` and `upper` are the values of `model.limits`, in the same order.
    """

    def __init__(self, problem: Problem, parameters: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(
                f"Expected an ocpkit Problem, not {type(problem).__name__}. "
                "A Pyomo model goes through ocpkit.from_pyomo first."
            )
        self._set(problem.model(), _parameter_values(problem.model(), parameters or {}))

    def at(self, parameters: Array) -> Instance:
        """The same model at other parameter values."""
        other = object.__new__(Instance)
        other._set(self.model, parameters)
        return other

    def _set(self, model: Model, parameters: Array) -> None:
        self.model, self.parameters = model, parameters
        self.lower, self.upper = evaluate(model.derived(limit_function), self.parameters)
        refuse_crossed(self.lower, self.upper, model.limits.labels)
        #: The limits of the states at each end: those declared for that end, cut to the state's
        #: bounds.
        self.initial = self._within_bounds(model.initial_limits)
        self.final = self._within_bounds(model.final_limits)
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
        statics = np.zeros(self.model.v.numel())
        return self._features(self.model.derived(Discontinuities).fixed, statics, self.model.grid)

    def moving_features(self, statics: Array) -> Features:
        """The switches and the peaks of the functions of time that static decisions move.

        A free final time moves all of them, as they are placed in normalised time.
        """
        structure, key = self.model.derived(Discontinuities), statics.tobytes()
        if key not in self._moving:
            knots = structure.knots(self.duration(statics))
            found = self._features(structure.moving, statics, merge_points(self.grid, knots))
            self._moving = {key: found}
        return self._moving[key]

    def stops(self, statics: Array) -> Array:
        """The times at which an integrator restarts, so that it skips no jump or pulse in time."""
        moving = self.moving_features(statics).points
        knots = self.model.derived(Discontinuities).knots(self.duration(statics))
        return merge_points(self.grid, self.fixed_features.stops, moving, knots)

    def moving_jumps(self, statics: Array) -> tuple[Array, Index]:
        """The times of the jumps that static decisions move, and their nodes in the model's graph.

        With a free horizon, the rows of step tables are among them.
        """
        structure = self.model.derived(Discontinuities)
        if not structure.decided_jumps:
            return np.zeros(0), np.zeros(0, np.intp)
        found = self.moving_features(statics)
        times, nodes = [found.switches], [found.nodes]
        for node, table in structure.step_tables.items():
            times.append((np.asarray(table.grid) - self.model.start) / self.duration(statics))
            nodes.append(np.full(len(times[-1]), node))
        time, node_of = np.concatenate(times), np.concatenate(nodes)
        kept = np.isin(node_of, structure.decided_jumps) & (np.abs(time - 0.5) < 0.5 - TIME_SLACK)
        return time[kept], node_of[kept]

    def inputs(self, statics: Array) -> Inputs:
        return Inputs(
            self.model.derived(Discontinuities), self.parameters, statics, self.duration(statics)
        )

    def _features(self, watched: Watched | None, statics: Array, breaks: Array) -> Features:
        if watched is None:
            return Features()
        inputs = self.inputs(statics)
        try:
            found = find_features(watched, inputs, breaks)
        except TooManySwitches as error:
            raise ProblemError(
                f"{error} switches more often than the limit of {MAX_SWITCHES:,} times."
            ) from None
        refuse_instants(watched, inputs, found, self.bounds(self.model.path.limits))
        return found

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


def _parameter_values(model: Model, given: Mapping[str, Any]) -> Array:
    values = model.values["parameter"].copy()
    slots = {**model.layout.slots, **model.layout.entries} if given else {}
    slots = {name: slot for name, slot in slots.items() if slot.kind == "parameter"}
    for name, value in given.items():
        if name not in slots:
            raise ProblemError(unknown("parameter", name, slots))
        array = finite_array(value, f"Parameter '{name}'").ravel()
        if array.size not in (1, slots[name].size):
            raise ProblemError(
                f"Parameter '{name}' needs {slots[name].size} value(s), but got {array.size}."
            )
        values[slots[name].columns] = array
    return np.asarray(values)
