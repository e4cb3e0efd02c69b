"""Which free initial values are decisions, and so common, and which follow from the scenario.

An initial value is a scenario's own only if equalities that differ between scenarios determine it.
Any other freedom would let the plan foresee its scenario.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy

from ...support.errors import ProblemError
from ...support.symbolic import numbers_of
from ..declarations import Declaration
from .dependence import Dependence, symbols_in


@dataclass(frozen=True)
class _Equality:
    """One `row` of a constraint, with the free initial values and the `other` symbols in it."""

    constraint: str | None
    row: int
    starts: frozenset[str]
    others: frozenset[int]


class Starts:
    """What follows for the initial values if the `given` quantities differ between scenarios.

    `own` has the state entries whose initial values differ, and `decided` those of each copied
    state that are free and must be alike. The rows in `repeated` are then the same in every copy.
    """

    def __init__(self, problem: Declaration, given: Iterable[str]) -> None:
        given, states = list(given), problem.of_kind("state")
        free = {
            name
            for q in states
            for name, fixed in zip(q.entries, q.initial.fixed() if q.initial else (), strict=True)
            if not fixed
        }
        equalities, self.own = list(_equalities(problem, free)), set[str]()
        while True:
            copied = [q.name for q in states if not self.own.isdisjoint(q.entries)]
            self.dependence = Dependence(problem, [*given, *copied])
            differing = [
                e for e in equalities if e.starts & self.own or self.dependence.reaches(e.others)
            ]
            common = [e for e in equalities if e not in set(differing)]
            if (more := _determined(differing, common, self.own)) == self.own:
                break
            self.own = more
        _refuse_a_choice(differing, self.own)
        self.decided = {
            q.name: entries
            for q in states
            if self.dependence.owns(q)
            and (entries := [k for k, n in enumerate(q.entries) if n in free and n not in self.own])
        }
        self.repeated = [(e.constraint, e.row) for e in common if e.constraint is not None]


def _determined(differing: list[_Equality], common: list[_Equality], own: set[str]) -> set[str]:
    """What the `differing` rows need. A value that a `common` row has too is taken last."""
    own = own | (_starts_in(differing) - _starts_in(common))
    unmet = [e for e, k in zip(differing, _matching(differing, own), strict=True) if k < 0]
    return own | _starts_in(unmet)


def _refuse_a_choice(differing: list[_Equality], own: set[str]) -> None:
    names, matched = sorted(own), set(_matching(differing, own))
    for spare in (name for k, name in enumerate(names) if k not in matched):
        row = next(e for e in differing if spare in e.starts)
        raise ProblemError(
            f"Constraint '{row.constraint}' differs between scenarios, and leaves a choice among "
            f"the initial values of {', '.join(map(repr, sorted(row.starts & own)))}. Say which "
            "are decided before the scenario is known: give each of those initial= a variable()."
        )


def _starts_in(rows: list[_Equality]) -> set[str]:
    return {name for row in rows for name in row.starts}


def _matching(rows: list[_Equality], names: set[str]) -> list[int]:
    """For each row, which of the sorted `names` it determines in a largest matching, or -1."""
    place = {name: k for k, name in enumerate(sorted(names))}
    pairs = [(j, place[name]) for j, row in enumerate(rows) for name in row.starts & names]
    if not pairs:
        return [-1] * len(rows)
    from scipy.sparse.csgraph import maximum_bipartite_matching

    entries = np.ones(len(pairs)), tuple(np.array(pairs, np.int32).T)
    graph = scipy.sparse.csr_array(entries, (len(rows), len(names)))
    return list(maximum_bipartite_matching(graph, perm_type="column"))


def _equalities(problem: Declaration, free: set[str]) -> Iterator[_Equality]:
    """Each row of periodicity, and of an equality at an instant."""
    first: dict[int, tuple[str, ca.SX]] = {}  # by the symbol of a state, or of its initial value
    initial: set[int] = set()
    for q in problem.of_kind("state"):
        assert q.start is not None and q.initial is not None
        for k, name in enumerate(q.entries):
            now, start = q.symbol[k].element_hash(), q.start[k].element_hash()
            first[now] = first[start] = name, q.initial.lower[k]
            initial.add(start)
            if q.periodic:
                yield _Equality(None, 0, frozenset({name} & free), frozenset({now}))
    # At the start, these symbols stand for those others.
    algebraics = problem.of_kind("algebraic")
    within = symbols_in([problem.equations[name] for q in algebraics for name in q.entries])
    sampled = {
        sample.symbols[i, int(j)].element_hash(): symbols_in(sample.body[i])
        for sample in problem.samples
        for j in np.flatnonzero(numbers_of(sample.times) == problem.start)
        for i in range(sample.body.numel())
    }
    solved = symbols_in([q.symbol for q in algebraics])
    for c in (c for c in problem.constraints.values() if c.at):
        times = ca.SX(problem.start if c.at == "start" else np.inf) if c.times is None else c.times
        for row in np.flatnonzero(c.limits.fixed()).tolist():
            entry, when = divmod(row, times.numel())
            used = symbols_in([c.body[entry], c.limits.lower[row], times[when]])
            early = used if numbers_of(times[when])[0] == problem.start else used & initial
            early = (early - sampled.keys()).union(*(sampled.get(key, ()) for key in used))
            early = (early | within) - solved if early & solved else early
            later = set() if numbers_of(times[when])[0] == problem.start else used - initial
            states = [first[key] for key in early & first.keys()]
            given = symbols_in([value for name, value in states if name not in free])
            others = (early - first.keys()) | (later - sampled.keys()) | given
            starts = frozenset(name for name, _ in states if name in free)
            yield _Equality(c.name, row, starts, frozenset(others))
