"""Data indexed by time, as a function of time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from ...support.arrays import Array
from ...support.errors import ProblemError
from .clock import GENERAL_SHARE, Clock, Index, refusal

Translate = Callable[[Any], ca.SX]
#: A rule's formula must give the Param's stored values to these tolerances, or the values were
#: changed afterwards and are read as a table. The absolute one is a share of the largest value.
_MATCH_RTOL, _MATCH_ATOL = 1e-7, 1e-9
#: A fitted polynomial is compared with the rule at this many equally spaced times, which is about
#: four for each coefficient at the highest degree.
_PROBES = 1_009
#: The degrees of the Chebyshev fits to try. A rule that needs more is taken not to be smooth.
_DEGREES = (8, 16, 32, 64, 128, 256)
#: A fit may miss the rule by this share of its largest value, which is too little to show in a
#: solution.
_FIT_TOLERANCE = 1e-10


def values_at_points(clock: Clock, component: Any, others: Index) -> Array:
    """The value at each point of the time set. Looking it up must not store it in the model."""
    values = []
    for time in clock.points:
        index = clock.join(component, others, time)
        source = _source(component)
        if index in component._data:
            value = component._data[index]
        else:
            value = None if source is None else source(component.parent_block(), index)
        number = (
            None
            if value is None or value is pyo.Param.NoValue
            else pyo.value(value, exception=False)
        )
        if number is None:
            raise refusal(component, f"it has no value at {index}")
        values.append(float(number))
    return np.array(values)


def _source(component: Any) -> Any:
    """What gives a Param's value at an index that it does not hold."""
    rule = getattr(component, "_rule", None)
    return (
        rule
        if rule is not None and not rule.contains_indices()
        else getattr(component, "_default", None)
    )


def from_rule(
    clock: Clock, component: Any, others: Index, time: ca.SX, translate: Translate
) -> ca.SX | None:
    """The formula that a Param's rule stands for, or None if the Param is only a table.

    A rule that compares time with numbers gives one formula between each pair of them. One that
    needs a plain number, as math.sin does, is matched by a polynomial.
    """
    source = _source(component)
    if source is None or source.constant():
        return None

    def at(instant: Any) -> Any:
        return source(component.parent_block(), clock.join(component, others, instant))

    try:
        formula = _piecewise(clock, at, time, translate, clock.start, clock.end)
    except Exception:
        formula = _fitted(clock, component, at, time)
    if formula is None:
        return None
    clock.jumps |= _compared(clock, at)
    if len(ca.symvar(formula)) > ca.depends_on(formula, time):
        return formula  # it uses mutable Params too
    given = values_at_points(clock, component, others)
    found = ca.Function("f", [time], [formula])(np.array([clock.points])).full().ravel()
    jumps = np.isin(clock.points, list(clock.jumps))
    same = np.isclose(found, given, rtol=_MATCH_RTOL, atol=_MATCH_ATOL * np.abs(given).max())
    return formula if (jumps | same).all() else None


def _compared(clock: Clock, at: Callable[[Any], Any]) -> set[float]:
    found: set[float] = set()
    for point in clock.points:
        instant = clock.instant(point)
        try:
            at(instant)
        except Exception:
            return found
        found |= instant.compared
    return found


def _piecewise(
    clock: Clock,
    at: Callable[[Any], Any],
    time: ca.SX,
    translate: Translate,
    start: float,
    end: float,
) -> ca.SX:
    instant = clock.instant(start + GENERAL_SHARE * (end - start))
    formula = translate(at(instant))
    inner = sorted(t for t in instant.compared if start < t < end)
    if not inner:
        return formula
    cut = inner[len(inner) // 2]
    return ca.if_else(
        time < cut,
        *(_piecewise(clock, at, time, translate, *span) for span in ((start, cut), (cut, end))),
    )


def _fitted(clock: Clock, component: Any, at: Callable[[Any], Any], time: ca.SX) -> ca.SX | None:
    def sample(times: Array) -> Array:
        return np.array([float(pyo.value(at(float(t)))) for t in times])

    probes = np.linspace(clock.start, clock.end, _PROBES)
    try:
        truth = sample(probes)
    except Exception:  # the rule looks its values up, and knows the set's points only
        return None
    for degree in _DEGREES:
        series = np.polynomial.Chebyshev.interpolate(
            sample, degree, domain=[clock.start, clock.end]
        )
        if np.abs(series(probes) - truth).max() <= _FIT_TOLERANCE * np.abs(truth).max():
            s = (2 * time - clock.start - clock.end) / (clock.end - clock.start)
            last, before = ca.SX(0), ca.SX(0)
            for coefficient in series.coef[:0:-1].tolist():  # Clenshaw's recurrence
                last, before = coefficient + 2 * s * last - before, last
            return float(series.coef[0]) + s * last - before
    raise ProblemError(
        f"Cannot read '{component.name}': its rule is not a smooth function of time, and cannot be "
        "followed symbolically. Write it with Pyomo's own functions and plain comparisons of time, "
        "or name its interpolation between the points of the time set."
    )
