"""The same problem from a later time on, after what has been done until then."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..support.arrays import TIME_SLACK, Array, Mask
from ..support.symbolic import stack
from .declarations import Constraint, Declaration, Quantity, Range, numbers
from .events import Events
from .records import mapped
from .rewriting.disguised import reveal_events

E = TypeVar("E", bound=Events)

#: A verified plan may break a limit by this share. What remains gets that much more room, so that
#: it is not infeasible from its first instant.
_BREACH = 1e-4


@dataclass(frozen=True)
class Past:
    """What has happened until `time`."""

    time: float
    #: The values of a declared expression at a time up to then: after any jump there, or before it.
    value: Callable[[ca.SX, float], Array]
    before: Callable[[ca.SX, float], Array]
    #: The largest value that a declared expression has had.
    peak: Callable[[ca.SX], float]
    #: For each budget and entry: what has to come off the limit of the period that is under way.
    spent: dict[str, Array]


def remainder(problem: E, past: Past) -> E:
    """A copy of `problem` that starts at `past.time`."""
    revealed, now = problem.copied(), past.time
    reveal_events(revealed)
    revealed.peaks, rest = problem.peaks, revealed.copied()
    rest.start = now
    span = (problem.end or now + (now - problem.start)) - problem.start
    latest = now + TIME_SLACK * span

    def over(times: ca.SX) -> Mask:
        return past.value(times, now) <= latest if times.numel() else np.zeros(0, dtype=bool)

    known = _drop_past_times(rest, past, over)
    known += _commit_variables(revealed, rest, past, over)
    for q in problem.of_kind("state"):
        first = past.before(q.symbol, problem.start)
        known.append((q.start, first))
        state = ca.SX(_within(past.value(q.symbol, now), *_limits(past, q.bounds)))
        final = Range(*[ca.SX(first)] * 2) if q.periodic else q.final
        rest.quantities[q.name] = replace(
            q, initial=Range(state, state), final=final, periodic=False
        )
    old, new = stack(pair[0] for pair in known), stack(ca.SX(pair[1]) for pair in known)
    old, new = stack([old, problem.row_time]), stack([new, problem.row_time + now - problem.start])
    _rewrite(rest, lambda expression: ca.substitute(expression, old, new))
    # A window's time may be any expression of static variables, and must not move into the past.
    statics, events = rest.symbols("variable"), [event.time for event in rest.events.values()]
    for time in (time for window in rest.windows for time in (window.first, window.last)):
        if ca.depends_on(time, statics) and not any(ca.is_equal(time, one) for one in events):
            rest.ordered.append((ca.SX(now), time))
    _carry_constraints(problem, rest, past)
    _carry_budgets(rest, past, latest)
    for q in problem.of_kind("control"):
        _carry_control(rest, q, past, latest)
    return rest


def _limits(past: Past, limits: Range) -> tuple[Array, Array]:
    return past.value(limits.lower, past.time), past.value(limits.upper, past.time)


def _within(values: Array, lower: Array, upper: Array) -> Array:
    """`values`, with those that are only slightly beyond their limits put on them."""
    inside = np.clip(values, lower, upper)
    return np.where(
        np.abs(values - inside) <= _BREACH * np.fmax(np.abs(inside), _BREACH), inside, values
    )


def _drop_past_times(
    rest: Events, past: Past, over: Callable[[ca.SX], Mask]
) -> list[tuple[ca.SX, Array]]:
    """Leave out all that belongs to times which are over. Give the symbols that are now known."""
    known, now = [], past.time

    def later(times: ca.SX) -> list[int]:
        return np.flatnonzero(~over(times)).tolist()

    rest.events = {name: event for name, event in rest.events.items() if later(event.time)}
    rest.jumps = [replace(j, times=j.times[later(j.times)]) for j in rest.jumps if later(j.times)]
    closed = [window.symbol for window in rest.windows if not later(window.last)]
    known += [(symbol, np.zeros(1)) for symbol in closed]
    rest.windows = [
        window if later(window.first) else replace(window, first=ca.SX(now))
        for window in rest.windows
        if later(window.last)
    ]
    for sample in rest.samples:
        times = past.value(sample.times, now)
        for k in np.flatnonzero(over(sample.times)).tolist():
            known.append((sample.symbols[:, k], past.before(sample.body, times[k])))
    rest.samples = [
        replace(sample, symbols=sample.symbols[:, kept], times=sample.times[kept])
        for sample in rest.samples
        if (kept := later(sample.times))
    ]
    for name, observation in list(rest.observations.items()):
        data = observation.data  # a total counts only if all of its period is still to come
        data = data.rows(~over(ca.SX(data.times)) & (data.since >= now))
        rest.observations[name] = replace(observation, data=data)
        if np.isnan(data.values).all():
            del rest.observations[name]
    for name, c in list(rest.constraints.items()):
        ended = c.during is not None and ca.depends_on(stack(closed), c.during)
        if c.at == "start" or ended or (c.times is not None and not later(c.times)):
            del rest.constraints[name]
        elif c.times is not None:
            rest.constraints[name] = c.at_times(later(c.times))
    return known


def _commit_variables(
    problem: Declaration, rest: Events, past: Past, over: Callable[[ca.SX], Mask]
) -> list[tuple[ca.SX, Array]]:
    """Fix each static variable that has acted already. Give those, with their values."""
    assert problem.objective is not None
    now, closed = past.time, stack(w.symbol for w in problem.windows if not over(w.first).all())
    running = [*problem.equations.values(), *(budget.rate for budget in problem.budgets.values())]
    running += [
        problem.objective.running,
        *(
            c.body
            for c in problem.constraints.values()
            if c.at is None and (c.during is None or not ca.depends_on(closed, c.during))
        ),
    ]
    acted = [ca.substitute(stack(running), closed, ca.SX.zeros(closed.shape))]
    acted += [stack([jump.after, jump.times]) for jump in problem.jumps if over(jump.times).any()]
    acted += [c.body for c in problem.constraints.values() if c.at == "start"]
    timed: list[Any] = [
        *problem.samples,
        *(c for c in problem.constraints.values() if c.times is not None),
    ]
    acted += [one.body for one in timed if over(one.times).any()]
    marks = stack(
        [
            *(e.time for e in problem.events.values()),
            *(t for w in problem.windows for t in (w.first, w.last)),
        ]
    )
    acted.append(marks[np.flatnonzero(over(marks)).tolist()])
    outputs = [
        (q.symbol, q.definition) for q in problem.of_kind("output") if q.definition is not None
    ]
    used, known = stack(map(ca.vec, acted)), []
    for symbol, definition in reversed(outputs):
        used = ca.substitute(used, symbol, definition)
    for q in problem.of_kind("variable"):
        lower, upper = ca.SX(q.bounds.lower), ca.SX(q.bounds.upper)
        values = past.value(q.symbol, now)
        if q.name in problem.peaks:
            lower = ca.fmax(lower, past.peak(problem.peaks[q.name]))
        elif q.name in rest.events or (problem.end is None and q.name == "final_time"):
            lower = ca.fmax(lower, now)
        else:
            fixed = [k for k in range(q.size) if ca.depends_on(used, q.symbol[k])]
            for k in fixed:
                lower[k] = upper[k] = values[k]
            known.append((q.symbol[fixed], values[fixed]))
        rest.quantities[q.name] = replace(q, bounds=Range(lower, upper), value=values)
    return [pair for pair in known if pair[1].size]


def _rewrite(rest: Declaration, new: Callable[[ca.SX], ca.SX]) -> None:
    """Apply `new` to every expression."""
    assert rest.objective is not None
    running, terminal = new(rest.objective.running), new(rest.objective.terminal)
    rest.objective = replace(rest.objective, running=running, terminal=terminal)
    column = ca.vertsplit(new(stack(rest.equations.values())))
    rest.equations = dict(zip(rest.equations, column, strict=True))
    rest.peaks = {name: new(body) for name, body in rest.peaks.items()}
    rest.budgets = {name: replace(b, rate=new(b.rate)) for name, b in rest.budgets.items()}
    rest.events = {name: replace(e, time=new(e.time)) for name, e in rest.events.items()}
    rest.observations = mapped(rest.observations, ca.SX, new)
    rest.ordered = []  # those of an earlier remainder are stated afresh
    rest.windows = [replace(w, first=new(w.first), last=new(w.last)) for w in rest.windows]
    rest.jumps = [replace(j, after=new(j.after), times=new(j.times)) for j in rest.jumps]
    rest.samples = [replace(s, body=new(s.body), times=new(s.times)) for s in rest.samples]
    for name, c in rest.constraints.items():
        times = None if c.times is None else new(c.times)
        rest.constraints[name] = replace(c, body=new(c.body), times=times)
    for name, q in rest.quantities.items():
        if q.definition is not None:
            rest.quantities[name] = replace(q, definition=new(q.definition))


def _carry_constraints(problem: Declaration, rest: Declaration, past: Past) -> None:
    """Drop what the past has settled, and give room to what it has all but kept."""
    open_symbols = stack([rest.decisions(), rest.symbols("output")])
    for name, c in list(rest.constraints.items()):
        if not ca.depends_on(c.body, open_symbols):
            del rest.constraints[name]
        elif c.at is None and not any(c.limits.fixed()):
            values = past.value(problem.constraints[name].body, past.time)
            breach = values - _within(values, *_limits(past, c.limits))
            sides = c.limits.lower + np.minimum(breach, 0), c.limits.upper + np.maximum(breach, 0)
            rest.constraints[name] = replace(c, limits=Range(*sides))


def _carry_budgets(rest: Declaration, past: Past, latest: float) -> None:
    for name, budget in rest.budgets.items():
        edges, entries = budget.periods, budget.rate.numel()
        gone = 0 if edges is None else int(np.count_nonzero(edges[1:-1] <= latest))
        lower, upper = (
            ca.reshape(side, -1, entries)[gone:, :]
            for side in (budget.limits.lower, budget.limits.upper)
        )
        spent = _within(
            past.spent[name], -math.inf * np.ones(entries), past.value(upper[0, :].T, past.time)
        )
        equal = np.reshape(budget.limits.fixed(), (entries, -1))[:, gone]
        for k in range(entries):
            upper[0, k] -= spent[k]
            lower[0, k] = upper[0, k] if equal[k] else lower[0, k] - spent[k]
        periods = None if edges is None else np.append(past.time, edges[gone + 1 :])
        rest.budgets[name] = replace(
            budget, limits=Range(ca.vec(lower), ca.vec(upper)), periods=periods
        )


def _carry_control(rest: Events, q: Quantity, past: Past, latest: float) -> None:
    """A hold that is under way goes on, and a control with a `max_rate` goes on from its value."""
    now, last = (
        past.time,
        ca.SX(_within(past.before(q.symbol, past.time), *_limits(past, q.bounds))),
    )
    name = rest.unused_name(f"last value of {q.name}")
    if q.grid is None:
        if q.rate is not None:
            rest.constraints[name] = Constraint(
                name, q.symbol, Range(last, last), "end", numbers(now, 1)
            )
        return
    k = int(np.count_nonzero(q.grid[1:-1] <= latest))
    began, grid = float(q.grid[k]), np.append(now, q.grid[k + 1 :])
    began = began if k or q.held_since is None else q.held_since
    rest.quantities[q.name] = replace(q, grid=grid, held_since=began)
    limits = Range(last, last)
    if began >= now - (latest - now):  # a new period begins
        if q.rate is None:
            return
        length = began - (q.held_since if k == 1 and q.held_since is not None else q.grid[k - 1])
        limits = Range(last + q.rate.lower * length, last + q.rate.upper * length)
    window = rest.during(now, grid[1] if rest.end is None else min(grid[1], rest.end))
    rest.constraints[name] = Constraint(name, q.symbol, limits, None, during=window)
