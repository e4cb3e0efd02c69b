"""Which parts of a problem differ between scenarios.

The rest stays common. Copies of a constraint that no scenario changes would be linearly dependent.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import casadi as ca

from ...support.symbolic import stack
from ..declarations import Declaration, Quantity
from ..records import expressions


def symbols_in(part: Any) -> set[int]:
    return {s.element_hash() for s in ca.symvar(stack(ca.vec(e) for e in expressions(part)))}


class Dependence:
    """The `symbols` of which each scenario needs a copy, if the `given` quantities differ."""

    def __init__(self, problem: Declaration, given: Iterable[str]) -> None:
        self.symbols: list[ca.SX] = []
        self._own: set[int] = set()
        self._add([problem.quantities[name].symbol for name in given])
        links = [(symbols_in(causes), own) for causes, own in _links(problem)]
        while reached := [own for causes, own in links if causes & self._own]:
            links = [link for link in links if not link[0] & self._own]
            for own in reached:
                self._add(own)

    def differs(self, part: Any) -> bool:
        return self.reaches(symbols_in(part))

    def reaches(self, hashes: Iterable[int]) -> bool:
        return not self._own.isdisjoint(hashes)

    def owns(self, q: Quantity) -> bool:
        """A decision whose bounds alone differ stays common."""
        return self.differs(q.symbol)

    def _add(self, columns: list[ca.SX]) -> None:
        for symbol in ca.symvar(stack(map(ca.vec, columns))):
            if symbol.element_hash() not in self._own:
                self._own.add(symbol.element_hash())
                self.symbols.append(symbol)


def _links(problem: Declaration) -> Iterator[tuple[Any, list[ca.SX]]]:
    """Pairs of expressions, and the symbols that differ if any of those does."""
    states, algebraics = problem.of_kind("state"), problem.of_kind("algebraic")
    for q in states:
        yield [q, [problem.equations[name] for name in q.entries]], _symbols(q)
    for jump in problem.jumps:
        jumping = [q for q in states if not set(jump.names).isdisjoint(q.entries)]
        yield [jump, jumping], [symbol for q in jumping for symbol in _symbols(q)]
    # Any algebraic equation may be the one that determines any algebraic state.
    equations = [problem.equations[name] for q in algebraics for name in q.entries]
    yield [algebraics, equations], [q.symbol for q in algebraics]
    for q in problem.of_kind("output"):
        yield q.definition, [q.symbol]
    for name, body in problem.peaks.items():
        yield body, [problem.quantities[name].symbol]
    for window in problem.windows:
        yield window, [window.symbol]
    for sample in problem.samples:
        yield sample, [sample.symbols]


def _symbols(state: Quantity) -> list[ca.SX]:
    assert state.start is not None
    return [state.symbol, state.start]
