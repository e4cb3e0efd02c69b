"""Put a result into a Pyomo model's variables, and find a component in a result."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar, Integral

from ...support.errors import OcpkitWarning, ProblemError
from .clock import Clock
from .tracks import Track, track_in, track_of

#: The model's own objective is reported if it misses the result's by more than the first share,
#: which is the check's own limit. Whoever has discretised the model expects an error up to the
#: second.
_STALE, _STALE_ON_A_MESH = 1e-4, 1e-2


def load_into(result: Any, model: Any) -> None:
    """Set each variable that is not fixed, at each point of the time set.

    The model may have been discretised since it was read, and so have more points.
    """
    for element, value in values_of(result, model):
        element.set_value(value, skip_validation=True)
    warn_of_trapezoids(result, model)


def values_of(result: Any, model: Any) -> list[tuple[Any, float]]:
    """Each variable of the model that is not fixed and that the result has, with its value."""
    clock = Clock(model)
    if not np.allclose([clock.start, clock.end], result.horizon):
        raise ProblemError(
            f"The model's time runs from {clock.start:g} to {clock.end:g}, and the result's does "
            f"not."
        )
    times, values = np.array(clock.points, dtype=float), list[tuple[Any, float]]()
    tracks, statics = _variables(model, clock)
    values += [(e, float(result[e.name](clock.start))) for e in statics if e.name in result]
    for track in tracks:
        name, order = _name_in(result, track)
        if name in result:
            signal = result[name].derivative(order) if order else result[name]
            values += zip(map(track.built, clock.points), signal(times).tolist(), strict=True)
    if not values:
        raise ProblemError(f"The model has none of the variables of '{result.layout.problem}'.")
    return [(e, value) for e, value in values if e is not None and not e.fixed]


def named_elements(model: Any) -> dict[str, list[Any]]:
    """Each variable's elements at the points of the time set, by the name that a problem has."""
    clock = Clock(model)
    tracks, statics = _variables(model, clock)
    found = {track.name: list(map(track.existing, clock.points)) for track in tracks}
    return found | {element.name: [element] for element in statics}


def names_of(result: Any, component: Any) -> list[tuple[str, int]]:
    """The result's name for each series of a component, and how often to differentiate that."""
    elements = list(component) if hasattr(component, "wildcard_keys") else None
    if elements is None:
        elements = list(component.values()) if component.is_indexed() else [component]
    clock = Clock(elements[0].model() if elements else component.model())
    if not elements or not hasattr(elements[0], "parent_component"):  # a Param holds plain numbers
        return [(Track(clock, component, others).name, 0) for others in clock.by_others(component)]
    found = (track_of(clock, element) or element.name for element in elements)
    names = ((f, 0) if isinstance(f, str) else _name_in(result, f[0]) for f in found)
    return list(dict.fromkeys(names))


def warn_of_trapezoids(result: Any, model: Any) -> None:
    """Pyomo evaluates an Integral by the trapezoid rule on its time set, however few points."""
    if not any(isinstance(c, Integral) for c in model.component_objects()):
        return
    clock = Clock(model)
    allowed = (_STALE_ON_A_MESH if clock.discretised else _STALE) * abs(result.objective)
    for objective in model.component_data_objects(pyo.Objective, active=True):
        own = pyo.value(objective, exception=False)
        if own is not None and abs(own - result.objective) > allowed:
            warnings.warn(
                f"The model's '{objective.name}' now shows {own:.6g}, but the result's objective "
                f"is {result.objective:.6g}. Pyomo sums an Integral by trapezoids over the "
                f"{len(clock.points)} points of the time set.",
                OcpkitWarning,
                stacklevel=4,
            )


def _variables(model: Any, clock: Clock) -> tuple[list[Track], list[Any]]:
    tracks, statics = dict[Any, Track](), []
    for component in model.component_objects((pyo.Var, DerivativeVar), descend_into=True):
        if component.is_reference():
            continue
        if clock.place(component) is not None:
            found = (Track(clock, component, others) for others in clock.by_others(component))
            tracks |= {track.key: track for track in found}
            continue
        for element in component.values():
            if located := track_of(clock, element):
                tracks[located[0].key] = located[0]
            else:
                statics.append(element)
    return list(tracks.values()), statics


def _name_in(result: Any, track: Track) -> tuple[str, int]:
    order = 0
    while track.name not in result and isinstance(track.component, DerivativeVar):
        order += len(track.component.get_continuousset_list())
        track = track_in(track.clock, track.component.get_state_var(), track.others)
    return track.name, order
