"""Follow a rule over the whole horizon: what it gives in each span of time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import casadi as ca

from .clock import GENERAL_SHARE, NeedsNumber, refusal
from .forms import VALUE, Form, agree
from .sampling import MOST_PIECES, Piece, Sampler
from .translator import Translator


@dataclass
class Course:
    """The `pieces` of a rule, in order. It `singles_out` the times that it compares with."""

    pieces: list[Piece]
    singles_out: set[float] = field(default_factory=set)

    def beside(self, time: float) -> list[Form]:
        """The form at `time`, or the two that meet there."""
        return [piece.form for piece in self.pieces if piece.start <= time <= piece.end]

    def value(self, symbols: Translator, owner: Any) -> ca.SX:
        """The pieces as one expression. The times at which it may jump are noted in the clock."""
        if any(piece.form.kind != VALUE for piece in self.pieces):
            raise refusal(owner, "its rule does not give a value at every time")
        starts = [piece.start for piece in self.pieces]
        symbols.clock.jumps |= self.singles_out | set(starts[1:])
        return joined(symbols.problem.time, starts, [p.form.parts[0] for p in self.pieces])


def joined(time: ca.SX, starts: list[float], values: list[ca.SX]) -> ca.SX:
    """The expression that has each of `values` from its start on."""
    if len(values) == 1:
        return values[0]
    k = len(values) // 2
    early, late = joined(time, starts[:k], values[:k]), joined(time, starts[k:], values[k:])
    return early if ca.is_equal(early, late) else ca.if_else(time < starts[k], early, late)


def follow(symbols: Translator, owner: Any, rule: Callable[[Any], Any]) -> Course:
    """The course of `rule`, which takes a time. `owner` is the component to name in a refusal."""
    sampler = Sampler(symbols, owner, rule)
    course = symbolic_course(symbols, owner, rule)
    if course is not None and all(
        agree(symbols, [(piece.form, sampler.form_at(time))], time)[0]
        for piece in course.pieces
        for time in [symbols.clock.between(piece.start, piece.end)]
    ):
        return course
    return Course(sampler.pieces())


def symbolic_course(symbols: Translator, owner: Any, rule: Callable[[Any], Any]) -> Course | None:
    """What the rule gives for a symbolic time; None if it needs a plain number."""
    clock, course = symbols.clock, Course([])
    spans = [(clock.start, clock.end)]
    while spans and len(course.pieces) < MOST_PIECES:
        start, end = spans.pop()
        instant = clock.instant(start + GENERAL_SHARE * (end - start))
        try:
            given = rule(instant)
        except Exception:
            return None
        course.singles_out |= instant.compared
        if cuts := sorted(time for time in instant.compared if start < time < end):
            edges = [start, *cuts, end]
            spans += list(zip(edges, edges[1:], strict=False))[::-1]
            continue
        try:
            form = Form.of(given).mapped(partial(symbols.translate, owner=owner))
        except NeedsNumber:
            return None
        course.pieces.append(Piece(start, end, form))
    return None if spans else course
