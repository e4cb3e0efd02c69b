"""`Task`: what one search is asked to solve, after the reductions that are always made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..reductions.rate_states import RateStates
from ..reductions.slacks import Slacks
from ..reductions.statement import Statement
from ..simulation.result import Result
from ..simulation.trajectory import Trajectory
from ..solvers.plan import Plan
from ..support.errors import ProblemError
from ..transcriptions.collocation.lgr import LGR
from ..transcriptions.method import Method
from ..transcriptions.nlp.dynamics import Dynamics
from ..transcriptions.shooting.multiple_shooting import MultipleShooting
from ..warmstarts.first_statics import at_first_guess

#: These are exact and need no result to go by, so each that applies is made before any solve.
REDUCTIONS = (Slacks, RateStates)
#: A method is too slow for a stiff model if stability alone would need this many more intervals.
_STIFF = 300


@dataclass(frozen=True, eq=False)
class Task:
    """A problem as it was `given`. All that takes time is worked out when it is first asked for."""

    given: Instance
    method: Method
    warm_start: Result | None = None
    seed: int = 0
    #: Whether to sample for a better optimum though there is a warm start.
    sampling: bool = False

    @staticmethod
    def of(
        problem: Problem,
        method: Method | None,
        warm_start: Result | None = None,
        parameters: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> Task:
        """The task of a call, whose arguments this checks."""
        method = LGR() if method is None else method
        if not isinstance(method, Method):
            raise ProblemError(
                "The method must be ocpkit.LGR(...) or ocpkit.MultipleShooting(...), "
                f"not {method!r}."
            )
        if warm_start is not None and not isinstance(warm_start, Result):
            raise ProblemError(
                "A warm start must be a result of solve, simulate, cross_entropy, sweep or "
                f"read_warm_start, not {type(warm_start).__name__}."
            )
        return Task(Instance(problem, parameters), method, warm_start, seed)

    @cached_property
    def written(self) -> Statement:
        """The problem as written, on the timeline of its first guess or its warm start."""
        instance = at_first_guess(self.given, self.warm_start)
        self.method.refuse_too_large(instance.model, self.method.first_mesh(instance))
        return Statement(instance)

    @cached_property
    def statement(self) -> Statement:
        statement = self.written
        for kind in REDUCTIONS:
            if kind.applies(statement.instance):
                reduction = kind(statement.guesses)
                if reduction.instance is not statement.instance:
                    statement = Statement(reduction.instance, (*statement.chain, reduction))
        return statement

    def keep_reductions(self, statement: Statement) -> None:
        """Take over the reductions of an earlier search, which are at these parameters."""
        chain = tuple(takewhile(lambda one: isinstance(one, REDUCTIONS), statement.chain))
        own = Statement(chain[-1].instance, chain) if chain else Statement(statement.written)
        vars(self).update(written=Statement(statement.written), statement=own)

    @cached_property
    def warm_path(self) -> Trajectory | None:
        """The warm start as a path of the problem as `written`."""
        return None if self.warm_start is None else self.written.guesses.adopted(self.warm_start)

    @cached_property
    def first_method(self) -> Method:
        return suited(self.method, self.statement.instance)

    @cached_property
    def other_method(self) -> Method:
        kind = MultipleShooting if isinstance(self.method, LGR) else LGR
        return suited(kind(tolerance=self.method.tolerance), self.statement.instance)

    @cached_property
    def cold_plan(self) -> Plan:
        """The plan from the first guess, by an implicit method if that guess is very stiff."""
        statement, method, guess = self.statement, self.first_method, self.statement.guesses.first
        if method.intervals is None:
            mesh = method.first_mesh(statement.instance)
            decay = statement.scales(guess, mesh, rough=True).decay.max(axis=1)
            if method.stable_parts(mesh, decay).sum() > len(mesh) + _STIFF:
                method = method.steadier() or method
        return Plan("simulated guess", statement, method, guess)

    def from_guess(self, reason: str, guess: Trajectory, **changes: Any) -> Plan:
        """As `cold_plan`, from another guess."""
        return replace(self.cold_plan, reason=reason, guess=guess, **changes)


def suited(method: Method, instance: Instance) -> Method:
    """`method`, or a steadier variant if some control enters the Hamiltonian linearly.

    Such controls are bang-bang or singular, and polynomials of high degree ring on both.
    """
    if method.intervals is not None or not method.rings:
        return method
    switching = instance.model.derived(Dynamics).switching_controls.any()
    return (method.steadier() or method) if switching else method
