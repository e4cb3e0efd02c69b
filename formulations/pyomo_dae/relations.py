"""A model's constraints, sorted into those that hold at all times and those that hold once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from ...support.symbolic import stack
from .clock import refusal
from .following import Course, follow, joined
from .forms import BETWEEN, EQUAL, NOTHING, VALUE, Form, agree
from .sampling import Sampler
from .symbols import Symbols
from .tracks import Track, track_of

#: How many levels of the two limits of `(low, body, high)` CasADi compares to tell that it is an
#: equation. A missed match gives two inequalities instead.
_RANGE_DEPTH = 4


@dataclass(eq=False)
class Relation:
    """`left <= right`, or `left == right`. `source` is the component to name and to look up.

    One that holds over time may do so only `during` a span. A `spare` one is a relation over time
    with the data of one instant, so it may be left out if it has no meaning at an instant.
    """

    name: str
    source: Any
    left: ca.SX
    right: ca.SX
    equal: bool
    during: tuple[float, float] | None = None
    spare: bool = False

    @property
    def residual(self) -> ca.SX:
        return self.left - self.right


def relations(name: str, source: Any, form: Form) -> list[Relation]:
    """A translated form as no, one or two relations."""
    if form.kind == NOTHING:
        return []
    if form.kind == VALUE:
        raise refusal(source, f"it gives {form.parts[0]}, which is no equation or inequality")
    if form.kind != BETWEEN:
        return [Relation(name, source, form.parts[0], form.parts[1], form.kind == EQUAL)]
    low, body, high = form.parts
    if low is not None and high is not None and ca.is_equal(low, high, _RANGE_DEPTH):
        return [Relation(name, source, body, high, True)]
    sides = [(low, body)] * (low is not None and not low.is_minus_inf())
    sides += [(body, high)] * (high is not None and not high.is_inf())
    labels = [f"{name} (lower)", f"{name} (upper)"] if len(sides) == 2 else [name]
    return [Relation(n, source, *pair, False) for n, pair in zip(labels, sides, strict=False)]


@dataclass
class _Claim:
    """A claim to be checked: that a `course` gives the `actual` form of an `element` at its time.

    It fails where a rule treats a point specially, or a constraint was changed after it was built.
    """

    course: Course
    rule: Callable[[Any], Any]
    element: Any
    actual: Form


def read_constraints(model: Any, symbols: Symbols) -> tuple[list[Relation], list[Relation]]:
    """The relations that hold over time, and those that hold once."""
    running, once, claims = list[Relation](), list[Relation](), dict[float, list[_Claim]]()
    tracks, singles = _sorted_constraints(model, symbols)
    for element in singles:
        once += relations(element.name, element, symbols.form(element.expr, element))
    for track in tracks:
        running += _over_time(symbols, track, claims)
    for time, own in claims.items():
        pairs = [(form, claim.actual) for claim in own for form in claim.course.beside(time)]
        verdicts = iter(agree(symbols, pairs, time))
        for claim in own:
            if not any([next(verdicts) for _ in claim.course.beside(time)]):  # noqa: C419
                once += _exception(symbols, claim, time)
    return _with_whole_equations(symbols, running), once


def _sorted_constraints(model: Any, symbols: Symbols) -> tuple[list[Track], list[Any]]:
    """The tracks of the constraints that have a rule over time, and all other active elements."""
    clock, tracks, singles = symbols.clock, dict[Any, Track](), []
    for block in list(model.component_objects(pyo.Block, active=True)):
        if clock.place(block) is not None and not block.is_reference():
            for others in clock.by_others(block):
                _build_throughout(symbols, Track(clock, block, others))
    schemes = set(map(id, _of_the_scheme(model, symbols)))
    for component in model.component_objects(pyo.Constraint, active=True, descend_into=True):
        if id(component) in schemes or component.is_reference():
            continue
        rule = component.rule
        if clock.place(component) is not None and rule is not None and not rule.contains_indices():
            found = (Track(clock, component, others) for others in clock.by_others(component))
            tracks |= {track.key: track for track in found}
            continue
        for element in component.values():
            located = track_of(clock, element)
            if located and located[0].inside:
                tracks[located[0].key] = located[0]
            elif element.active:
                singles.append(element)
    return list(tracks.values()), singles


def _build_throughout(symbols: Symbols, block: Track) -> None:
    """Build a Block at many times, as its rule may give it a constraint at some of them only."""
    clock, own = symbols.clock, block.component
    if own._rule is None and not clock.discretised:
        raise refusal(own, "it is a Block indexed by time with no rule to build it at a new point")
    Sampler(symbols, own, lambda time: block.built(time).active).pieces()


def _of_the_scheme(model: Any, symbols: Symbols) -> Iterator[Any]:
    """The constraints by which a discretisation has tied each derivative to its variable."""
    for component in model.component_objects(pyo.Var) if symbols.clock.discretised else ():
        if not isinstance(component, DerivativeVar):
            continue
        state, time = component.get_state_var(), symbols.clock.set.local_name
        for owner, ending in ((component, "disc_eq"), (state, f"{time}_cont_eq")):
            for block in (component.parent_block(), state.parent_block()):
                found = block.component(f"{owner.local_name}_{ending}")
                if found is not None and not all(element.active for element in found.values()):
                    raise refusal(found, "it is deactivated, so a state need not follow its rate")
                yield found


def _over_time(symbols: Symbols, track: Track, claims: dict[float, list[_Claim]]) -> list[Relation]:
    clock, component, elements = symbols.clock, track.component, symbols.elements(track)
    active = {time: element for time, element in elements.items() if _is_active(element)}
    if clock.discretised and elements and not active:
        return []

    def rule(time: Any) -> Any:
        if not track.inside:
            return component.rule(component.parent_block(), track.index(time))
        element = track.built(time)
        return element.expr if element is not None and _is_active(element) else True

    sampled = Course(Sampler(symbols, track, rule).pieces()) if track.inside else None
    course = sampled or follow(symbols, track, rule)
    for time in filter(active.__contains__, clock.checked):
        element = active[time]
        claim = _Claim(course, rule, element, symbols.form(element.expr, element))
        claims.setdefault(time, []).append(claim)
    for time in clock.inside(set(clock.points) - set(active)):
        if all(form.kind != NOTHING for form in course.beside(time)):
            raise refusal(track, f"it is skipped or deactivated at t = {time:g} alone")
    whole = len(course.pieces) == 1
    return [
        replace(relation, during=None if whole else (piece.start, piece.end))
        for piece in course.pieces
        for relation in relations(track.name, component, piece.form)
    ]


def _is_active(element: Any) -> bool:
    block = element.parent_block()
    return bool(element.active) and (block is None or _is_active(block))


def _exception(symbols: Symbols, claim: _Claim, time: float) -> list[Relation]:
    """What a constraint adds at a point at which it is not what its rule gives nearby."""
    element, clock = claim.element, symbols.clock
    own = symbols.form(claim.rule(time), element)
    if not agree(symbols, [(own, claim.actual)], time)[0]:
        raise refusal(element, "it differs from what its rule gives at other times")
    found = relations(element.name, element, claim.actual)

    def unknowns(form: Form) -> set[int]:
        used = ca.symvar(symbols.at_time(stack(form.residuals()), time))
        return {symbol.element_hash() for symbol in used} - symbols.parameters.keys()

    alike = any(
        form.kind == claim.actual.kind and unknowns(form) == unknowns(claim.actual)
        for form in claim.course.beside(time)
    )
    if alike and time in {clock.start, clock.end} | clock.jumps:
        # Only the data differ, and an equation over time does not notice them for one instant.
        return [replace(relation, spare=True) for relation in found if not relation.equal]
    return found


def _with_whole_equations(symbols: Symbols, running: list[Relation]) -> list[Relation]:
    """Join equations for one variable that take turns over the horizon into a single one."""
    clock, time = symbols.clock, symbols.problem.time
    rates = {s.now.element_hash() for s in symbols.series.values() if s.is_derivative}

    def subject(relation: Relation) -> Any:
        own = rates & {symbol.element_hash() for symbol in ca.symvar(relation.residual)}
        alone = relation.left.is_symbolic() and relation.left.element_hash()
        return frozenset(own) or alone or relation.name

    for key in (subject, lambda relation: relation.name):
        groups: dict[Any, list[Relation]] = {}
        for relation in running:
            if relation.equal and relation.during:
                groups.setdefault(key(relation), []).append(relation)
        for group in groups.values():
            group.sort(key=lambda relation: relation.during or ())
            starts, ends = (list(k) for k in zip(*(r.during or () for r in group), strict=True))
            if [*starts, clock.end] == [clock.start, *ends]:
                side = partial(joined, time, starts)
                left, right = side([r.left for r in group]), side([r.right for r in group])
                whole = replace(group[0], left=left, right=right, during=None)
                running = [r for r in running if r not in group] + [whole]
    return running
