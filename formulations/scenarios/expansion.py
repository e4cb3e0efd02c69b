"""Write out the problem of many scenarios: common decisions, and a copy of all that differs."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...support.symbolic import stack
from ..declarations import Constraint, Objective, Quantity, Range, Scenarios, numbers
from ..float_guard import guard_symbols
from ..likelihood import costs, modelled
from ..problem import Problem
from .chance import giving_up, lifted
from .copying import Parts, copies_of, put_in, taken_out, tighten
from .dependence import Dependence
from .learning import rest_early_parts, split_controls
from .names import added, later, own
from .risk import MEAN, WORST
from .starts import Starts
from .table import Table

MAX_SCENARIOS = 5_000
#: The copies of the states, controls and algebraic states of all scenarios together.
MAX_ENTRIES = 20_000
#: A risk ignores the better scenarios, and so would leave their own controls to chance. This share
#: of the mean makes them the best too. The search lowers it if it could move the risk.
_TIE_BREAK = 1e-5


def expanded(original: Problem, table: Table, level: float, learn_at: Any) -> Problem:
    """The problem whose objective is the risk, at this `level`, over the scenarios of `table`."""
    slots, original = original.model().layout.slots, original.copied()
    for q in original.of_kind("parameter"):  # what is certain becomes the default
        assert q.value is not None
        given_now = table.values[0, slots[q.name].columns]
        certain = np.where(np.isin(q.entries, list(table.uncertain)), q.value, given_now)
        original.quantities[q.name] = replace(q, value=certain)
    problem = original.copied()
    guard_symbols(problem, problem.known_symbols)
    _fold_observations(problem)
    given = set(table.uncertain)
    uncertain = [q.name for q in problem.of_kind("parameter") if given.intersection(q.entries)]
    learning = {}
    if learn_at is not None:
        learning = split_controls(problem, learn_at, Dependence(problem, uncertain))
    starts = Starts(problem, [*uncertain, *map(later, learning)])
    parts = taken_out(problem, dependence := starts.dependence)
    _refuse_too_large(parts, len(table))
    copies = copies_of(parts, dependence.symbols, len(table))
    for k, copy in enumerate(copies):
        put_in(problem, copy, k, {name: table.values[k, slots[name].columns] for name in uncertain})
        weight = added(k, "weight")
        problem.adopt(_scalar(weight, "parameter", value=table.weights[k : k + 1]))
    tighten(problem, copies)
    rest_early_parts(problem, learning)
    _share_starts(problem, starts, len(table))
    chances = _allow_giving_up(problem, parts, len(table))
    _extend_baselines(problem, parts, copies, list(learning))
    running = stack(copy.objective.running for copy in copies)
    terminal = stack(copy.objective.terminal for copy in copies)
    differs = [dependence.differs(e) for e in (parts.objective.running, parts.objective.terminal)]
    implied, tie_break, share = list[str](), None, 0
    if level == MEAN or not any(differs):
        _take_mean(problem, running, terminal, differs)
    else:
        terminal, running = terminal + _integrated(problem, running, differs[0]), 0 * running
        if learning:
            tie_break = problem.unused_name("tie-break")
            share = problem.parameter(tie_break, _TIE_BREAK)
        implied = _take_risk(problem, terminal, level, share)
    own_parts = learning, running, terminal, implied, chances, table.fresh, tie_break
    problem.scenarios = Scenarios(original, list(table.uncertain), level, learn_at, *own_parts)
    problem.alike = not parts.windows
    return problem


def _scalar(name: str, kind: Any, lower: float = -np.inf, **more: Any) -> Quantity:
    bounds = Range(numbers(lower, 1), numbers(np.inf, 1))
    return Quantity(
        name, kind, ca.SX.sym(name), False, bounds, **{"value": np.full(1, np.nan), **more}
    )


def _refuse_too_large(parts: Parts, count: int) -> None:
    each = sum(q.size for q in parts.quantities if q.kind in ("state", "control", "algebraic"))
    if each * count > MAX_ENTRIES:
        raise ProblemError(
            f"{count:,} scenarios with {each:,} states and controls of their own are more than the "
            f"limit of {MAX_ENTRIES:,} in all. This problem can have {MAX_ENTRIES // each:,}."
        )


def _fold_observations(problem: Problem) -> None:
    """Make each misfit a part of the terminal objective, of which a risk can be taken."""
    objective = problem.objective or Objective(ca.SX(0), ca.SX(0), maximize=False)
    terminal, factors = objective.terminal, list[ca.SX]()

    def at(body: ca.SX, times: Array) -> ca.SX:
        values = problem.at(times, stack([1, body]))
        problem.samples[-1] = replace(problem.samples[-1], optional=True)
        factors.append(values[0, :])
        return values[1:, :]

    for observation in problem.observations.values():
        factors.clear()
        terms, rows = (
            costs(observation, *modelled(observation, at)),
            observation.data.known.nonzero(),
        )
        terminal = terminal + ca.dot(factors[0].T[rows[0].tolist()], terms)
    problem.objective, problem.observations = replace(objective, terminal=terminal), {}


def _share_starts(problem: Problem, starts: Starts, count: int) -> None:
    """Tie each scenario's decided initial values to the first's, which alone keeps their rows."""
    for name, entries in starts.decided.items():
        first, zero = problem.quantities[own(0, name)].symbol, numbers(0, len(entries))
        for k in range(1, count):
            label = added(k, f"starts {name} as the others do")
            gap = (problem.quantities[own(k, name)].symbol - first)[entries]
            problem.constraints[label] = Constraint(label, gap, Range(zero, zero), "start")
    for name, row in starts.repeated:
        for c in filter(None, (problem.constraints.get(own(k, name)) for k in range(1, count))):
            lower, upper = ca.SX(c.limits.lower), ca.SX(c.limits.upper)
            lower[row], upper[row] = -np.inf, np.inf
            problem.constraints[c.name] = replace(c, limits=Range(lower, upper))


def _allow_giving_up(problem: Problem, parts: Parts, count: int) -> dict[str, float]:
    """Let each scenario lift the limits that have a probability, and give those probabilities."""
    limits: list[Any] = [*parts.budgets, *parts.constraints]
    chances = {limit.name: limit.probability for limit in limits if limit.probability is not None}
    for name, k in product(chances, range(count)):
        problem.adopt(flag := _scalar(giving_up(k, name), "parameter", value=np.zeros(1)))
        kind: Any = problem.budgets if own(k, name) in problem.budgets else problem.constraints
        kind[own(k, name)] = lifted(kind[own(k, name)], flag.symbol != 0)
    return chances


def _extend_baselines(
    problem: Problem, parts: Parts, copies: list[Parts], split: list[str]
) -> None:
    """A baseline sets both parts of a control. All scenarios then share that baseline."""
    for j, budget in enumerate(parts.budgets if split else []):
        late = {
            own(k, later(name)): value
            for k, copy in enumerate(copies)
            for name, value in copy.budgets[j].baseline.items()
            if name in split
        }
        for name in (own(k, budget.name) for k in range(len(copies)) if late):
            copied = problem.budgets[name]
            problem.budgets[name] = replace(copied, baseline={**copied.baseline, **late})


def _weights(problem: Problem, count: int) -> ca.SX:
    return stack(problem.quantities[added(k, "weight")].symbol for k in range(count))


def _take_mean(problem: Problem, running: ca.SX, terminal: ca.SX, differs: list[bool]) -> None:
    assert problem.objective is not None
    weights = _weights(problem, running.numel())
    parts = zip((running, terminal), differs, strict=True)
    means = [ca.dot(weights, part) if varied else part[0] for part, varied in parts]
    problem.objective = Objective(means[0], means[1], problem.objective.maximize)


def _integrated(problem: Problem, running: ca.SX, differs: bool) -> ca.SX:
    """New states that add up the `running` objectives, as a risk is no integral itself."""
    if running.is_zero():
        return running
    zero, totals = Range(numbers(0, 1), numbers(0, 1)), []
    for k in range(running.numel() if differs else 1):
        name = added(k, "objective so far") if differs else problem.unused_name("objective so far")
        ends = {
            "initial": zero,
            "final": Range.unbounded(1),
            "start": ca.SX.sym(f"initial({name})"),
        }
        problem.adopt(total := _scalar(name, "state", **ends))
        problem.equations[name] = running[k]
        problem.running_totals.add(name)
        totals.append(total.symbol)
    return stack(totals)


def _take_risk(problem: Problem, objectives: ca.SX, level: float, of_mean: Any) -> list[str]:
    """State the formula of `risk.py`, and give the names of η and of each scenario's excess.

    The objective is that risk, but for a share `of_mean`.
    """
    assert problem.objective is not None
    sign, count = -1 if problem.objective.maximize else 1, objectives.numel()
    name = problem.unused_name("worst case" if level == WORST else "value at risk")
    new, weights = [_scalar(name, "variable")], _weights(problem, count)
    new += [_scalar(added(k, "excess"), "variable", 0) for k in range(count * (level < WORST))]
    for q in new:
        problem.adopt(q)
    risk, above = new[0].symbol, sign * (objectives - new[0].symbol)
    if level < WORST:
        excess = stack(q.symbol for q in new[1:])
        risk, above = risk + sign * ca.dot(weights, excess) / (1 - level), above - excess
    for k, body in enumerate(ca.vertsplit(above)):
        row = Constraint(added(k, "objective"), body, Range(ca.SX(-np.inf), ca.SX(0)), "end")
        problem.constraints[row.name] = row
    risk = (1 - of_mean) * risk + of_mean * ca.dot(weights, objectives)
    problem.objective = Objective(ca.SX(0), risk, problem.objective.maximize)
    return [q.name for q in new]
