"""Move all that differs between scenarios out of a problem, and put a copy back for each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from ...support.arrays import Array
from ...support.symbolic import stack
from ..declarations import (
    Budget,
    Constraint,
    Event,
    Objective,
    Quantity,
    Range,
    Sample,
    StateJump,
    Window,
)
from ..problem import Problem
from ..records import expressions, mapped
from .dependence import Dependence
from .names import own


@dataclass(frozen=True)
class Parts:
    """The records of a declaration that differ between scenarios.

    `bounds` are those of common decisions, which have to keep within them in every scenario.
    """

    quantities: list[Quantity]
    equations: dict[str, ca.SX]
    peaks: dict[str, ca.SX]
    budgets: list[Budget]
    constraints: list[Constraint]
    events: list[Event]
    windows: list[Window]
    jumps: list[StateJump]
    samples: list[Sample]
    ordered: list[tuple[ca.SX, ca.SX]]
    bounds: dict[str, tuple[Range, Range | None]]
    objective: Objective


def taken_out(problem: Problem, dependence: Dependence) -> Parts:
    """Remove the parts that differ from `problem`."""
    assert problem.objective is not None
    differs = dependence.differs

    def from_dict(records: dict[str, Any], names: list[str] | None = None) -> dict[str, Any]:
        names = [n for n, record in records.items() if differs(record)] if names is None else names
        return {name: records.pop(name) for name in names if name in records}

    def from_list(records: list[Any], chosen: Any = differs) -> list[Any]:
        taken = [record for record in records if chosen(record)]
        records[:] = [record for record in records if not chosen(record)]
        return taken

    names = [name for name, q in problem.quantities.items() if dependence.owns(q)]
    quantities = list(from_dict(problem.quantities, names).values())
    entries = [entry for q in quantities for entry in q.entries]
    return Parts(
        quantities,
        from_dict(problem.equations, entries),
        from_dict(problem.peaks, names),
        list(from_dict(problem.budgets).values()),
        list(from_dict(problem.constraints).values()),
        list(from_dict(problem.events).values()),
        from_list(problem.windows),
        from_list(problem.jumps, lambda jump: jump.names[0] in entries),
        from_list(problem.samples),
        from_list(problem.ordered),
        {n: (q.bounds, q.rate) for n, q in problem.quantities.items() if differs(q)},
        problem.objective,
    )


def substituted(part: Any, old: ca.SX, new: ca.SX) -> Any:
    """A record, or a collection of them, with `new` in place of the `old` symbols."""
    changed = iter(ca.substitute(list(expressions(part)), [old], [new]))
    return mapped(part, ca.SX, lambda _: next(changed))


def copies_of(parts: Parts, symbols: list[ca.SX], count: int) -> list[Parts]:
    """`parts` for each scenario, with new symbols in place of these."""
    old, names = stack(symbols), list(map(str, symbols))
    new = (stack(ca.SX.sym(own(k, name)) for name in names) for k in range(count))
    return [substituted(parts, old, own_symbols) for own_symbols in new]


def put_in(problem: Problem, parts: Parts, scenario: int, values: dict[str, Array]) -> None:
    """Add one scenario's `parts`, whose parameters have these `values`."""

    def named(record: Any) -> Any:
        return replace(record, name=own(scenario, record.name))

    for q in parts.quantities:
        problem.adopt(replace(q, name=own(scenario, q.name), value=values.get(q.name, q.value)))
    problem.equations |= {own(scenario, name): e for name, e in parts.equations.items()}
    problem.peaks |= {own(scenario, name): body for name, body in parts.peaks.items()}
    problem.budgets |= {b.name: b for b in map(named, parts.budgets)}
    problem.constraints |= {c.name: c for c in map(named, parts.constraints)}
    problem.events |= {event.name: event for event in map(named, parts.events)}
    problem.windows += parts.windows
    problem.jumps += [replace(j, names=[own(scenario, n) for n in j.names]) for j in parts.jumps]
    problem.samples += parts.samples
    problem.ordered += parts.ordered


def tighten(problem: Problem, copies: list[Parts]) -> None:
    """Hold each common decision to the bounds of every scenario."""

    def tightest(ranges: list[Any]) -> Any:
        if ranges[0] is None:
            return None
        lower, upper = (
            ca.horzcat(*(getattr(r, side) for r in ranges)) for side in ("lower", "upper")
        )
        return Range(
            *(stack(map(pick, ca.vertsplit(s))) for pick, s in ((ca.mmax, lower), (ca.mmin, upper)))
        )

    for name in copies[0].bounds:
        bounds, rate = (tightest([parts.bounds[name][k] for parts in copies]) for k in (0, 1))
        problem.quantities[name] = replace(problem.quantities[name], bounds=bounds, rate=rate)
