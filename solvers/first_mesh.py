"""The mesh that a solve starts on, which has to follow the states of its guess."""

from __future__ import annotations

import numpy as np

from ..reductions.statement import Statement
from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import Trajectory
from ..support.arrays import spread
from ..support.polynomials import gauss
from ..transcriptions.mesh import Mesh
from ..transcriptions.method import Method
from ..transcriptions.moving_features import with_features

#: An interval resolves the guess if a polynomial through this many points has its last two Legendre
#: coefficients below this share of the states' scale.
_POINTS, _ACCURACY = 6, 3e-3
#: The guess is only rough, so the first mesh is split at most this often, into at most this many
#: intervals.
_MOST_SPLITS, _MOST_INTERVALS = 6, 400


def first_mesh(
    statement: Statement, method: Method, guess: Trajectory, mesh: Mesh | None = None
) -> Mesh:
    """`mesh`, by default the method's own. If that is adaptive, it is made to resolve `guess`."""
    mesh = method.first_mesh(statement.instance) if mesh is None else mesh
    if method.intervals is not None:
        return mesh
    return resolving(
        statement, method, guess, with_features(statement.instance, mesh, guess.statics)
    )


def resolving(
    statement: Statement, method: Method, guess: Trajectory, mesh: Mesh, accuracy: float = _ACCURACY
) -> Mesh:
    """`mesh`, halved wherever it is unstable or cannot follow the states of `guess`."""
    unit, _ = gauss(_POINTS)
    for _ in range(_MOST_SPLITS):
        scales = statement.scales(guess, mesh, rough=True)
        fitted = Piecewise.through(mesh.points, unit, guess.states(spread(mesh.points, unit)))
        tail = np.abs(fitted.coefficients[:, -2:]).sum(axis=1) / scales.states
        stable = method.stable_parts(mesh, scales.decay.max(axis=1))
        finer = mesh.split(np.maximum(1 + (tail.max(axis=1) > accuracy), stable))
        if len(finer) == len(mesh) or len(finer) > _MOST_INTERVALS:
            break
        mesh = finer
    return mesh
