"""`Case`: a model at given parameter values, with every limit as a number."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .arrays import Array, Index, Mask, finite_array, merge_points
from .errors import ProblemError, unknown
from .evaluation import evaluate, make_function
from .kinks import kinks
from .model import Model, stack
from .positivity import nonnegative_states
from .problem import Problem
from .validation import refuse_crossed


def limit_function(model: Model) -> ca.Function:
    """Parameters to all lower and all upper limits."""
    return make_function(
        "limits", [model.p], [stack(model.limits.lower), stack(model.limits.upper)]
    )


class Case:
    """What one solve or simulation works on. `lower` and `upper` follow `model.limits`."""

    def __init__(self, problem: Problem, parameters: Mapping[str, Any] | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(
                f"Expected an ocpkit Problem, not {type(problem).__name__}. "
                "A Pyomo model goes through ocpkit.from_pyomo first."
            )
        self.model = model = problem.model()
        self.parameters = _parameter_values(model, parameters or {})
        self.lower, self.upper = evaluate(model.derived(limit_function), self.parameters)
        refuse_crossed(self.lower, self.upper, model.limits.labels)
        #: The limits of the states at each end: each end's own, within the state's bounds.
        self.initial = self._within_bounds(model.initial_limits)
        self.final = self._within_bounds(model.final_limits)

    def bounds(self, limits: Index) -> tuple[Array, Array]:
        return self.lower[limits], self.upper[limits]

    def without(self, limits: Index) -> Case:
        """The same case with some limits lifted."""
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
        """Whether the path has any limit that the dynamics do not keep by themselves."""
        lower, upper = self.bounds(self.model.state_limits)
        binding = np.isfinite(upper) | (np.isfinite(lower) & ~(self.nonnegative & (lower <= 0)))
        return bool(
            self.model.path.names
            or binding.any()
            or np.isfinite(self.bounds(self.model.implicit_limits)).any()
        )

    @cached_property
    def grid(self) -> Array:
        """The points that any mesh or simulation must stop at."""
        return merge_points(self.model.grid, kinks(self.model, self.parameters))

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
