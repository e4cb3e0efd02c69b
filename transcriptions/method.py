"""The interface between a transcription and the rest of ocpkit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..formulations.instance import Instance
from ..formulations.model import Model
from ..simulation.piecewise import Piecewise
from ..simulation.rollout import Rollout
from ..support.arrays import Array, Index, merge_points, positive_number, whole_number
from ..support.errors import ProblemError
from .mesh import NARROWEST, Mesh, Shortfall
from .nlp.assembly import Role
from .nlp.program import Program

#: Larger meshes are refused at once. An NLP with this many derivative values takes several GB.
MAX_INTERVALS = 20_000
MAX_NONZEROS = 40_000_000
#: This many transcripts are remembered for each model.
_KEPT = 4


class Transcript(ABC):
    """A model on one mesh: its NLP, and the way back from the NLP's vectors."""

    mesh: Mesh
    program: Program

    @abstractmethod
    def read(self, instance: Instance, x: Array, multipliers: Array) -> Rollout:
        """The path and the integrals that unscaled variables and multipliers stand for."""

    def sketch(self, instance: Instance, x: Array, multipliers: Array) -> Rollout:
        """As `read`, but it may be rough between the nodes if that saves much time."""
        return self.read(instance, x, multipliers)

    def defect_multipliers(self, costates: Piecewise) -> Array:
        """The multipliers of the defect rows that stand for `costates`."""
        rows = self.program.rows
        at = rows.tau[rows.of(Role.DEFECT)][:: costates.columns]
        return -costates(at).ravel()

    def prices(self, multipliers: Array) -> Array:
        return multipliers[self.program.rows.of(Role.BUDGET)]


@dataclass(frozen=True)
class Method(ABC):
    """A way to transcribe. Without `intervals`, its mesh is refined until `tolerance` is met.

    With `presolve`, a cold start on a large fixed mesh takes its first steps on a much coarser one.
    """

    name: ClassVar[str]
    #: The intervals of the first mesh, when the mesh is adaptive.
    coarse: ClassVar[int] = 20

    intervals: int | None = None
    tolerance: float = field(default=1e-6, kw_only=True)
    presolve: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        if self.intervals is not None:
            whole_number(self.intervals, "intervals", most=MAX_INTERVALS)
        if positive_number(self.tolerance, "tolerance", below=0.1) < 1e-12:
            raise ProblemError("tolerance cannot be below 1e-12, which rounding would swamp.")

    @property
    @abstractmethod
    def order(self) -> int:
        """The order of each interval of the first mesh."""

    @abstractmethod
    def assemble(self, instance: Instance, mesh: Mesh) -> Transcript:
        """Build the NLP on `mesh`."""

    @abstractmethod
    def refine(self, mesh: Mesh, shortfall: Shortfall) -> Mesh:
        """A mesh that should make up the shortfall."""

    @abstractmethod
    def nonzeros(self, model: Model, mesh: Mesh) -> int:
        """Roughly how many derivative values the NLP on `mesh` holds."""

    @property
    def rings(self) -> bool:
        """Whether the controls are free to oscillate between the nodes."""
        return False

    def steadier(self) -> Method | None:
        """A variant that gives up accuracy or speed to cope with harder problems, if any."""
        return None

    def stable_parts(self, mesh: Mesh, decay: Array) -> Index:
        """Into how many parts each interval must be split to be stable at its rate of `decay`."""
        return np.ones(len(mesh), dtype=np.intp)

    def first_mesh(self, instance: Instance) -> Mesh:
        if self.intervals is not None:
            return Mesh.even(instance.grid, self.intervals, self.order)
        grid = merge_points(instance.grid, instance.fixed_features.stops)
        parts = np.ceil(np.diff(grid) * self.coarse - NARROWEST).astype(np.intp)
        return Mesh.even(grid, 1, self.order).split(np.maximum(parts, 1))

    def too_large(self, model: Model, mesh: Mesh) -> bool:
        return len(mesh) > MAX_INTERVALS or self.nonzeros(model, mesh) > MAX_NONZEROS

    def refuse_too_large(self, model: Model, mesh: Mesh) -> None:
        if self.too_large(model, mesh):
            raise ProblemError(
                f"A mesh of {len(mesh):,} intervals gives about {self.nonzeros(model, mesh):,} "
                f"derivative values for this problem. The limits are {MAX_INTERVALS:,} and "
                f"{MAX_NONZEROS:,}: use fewer intervals or a lower order."
            )

    def transcribe(self, instance: Instance, mesh: Mesh) -> Transcript:
        """`assemble`, remembering the last few results, so that solving again builds nothing."""
        kept, key = instance.model.derived(_transcripts), (self, mesh.key, instance.limits_path)
        kept[key] = kept.pop(key) if key in kept else self.assemble(instance, mesh)
        if len(kept) > _KEPT:
            kept.popitem(last=False)
        return kept[key]

    def settings(self) -> dict[str, Any]:
        """The method as plain data."""
        return {"name": self.name, **{k: np.asarray(v).item() for k, v in asdict(self).items()}}

    def resembles(self, settings: dict[str, Any]) -> bool:
        """Whether a method with these `settings` builds the same NLP as this one, on one mesh."""
        meshing = ("intervals", "tolerance", "presolve", "degree", "steps")
        return all(
            settings.get(key) == value
            for key, value in self.settings().items()
            if key not in meshing
        )


def _transcripts(_: Model) -> OrderedDict[tuple[Method, bytes, bool], Transcript]:
    return OrderedDict()
