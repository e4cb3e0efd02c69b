"""The record of each NLP solve, which prints as a sentence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

#: What an NLP solve can be for: the first start's first mesh, its finer meshes, the moves that look
#: for a better result, all that follows from later starts, and the tests of optimality.
STAGES = FIRST, REFINEMENT, SEARCH, RESCUE, CHECK = (
    "first",
    "refinement",
    "search",
    "rescue",
    "check",
)

_OUTCOMES = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "converged",
    "Infeasible_Problem_Detected": "found nothing feasible",
    "Maximum_Iterations_Exceeded": "had not converged",
    "User_Requested_Stop": "was stopped",
    "Diverging_Iterates": "ran off without bound",
    "Restoration_Failed": "could not get back to the constraints",
    "Invalid_Number_Detected": "met a value that is not a number",
    "Search_Direction_Becomes_Too_Small": "stalled",
    "Newton_Steps_Did_Not_Settle": "had not settled",
    "Not_A_Minimum": "was at no strict minimum",
    "Error_In_Step_Computation": "could not compute a step",
}


def counted(iterations: int | None) -> str:
    if iterations is None:
        return "an unknown number of iterations"
    return f"{iterations} iteration" + "s" * (iterations != 1)


def total(counts: Iterable[int | None]) -> int | None:
    """The sum, which is unknown if any part is."""
    parts = list(counts)
    return None if None in parts else sum(filter(None, parts))


def totals(tables: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """The sums of those counts that all the tables know."""
    sums = {key: total(table.get(key) for table in tables) for key in (tables or [{}])[0]}
    return {key: count for key, count in sums.items() if count is not None}


@dataclass(frozen=True)
class Attempt:
    """One NLP solve: why it was made, on how many intervals, and how it ended."""

    reason: str
    intervals: int
    status: str
    iterations: int | None
    objective: float
    seconds: float
    #: Empty if the solver is not IPOPT, or if the result was saved before this was recorded.
    linear_solver: str = ""
    #: One of `STAGES`, or empty if the result was saved before this was recorded.
    stage: str = ""

    def __str__(self) -> str:
        outcome = _OUTCOMES.get(self.status, f"ended with {self.status}")
        value = f", at an objective of {self.objective:.8g}" * (outcome == "converged")
        return (
            f"{self.reason[:1].upper()}{self.reason[1:]} ({self.intervals} intervals): the "
            f"solver {outcome} after {counted(self.iterations)} and {self.seconds:.2f} s{value}."
        )


class Attempts(list[Attempt]):
    """The NLP solves of one call, in their order. It prints as their story."""

    def __repr__(self) -> str:
        return "\n".join(f"{k}. {attempt}" for k, attempt in enumerate(self, 1))
