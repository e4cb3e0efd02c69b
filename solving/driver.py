"""The driver: the one loop that solves plans, and keeps the best result."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..solvers.attempts import FIRST, REFINEMENT, RESCUE, SEARCH
from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..solvers.runner import Runner
from ..verification.finding import Test, Verdict
from ..verification.optimality import judged
from ..verification.rivals import Rival, better_rivals
from .history import Ending, History, Move, SolvePart, Start, Stop
from .presolve import first_solve
from .refinement.adaptive import Interrupt, refinement
from .task import Task

#: From one start, each move that explores is given this many solves, which is enough for several
#: events among 1,000 marks. Each that improves is given the second number, as it is refined too.
_MOST_EXPLORED, _MOST_IMPROVED = 80, 12
#: Of two equally good results, the one in hand stays. A gain below this share is rounding.
_NO_GAIN = 1e-8


@dataclass(frozen=True)
class Strategy:
    """What a search tries. `Driver.run` shows when each part is asked."""

    starts: Sequence[Start]
    explore: Sequence[Move]
    interrupt: Interrupt
    tests: Sequence[Test]
    improve: Sequence[Move]
    stops: Sequence[Stop]


class Driver:
    """One search. Only this class changes the `history`, and compares one result with another."""

    def __init__(
        self,
        task: Task,
        runner: Runner,
        strategy: Strategy,
        rivals: Sequence[Rival] = (),
        solve_part: SolvePart | None = None,
    ) -> None:
        self._runner, self._strategy, self._uses = runner, strategy, Counter[Move]()
        self.history = History(task, runner.hands_off, rivals=tuple(rivals), solve_part=solve_part)
        #: The best converged result so far, verified or not, for when time runs out.
        self.incumbent: Verdict | None = None

    def run(self) -> History:
        """Follow one start after another until a result is verified. Raises `Stopped` if late."""
        task = self.history.task
        if task.warm_path is not None:
            self._note(Rival("the warm start", task.written, task.warm_path))
        for start in self._strategy.starts:
            for plan in start(self.history):
                rescue = self.history.best is not None  # an earlier start has failed
                with self._runner.stage(RESCUE if rescue else FIRST):
                    result = self._result_of(plan)
                if result is None and self.history.lead_in is not None:
                    break
                if result is not None and (result.verified or self._halts()):
                    return self.history
        return self.history

    def _result_of(self, plan: Plan) -> Verdict | None:
        """All that follows from one start; or None if that can only lead in to another."""
        lead = self._improved(self._started(plan), self._strategy.explore, self._explored)
        if lead.candidate.plan.auxiliary or not lead.candidate.statement.exact:
            if lead.candidate.solved:
                self.history = replace(self.history, lead_in=lead.candidate)
            return None
        result = self._improved(self._finished(lead), self._strategy.improve, self._followed)
        if result.verified:
            with self._runner.checking():
                result = result.including(*better_rivals(result, self.history.rivals))
        self._keep(result)
        return result

    def _started(self, plan: Plan) -> Verdict:
        self.history = replace(self.history, seen=frozenset(), lead_in=None)
        self._uses.clear()
        first = self._solved(plan, is_rival=True)
        ending = Ending(
            plan, first.run.status, first.run.iterations or 0, float(first.violation.sum())
        )
        self.history = replace(self.history, endings=(*self.history.endings, ending))
        return self._held(Verdict(first))

    def _improved(
        self, lead: Verdict, moves: Sequence[Move], attempt: Callable[[Plan, Verdict], Verdict]
    ) -> Verdict:
        """Take the first of the moves' plans that does better, and ask again, until none does."""
        with self._runner.stage(SEARCH, within=FIRST):
            while (better := self._first_better(lead, moves, attempt)) is not lead:
                lead = better
        return lead

    def _first_better(
        self, lead: Verdict, moves: Sequence[Move], attempt: Callable[[Plan, Verdict], Verdict]
    ) -> Verdict:
        most = _MOST_EXPLORED if moves is self._strategy.explore else _MOST_IMPROVED
        for move in moves:
            for plan in move(lead, self.history) if self._uses[move] < most else ():
                if plan.key is None or plan.key not in self.history.seen:
                    self._uses[move] += 1
                    if (other := attempt(plan, lead)) is not lead:
                        return other
                if self._uses[move] >= most:
                    break
        return lead

    def _explored(self, plan: Plan, lead: Verdict) -> Verdict:
        """The result of `plan` on its first mesh if it is accepted, and else `lead`."""
        trial = self._solved(plan)
        accepted = trial.solved and (plan.accept is None or plan.accept(trial))
        return self._held(Verdict(trial)) if accepted else lead

    def _followed(self, plan: Plan, lead: Verdict) -> Verdict:
        """The refined and tested result of `plan` if it is better, and else `lead`."""
        first = Verdict(self._solved(plan, is_rival=True))
        trial = self._improved(first, self._strategy.explore, self._explored)
        candidate = trial.candidate
        if plan.accept is not None:
            promising = plan.accept(candidate)
        else:
            promising = not lead.verified or candidate.objective < lead.candidate.objective
        if not (candidate.solved and promising):
            return lead
        other = self._finished(trial)
        return other if _is_better(other, lead) else lead

    def _solved(self, plan: Plan, is_rival: bool = False) -> Candidate:
        candidate = first_solve(self._runner, plan)
        seen = self.history.seen | {plan.key, plan.statement.key, plan.statement.order}
        self.history = replace(self.history, seen=seen, iterations=self._runner.iterations)
        if is_rival:
            nlp, name = candidate.nlp, f"the start of the attempt '{plan.reason}'"
            # The NLP knows the start's objective, unless it is smoothed or has started elsewhere.
            known = plan.statement.exact and candidate.plan.guess is plan.guess
            objective = nlp.objective(nlp.x0) * float(nlp.row_sizes[0]) if known else -math.inf
            self._note(Rival(name, plan.statement, plan.guess, objective))
        return candidate

    def _finished(self, lead: Verdict) -> Verdict:
        """`lead`, refined to its tolerance and put through the tests."""
        if (first := lead.candidate).solved:  # it still counts if its refinement fails
            self._note(Rival("a first mesh's result", first.statement, first.path, first.objective))
        with self._runner.stage(REFINEMENT, within=FIRST):
            for verdict in refinement(self._runner, lead.candidate, self._strategy.interrupt):
                self._held(verdict)
        verdict = self._held(judged(verdict, self._runner, self._strategy.tests))
        if verdict.feasible:
            found = verdict.candidate
            self._note(Rival("an earlier result", found.statement, found.path, found.objective))
        if not verdict.verified:
            self._keep(verdict)
        return verdict

    def _note(self, rival: Rival) -> None:
        self.history = replace(self.history, rivals=(*self.history.rivals, rival))

    def _held(self, verdict: Verdict) -> Verdict:
        """Make `verdict` the incumbent, unless that is known to be feasible and no worse."""
        candidate, old = verdict.candidate, self.incumbent
        usable = candidate.run.converged and not candidate.plan.auxiliary
        if usable and (
            old is None or not old.tested or (verdict.tested and _is_better(verdict, old))
        ):
            self.incumbent = verdict
        return verdict

    def _keep(self, result: Verdict) -> None:
        """A verified result is the best. Of failures, the one that tells the user most is."""

        def rank(verdict: Verdict) -> tuple[bool, ...]:
            candidate = verdict.candidate
            infeasible = self.history.is_infeasible(candidate)
            return verdict.verified, candidate.run.converged, infeasible, candidate.diverged

        old = self.history.best
        if old is None or (rank(result), -result.check.worst) > (rank(old), -old.check.worst):
            self.history = replace(self.history, best=result)

    def _halts(self) -> bool:
        history = replace(self.history, iterations=self._runner.iterations)
        halts = (stop(history) for stop in self._strategy.stops)
        self.history = replace(history, halt=next(filter(None, halts), None))
        return self.history.halt is not None


def _is_better(other: Verdict, lead: Verdict) -> bool:
    """Objectives are compared only once both are confirmed on the problem as written."""
    if not (other.feasible and lead.feasible):
        return not lead.feasible and other.candidate.solved
    gain, allowed = other.candidate.gain_over(lead.candidate), lead.check.tolerances["objective"]
    if other.verified == lead.verified:
        return gain > _NO_GAIN
    return gain > (-allowed if other.verified else allowed)
