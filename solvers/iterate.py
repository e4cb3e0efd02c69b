"""`Iterate`: a point of an NLP as a user gives it, with or without its multipliers."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..support.arrays import Array, whole_number
from ..support.errors import ProblemError
from ..transcriptions.nlp.scaled import ScaledNLP
from .run import Run


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of an `NLP` in that NLP's scaling: a start, or the answer of your own solver.

    The Lagrangian is ``f + y @ c + z @ x``, so a multiplier is positive at an upper limit.

    Parameters
    ----------
    x : array_like
        The `n` variables.
    y : array_like, optional
        The `m` multipliers of the constraints.
    z : array_like, optional
        The `n` multipliers of the bounds.
    iterations : int, optional
        In the answer of a solver, the iterations that it took.
    """

    x: Any
    y: Any = None
    z: Any = None
    _: KW_ONLY
    iterations: int | None = None

    def __post_init__(self) -> None:
        for name in ("x", "y", "z"):
            if name == "x" or getattr(self, name) is not None:
                object.__setattr__(self, name, _vector(getattr(self, name), name))
        if self.iterations is not None:
            object.__setattr__(
                self, "iterations", whole_number(self.iterations, "iterations", least=0)
            )


def _vector(value: Any, name: str) -> Array:
    try:
        vector = np.array(value)
        if vector.dtype.kind not in "iuf":
            raise TypeError
    except Exception:  # CasADi refuses a symbol with a bare Exception
        kind = type(value).__name__
        raise ProblemError(f"An iterate's {name} must be numbers, not this {kind}.") from None
    if np.squeeze(vector).ndim > 1:
        raise ProblemError(f"An iterate's {name} must be a vector, not of shape {vector.shape}.")
    return vector.astype(float).ravel()


def iterate_of(nlp: ScaledNLP, given: Any, what: str) -> Iterate:
    """An iterate, a run or a bare vector as an iterate that fits `nlp`. `what` names it."""
    if isinstance(given, Run):
        given = Iterate(given.x, given.y, given.z, iterations=given.iterations)
    elif isinstance(given, np.ndarray | list) or hasattr(given, "full"):  # CasADi's DM has `full`
        given = Iterate(given)
    if not isinstance(given, Iterate):
        raise ProblemError(
            f"{what} must be an ocpkit.Iterate or a run, not {type(given).__name__}."
            + " nlp.start(result) makes one from a result." * hasattr(given, "path")
        )
    for name, size, kind in (
        ("x", nlp.n, "variables"),
        ("y", nlp.m, "constraints"),
        ("z", nlp.n, "variables"),
    ):
        if (vector := getattr(given, name)) is None:
            continue
        if vector.size != size:
            raise ProblemError(
                f"{what} has the wrong shape: its {name} has {vector.size} entries, but the NLP "
                f"has {size} {kind}."
            )
        if not np.isfinite(vector).all():
            raise ProblemError(f"{what} has NaN or infinity in its {name}.")
    return given
