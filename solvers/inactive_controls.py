"""Keep controls that make no difference out of a solve.

Left in, they wander wherever the barrier takes them, and their pivots vanish, which makes each
factorisation many times slower.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ..support.arrays import Array, Mask, nan_to_num
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.scaled import ScaledNLP
from .run import PrimalDual, Run

#: The fixed controls get this many Newton steps to meet their scaled budgets this closely. Most
#: budgets are linear, and need one.
_NEWTON_STEPS, _MET = 8, 1e-10
#: Only a scaled budget that is this near its limit can have a price.
_SPENT = 1e-6
#: The least-squares problems are solved to rounding.
_ROUNDING = 1e-14


@np.errstate(all="ignore")
def without_inactive(
    nlp: ScaledNLP, start: PrimalDual, inactive: Mask, solve: Callable[[ScaledNLP, PrimalDual], Run]
) -> Run:
    """Solve with the `inactive` controls fixed at values that meet their budgets.

    The multipliers of those budgets are fitted afterwards.
    """
    if not inactive.any():
        return solve(nlp, start)
    tags, (rows, columns) = nlp.program.variables, nlp.jacobianstructure()
    controls, fixed = tags.of(Role.CONTROL), np.zeros(nlp.n, dtype=bool)
    fixed[controls] = inactive[tags.column[controls]]
    own = (nlp.program.rows.role[1:] == Role.BUDGET) & ~np.isin(
        np.arange(nlp.m), rows[~fixed[columns]]
    )

    def linearised(x: Array) -> tuple[Any, Any]:
        """The budgets' slopes, and for each a smooth move that stays within the bounds."""
        slopes = scipy.sparse.csr_array((nlp.jacobian(x), (rows, columns)), shape=(nlp.m, nlp.n))[
            own
        ]
        room = np.minimum(np.minimum(x - nlp.lb, nlp.ub - x), 1)
        return slopes, slopes @ scipy.sparse.diags_array(
            nan_to_num(room / abs(slopes).sum(axis=0), posinf=0)
        )

    x = start.x
    for _ in range(_NEWTON_STEPS):
        spent = nlp.constraints(x)[own]
        missing = np.clip(spent, nlp.cl[own], nlp.cu[own]) - spent
        if np.abs(missing).max(initial=0) < _MET:
            break
        slopes, moves = linearised(x)
        x = np.clip(x + moves.T @ _solved(slopes @ moves.T, missing), nlp.lb, nlp.ub)
    else:
        return solve(nlp, start)

    smaller = copy.copy(nlp)
    smaller.lb, smaller.ub = np.where(fixed, x, nlp.lb), np.where(fixed, x, nlp.ub)
    smaller.cl, smaller.cu = np.where(own, -np.inf, nlp.cl), np.where(own, np.inf, nlp.cu)
    run = solve(smaller, PrimalDual(x, start.rows * ~own, start.bounds * ~fixed))
    x, multipliers = run.iterate.x, run.iterate.rows * ~own
    slopes, moves = linearised(x)
    prices = -_solved(moves @ slopes.T, moves @ nlp.lagrangian_gradient(x, multipliers))
    spent = nlp.constraints(x)[own]
    multipliers[own] = prices * (
        np.where(prices > 0, nlp.cu[own] - spent, spent - nlp.cl[own]) < _SPENT
    )
    return replace(run, iterate=PrimalDual(x, multipliers, run.iterate.bounds * ~fixed))


def _solved(matrix: Any, right: Array) -> Array:
    from scipy.sparse.linalg import lsqr

    return (
        nan_to_num(lsqr(matrix, right, atol=_ROUNDING, btol=_ROUNDING)[0]) if right.any() else right
    )
