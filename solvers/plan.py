"""`Plan`: everything that one NLP solve depends on."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..reductions.statement import Statement
from ..simulation.trajectory import Trajectory
from ..transcriptions.mesh import Mesh
from ..transcriptions.method import Method
from ..transcriptions.nlp.scaled import Point, ScaledNLP
from .carrying import Earlier
from .run import Run

#: A solve that starts near its answer, or that only tests something, has lost its way if it needs
#: more iterations than this.
BRIEF = 150


@dataclass(frozen=True, eq=False)
class Plan:
    """A problem, a method, a mesh and a start, with the `reason` that the user is shown."""

    reason: str
    statement: Statement
    method: Method
    guess: Trajectory
    #: By default the method's first mesh, split until it can follow the guess.
    mesh: Mesh | None = None

    #: Whether the guess is near the optimum, so that the solver should stay near it.
    trusted: bool = False
    #: Whether the guess may be the optimum at other parameters, so that its states may be stale.
    borrowed: bool = False
    #: The variables and multipliers of a result on this very mesh.
    point: Point | None = None
    #: Whether `point` is an iterate that has jammed against its limits, and is no result.
    jammed: bool = False
    #: Whether the start is so near a result that Newton steps are tried before the solver.
    correctable: bool = False
    #: An NLP and a run that has solved it already, so that no solver need be called.
    made: tuple[ScaledNLP, Run] | None = None
    #: A result on another mesh, which lends the multipliers of its limits.
    earlier: Earlier | None = None

    #: IPOPT's options, for this solve and for all that follow from it.
    options: Mapping[str, Any] = field(default_factory=dict)
    most_iterations: int | None = None
    #: The run is given up if it is still far from feasible after this many iterations.
    patience: int | None = None
    #: Whether a coarser mesh has been solved before, which makes this solve count as effort.
    refining: bool = False

    #: Whether the result is only evidence or a start, and is never returned to the user.
    auxiliary: bool = False
    #: Whether refinement is to end when a control seems to need an impulse.
    watched: bool = True
    #: From one start, the search solves only the first plan with each key.
    key: Hashable = None
    #: Whether the search should go on from a converged result. By default it should, unless it has
    #: a verified one that is lower.
    accept: Callable[[Any], bool] | None = None
    #: How far this plan has moved an event. The next move of that event is longer.
    stride: float = 0.0
