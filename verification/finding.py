"""`Finding` and `Verdict`: what one test says of a result, and what all of them have said."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..solvers.candidate import Candidate
from ..solvers.plan import Plan
from ..solvers.runner import Runner
from .check import Check

#: The kinds of error that say whether a result is a feasible policy with the objective it claims.
#: All the others say whether it is optimal.
_OF_SIMULATION = (
    *("objective", "states", "interpolation", "bounds", "constraints", "budgets"),
    *("breaches", "growth", "scenarios"),
)


@dataclass(frozen=True, eq=False)
class Finding:
    """A relative `error` of some `kind`, and `where` it is, in words for the user."""

    kind: str
    error: float
    where: str
    #: The error that still passes. By default it is the objective's tolerance.
    allowed: float = 0.0
    #: Gives plans that may lead to a better result, the most promising first.
    better: Callable[[], Iterable[Plan]] = tuple
    #: What to warn of, if the result is returned.
    warnings: tuple[str, ...] = ()


F = TypeVar("F", bound=Finding)


@dataclass(frozen=True, eq=False)
class Verdict:
    """A candidate with its `check`, which holds the largest error of each kind in `findings`."""

    candidate: Candidate
    check: Check = field(default_factory=Check)
    #: The largest error by the standard of the mesh's tolerance, once it is known.
    error: float = np.inf
    findings: tuple[Finding, ...] = ()
    #: Whether it has been through the tests of optimality, whatever they found.
    tested: bool = False

    @property
    def feasible(self) -> bool:
        """Whether a simulation has confirmed the path, the objective and every limit."""
        errors, allowed = self.check.errors, self.check.tolerances
        simulated = [kind for kind in _OF_SIMULATION if kind in errors]
        return bool(simulated) and all(errors[kind] <= allowed[kind] for kind in simulated)

    @property
    def verified(self) -> bool:
        return self.tested and self.check.passed

    def including(self, *findings: Finding) -> Verdict:
        check = self.check
        for finding in findings:
            kind, allowed = finding.kind, finding.allowed or check.tolerances["objective"]
            known = check.errors[kind] / check.tolerances[kind] if kind in check.errors else -np.inf
            if not finding.error / allowed <= known:
                check = check.including(kind, finding.error, finding.where, allowed)
        return replace(self, check=check, findings=(*self.findings, *findings))

    def found(self, kind: type[F]) -> F | None:
        return next((finding for finding in self.findings if isinstance(finding, kind)), None)


#: A test may run the solver for evidence. It never refines, and never replaces the candidate.
Test = Callable[[Verdict, Runner], Iterable[Finding]]
