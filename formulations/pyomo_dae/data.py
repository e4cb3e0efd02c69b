"""`Data`: what a Param indexed by time is between the points of the time set."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.initializer import Initializer

from ...support.errors import OcpkitWarning
from ..problem import Problem
from .clock import Clock, refusal
from .tracks import Track

#: A rule gives a stored value if they agree to this share. Otherwise the value was set afterwards.
_SAME = 1e-9
ADVICE = "name its interpolation in the Suffix 'interpolation'"


class Data:
    """Pyomo gives a new point the Param's default. Without one, it has no value there.

    The Param is then taken to follow the rule that made its values, or else to be a table.
    """

    def __init__(self, track: Track, interpolation: str | None) -> None:
        self._track, self._clock, self._named = track, track.clock, interpolation is not None
        self.interpolation, component = interpolation or "linear", track.component
        default, rule = component.default(), component._rule
        self._default = None if default is pyo.Param.NoValue else Initializer(default)
        self._rule = None if rule is None or rule.contains_indices() else rule
        self._stored = {
            time: pyo.value(element, exception=False)
            for time in self._clock.points
            if (element := track.existing(time)) is not None
        }

    @cached_property
    def source(self) -> Callable[[Any], Any] | None:
        """What gives the value at any time; None for a table."""
        given = self._default or self._rule
        if self._named or given is None:
            return None
        try:
            inner = self._from(given, self._clock.between(self._clock.start, self._clock.end))
            changed = self._changed(given)
        except Exception:  # the rule looks its values up, and knows the set's points only
            return None
        if given is self._default:
            changed = self._clock.inside(set(changed)) if self._clock.discretised else []
        elif not pyo.is_constant(inner):  # it follows mutable Params
            changed = []
        return None if changed else lambda time: self._from(given, time)

    def check(self) -> None:
        """Say so if values were given that a discretisation would not fill in between."""
        if self.source is None or self._default is None:
            return
        changed, track = self._changed(self._default), self._track
        for time in self._clock.inside(set(changed)):
            raise refusal(
                track,
                f"it has its own value at t = {time:g}, but Pyomo gives every new point the "
                f"default. To fill in between its values, leave the default out, or {ADVICE}",
            )
        if changed:
            warnings.warn(
                f"'{track.name}' has its default between the ends of the horizon, as Pyomo gives "
                f"that to every new point. To fill in between its values instead, {ADVICE}.",
                OcpkitWarning,
                stacklevel=2,
            )

    @cached_property
    def values(self) -> list[float]:
        """The value at each point of the time set."""
        found = []
        for time in self._clock.points:
            value, given = self._stored.get(time), self._default or self._rule
            if value is None and given is not None:
                value = pyo.value(self._from(given, time), exception=False)
            if value is None:
                raise refusal(
                    self._track.component, f"it has no value at {self._track.index(time)}"
                )
            found.append(float(value))
        return found

    def fill(self, time: float) -> None:
        """Give the Param its value at a new point, for the rules that look it up there."""
        component, index = self._track.component, self._track.index(time)
        try:
            if self.source is not None and self._default is not None:
                return
            value = pyo.value(self.source(time)) if self.source else self._table(time)
        except Exception:  # this Param holds no numbers, and any rule that needs it will fail
            return
        if component.mutable:
            component[index]._value = value
        else:
            component._data[index] = value

    @cached_property
    def _table(self) -> Callable[[float], float]:
        return interpolant(self._clock, self.values, self.interpolation)

    def _from(self, given: Any, time: Any) -> Any:
        return given(self._track.component.parent_block(), self._track.index(time))

    def _changed(self, given: Any) -> list[float]:
        return [
            time
            for time, value in self._stored.items()
            if value is not None
            and not math.isclose(value, pyo.value(self._from(given, time)), rel_tol=_SAME)
        ]


def interpolant(clock: Clock, values: list[float], interpolation: str) -> Callable[[float], float]:
    """The function that a problem's table makes of values at the points of the time set."""
    scratch = Problem("data", (clock.start, clock.end))
    scratch.table("data", clock.points, values, interpolation)
    rows = ca.Function(
        "rows", [scratch.time, scratch.row_time], [scratch.quantities["data"].definition]
    )
    return lambda time: float(rows(time, time - clock.start))
