"""Decide which equation determines which variable. The variables left over are the controls."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ...support.errors import ProblemError
from ...support.symbolic import stack
from ..analysis.dae_index import incidence
from .bounds import Bounds
from .clock import refusal
from .relations import Relation
from .symbols import Series

#: Equations are matched with variables at the least total cost. A derivative is much the cheapest,
#: because each one needs an equation. Any other variable starts at the second cost.
_DERIVATIVE, _ALGEBRAIC = 1, 20
#: The extra cost of a variable with no, one and two bounds. Bounds are the mark of a control.
_BOUNDED = (0, 1, 4)
#: The extra cost by how the variable enters the equation. In `z == f(...)` it was meant to be z.
_ALONE, _LINEAR, _NONLINEAR = 1, 2, 4
#: The cost of leaving an equation without a variable, which is far above that of any match.
_UNMATCHED = 1e4


def match(
    equations: list[Relation],
    series: list[Series],
    bounds: dict[Series, Bounds],
    controls: set[Series] | None,
) -> dict[Series, Relation]:
    """The equation of each highest derivative and of each algebraic variable.

    Where there is a choice, an equation goes to a derivative first, then to a variable that has
    few bounds, stands alone on one side, and enters linearly. Equations left over are path
    constraints on the controls.
    """
    unknowns = [s for s in series if s.derivative is None]
    if not equations or not unknowns:
        return {}
    symbols = stack(s.now for s in unknowns)
    jacobian = ca.jacobian(stack(e.residual for e in equations), symbols)
    rows, columns = (np.array(k, dtype=np.intp) for k in jacobian.sparsity().get_triplet())
    for row in np.setdiff1d(np.arange(len(equations)), rows):
        raise refusal(
            equations[row].source,
            "it ties the states together with no derivative, algebraic variable or control, so the "
            "DAE has an index above 1. Differentiate it until one appears",
        )
    curved = incidence(stack(jacobian.nonzeros()), symbols)[np.arange(len(rows)), columns] > 0
    costs = np.zeros(len(rows))
    for k, (row, column) in enumerate(zip(rows, columns, strict=True)):
        unknown, equation = unknowns[column], equations[row]
        alone = any(ca.is_equal(side, unknown.now) for side in (equation.left, equation.right))
        sides = sum(not (side.is_inf() or side.is_minus_inf()) for side in bounds[unknown])
        form = _NONLINEAR if curved[k] else _ALONE if alone else _LINEAR
        costs[k] = _DERIVATIVE if unknown.is_derivative else _ALGEBRAIC + _BOUNDED[sides] + form
    allowed = np.array(
        [controls is None or unknowns[c] not in controls for c in columns], dtype=bool
    )
    options = csr_array(
        (costs[allowed], (rows[allowed], columns[allowed])), (len(equations), len(unknowns))
    )
    padded = csr_array(hstack([options, _UNMATCHED * eye_array(len(equations))]))
    padded.indices, padded.indptr = padded.indices.astype(np.int32), padded.indptr.astype(np.int32)
    choice = min_weight_full_bipartite_matching(padded)[1]

    # An equation such as a^2 + b^2 = 1 favours neither variable, and solving for one would pick a
    # branch. Both stay controls.
    free = ~np.isin(columns, choice) & allowed
    for row in np.intersect1d(rows[curved & free], rows[curved & (choice[rows] == columns)]):
        if controls is None and not unknowns[choice[row]].is_derivative:
            choice[row] = len(unknowns)
    matched = {unknowns[c]: equations[r] for r, c in enumerate(choice) if c < len(unknowns)}
    left = [
        s.name for s in unknowns if controls is not None and s not in matched and s not in controls
    ]
    if left:
        raise ProblemError(
            f"No equation determines '{left[0]}', and it is not among the controls given."
        )
    return matched
