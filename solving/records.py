"""The plain data that a solve leaves, which is what is saved, loaded and summarised."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..solvers.attempts import Attempt
from ..solvers.candidate import Candidate
from ..support.arrays import Array
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp.scaled import Point
from ..verification.check import Check
from .chances import Chance
from .fits.covariance import Covariance


@dataclass(frozen=True)
class Restart:
    """The last NLP's mesh and vectors, from which a solve can go on where this one ended."""

    mesh: Mesh
    point: Point


@dataclass(repr=False, eq=False)
class SolutionData(Result):
    """The fields of a `Solution`, which describes them."""

    verified: bool
    status: str
    message: str
    check: Check
    warnings: list[str]
    conflicts: list[str]
    switches: dict[str, list[float]]
    method: dict[str, Any]
    solver: str
    binding: str
    options: dict[str, Any]
    iterations: int | None
    seconds: float
    timings: dict[str, float]
    evaluations: dict[str, int]
    size: dict[str, int]
    attempts: list[Attempt]
    history: Array
    restart: Restart
    #: Columns: the Hamiltonian, the residual of the minimum principle, and each control's
    #: switching function. It may be a function that computes them when first asked.
    optimality: Piecewise | Callable[[], Piecewise]
    #: The derivatives by parameter, or a function that computes them when first asked.
    gradient: Array | Callable[[], Array]
    standard_errors: dict[str, Any]
    #: Simulates the uncontrolled run. A solution read from a file has no equations to do that with.
    uncontrolled: Callable[[], Result | None] = field(default=lambda: None)
    #: It is NaN if no NLP was solved, or if the result was saved before this was recorded.
    kkt_error: float = field(default=math.nan, kw_only=True)
    #: The converged result of the last NLP. A solution that was saved and read has none.
    origin: Candidate | None = field(default=None, kw_only=True)
    covariance: Covariance = field(default_factory=lambda: Covariance([], []), kw_only=True)
    #: The factor by which a fit's residuals have scaled that, and their degrees of freedom.
    residual_variance: tuple[float, int] = field(default=(1.0, 0), kw_only=True)
    #: Solves a variant of the problem from a start, by the same method. Only `search` sets it.
    again: Callable[..., Any] | None = field(default=None, kw_only=True)
    #: The limits that have a probability, or a function that finds them when first asked.
    odds: dict[str, Chance] | Callable[[], dict[str, Chance]] = field(default=dict, kw_only=True)
    #: The other verified optima that a search from many starts has found, the best first.
    others: list[Any] = field(default_factory=list, kw_only=True)

    @property
    def linear_solver(self) -> str:
        """What solved IPOPT's linear systems: "stagewise", "mumps", your own choice, or several."""
        return " and ".join(filter(None, dict.fromkeys(a.linear_solver for a in self.attempts)))

    @property
    def chances(self) -> dict[str, Chance]:
        """How the plan keeps each limit that has a probability."""
        if callable(self.odds):
            self.odds = self.odds()
        return self.odds

    def optimality_curve(self) -> Piecewise:
        if not isinstance(self.optimality, Piecewise):
            self.optimality = self.optimality()
        return self.optimality

    def flat_gradient(self) -> Array:
        if callable(self.gradient):
            self.gradient = self.gradient()
        return self.gradient
