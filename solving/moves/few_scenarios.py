"""Solve a few of many scenarios: for a start, and to tell whether they are infeasible on their own.

That takes a few small solves, where the whole would take many iterations, or many large solves.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import cast

import numpy as np

from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...formulations.scenarios.expansion import expanded
from ...formulations.scenarios.names import COMMON, description, mentioned, own
from ...formulations.scenarios.risk import MEAN
from ...formulations.scenarios.table import Table
from ...reductions.switches import has_switches
from ...solvers.candidate import Candidate
from ...solvers.patience import stays_infeasible
from ...solvers.plan import BRIEF, Plan
from ...support.arrays import TINY, Array, nan_to_num, sum_by
from ...verification.rivals import feasible_outcome
from ..history import Halt, History

#: At most this many scenarios are solved alone, of which this many are chosen by their multipliers.
_MOST_TRIED, _MOST_PRESSED = 8, 2

#: From this many scenarios on, a start from a few of them saves more than it costs.
_MANY = 32


def from_a_few(history: History) -> Iterator[Plan]:
    """The plan for the middle scenario and the extreme ones; or else for the middle one alone.

    From far away, the solver meets the limits of one scenario after another.
    """
    task, scenarios = history.task, history.task.given.model.declared.scenarios
    if scenarios is None or len(scenarios) < _MANY or scenarios.learning:
        return
    if (solve := history.solve_part) is None or history.endings:
        return
    if history.hands_off or has_switches(task.statement.instance):
        return
    whole, original = _table(task.given), cast(Problem, scenarios.original)
    values = whole.values[:, list(whole.uncertain.values())]
    apart = np.square((values - values.mean(axis=0)) / (np.ptp(values, axis=0) + TINY)).sum(axis=1)
    few = list(dict.fromkeys([int(apart.argmin()), *_extremes(values)]))[:_MOST_TRIED]
    for chosen in (few, few[:1]):
        weights = np.where(np.arange(len(chosen)) == 0, _MANY, 1.0)
        table = Table(whole.values[chosen], whole.uncertain, weights / weights.sum())
        if (part := solve(expanded(original, table, scenarios.level, None), {})).origin is not None:
            guess = task.statement.forward(task.written.guesses.adopted(part.common_plan()))[1]
            yield task.from_guess("the plan for a few scenarios", guess, most_iterations=BRIEF)
            return


def _table(instance: Instance) -> Table:
    scenarios = instance.model.declared.scenarios
    assert scenarios is not None
    given = dict(zip(instance.model.names["parameter"], instance.parameters, strict=True))
    entries, count = cast(Problem, scenarios.original).model().names["parameter"], len(scenarios)
    values = np.array([[given.get(own(k, n), given.get(n)) for n in entries] for k in range(count)])
    return Table(values, {n: entries.index(n) for n in scenarios.uncertain}, np.ones(count))


def _extremes(values: Array) -> list[int]:
    return list(np.column_stack([values.argmax(axis=0), values.argmin(axis=0)]).ravel().tolist())


def infeasible_alone(history: History) -> Halt | None:
    """After the first start has failed: whether the suspects, or one of them, conflict."""
    instance, scenarios = history.task.given, history.task.given.model.declared.scenarios
    starts = sum(ending.plan.statement.exact for ending in history.endings)
    if (
        scenarios is None
        or scenarios.chances
        or starts != 1
        or history.best is None
        or history.converged
    ):
        return None
    if (solve := history.solve_part) is None:
        return None
    failed = history.best.candidate
    # A run that ends nearly feasible, or that cycles around a kink, has failed for another reason.
    lost = stays_infeasible(failed.run.history, 0) and not has_switches(failed.instance)
    if not (failed.infeasible or lost):
        return None
    if any(map(feasible_outcome, history.rivals)):
        return None
    original, count = cast(Problem, scenarios.original), len(scenarios)
    whole, entries = _table(instance), original.model().names["parameter"]
    values, uncertain = whole.values, whole.uncertain
    suspects = _suspects(failed, values[:, list(uncertain.values())])
    for k in suspects:
        if (
            alone := solve(original, dict(zip(entries, values[k], strict=True)))
        ).status == "infeasible":
            reason = alone.message.partition(": ")[2]
            which = f"Scenario {k} ({description(whole.row(k))})"
            message = f"{which} appears infeasible even on its own: {reason}"
            return Halt(message, [f"{label} in scenario {k}" for label in alone.conflicts])
    if len(suspects) < count:
        suspects.sort()
        few = Table(values[suspects], uncertain, np.full(len(suspects), 1 / len(suspects)))
        if (
            part := solve(expanded(original, few, MEAN, scenarios.learn_at), {})
        ).status == "infeasible":
            message, *conflicts = (
                _renumbered(text, suspects) for text in (part.message, *part.conflicts)
            )
            return Halt(message, conflicts)
    return None


def _renumbered(text: str, numbers: list[int]) -> str:
    return re.sub(
        r"(scenarios\[|scenario )(\d+)", lambda found: f"{found[1]}{numbers[int(found[2])]}", text
    )


def _suspects(failed: Candidate, table: Array) -> list[int]:
    """The scenarios whose limits press hardest, and then those with an extreme parameter."""
    program, iterate = failed.nlp.program, failed.run.iterate
    owner = np.array(list(map(mentioned, failed.nlp.instance.model.limits.labels)))
    limited = np.append(owner[program.rows.limits[0, 1:]], owner[program.variables.limits[0]])
    sizes = np.abs(nan_to_num(np.append(iterate.rows, iterate.bounds)))
    pressure = sum_by(limited[limited != COMMON], sizes[limited != COMMON], len(table))
    chosen = [*np.argsort(-pressure, kind="stable")[:_MOST_PRESSED].tolist(), *_extremes(table)]
    return list(dict.fromkeys(chosen))[:_MOST_TRIED]
