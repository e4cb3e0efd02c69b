"""The record of each NLP solve, which prints as a sentence."""

from __future__ import annotations

from dataclasses import dataclass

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
    "Error_In_Step_Computation": "could not compute a step",
}


@dataclass(frozen=True)
class Attempt:
    """One NLP solve: why it was made, on how many intervals, and how it ended."""

    reason: str
    intervals: int
    status: str
    iterations: int
    objective: float
    seconds: float
    #: Empty if the solver is not IPOPT, or if the result was saved before this was recorded.
    linear_solver: str = ""

    def __str__(self) -> str:
        outcome = _OUTCOMES.get(self.status, f"ended with {self.status}")
        count = f"{self.iterations} iteration" + "s" * (self.iterations != 1)
        value = f", at an objective of {self.objective:.8g}" * (outcome == "converged")
        return (
            f"{self.reason[:1].upper()}{self.reason[1:]} ({self.intervals} intervals): the "
            f"solver {outcome} after {count} and {self.seconds:.2f} s{value}."
        )


class Attempts(list[Attempt]):
    """The NLP solves of one call, in their order. It prints as their story."""

    def __repr__(self) -> str:
        return "\n".join(f"{k}. {attempt}" for k, attempt in enumerate(self, 1))
