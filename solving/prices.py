"""Choose the shadow price of a budget that has no single one.

If every control that spends a budget is on a bound, as with a budget of zero, any large enough
multiplier meets the optimality conditions, and IPOPT's may be off by orders of magnitude. The one
that means something is the least: the derivative of the objective as the limit is loosened.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..solvers.adjoints import MOST_ADJOINTS, Condensed
from ..solvers.candidate import Candidate
from ..solvers.run import PrimalDual
from ..transcriptions.nlp.assembly import Role

#: A scaled variable this near its bound is on it.
_ON_BOUND = 1e-5
#: A decision whose effect on a budget is below this share of the largest has none.
_NO_EFFECT = 1e-9
#: Budgets' gradients, scaled to length 1, are dependent if their Gram matrix has an eigenvalue
#: below this, which is rounding. One with less than `_INVOLVED` of its eigenvector plays no part.
_DEPENDENT, _INVOLVED = 1e-12, 1e-3
#: The eigenvalues for more binding periods than this would take longer than the solve.
_MOST_PERIODS = 1_000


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
    condensed = Condensed(nlp, iterate.x)
    found = condensed.reduced(condensed.jacobian[stuck].T.toarray())
    if found is None:
        return candidate
    multipliers, decisions = iterate.rows.copy(), ~condensed.driven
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
            multipliers[condensed.equations] -= fall * adjoints
            bounds[decisions] += fall * slopes
    run = replace(candidate.run, iterate=PrimalDual(iterate.x, multipliers, bounds))
    return replace(candidate, run=run)


def overlapping_budgets(candidate: Candidate) -> list[str]:
    """The binding budgets that say the same thing twice, as a total and its yearly parts can.

    Their gradients are linearly dependent, so the multipliers can be shared out in many ways.
    """
    nlp, iterate = candidate.nlp, candidate.run.iterate
    accounts, tags = nlp.instance.model.accounts, nlp.program.rows
    binding = np.flatnonzero((tags.role[1:] == Role.BUDGET) & (np.abs(iterate.rows) > _ON_BOUND))
    if len(accounts) < 2 or not 1 < len(binding) <= _MOST_PERIODS:
        return []
    free = np.minimum(iterate.x - nlp.lb, nlp.ub - iterate.x) > _ON_BOUND
    gradients = Condensed(nlp, iterate.x).jacobian[binding][:, free]
    gram = (gradients @ gradients.T).toarray()
    lengths = np.sqrt(gram.diagonal())
    moving = lengths > 0
    values, vectors = np.linalg.eigh(
        gram[np.ix_(moving, moving)] / np.outer(lengths[moving], lengths[moving])
    )
    involved = (np.abs(vectors[:, values < _DEPENDENT]) > _INVOLVED).any(axis=1)
    owners = [account.name for account in accounts for _ in account.limits]
    return sorted({owners[period] for period in tags.column[1:][binding[moving][involved]]})
