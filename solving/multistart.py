"""Solve from many starts, and keep the distinct optima.

The first start is the solve that would have been made anyway. Each other has its own stream of
random numbers, and is solved roughly. The best of the distinct results are then solved in full. No
task depends on another of its round, so the outcome is the same on any number of cores.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from multiprocessing import parent_process
from typing import Any

import numpy as np

from ..simulation.result import Result, as_result
from ..solvers.attempts import SEARCH, total, totals
from ..solvers.deadline import INTERRUPTED, OUT_OF_TIME, Deadline
from ..solvers.runner import Runner
from ..support.arrays import Array
from ..support.workers import in_parallel
from ..transcriptions.scaling.scales import first_positive
from ..verification.rivals import Rival, feasible_outcome
from ..warmstarts.sampling.sampler import Balanced, Sampler
from .moves.starts import warm_start
from .search import search
from .solution import Solution
from .storage import from_data, to_data
from .strategy import DEFAULT
from .task import Task

#: The tolerance of a rough solve. Its objective is then good to about the second number.
_ROUGH, _ROUGHLY_EQUAL = 1e-2, 2e-3
#: At most this many distinct results are solved in full.
MOST_OPTIMA = 8
#: Two verified objectives are equal within what the check allows.
_EQUAL = 1e-4
#: Two paths are the same if, on average over time, no state differs by this share of its range.
_SAME_PATH = 0.03
_TIMES = np.linspace(0, 1, 200)
#: The starts take turns to come from searches with these numbers of generations, of this size and
#: with at most this many steps. One generation of the first size is hardly more than a draw.
_SEARCHES, _STEPS = ((1, 4), (2, 32), (6, 96), (1, 16)), 600
#: Each search weighs the limits against the objective by a factor from this range.
_WEIGHTS = np.log([1, 100])

#: Under a time limit, the usual solve must end within the first share of it, and the rough ones
#: within the second. That leaves time to refine what they have found.
_USUAL_SHARE, _ROUGH_SHARE = 0.4, 0.8

#: A rough solve follows its own start and no other.
_ONE_START = replace(DEFAULT, starts=(warm_start,))


class Multistart:
    """The searches of one call to `solve`, with the clock and the record of `runner`."""

    def __init__(self, task: Task, runner: Runner) -> None:
        self._task, self._runner, self._results = task, runner, list[Solution]()

    def run(self, count: int) -> Solution:
        """The best result. It accounts for the effort of all, and holds the other optima."""
        deadline = self._runner.deadline
        usual = self._kept(0, search(self._task, self._own_runner(deadline.part(_USUAL_SHARE))))
        if deadline.reason:
            return self._with_totals(usual, [], count - 1)
        rough = self._each(self._drawn, range(1, count), rough=True)
        known = [usual] * usual.verified
        ranked = sorted((k for k in rough if _is_usable(rough[k])), key=lambda k: _cost(rough[k]))
        new: list[int] = []
        for k in ranked:
            if len(new) < MOST_OPTIMA and not any(
                _same(rough[k], s, _ROUGHLY_EQUAL) for s in known
            ):
                new.append(k)
                known.append(rough[k])
        refined = self._each(rough.__getitem__, new, rough=False)
        optima: list[Solution] = []
        for s in sorted((s for s in (usual, *refined.values()) if s.verified), key=_cost):
            # Of equal results, the one that the usual solve has found is kept.
            s = usual if usual.verified and _same(s, usual, _EQUAL) else s
            optima += [] if any(_same(s, other, _EQUAL) for other in optima) else [s]
        best = optima[0] if optima else usual
        results = (self._task.warm_start, usual, *refined.values())
        unverified = [s for s in results if s is not None and not getattr(s, "verified", False)]
        if optima and (best is not usual or unverified):
            # It may have come from another process, without its equations, and has met no rivals.
            best = self._confirmed(best, [s for s in results if s is not None])
        return self._with_totals(
            best, optima[1:] * best.verified, count - 1 - len(rough) + len(new) - len(refined)
        )

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler.around(self._task.written, self._task.method)

    def _own_runner(self, deadline: Deadline) -> Runner:
        line = self._runner.line if parent_process() is None else None
        return Runner(self._runner.solver, deadline, line=line)

    def _solved(self, start: Result, deadline: Deadline, rough: bool) -> Solution:
        method = self._task.method
        method = replace(method, tolerance=max(method.tolerance, _ROUGH * rough))
        task = replace(self._task, method=method, warm_start=start)
        solution = search(task, self._own_runner(deadline), _ONE_START if rough else DEFAULT)
        if rough:  # its sensitivities could take further solves, and no one will ask for them
            solution.gradient = np.full(len(solution.parameter_values), np.nan)
        return solution

    def _confirmed(self, best: Solution, others: list[Result]) -> Solution:
        """`best`, solved again here and set against the `others`."""
        tasks = [replace(self._task, warm_start=other) for other in others]
        rivals = [
            Rival("another start's result", t.written, t.warm_path) for t in tasks if t.warm_path
        ]
        runner = self._own_runner(self._runner.deadline.part())
        task = replace(self._task, warm_start=best)
        again = self._kept(0, search(task, runner, _ONE_START, rivals), "the best")
        beaten = again.check.errors.get("rivals", 0) > again.check.tolerances.get("rivals", 0)
        if again.status in (OUT_OF_TIME, INTERRUPTED):  # it has not got as far as its rivals
            level = _cost(best) - _EQUAL * abs(best.objective)
            beaten = any(feasible_outcome(rival, level) for rival in rivals)
        return again if beaten or (again.verified and _same(again, best, _EQUAL)) else best

    def _drawn(self, number: int) -> Result:
        """The start with this number: the best policy of a short search, or a mere draw."""
        random = np.random.default_rng([self._task.seed, number])
        rounds, count = _SEARCHES[number % len(_SEARCHES)]
        merit = Balanced(np.exp(random.uniform(*_WEIGHTS)))
        found = self._sampler.search(random, count, rounds, _STEPS, merit)
        path, guesses = self._sampler.path(found.decisions[0]), self._task.written.guesses
        if guesses.exploded(path):
            path = guesses.straight(path.controls)
        return as_result(guesses.instance, path)

    def _each(
        self, start: Callable[[int], Result], numbers: Sequence[int], rough: bool
    ) -> dict[int, Solution]:
        """The result from each numbered start that was begun before time ran out."""
        runner, results = self._runner, {}

        def task(k: int) -> dict[str, Any] | None:
            deadline = runner.deadline.part(_ROUGH_SHARE if rough else 1)
            if deadline.reason:
                return None
            return to_data(self._solved(start(numbers[k]), deadline, rough))

        with closing(in_parallel(task, len(numbers), runner.line.tick)) as outcomes:
            for k, data in enumerate(outcomes):
                doing = "trying sampled starts" if rough else "refining the distinct results"
                runner.line.text = f"{doing}, {k + 1} of {len(numbers)} done"
                if data is not None:
                    results[numbers[k]] = self._kept(numbers[k], from_data(data, Solution))
                if runner.deadline.reason == INTERRUPTED:
                    break
        return results

    def _kept(self, number: int, result: Solution, name: str = "") -> Solution:
        self._results.append(result)
        for attempt in result.attempts:
            reason = f"{name or f'start {number + 1}'}: {attempt.reason}"
            stage = attempt.stage if len(self._results) == 1 else SEARCH
            named = replace(attempt, reason=reason, stage=stage)
            self._runner.attempts.append(named)
            if self._runner.report is not None:
                self._runner.report(named)
        return result

    def _with_totals(self, best: Solution, others: list[Solution], left_out: int) -> Solution:
        cut = left_out or any(s.status in (OUT_OF_TIME, INTERRUPTED) for s in self._results)
        note = "The search from many starts was cut short, so it may have missed a better optimum."
        return replace(
            best,
            others=others,
            attempts=self._runner.attempts,
            iterations=total(attempt.iterations for attempt in self._runner.attempts),
            seconds=self._runner.deadline.elapsed,
            history=np.vstack([s.history for s in self._results]),
            timings={key: sum(s.timings[key] for s in self._results) for key in best.timings},
            evaluations=totals([s.evaluations for s in self._results if s.attempts]),
            warnings=best.warnings + [note] * bool(cut),
        )


def _is_usable(rough: Solution) -> bool:
    return rough.verified or rough.status == "failed check"


def _cost(s: Solution) -> float:
    return -s.objective if s.maximize else s.objective


def _same(first: Solution, second: Solution, tolerance: float) -> bool:
    """Whether two results have nearly the same states, and the same objective.

    An objective near zero has no relative accuracy, so its size does not decide alone.
    """
    paths: Array = np.array([s.path.states(_TIMES) for s in (first, second)])
    ranges = first_positive(np.ptp(paths, axis=(0, 1)) + _EQUAL * np.abs(paths).max(axis=(0, 1)))
    apart = (np.abs(paths[0] - paths[1]).mean(axis=0) / ranges).max()
    close = abs(first.objective - second.objective) <= tolerance * abs(first.objective)
    return bool(apart < (_SAME_PATH if close else _SAME_PATH / 10))
