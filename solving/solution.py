"""`Solution`: what `solve` returns, and the errors that carry one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..simulation.plotting import result_figure
from ..simulation.result import Result, Signal
from ..support.arrays import Array
from ..support.errors import OcpkitError, ProblemError
from ..support.files import PathLike
from . import storage
from .records import SolutionData
from .summary import summary


class Solution(SolutionData):
    """A result of optimisation. It is a checked local optimum if and only if it is `verified`.

    `iterations`, `evaluations` and `history` cover every NLP solve in `attempts`. `options` are
    those of the first, which takes the start; `size` and `method` are those of the last.
    """

    @property
    def mesh(self) -> Array:
        """The mesh points, in the user's time."""
        return self.clock(self.restart.mesh.points)

    @property
    def sensitivities(self) -> dict[str, Any]:
        """The derivative of the optimal objective with respect to each parameter."""
        return self.named("parameter", self.flat_gradient())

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
        self, against: Result | None = None, label: str = "comparison", *, shown: bool = False
    ) -> Any:
        """With nothing else to set it `against`, the states stand beside the uncontrolled run."""
        other = (self.uncontrolled(), "no control") if against is None else (against, label)
        return result_figure(self, *other, "" if self.verified else ", NOT VERIFIED", shown)

    def save(self, path: PathLike) -> None:
        """Write everything as JSON, for `ocpkit.load`."""
        storage.save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a solution pass between processes without its problem's symbols."""
        return storage.from_data, (storage.to_data(self), Solution)

    def __repr__(self) -> str:
        return (
            f"<Solution of {self.layout.problem!r}: objective {self.objective:.7g}, {self.status}>"
        )

    def __str__(self) -> str:
        return summary(self)


def load(path: PathLike) -> Solution:
    """Read a solution that `Solution.save` wrote."""
    return storage.load(path, Solution)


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
