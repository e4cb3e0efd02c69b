"""Newton's method on the KKT equations of an NLP, from a solution at nearby parameters.

It is the primal-dual active set method. Before each step, a variable is held on a bound if x + z
lies beyond that bound, and a row likewise by c + y. A factorisation serves further steps while the
same limits are held and the error falls fast. There is no safeguard, so IPOPT stands behind it.
"""

from __future__ import annotations

import time
import weakref
from dataclasses import dataclass

import numpy as np
import scipy

from ..support.arrays import Array, Mask, sum_by
from ..support.cores import usable_threads
from ..transcriptions.nlp.scaled import ScaledNLP
from .kkt import library, service, stages
from .run import SUCCEEDED, PrimalDual, Run

#: The steps settle within this many if they do at all.
_MOST_STEPS = 12
#: They have lost their way once the error is this many times the least so far.
_DIVERGING = 1e3
#: A factorisation serves one more step if the last has left at most this share of the error. Such a
#: step costs a fraction of one with a new matrix.
_FAST = 1e-2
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
        #: What was held in the last factorisation, and the result that it has led to.
        self.held: Mask | None = None
        self.result: PrimalDual | None = None
        self._solver = None
        if library.library() is not None:
            groups = stages.of_variables_and_rows(nlp)
            self._solver = library.StagewiseSolver(groups, usable_threads())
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
        self.held, self.result = held, None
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

        half = scipy.sparse.csc_array(
            (values / (1 + (self._rows == self._columns)), (self._rows, self._columns))
        )
        try:
            self._factors = splu(scipy.sparse.csc_array(half + half.T))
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
    n, before, began = nlp.n, dict(nlp.evaluations), time.perf_counter()
    point, status = start, "Newton_Steps_Did_Not_Settle"
    history: list[tuple[float, float, float]] = []
    # The matrix of the last result predicts the first step, but says nothing of the new inertia.
    usable, is_own, errors = matrix.result is start, False, list[float]()
    for count in range(_MOST_STEPS + 1):
        point, held, gradient, missing = _on_active_set(nlp, point)
        # A held variable whose multiplier points inwards is as far from optimal as a free one.
        moves = np.minimum(np.maximum(point.x - gradient, nlp.lb), nlp.ub) - point.x
        history.append((nlp.objective(point.x), np.abs(missing).max(), np.abs(moves).max()))
        errors.append(error := sum(history[-1][1:]))
        if count:
            usable = is_own and error < _FAST * errors[-2]
        same = matrix.held is not None and np.array_equal(held, matrix.held)
        if error < tolerance:
            regular = (is_own and same) or matrix.factorise(nlp, point, held)
            status = SUCCEEDED if regular and matrix.is_minimum else "Not_A_Minimum"
            break
        if count == _MOST_STEPS or not error <= _DIVERGING * min(errors):
            break
        if not (usable and same) and not (is_own := matrix.factorise(nlp, point, held)):
            break
        step = matrix.solve(np.concatenate([-gradient, missing]))
        x, rows = point.x + step[:n], point.rows + step[n:]
        bounds = -nlp.lagrangian_gradient(x, rows) * held[:n]
        point = PrimalDual(x, rows, bounds)
    matrix.result = point if status == SUCCEEDED else None
    return Run(
        point,
        status,
        count,
        history,
        evaluations=nlp.evaluated_since(before),
        linear_solver=service.NAME,
        seconds=time.perf_counter() - began,
    )


def _on_active_set(nlp: ScaledNLP, point: PrimalDual) -> tuple[PrimalDual, Mask, Array, Array]:
    """`point` on its bounds, what it holds, the Lagrangian's gradient, and what the rows miss."""
    aim = point.x + point.bounds
    limits = np.minimum(np.maximum(aim, nlp.lb), nlp.ub)
    fixed = (np.abs(aim - limits) > _DEAD_BAND) | (nlp.lb == nlp.ub)
    x = np.where(fixed, limits, np.minimum(np.maximum(point.x, nlp.lb), nlp.ub))
    values = nlp.constraints(x)
    aim = values + point.rows
    limits = np.minimum(np.maximum(aim, nlp.cl), nlp.cu)
    active = (np.abs(aim - limits) > _DEAD_BAND) | (nlp.cl == nlp.cu)
    rows = point.rows * active
    gradient, held = nlp.lagrangian_gradient(x, rows), np.concatenate([fixed, active])
    return PrimalDual(x, rows, -gradient * fixed), held, gradient, (limits - values) * active
