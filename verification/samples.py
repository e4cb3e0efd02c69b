"""Simulate a plan at many values of the parameters, and find the limits that it breaks."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from ..formulations.analysis.dae_index import uses
from ..formulations.analysis.ties import Ties
from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.scenarios.starts import Starts
from ..formulations.scenarios.table import Table
from ..simulation.result import Result
from ..simulation.rollout import Rollout
from ..simulation.simulate import followed_plan
from ..simulation.trajectory import end_values
from ..support.arrays import Array, Index
from ..support.errors import SimulationError
from .outcome import PIECES, RTOL, nominal_of, outcome

#: A worker simulates this many samples at a time, which repays sending their results.
_CHUNK = 50
#: Initial values that only a simulation determines, as periodic ones, take at most this many Newton
#: steps. They end at a step of the second share of a state's size, and differences take the third.
_MOST_STEPS, _SETTLED, _STEP = 30, 1e-7, 1e-4

Run = tuple[Instance, Rollout]


def simulated_samples(
    problem: Problem, plan: Any, table: Table, initial: Any = None, variables: Any = None
) -> tuple[Array, dict[str, Array]]:
    """The objective in each row of `table`, and the breach of each limit; NaN where a run fails.

    If the plan's scenarios have controls of their own, each row follows the nearest of them.
    """
    from ..support.workers import in_parallel

    model = problem.model()
    names, plans = model.layout.names("parameter"), getattr(plan, "scenarios", None) or [plan]
    nominal = nominal_of(Instance(problem, dict(zip(names, table.values[0], strict=True))))
    nearest, open_starts = _nearest(plan, names, table), _open_starts(problem, table, initial)

    def sample(k: int) -> tuple[float, dict[str, float] | str]:
        parameters = dict(zip(names, table.values[k], strict=True))

        def run(start: Mapping[str, Any]) -> Run:
            given = {**(initial or {}), **start}
            return followed_plan(
                problem, plans[nearest[k]], parameters, RTOL, PIECES, None, given, variables
            )

        try:
            found = outcome(*_with_own_starts(run, open_starts, nominal), nominal)
        except SimulationError as error:
            return np.nan, str(error)
        return found.objective, found.breaches

    def chunk(k: int) -> list[tuple[float, dict[str, float] | str]]:
        return list(map(sample, range(len(table))[k * _CHUNK : (k + 1) * _CHUNK]))

    with closing(in_parallel(chunk, -(-len(table) // _CHUNK))) as chunks:
        results = [result for part in chunks for result in part]
    objectives, breaches = np.array([objective for objective, _ in results]), dict[str, Array]()
    if not table.weights[~np.isnan(objectives)].any():
        raise SimulationError(f"The plan cannot be simulated in any sample. {results[0][1]}")
    for k, (_, found) in enumerate(results):
        for label, breach in () if isinstance(found, str) else found.items():
            row = breaches.setdefault(_name(label), 0 * objectives)
            row[k] = max(row[k], breach)
    return objectives, breaches


def _name(label: str) -> str:
    """A budget or a constraint goes by its own name, and any other limit by its description."""
    found = re.match(r"(?:budget|constraint) '(.*)'", label, re.DOTALL)
    return found[1] if found else label


def _nearest(plan: Any, names: list[str], table: Table) -> Any:
    """For each sample, the scenario that is nearest, in units of each parameter's range."""
    scenarios = plan.scenarios if isinstance(plan, Result) else []
    shared = [name for name in (scenarios[0].uncertain if scenarios else ()) if name in names]
    if not shared:
        return np.zeros(len(table), np.intp)
    from scipy.spatial import KDTree

    known = scenarios[0].layout.names("parameter")
    own = np.array([one.parameter_values[list(map(known.index, shared))] for one in scenarios])
    ranges = np.where(np.ptp(own, axis=0) > 0, np.ptp(own, axis=0), np.inf)
    return KDTree(own / ranges).query(table.values[:, list(map(names.index, shared))] / ranges)[1]


def _open_starts(problem: Problem, table: Table, initial: Any) -> Index:
    """The states whose initial values follow from the sample, but not by a formula."""
    model, given = problem.model(), set(initial or ())
    differing = [q.name for q in problem.of_kind("parameter") if table.uncertain.keys() & q.entries]
    given |= {entry for q in problem.of_kind("state") if q.name in given for entry in q.entries}
    own = np.isin(model.names["state"], list(Starts(problem, differing).own - given))
    return np.flatnonzero(own & ~model.derived(Ties).tied)


def _with_own_starts(run: Callable[[Mapping[str, Any]], Run], states: Index, sizes: Array) -> Run:
    """The run in which those `states` start so that the equalities on them hold."""
    instance, rollout = run({})
    if not len(states):
        return instance, rollout
    model, (lower, upper) = instance.model, instance.bounds(instance.model.boundary.limits)
    rows = (lower == upper) & uses(model.boundary.body, model.x_start).any(axis=1)
    names, start = [model.names["state"][k] for k in states], rollout.path.states(0.0)[states]

    def gaps(at: Array) -> tuple[Array, Run]:
        other = run(dict(zip(names, at, strict=True)))
        return (end_values(other[0], other[1].path)[1:] - lower)[rows], other

    for _ in range(_MOST_STEPS):
        (left, last), units = gaps(start), np.maximum(np.abs(start), _STEP * sizes[states])
        slopes = np.transpose([gaps(start + move)[0] - left for move in np.diag(_STEP * units)])
        lengths = np.linalg.norm(slopes, axis=1).clip(np.finfo(float).tiny)
        step = _STEP * np.linalg.lstsq(slopes / lengths[:, None], -left / lengths, rcond=None)[0]
        if np.abs(step).max() < _SETTLED:
            break
        start = np.clip(start + units * step, *(side[states] for side in instance.initial))
    return last
