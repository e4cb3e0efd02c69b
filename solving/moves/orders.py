"""Find the best order of a problem's events, periods and tables' rows, on first meshes.

Where a result presses a mark against its neighbour, the two are swapped. A mark that goes on
pressing the same way takes ever longer steps, so it passes n others in about log n solves.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...formulations.timeline.placement import in_order, time_range
from ...solvers.candidate import Candidate
from ...solvers.plan import Plan
from ...support.arrays import Array
from ...support.errors import ProblemError
from ...verification.finding import Verdict
from ...verification.swaps import has_moved_on, next_stride, renewed, reordered, swapped
from ..history import History

#: A mesh that has not been refined gives the objective to about this share.
_COARSE = 1e-3
#: In the search for a feasible order, a free horizon is multiplied by these factors, and each other
#: time is put at these shares of its range.
_FACTORS, _SHARES = (2, 0.5, 4, 0.25, 10, 30, 100), (0.5, 0.2, 0.8, 0.35, 0.65, 0.03, 0.97)


def other_orders(lead: Verdict, history: History) -> Iterator[Plan]:
    last = lead.candidate
    if not last.instance.model.timeline.marks.moving.any():
        return
    if last.infeasible:
        yield from distant_orders(last)
    if not last.solved:
        return
    if plan := renewed(last):
        yield replace(plan, stride=last.plan.stride)
    for statics, length in swapped(last, last.plan.stride):
        if plan := _in_order(last, statics):
            accept = partial(_is_better, last, length == 0)
            yield replace(plan, accept=accept, stride=next_stride(plan, length))


def distant_orders(failed: Candidate) -> Iterator[Plan]:
    """Quite other orders. Within one order, a violation may not show which way to go."""
    for statics in _spread_out(failed):
        if (plan := _in_order(failed, statics)) and plan.key != failed.statement.order:
            yield plan


def _in_order(last: Candidate, statics: Array) -> Plan | None:
    plan = reordered(last, statics, "another order of events", keep_mesh=False)
    most = last.plan.most_iterations
    return plan and replace(plan, key=plan.statement.order, most_iterations=most)


def _is_better(last: Candidate, adjacent: bool, trial: Candidate) -> bool:
    if not adjacent:
        return trial.gain_over(last) > 0
    return trial.gain_over(last) > (-_COARSE if has_moved_on(trial, last) else _COARSE)


def _spread_out(failed: Candidate) -> Iterator[Array]:
    """The guessed statics, with one time after another moved far."""
    instance = failed.instance
    statics = np.where(np.isnan(instance.guessed), failed.statics, instance.guessed)
    model, marks, parameters = instance.model, instance.model.timeline.marks, instance.parameters
    for factor, share in zip(_FACTORS, _SHARES, strict=True):
        for k in np.flatnonzero(marks.timing).tolist():
            low, high = time_range(marks, statics, parameters, k)
            moved = statics.copy()
            moved[k] = low + share * (high - low)
            if k == 0 and model.length is None:
                moved[0] = model.start + factor * instance.duration(statics)
            with suppress(ProblemError):
                yield in_order(marks, np.clip(moved, *marks.bounds(parameters)), parameters)
