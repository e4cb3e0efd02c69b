"""Choose the shadow price of a budget that has no single one.

If every control that spends a budget is on a bound, as with a budget of zero, any large enough
multiplier meets the optimality conditions, and IPOPT's may be off by orders of magnitude. The one
that means something is the least: the derivative of the objective as the limit is loosened.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..transcriptions.nlp.assembly import Role
from .backends.handover import MOST_ADJOINTS, Reduction
from .backends.run import Iterate
from .candidate import Candidate

#: A scaled variable this near its bound is on it.
_ON_BOUND = 1e-5
#: A decision whose effect on a budget is below this share of the largest has none.
_NO_EFFECT = 1e-9


@np.errstate(all="ignore")
def with_least_prices(candidate: Candidate) -> Candidate:
    """`candidate`, with each such multiplier as small as the bounds' multipliers allow."""
    nlp, iterate = candidate.nlp, candidate.run.iterate
    free = np.minimum(iterate.x - nlp.lb, nlp.ub - iterate.x) > _ON_BOUND
    rows, columns = nlp.jacobianstructure()
    spending = nlp.program.variables.role[columns] == Role.CONTROL
    budgets = (nlp.program.rows.role[1:] == Role.BUDGET) & (np.abs(iterate.rows) > _ON_BOUND)
    stuck = np.setdiff1d(rows[spending & budgets[rows]], rows[spending & free[columns]])
    if not 0 < len(stuck) * nlp.n < MOST_ADJOINTS:
        return candidate
    reduction = Reduction(nlp, iterate.x)
    found = reduction.reduced(reduction.jacobian[stuck].T.toarray())
    if found is None:
        return candidate
    multipliers, decisions = iterate.rows.copy(), ~reduction.driven
    bounds, movable = iterate.bounds.copy(), (nlp.lb < nlp.ub)[decisions]
    for row, adjoints, slopes in zip(stuck, found[0].T, found[1].T, strict=True):
        # The multiplier shrinks until that of some bound would have to change its sign.
        way, held = np.sign(multipliers[row]), bounds[decisions]
        felt = movable & (np.abs(slopes) > _NO_EFFECT * np.abs(slopes).max())
        limiting = felt & (free[decisions] | (way * slopes * held < 0))
        most = np.inf if nlp.cl[row] == nlp.cu[row] else abs(multipliers[row])
        fall = way * np.abs(held / slopes)[limiting].min(initial=most)
        if np.isfinite(fall):
            multipliers[row] -= fall
            multipliers[reduction.equations] -= fall * adjoints
            bounds[decisions] += fall * slopes
    run = replace(candidate.run, iterate=Iterate(iterate.x, multipliers, bounds))
    return replace(candidate, run=run)
