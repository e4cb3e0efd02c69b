"""Judge what a solution reports beside its objective: times, sensitivities and standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import ocpkit as ok

from .declaration import Declaration, delay_name
from .model import Optimum, Point

# An objective that is right to 1e-6 at the bottom of a parabola fixes a time to its square root.
TIME_TOLERANCE = 1e-3
# A derivative or an estimate is first order in the error of the decisions, as a time is.
DERIVATIVE_TOLERANCE = 1e-3


def nearest_optimum(declaration: Declaration, s: ok.Solution) -> Optimum:
    """The local optimum whose value is nearest to the solution's objective."""
    model, objective = declaration.model, s.objective / declaration.objective_unit
    optima = model.optima or [Optimum(model.optimum)]
    # A companion problem or a constant moves all the optima alike.
    shift = model.optimum - min(optimum.value for optimum in optima)
    moved = [replace(optimum, value=optimum.value + shift) for optimum in optima]
    return min(moved, key=lambda optimum: abs(optimum.value - objective))


def comparisons(
    declaration: Declaration, s: ok.Solution, optimum: Optimum
) -> Iterator[tuple[str, float, float, float]]:
    """Each figure's name, its reported and true values in the model's units, and its tolerance."""
    best = Point(0.0, optimum.times, {})
    if optimum.final_time is not None:
        reported = declaration.model_time(s.final_time)
        yield "the final time", reported, optimum.final_time, TIME_TOLERANCE
    for event, name in declaration.event_names.items():
        reported = declaration.model_time(s.events[name])
        yield f"the time of {name}", reported, best.when(event), TIME_TOLERANCE
        if event.delay:
            unit = declaration.objective_unit / declaration.time_unit
            reported, slope = s.sensitivities[delay_name(name)] / unit, event.delay.slope
            tolerance = DERIVATIVE_TOLERANCE * max(abs(slope), abs(declaration.model.optimum))
            yield f"the sensitivity to {delay_name(name)}", reported, slope, tolerance
    for v, (estimate, error) in declaration.model.estimates.items():
        name, tolerance = declaration.names[v], DERIVATIVE_TOLERANCE * error
        reported = declaration.inward(v, s.variables[name])
        yield f"the estimate of {name}", reported, estimate, tolerance
        reported = declaration.inward(v, s.standard_errors[name])
        yield f"the standard error of {name}", reported, error, tolerance


def misreport(declaration: Declaration, s: ok.Solution, optimum: Optimum) -> str:
    """The first figure that the solution has wrong, if any."""
    for name, reported, true, tolerance in comparisons(declaration, s, optimum):
        if not abs(reported - true) <= tolerance:
            return f"{name} is {reported:.6g} and not {true:.6g}"
    return ""
