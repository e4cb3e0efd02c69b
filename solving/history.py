"""`History`: what the driver knows, as the frozen value that moves are given."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from ..formulations.problem import Problem
from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..verification.finding import Verdict
from ..verification.rivals import Rival
from .records import SolutionData
from .task import Task

#: From a problem and values of its parameters to a result.
SolvePart = Callable[[Problem, dict[str, Any]], SolutionData]


@dataclass(frozen=True)
class Ending:
    """A start's `plan`, how its first solve ended, and the summed `violation` left by that."""

    plan: Plan
    status: str
    iterations: int
    violation: float


@dataclass(frozen=True)
class Halt:
    """The `cause` for which a search was ended. If it names `conflicts`, it shows infeasibility."""

    cause: str
    conflicts: list[str] | None = None


@dataclass(frozen=True, eq=False)
class History:
    task: Task
    #: Whether the user has chosen the solver or limited its runs, and so wants no extra ones.
    hands_off: bool = False
    iterations: int = 0
    #: The starts so far. The last is the one being followed.
    endings: tuple[Ending, ...] = ()
    #: The keys of all that has been solved from that last start.
    seen: frozenset[Hashable] = frozenset()
    #: The verified result, or else the most telling failure.
    best: Verdict | None = None
    #: The last start's result, if it converged but can serve only as a start, as a smoothed one.
    lead_in: Candidate | None = None
    rivals: tuple[Rival, ...] = ()
    halt: Halt | None = None
    #: Solves a smaller problem roughly, unless this search is of such a problem itself.
    solve_part: SolvePart | None = None

    @property
    def start(self) -> Plan:
        return self.endings[-1].plan

    @property
    def converged(self) -> bool:
        """Whether some start has ended in a converged result, whatever its check found."""
        return self.best is not None and self.best.candidate.run.converged

    @property
    def infeasible(self) -> bool:
        """Whether the best that the solver has done is to find the whole problem infeasible."""
        return self.best is not None and self.is_infeasible(self.best.candidate)

    def is_infeasible(self, candidate: Candidate) -> bool:
        """A problem that is infeasible in one order of its modes need not be so in others."""
        return candidate.infeasible and candidate.statement.key == self.task.statement.key


#: Gives plans to start from.
Start = Callable[[History], Iterable[Plan]]
#: Gives plans that may improve on a result, the most promising first.
Move = Callable[[Verdict, History], Iterable[Plan]]
#: Says whether further starts would be in vain.
Stop = Callable[[History], Halt | None]
