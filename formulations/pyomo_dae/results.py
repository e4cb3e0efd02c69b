"""Put a result into a Pyomo model's variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from ...support.errors import ProblemError
from .clock import Clock, series_name


def load_into(result: Any, model: Any) -> None:
    """Set each variable that is not fixed, at each point of the time set.

    The model may have been discretised since it was read, and so have more points.
    """
    clock = Clock(model)
    if not np.allclose([clock.start, clock.end], result.horizon):
        raise ProblemError(
            f"The model's time runs from {clock.start:g} to {clock.end:g}, and the result's does "
            f"not."
        )
    times = np.array(clock.points, dtype=float)
    values: list[tuple[Any, float]] = []
    for component in model.component_objects((pyo.Var, DerivativeVar), descend_into=True):
        if clock.place(component) is None:
            values += [
                (e, result[e.name](clock.start)) for e in component.values() if e.name in result
            ]
            continue
        for others in clock.by_others(component):
            series = _series(result, component, others, times)
            if series is not None:
                elements = (component[clock.join(component, others, t)] for t in clock.points)
                values += zip(elements, series.tolist(), strict=True)
    if not values:
        raise ProblemError(f"The model has none of the variables of '{result.layout.problem}'.")
    for element, value in values:
        if not element.fixed:
            element.set_value(value, skip_validation=True)


def _series(result: Any, component: Any, others: Any, times: Any) -> Any:
    name = series_name(component, others)
    if name in result:
        return result[name](times)
    if not isinstance(component, DerivativeVar):
        return None
    state = series_name(component.get_state_var(), others)
    order = len(component.get_continuousset_list())
    return result[state].derivative(order)(times) if state in result else None
