"""`Solution`: what `solve` returns, and the errors that carry one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formulations.arrays import Array
from ..formulations.course import Course, Signal
from ..formulations.errors import OcpkitError, ProblemError
from ..formulations.files import PathLike
from ..formulations.piecewise import Piecewise
from ..formulations.plotting import course_figure
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp import Point
from .check import Check
from .session import Attempt


@dataclass(frozen=True)
class Restart:
    """The last NLP's mesh and vectors, from which a solve can go on where this one ended."""

    mesh: Mesh
    point: Point


@dataclass(repr=False, eq=False)
class Solution(Course):
    """A result of optimisation. It is a checked local optimum if and only if it is `verified`.

    `iterations`, `evaluations` and `history` cover every NLP solve in `attempts`. `options` are
    those of the first, which takes the start; `size` and `method` are those of the last.
    """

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
    iterations: int
    seconds: float
    timings: dict[str, float]
    evaluations: dict[str, int]
    size: dict[str, int]
    attempts: list[Attempt]
    history: Array
    restart: Restart
    #: Columns: the Hamiltonian, the residual of the minimum principle, and each control's slope.
    optimality: Piecewise
    #: The derivatives by parameter, or a function that computes them when first asked.
    gradient: Array | Callable[[], Array]
    #: Simulates the uncontrolled run. A solution read from a file has no equations to do that with.
    uncontrolled: Callable[[], Course | None] = field(default=lambda: None)

    @property
    def mesh(self) -> Array:
        """The mesh points, in the user's time."""
        return self.clock(self.restart.mesh.points)

    @property
    def sensitivities(self) -> dict[str, Any]:
        """The derivative of the optimal objective with respect to each parameter."""
        return self.named("parameter", self.flat_gradient())

    def flat_gradient(self) -> Array:
        if callable(self.gradient):
            self.gradient = self.gradient()
        return self.gradient

    def hamiltonian(self, t: Any) -> Any:
        """The running objective, plus costates times rates, less shadow prices times spending."""
        return Signal(self.optimality.select(slice(0, 1)), *self.horizon)(t)

    def pontryagin_residual(self, t: Any) -> Any:
        """How much a better choice of the controls at `t` would improve the Hamiltonian."""
        return Signal(self.optimality.select(slice(1, 2)).clipped(0, np.inf), *self.horizon)(t)

    def switching_function(self, name: str) -> Signal:
        """The derivative of the Hamiltonian with respect to a control that is not held."""
        slot = self.layout.find(name)
        if slot.kind != "control":
            raise ProblemError(f"'{name}' is not a control, so it has no switching function.")
        columns = slice(2 + slot.first, 2 + slot.first + slot.size)
        return Signal(self.optimality.select(columns), *self.horizon, slot.vector)

    def figure(
        self, against: Course | None = None, label: str = "comparison", *, shown: bool = False
    ) -> Any:
        """With nothing else to set it `against`, the states stand beside the uncontrolled run."""
        other = (self.uncontrolled(), "no control") if against is None else (against, label)
        return course_figure(self, *other, "" if self.verified else ", NOT VERIFIED", shown)

    def save(self, path: PathLike) -> None:
        """Write everything as JSON, for `ocpkit.load`."""
        from .storage import save

        save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a solution pass between processes without its problem's symbols."""
        from .storage import from_data, to_data

        return from_data, (to_data(self),)

    def __repr__(self) -> str:
        return (
            f"<Solution of {self.layout.problem!r}: objective {self.objective:.7g}, {self.status}>"
        )

    def __str__(self) -> str:
        from .summary import summary

        return summary(self)


class SolveError(OcpkitError, RuntimeError):
    """A solve with no verified result. `solution` holds what it did reach."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the last iterate."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.message)
        self.solution = solution
