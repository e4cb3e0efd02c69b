"""A variable's bounds over time, and what its ends add to them."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from .clock import refusal
from .following import Course, symbolic_course
from .forms import Form, agree
from .relations import Relation
from .sampling import Piece, Sampler
from .symbols import BOUND_DEPTH, Series, Symbols
from .tracks import Track

Bounds = tuple[ca.SX, ca.SX]
_NONE = (-math.inf, math.inf)


def static_bounds(symbols: Symbols, element: Any) -> Bounds:
    """The bounds of one variable, with its domain's."""
    low, _, high = _limits(element)
    return symbols.translate(low, element), symbols.translate(high, element)


def _limits(element: Any) -> tuple[Any, float, Any]:
    if not element.is_continuous():
        raise refusal(element.parent_component(), "it is an integer or binary variable")
    low, high = element.lower, element.upper
    return -math.inf if low is None else low, 0.0, math.inf if high is None else high


def _is_steady(symbols: Symbols, track: Track) -> bool:
    """Whether the rules for a variable's bounds and domain do not look at the time."""
    if track.inside or not track.component._rule_domain.constant():
        return False
    rule = track.component._rule_bounds
    if rule is None or rule.constant():
        return True

    def limits(time: Any) -> Any:
        low, high = rule(track.component.parent_block(), track.index(time)) or (None, None)
        return low, 0.0, high

    course = symbolic_course(symbols, track, limits)
    return (
        course is not None
        and len(course.pieces) == 1
        and all(p is None or _is_constant(symbols, p) for p in course.pieces[0].form.parts)
    )


def _is_constant(symbols: Symbols, bound: ca.SX) -> bool:
    return all(symbol.element_hash() in symbols.parameters for symbol in ca.symvar(bound))


def _declared(symbols: Symbols, track: Track, own: dict[float, Bounds]) -> Course:
    """The bounds that Pyomo gives the variable at new points."""
    clock, rule = symbols.clock, None if track.inside else track.component._rule_bounds
    if (
        rule is not None and rule.contains_indices()
    ):  # Pyomo has none, so they are the first point's
        low, high = next(iter(own.values()))
        return Course([Piece(clock.start, clock.end, Form.of((low, ca.SX(0), high)))])
    sampler = Sampler(symbols, track, lambda time: _limits(track.built(time)))
    if not _is_steady(symbols, track):
        return Course(sampler.pieces())
    form = sampler.form_at(clock.between(clock.start, clock.end))
    return Course([Piece(clock.start, clock.end, form)])


def _at_most(
    name: str, source: Any, side: int, value: ca.SX, bound: ca.SX, **when: Any
) -> Relation:
    left, right = (value, bound) if side else (bound, value)
    word = "upper" if side else "lower"
    return Relation(f"{name} ({word} bound)", source, left, right, False, **when)


def _is_none(bound: ca.SX) -> bool:
    return bool(bound.is_inf() or bound.is_minus_inf())


def _exceptions(
    symbols: Symbols, course: Course, own: dict[float, Bounds], side: int
) -> dict[float, ca.SX]:
    """The points of the time set whose bound on one side is not the declared one, with theirs."""
    found = {}
    for time, bounds in own.items():
        general = [form.parts[2 * side] for form in course.beside(time)]
        if any(_is_same(bounds[side], bound) for bound in general):
            continue
        pairs = [(Form.of(bound), Form.of(bounds[side])) for bound in general]
        if not any(agree(symbols, pairs, time)):
            found[time] = bounds[side]
    return found


def series_bounds(
    symbols: Symbols, series: Series
) -> tuple[Bounds, list[Relation], list[Relation]]:
    """A variable's constant bounds, and relations for those that vary in time or hold once.

    The bounds of its declaration hold at all times, and one that was set on a point holds there.
    In a discretised model, one that was set on all inner points replaces the declared one.
    """
    clock, track, elements = symbols.clock, series.track, symbols.elements(series.track)
    if track is None:
        return (ca.SX(-math.inf), ca.SX(math.inf)), [], []
    own = {t: static_bounds(symbols, elements[t]) for t in clock.checked if t in elements}
    course = _declared(symbols, track, own)
    constant, running, once = [], [], []
    for side in (0, 1):
        spans, different = _one_side(symbols, track, course, own, side)
        plain = len(spans) == 1 and _is_constant(symbols, spans[0][2])
        constant.append(spans[0][2] if plain else ca.SX(_NONE[side]))
        for start, end, bound in [] if plain else spans:
            during = (start, end) if len(spans) > 1 else None
            relation = _at_most(
                series.name, track.component, side, series.now, bound, during=during
            )
            running += [] if _is_none(bound) else [relation]
        once += [
            _at_most(elements[time].name, elements[time], side, series.at(time), bound)
            for time, bound in different.items()
            if not _is_none(bound)
        ]
    return (constant[0], constant[1]), running, once + _fixed(series, elements)


def _is_shared(bounds: dict[float, ca.SX], times: list[float]) -> bool:
    return all(t in bounds and _is_same(bounds[t], bounds[times[0]]) for t in times)


def _one_side(
    symbols: Symbols, track: Track, course: Course, own: dict[float, Bounds], side: int
) -> tuple[list[tuple[float, float, ca.SX]], dict[float, ca.SX]]:
    """The lower or the upper bound in each span of time, and at each point that has another."""
    clock, different = symbols.clock, _exceptions(symbols, course, own, side)
    inner = clock.inside(set(clock.checked))
    if inner and _is_shared(different, inner if clock.discretised else clock.checked):
        if not clock.discretised:
            raise refusal(
                track,
                "a bound was set on every point of the time set, but Pyomo does not give it to a "
                "new point. Declare it in the Var's bounds=",
            )
        shared = different[inner[0]]
        others = {t: b[side] for t, b in own.items() if not _is_same(b[side], shared)}
        return [(clock.start, clock.end, shared)], others
    # The declared bound cannot hold at all times if some of a mesh's points are free of it.
    for time in clock.inside(set(different)) if clock.discretised else ():
        general = course.beside(time)[0].parts[2 * side]
        excess = (different[time] - general) * (1 if side else -1)
        if not (_is_none(general) or (excess.is_constant() and float(excess) < 0)):
            raise refusal(track.existing(time), "its bounds differ from those at other times")
    spans = [(piece.start, piece.end, piece.form.parts[2 * side]) for piece in course.pieces]
    if all(_is_same(bound, spans[0][2]) for *_, bound in spans):
        spans = [(clock.start, clock.end, spans[0][2])]
    return spans, different


def _is_same(bound: ca.SX, other: ca.SX) -> bool:
    return bool(ca.is_equal(bound, other, BOUND_DEPTH))


def _fixed(series: Series, elements: dict[float, Any]) -> list[Relation]:
    found = []
    for time, element in elements.items():
        if element.fixed:
            value = pyo.value(element, exception=False)
            if value is None:
                raise refusal(element, "it is fixed, but has no value")
            name = f"{element.name} (fixed)"
            found.append(Relation(name, element, series.at(time), ca.SX(float(value)), True))
    return found
