"""Newton's method on the KKT equations of an NLP, from a solution at nearby parameters.

It is the primal-dual active set method. Before each step, a variable is held on a bound if x + z
lies beyond that bound, and a row likewise by c + y. It has no safeguard, so IPOPT stands behind it.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..support.arrays import Array, Mask, sum_by
from ..transcriptions.nlp.scaled import ScaledNLP
from .kkt import library, service, stages
from .run import SUCCEEDED, PrimalDual, Run

#: The steps settle within this many if they do at all.
_MOST_STEPS = 12
#: They have lost their way once the error is this many times the least so far.
_DIVERGING = 1e3
#: No entry of the factor L exceeds the inverse of this.
_PIVOT_THRESHOLD = 1e-6
#: Active rows may depend on each other, as where a limit on a state binds at neighbouring nodes.
#: This much on their diagonal keeps the matrix regular, and is too little to slow the steps.
_REGULAR = 1e-12
#: A limit is active once it is passed by this much, so that rounding cannot toggle it.
_DEAD_BAND = 1e-10


@dataclass(frozen=True)
class ActiveSet:
    """Which of the variables, and then of the rows, are `held`, and on which `limits`."""

    held: Mask
    limits: Array

    @staticmethod
    def of(nlp: ScaledNLP, values: Array, multipliers: Array) -> ActiveSet:
        lower, upper = np.concatenate([nlp.lb, nlp.cl]), np.concatenate([nlp.ub, nlp.cu])
        aim = values + multipliers
        limits = np.minimum(np.maximum(aim, lower), upper)
        return ActiveSet((np.abs(aim - limits) > _DEAD_BAND) | (lower == upper), limits)


class KKTMatrix:
    """[[H, J'], [J, 0]] for the free variables and the held rows. Its pattern is analysed once.

    The other unknowns keep their places, with only 1 or -1 on the diagonal.
    """

    def __init__(self, nlp: ScaledNLP) -> None:
        (rows, columns), hessian = nlp.jacobianstructure(), nlp.hessianstructure()
        self._n, diagonal = nlp.n, np.arange(nlp.n + nlp.m)
        self._rows = np.concatenate([hessian[0], nlp.n + rows, diagonal])
        self._columns = np.concatenate([hessian[1], columns, diagonal])
        self._idle = np.where(diagonal < nlp.n, 1.0, -1.0)
        self._used = np.where(diagonal < nlp.n, 0.0, -_REGULAR)
        self._solver = None
        if library.library() is not None:
            self._solver = library.StagewiseSolver(stages.of_variables_and_rows(nlp))
            weakref.finalize(self, self._solver.__exit__)
            if self._solver.analyse(self._rows, self._columns):
                self._solver = None

    @property
    def knows_inertia(self) -> bool:
        return self._solver is not None

    @property
    def is_minimum(self) -> bool:
        """Whether the last matrix shows a Hessian that is positive along the held limits."""
        return self._solver is not None and self._solver.state.negative == len(self._idle) - self._n

    def factorise(
        self, nlp: ScaledNLP, point: PrimalDual, held: Mask, more: Array | float = 0.0
    ) -> bool:
        """Whether the matrix at `point` is regular, with `more` on the diagonal of what is kept."""
        self._kept = kept = held ^ (self._idle > 0)
        self._entries = np.concatenate(
            [nlp.hessian(point.x, point.rows, 1.0), nlp.jacobian(point.x)]
        )
        count = len(self._entries)
        inside = kept[self._rows[:count]] & kept[self._columns[:count]]
        values = np.concatenate(
            [self._entries * inside, np.where(kept, self._used + more, self._idle)]
        )
        if not np.isfinite(values.sum()):
            return False
        if self._solver is not None:
            return not self._solver.factorise(values, _PIVOT_THRESHOLD)
        from scipy.sparse.linalg import splu

        half = csc_array(
            (values / (1 + (self._rows == self._columns)), (self._rows, self._columns))
        )
        try:
            self._factors = splu(csc_array(half + half.T))
        except RuntimeError:
            return False
        return True

    def solve(self, right: Array) -> Array:
        """The change of the free variables and of the held rows' multipliers. The rest is zero."""
        solver = self._factors if self._solver is None else self._solver
        return np.asarray(solver.solve(right * self._kept))

    def times(self, vector: Array) -> Array:
        """The product with the whole matrix, in which nothing is held or left out."""
        count, size = len(self._entries), len(vector)
        rows, columns = self._rows[:count], self._columns[:count]
        lower = sum_by(rows, self._entries * vector[columns], size)
        return lower + sum_by(columns, self._entries * (rows != columns) * vector[rows], size)


@np.errstate(all="ignore")
def corrected(matrix: KKTMatrix, nlp: ScaledNLP, start: PrimalDual, tolerance: float) -> Run:
    """The steps from `start`. They converge only at a strict local minimum."""
    n, before, least = nlp.n, dict(nlp.evaluations), np.inf
    x, rows, bounds = start.x, start.rows, start.bounds
    history: list[tuple[float, float, float]] = []
    status = "Newton_Steps_Did_Not_Settle"
    for count in range(_MOST_STEPS + 1):
        aim = x + bounds
        limits = np.minimum(np.maximum(aim, nlp.lb), nlp.ub)
        fixed = (np.abs(aim - limits) > _DEAD_BAND) | (nlp.lb == nlp.ub)
        x = np.where(fixed, limits, np.minimum(np.maximum(x, nlp.lb), nlp.ub))
        values = nlp.constraints(x)
        aim = values + rows
        limits = np.minimum(np.maximum(aim, nlp.cl), nlp.cu)
        active = (np.abs(aim - limits) > _DEAD_BAND) | (nlp.cl == nlp.cu)
        rows = rows * active
        gradient, missing = nlp.lagrangian_gradient(x, rows), (limits - values) * active
        bounds = -gradient * fixed
        # A held variable whose multiplier points inwards is as far from optimal as a free one.
        moves = np.minimum(np.maximum(x - gradient, nlp.lb), nlp.ub) - x
        errors = float(np.abs(missing).max()), float(np.abs(moves).max())
        history.append((nlp.objective(x), *errors))
        least = min(least, error := sum(errors))
        point, held = PrimalDual(x, rows, bounds), np.concatenate([fixed, active])
        if error < tolerance:
            regular = bool(count) or matrix.factorise(nlp, point, held)
            status = SUCCEEDED if regular and matrix.is_minimum else "Not_A_Minimum"
            break
        hopeless = count == _MOST_STEPS or not error <= _DIVERGING * least
        if hopeless or not matrix.factorise(nlp, point, held):
            break
        step = matrix.solve(np.concatenate([-gradient, missing]))
        x, rows = x + step[:n], rows + step[n:]
        bounds = -nlp.lagrangian_gradient(x, rows) * fixed
    return Run(
        PrimalDual(x, rows, bounds),
        status,
        count,
        history,
        evaluations=nlp.evaluated_since(before),
        linear_solver=service.NAME,
    )
