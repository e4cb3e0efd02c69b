"""Moves that set the parameters which a problem of many scenarios leaves to the search."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, product

import numpy as np

from ...formulations.scenarios.chance import Chances
from ...simulation.rollout import Rollout
from ...solvers.candidate import Candidate
from ...solvers.plan import Plan
from ...support.arrays import Array, Index, Mask
from ...support.errors import ProblemError
from ...verification.chances import excesses
from ...verification.each_scenario import tie_break_loss
from ...verification.finding import Verdict
from ..history import History

#: A scenario binds if it is within this share of a limit's size from it, on a first mesh.
_BINDS = 1e-3
#: If there are at most this many ways to choose who gives up the limits, all are tried.
_FEW_CHOICES = 64
#: Otherwise so many of the scenarios that bind are each exchanged with so many that are given up.
_EXCHANGED = 2
#: An exchange changes little. One that takes more iterations than this is given up.
_QUICKLY = 30
#: A gain below this share of the objective is rounding.
_NO_GAIN = 1e-7


def weaker_tie_break(lead: Verdict, history: History) -> Iterator[Plan]:
    """Mix in less of the mean, if so much of it could move the risk by the method's tolerance."""
    last, scenarios = lead.candidate, history.task.given.model.declared.scenarios
    if scenarios is None or scenarios.tie_break is None or not last.solved:
        return
    if (times := tie_break_loss(last) / (10 * last.method.tolerance)) > 1:
        written = last.statement.written
        values = written.parameters.copy()
        values[written.model.layout.slots[scenarios.tie_break].first] /= 10 * times
        yield last.next_plan("a weaker tie-break", statement=last.statement.at(values))


def hardest_given_up(lead: Verdict, history: History) -> Iterator[Plan]:
    """Let the scenarios that are furthest beyond a limit with a probability give it up."""
    last = lead.candidate
    if not history.task.given.model.derived(Chances).names:
        return
    paths = [last.rollout]
    if last.plan.borrowed:  # the user's start may suit another choice than this result does
        paths.append(last.nlp.transcript.read(last.instance, *_start_of(last)))
    for rollout in paths:
        chances, weights, beyond = _state(last, rollout)
        if beyond.max() > -_BINDS:
            rows = zip(beyond, chances.spare, strict=True)
            choice = [_filled(np.argsort(-row), weights, spare) for row, spare in rows]
            yield from _plan(last, np.array(choice))


def others_given_up(lead: Verdict, history: History) -> Iterator[Plan]:
    """Every choice of who gives up those limits, if there are few; and else some exchanges.

    Only a choice that gives up a scenario which binds can do better.
    """
    last = lead.candidate
    if not history.task.given.model.derived(Chances).names:
        return
    chances, weights, beyond = _state(last, last.rollout)
    now = last.instance.parameters[chances.flags] != 0
    binding = ~now & ((beyond > -_BINDS) | (not last.solved))
    every = all_choices(weights, chances.spare)
    for choice in every or _exchanges(now, binding, beyond, weights, chances.spare):
        for plan in _plan(last, choice) if (choice & binding).any() else ():
            yield plan if every or not last.solved else replace(plan, most_iterations=_QUICKLY)


def all_choices(weights: Array, spares: Array) -> list[Mask]:
    """Each way to give up as much of every limit as may be; or none, if there are many."""
    each = [list(islice(_largest_sets(weights, spare), _FEW_CHOICES + 1)) for spare in spares]
    few = np.prod([float(len(sets)) for sets in each]) <= _FEW_CHOICES
    return list(map(np.array, product(*each))) if few else []


def _largest_sets(weights: Array, spare: float) -> Iterator[Mask]:
    """The sets of scenarios that weigh at most `spare`, and to which no other can be added."""
    order = np.argsort(-weights)
    after = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    # Each entry has the next place, the set so far, the weight left, and the lightest left out.
    waiting = [(0, np.zeros(len(weights), dtype=bool), spare, np.inf)]
    while waiting:
        k, chosen, left, lightest = waiting.pop()
        if left - after[k] >= lightest:
            continue
        if k == len(weights):
            yield chosen
            continue
        waiting.append((k + 1, chosen, left, weight := weights[order[k]]))
        if weight <= left:
            more = chosen | (np.arange(len(weights)) == order[k])
            waiting.append((k + 1, more, left - weight, lightest))


def _exchanges(
    now: Mask, binding: Mask, beyond: Array, weights: Array, spares: Array
) -> Iterator[Mask]:
    for j, spare in enumerate(spares):
        order = np.argsort(-beyond[j])
        given_up, kept = order[now[j, order]], order[~now[j, order]]
        for new, old in product(kept[binding[j, kept]][:_EXCHANGED], given_up[::-1][:_EXCHANGED]):
            choice, rest = now.copy(), [given_up[given_up != old], kept[kept != new]]
            choice[j] = _filled(np.concatenate([[new], *rest]), weights, spare)
            yield choice


def _filled(order: Index, weights: Array, spare: float) -> Mask:
    """The scenarios in this `order`, but for each that would pass the `spare` weight."""
    chosen = np.zeros(len(weights), dtype=bool)
    for k in order:
        chosen[k] = weights[k] <= spare
        spare -= weights[k] * chosen[k]
    return chosen


def _start_of(candidate: Candidate) -> tuple[Array, Array]:
    return candidate.nlp.x0 * candidate.nlp.variable_sizes, candidate.point.rows


def _state(last: Candidate, rollout: Rollout) -> tuple[Chances, Array, Array]:
    """The limits, the scenarios' weights, and how far each scenario is beyond each limit."""
    written, rollout = last.statement.rolled_back(rollout)
    chances = written.instance.model.derived(Chances)
    weights = written.instance.parameters[chances.weights]
    return chances, weights, excesses(written.instance, rollout)


def _plan(last: Candidate, choice: Mask) -> Iterator[Plan]:
    written = last.statement.written
    values = written.model.derived(Chances).with_flags(written.parameters, choice)
    if np.array_equal(values, written.parameters):
        return
    try:
        statement = last.statement.at(values)
    except ProblemError:  # the limits that it keeps are crossed
        return
    key, accept = ("given up", choice.tobytes()), partial(_is_better, last)
    yield last.next_plan("other scenarios given up", statement=statement, key=key, accept=accept)


def _is_better(last: Candidate, trial: Candidate) -> bool:
    return not last.solved or trial.gain_over(last) > _NO_GAIN
