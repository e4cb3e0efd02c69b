"""Simulate a model with SciPy alone, and measure how far a policy breaks its limits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .model import Budget, Control, Decision, Model, Point, State, Time

# Known optima must be good to 1e-7, after the errors of many steps have added up.
TOLERANCE = 1e-11
# Formulas are read this far inside a piece, so that rounding cannot cross a jump at its end.
INSET = 1e-11
# A shorter piece lies between two roundings of one time, so no limit is judged in it.
SHORTEST_PIECE = 1e-9
# Limits are judged at this many times in each piece, which is more than a control has nodes.
SAMPLES = 13


@dataclass
class Policy:
    """Every decision. `fixed` has the static ones, the free events and the free initial values."""

    controls: dict[Control, Callable[[float], float]]
    fixed: dict[Decision, float] = field(default_factory=dict)
    stops: Sequence[float] = ()
    final_time: float = 1.0


@dataclass
class Run:
    objective: float
    path: list[Point]
    end: Point
    # For each budget and period: what is charged, and the integral of the size of its terms.
    spent: list[np.ndarray]
    turnover: list[np.ndarray]
    # The point at each of the model's instants, just before any jump there.
    before: dict[Time, Point]


def integrate(
    rate: Callable[[float, np.ndarray], Any], start: Any, times: Iterable[float]
) -> Iterator[Any]:
    """SciPy's solution on each piece between consecutive times, which may run backwards."""
    for first, last in pairwise(times):
        inset = min(INSET, abs(last - first) / 2)
        low, high = min(first, last) + inset, max(first, last) - inset
        piece = solve_ivp(
            lambda t, y, low=low, high=high: rate(min(max(t, low), high), y),
            (first, last),
            start,
            method="DOP853",
            rtol=TOLERANCE,
            atol=TOLERANCE,
            dense_output=True,
        )
        if not piece.success:
            raise ArithmeticError(f"SciPy stopped at {piece.t[-1]}: {piece.message}")
        start = piece.y[:, -1]
        yield piece


def final_value(rate: Callable[[float, np.ndarray], Any], start: Any, times: Any) -> np.ndarray:
    return list(integrate(rate, start, times))[-1].y[:, -1]


def integral(function: Callable[[float], float], times: Iterable[float]) -> float:
    """The integral from the first time to the last, with a stop at each."""
    return float(final_value(lambda t, _: [function(t)], [0.0], times)[0])


def simulate(model: Model, policy: Policy) -> Run:
    states, count = list(model.rates), len(model.rates)
    initial = {x: policy.fixed[x] if x.initial is None else x.initial for x in states}

    def point(t: float, y: np.ndarray, baseline: dict[Control, float] | None = None) -> Point:
        controls = baseline or {}
        controls = {u: controls.get(u, law(t)) for u, law in policy.controls.items()}
        values = dict(zip(states, y[:count].tolist(), strict=True))
        return Point(t, {**policy.fixed, **controls, **values}, initial)

    def rates(at: Point, budgets: list[Budget]) -> list[float]:
        spending = [budget.rate(at) for budget in budgets]
        return [*(rate(at) for rate in model.rates.values()), *spending, *map(abs, spending)]

    def rates_and_cost(t: float, y: np.ndarray) -> list[float]:
        at = point(t, y)
        return [*rates(at, model.budgets), sum(cost(at) for cost in model.running)]

    start = np.array([*initial.values(), *[0.0] * (2 * len(model.budgets) + 1)])
    stops = [*model.stops(), *policy.stops, *(jump(point(0, start)) for jump in model.moving_jumps)]
    instants = {
        time: min(max(point(0, start).when(time), 0.0), policy.final_time)
        for time in model.instants()
    }
    stops += instants.values()
    times = sorted({0.0, policy.final_time, *(t for t in stops if 0 < t < policy.final_time)})

    def after_jumps(t: float, y: np.ndarray) -> np.ndarray:
        after = y.copy()
        for jump in model.jumps:
            if any(instants[time] == t for time in jump.times):
                after[states.index(jump.state)] = jump.value(point(t, y))
        return after

    reached, path = {0.0: start}, []
    for first, last in pairwise(times):
        (piece,) = integrate(rates_and_cost, after_jumps(first, reached[first]), (first, last))
        reached[last] = piece.y[:, -1]
        if last - first > SHORTEST_PIECE:
            samples = np.linspace(first + INSET, last - INSET, SAMPLES)
            path += map(point, samples.tolist(), piece.sol(samples).T)

    def charge(index: int, first: float, last: float) -> np.ndarray:
        budget = model.budgets[index]
        first, last = min(first, policy.final_time), min(last, policy.final_time)
        own = (reached[last] - reached[first])[[count + index, count + index + len(model.budgets)]]
        if budget.baseline is None:
            return own
        spent, turnover = final_value(
            lambda t, y: rates(point(t, y, budget.baseline), [budget]),
            [*reached[first][:count], 0, 0],
            [t for t in times if first <= t <= last],
        )[count:]
        return own + np.array([-spent, turnover])

    charges = [
        np.transpose([charge(index, *period) for period in pairwise(budget.periods)])
        for index, budget in enumerate(model.budgets)
    ]
    end = point(policy.final_time, reached[policy.final_time])
    objective = reached[policy.final_time][-1] + sum(cost(end) for cost in model.terminal)
    before = {time: point(t, reached[t]) for time, t in instants.items()}
    spent, turnover = [c[0] for c in charges], [c[1] for c in charges]
    return Run(float(objective), path, end, spent, turnover, before)


def build_around(model: Model, policy: Policy) -> float:
    """Set the budgets' limits from what the policy spends, and return its objective."""
    run = simulate(model, policy)
    for budget, spent in zip(model.budgets, run.spent, strict=True):
        budget.limits = (spent + budget.slack).tolist()
    return run.objective


def excess_change(u: Control, run: Run) -> float:
    """The most by which a control changes between two times beyond what its `max_rate` allows."""
    times, values = np.array([(at.t, at[u]) for at in run.path]).T
    if u.hold:
        times = np.array(u.hold)[np.searchsorted(u.hold, times) - 1]
    leads = np.array([values, -values]) - u.max_rate * times
    return float(np.max(leads - np.minimum.accumulate(leads, axis=1)))


def violations(model: Model, run: Run) -> Iterator[tuple[float, str]]:
    """Each limit's largest excess, as a share of the size of its terms at that time."""
    for decision in [*model.rates, *model.controls, *model.variables]:
        values = np.array([at[decision] for at in run.path])
        name = type(decision).__name__.lower()
        limits = [
            (decision.lower - values, decision.lower, f"a {name}'s lower bound"),
            (values - decision.upper, decision.upper, f"a {name}'s upper bound"),
        ]
        if isinstance(decision, State) and decision.final is not None:
            limits.append(
                (abs(run.end[decision] - decision.final), decision.final, "a final value")
            )
        if isinstance(decision, State) and decision.periodic:
            opening = run.end.initial[decision]
            limits.append((abs(run.end[decision] - opening), opening, "a periodic state's return"))
        if isinstance(decision, Control) and decision.max_rate is not None:
            limits.append((excess_change(decision, run), np.ptp(values), "a limit on a rate"))
        for excess, limit, description in limits:
            if np.isfinite(limit):
                # Both terms are about as large as the limit. Near a limit of zero they have no
                # size, and the model's unit stands in.
                yield np.max(excess) / max(2 * abs(limit), 1), description
    for constraint in model.constraints:
        points = [run.end] if constraint.at_end else run.path
        if constraint.times:
            points = [run.before[time] for time in constraint.times]
        if constraint.during:
            points = [at for at in points if at[constraint.during]]
        terms = np.array([constraint.terms(at) for at in points])
        excess = terms.sum(axis=1) / np.abs(terms).sum(axis=1)
        excess = np.abs(excess) if constraint.equality else excess
        yield excess.max(), f"a constraint at {points[excess.argmax()].t:.6g}"
    for budget, spent, turnover in zip(model.budgets, run.spent, run.turnover, strict=True):
        over = spent - budget.limits
        excess = {"at_most": over, "at_least": -over, "equals": np.abs(over)}[budget.kind]
        yield np.max(excess / (turnover + np.abs(budget.limits))), "a budget"
