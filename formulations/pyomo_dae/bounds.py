"""A variable's bounds over time, and what its ends add to them."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from .clock import refusal
from .relations import Relation
from .symbols import BOUND_DEPTH, Series, Symbols

Bounds = tuple[ca.SX, ca.SX]
_NONE = (-math.inf, math.inf)


def static_bounds(symbols: Symbols, element: Any) -> Bounds:
    """The bounds of one variable, with its domain's."""
    if not element.is_continuous():
        raise refusal(element.parent_component(), "it is an integer or binary variable")
    return _translated(symbols, element, (element.lower, element.upper))


def _translated(symbols: Symbols, owner: Any, pair: Any) -> Bounds:
    low, high = (
        symbols.translate(none if side is None else side, owner)
        for side, none in zip(pair, _NONE, strict=True)
    )
    return low, high


def _declared(symbols: Symbols, series: Series) -> tuple[Bounds, bool]:
    """The bounds that Pyomo would give a new point, and whether their rule looks at the time."""
    component, clock = series.component, symbols.clock
    block, rule = component.parent_block(), component._rule_bounds
    first = clock.join(component, series.others, clock.start)
    domain = component._rule_domain(block, first, component)
    if domain.isdiscrete():
        raise refusal(component, "it is an integer or binary variable")
    low, high = _translated(symbols, component, domain.bounds())
    if rule is None or rule.contains_indices():
        return (low, high), False
    given, compared = clock.call(
        component, lambda t: rule(block, clock.join(component, series.others, t))
    )
    own = _translated(symbols, component, given or (None, None))
    varies = bool(compared) or len(ca.symvar(ca.vertcat(*own))) > _parameters(symbols, own)
    return (
        own[0] if low.is_minus_inf() else ca.fmax(low, own[0]),
        own[1] if high.is_inf() else ca.fmin(high, own[1]),
    ), varies


def _parameters(symbols: Symbols, bounds: Any) -> int:
    found = (
        symbols.problem.quantities.get(symbol.name()) for symbol in ca.symvar(ca.vertcat(*bounds))
    )
    return sum(quantity is not None and quantity.kind == "parameter" for quantity in found)


def series_bounds(
    symbols: Symbols, series: Series
) -> tuple[Bounds, list[Relation], list[Relation]]:
    """A variable's constant bounds, and relations for those that vary in time or hold at an end.

    A bound holds at all times if all points of the time set share it, or all inner points where
    there are several. Otherwise the bound in the Var's declaration holds, and only the ends may
    differ from it.
    """
    clock, elements = symbols.clock, symbols.elements(series)
    if series.component is None:
        return (ca.SX(-math.inf), ca.SX(math.inf)), [], []
    declared, varies = _declared(symbols, series)
    own = {time: static_bounds(symbols, element) for time, element in elements.items()}
    constant, running, once = [], [], []
    for side, word in enumerate(("lower", "upper")):

        def relation(
            name: str, value: ca.SX, bound: ca.SX, side: int = side, word: str = word
        ) -> Relation:
            left, right = (value, bound) if side else (bound, value)
            return Relation(f"{name} ({word} bound)", series.component, left, right, False)

        inner = [own[t][side] for t in own if clock.start < t < clock.end]
        inner = inner if len(inner) > 1 else [b[side] for b in own.values()]
        shared = len(own) == len(clock.points) and all(
            ca.is_equal(b, inner[0], BOUND_DEPTH) for b in inner
        )
        bound = inner[0] if shared and not varies else declared[side]
        moving = len(ca.symvar(bound)) > _parameters(symbols, [bound])
        constant.append(ca.SX(_NONE[side]) if moving else bound)
        running += [relation(series.name, series.now, bound)] if moving else []
        for time, bounds in own.items():
            if moving or ca.is_equal(bounds[side], bound, BOUND_DEPTH):
                continue
            if clock.start < time < clock.end:
                raise refusal(elements[time], "its bounds differ from those at other times")
            if not (bounds[side].is_inf() or bounds[side].is_minus_inf()):
                once.append(relation(elements[time].name, series.at(time), bounds[side]))
    for time, element in elements.items():
        if element.fixed:
            value = pyo.value(element, exception=False)
            if value is None:
                raise refusal(element, "it is fixed, but has no value")
            once.append(
                Relation(
                    f"{element.name} (fixed)", element, series.at(time), ca.SX(float(value)), True
                )
            )
    return (constant[0], constant[1]), running, once
