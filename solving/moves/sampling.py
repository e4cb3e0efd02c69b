"""The starts that come from simulating coarse policies: after a failure, and after a success."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...solvers.candidate import Candidate
from ...solvers.plan import BRIEF, Plan
from ...support.arrays import Array, sum_by
from ...transcriptions.nlp.assembly import Role
from ...transcriptions.nlp.dynamics import Dynamics
from ...verification.finding import Verdict
from ...warmstarts.sampling.aiming import aimed
from ...warmstarts.sampling.batch import Outcomes
from ...warmstarts.sampling.sampler import Balanced, Sampler
from ..history import History

#: The search after a success has two generations. Each evaluates this many of the model's
#: instructions at a time, within these numbers of policies.
_WIDTH, _LEAST, _MOST = 10_000, 24, 320
#: It may take this many steps for each of the solver's iterations so far. That keeps it to a small
#: part of a solve, and lets it go further where the solver has had a hard time.
_STEPS_AN_ITERATION = 12
#: A broken limit costs this many times its multiplier, and at least this share of the objective for
#: a miss of its own size.
_SURCHARGE, _LEAST_PRICE = 1.2, 0.03
#: Coarse simulations and coarse meshes are good to about this share of the objective.
_CLEARLY = 3e-3
#: At most this many samples are solved from.
_MOST_SOLVES = 3
#: After a failure, each search has this many generations of this size, at most this many steps,
#: and one of these weights.
_ROUNDS, _COUNT, _STEPS, _WEIGHTS = 6, 128, 600, (3.0, 30.0)
#: A solve from a sample is given up after this many iterations, if it is still far from feasible.
_PATIENCE = 150


def aimed_policy(history: History) -> Iterator[Plan]:
    task = history.task
    if not history.converged and (path := aimed(task.statement.guesses)) is not None:
        yield task.from_guess("a policy aimed at the limits", path, most_iterations=BRIEF)


def sampled_policies(history: History) -> Iterator[Plan]:
    """The best policies of searches that weigh the limits ever more."""
    if history.converged:
        return
    task, random = history.task, np.random.default_rng(history.task.seed)
    sampler = Sampler.around(task.statement, task.method)
    for weight in _WEIGHTS:
        first = sampler.constants() if weight == _WEIGHTS[-1] else None
        found = sampler.search(random, _COUNT, _ROUNDS, _STEPS, Balanced(weight), first)
        guess = sampler.path(found.decisions[0]) if np.isfinite(found.merits[0]) else None
        if guess is not None and not task.statement.guesses.exploded(guess):
            yield task.from_guess("the best of sampled policies", guess, patience=_PATIENCE)


def other_valleys(lead: Verdict, history: History) -> Iterator[Plan]:
    """Sampled policies that seem to beat a verified optimum.

    If a problem is convex, no policy does so once each broken limit is charged at its multiplier.
    A fit has been searched for already, and a user's own start or solver gets just its run.
    """
    task, best = history.task, lead.candidate
    model, restated = best.instance.model, best.statement.key != task.statement.key
    if not lead.verified or restated or model.declared.observations:
        return
    if history.hands_off or (task.warm_start is not None and not task.sampling):
        return
    sampler, random = Sampler(best.guesses, best.scales), np.random.default_rng(task.seed)
    length = model.derived(Dynamics).reduced.value.n_instructions()
    count = min(max(_WIDTH // length, _LEAST), _MOST)
    steps = _STEPS_AN_ITERATION * max(history.iterations, _STEPS_AN_ITERATION)
    level = best.objective - _CLEARLY * best.scales.objective
    for _ in range(_MOST_SOLVES):
        found = sampler.search(random, count, 2, steps, partial(_charged, *_prices(best)))
        if not found.merits[0] < level:
            return
        yield best.next_plan(
            "a sampled policy that may be better",
            guess=sampler.path(found.decisions[0]),
            mesh=None,
            patience=_PATIENCE,
            accept=lambda trial: trial.objective < level,
        )


def _charged(prices: Array, sizes: Array, outcomes: Outcomes) -> Array:
    """A multiplier holds only near its limit, so a miss beyond the limit's size costs ever more."""
    misses = outcomes.misses
    with np.errstate(over="ignore"):
        return outcomes.objectives + (misses * np.maximum(misses / sizes, 1)) @ prices


def _prices(candidate: Candidate) -> tuple[Array, Array]:
    """What a unit miss of each limit of `Outcomes` costs, and the size of each."""
    program, point, scales = candidate.nlp.program, candidate.point, candidate.scales
    variables, rows, count = program.variables, program.rows, program.model.x.numel()
    states = np.flatnonzero((variables.role == Role.STATE) & (variables.column < count))
    tau, path = variables.tau[states], rows.of(Role.PATH)
    bounds, columns = np.abs(point.bounds[states]), variables.column[states]
    multipliers = [
        *(np.abs(point.rows[rows.of(role)]) for role in (Role.BUDGET, Role.BOUNDARY)),
        sum_by(columns, bounds * (tau == tau.max()), count),
        sum_by(columns, bounds * (tau > 0) * (tau < tau.max()), count),
        sum_by(rows.column[path], np.abs(point.rows[path]), len(scales.path)),
    ]
    peaks = scales.states[:, :count].max(axis=0)
    sizes = np.concatenate([scales.budgets, scales.boundary, peaks, peaks, scales.path])
    least = _LEAST_PRICE * scales.objective / sizes
    return np.maximum(_SURCHARGE * np.concatenate(multipliers), least), sizes
