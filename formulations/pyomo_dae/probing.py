"""`Probes`: new points of the time set, at which Pyomo builds what a discretisation would.

They are added to the model itself and taken out again. A clone would not do, because many rules
refer to the original model through a closure or a global name.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from .clock import Clock


class Probes:
    """A context, within which `add` makes points. `fill` gives the Params their values at each."""

    def __init__(self, model: Any, clock: Clock) -> None:
        self._clock, self.times = clock, set[float]()
        self.fill: Callable[[float], None] = lambda time: None
        timed = [
            component
            for component in model.model().component_objects()
            if component.ctype not in (pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix)
            and clock.place(component) is not None
        ]
        self._sizes = [(c._data, len(c._data)) for c in timed if not c.is_reference()]

    def __enter__(self) -> Probes:
        return self

    def __exit__(self, *_: object) -> None:
        for elements, size in self._sizes:
            while len(elements) > size:
                elements.popitem()
        self._clock.set.clear()
        self._clock.set.update(self._clock.points)

    def add(self, time: float) -> None:
        if time not in self._clock.set:
            self._clock.set.add(time)
            self.times.add(time)
            self.fill(time)
