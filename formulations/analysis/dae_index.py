"""Algebraic equations: eliminate the explicit ones, and solve the rest by Newton's method."""

from __future__ import annotations

import casadi as ca
import numpy as np
import scipy

from ...support.arrays import Mask
from ...support.errors import ProblemError

#: Newton's method doubles its correct digits each step, so this many turn a start that is off by
#: one mesh interval into a root that is far more accurate than any scheme here.
NEWTON_STEPS = 3


def incidence(expression: ca.SX, symbols: ca.SX) -> scipy.sparse.csr_array:
    """Which entries of `expression` depend on which `symbols`."""
    shape = (expression.numel(), symbols.numel())
    if 0 in shape:
        return scipy.sparse.csr_array(shape)
    rows, columns = ca.jacobian_sparsity(expression, symbols).get_triplet()
    # The graph algorithms of SciPy 1.14 take only 32-bit indices.
    indices = np.array(rows, np.int32), np.array(columns, np.int32)
    return scipy.sparse.csr_array((np.ones(len(rows)), indices), shape)


def uses(expression: ca.SX, symbols: ca.SX) -> Mask:
    """As `incidence`, but dense."""
    found = np.zeros((expression.numel(), symbols.numel()), dtype=bool)
    if found.size:
        found[tuple(ca.jacobian_sparsity(expression, symbols).get_triplet())] = True
    return found


def refuse_high_index(residuals: ca.SX, unknowns: ca.SX) -> None:
    """Raise unless every algebraic state can be matched with an equation that contains it."""
    from scipy.sparse.csgraph import maximum_bipartite_matching

    matched = maximum_bipartite_matching(incidence(residuals, unknowns), perm_type="row")
    missing = [f"'{unknowns[int(k)]}'" for k in np.flatnonzero(matched < 0)]
    if missing:
        raise ProblemError(
            f"The algebraic equations do not determine {', '.join(missing)}: the DAE has an index "
            "above 1. Differentiate the equation that lacks an algebraic state until one appears."
        )


def eliminate(residuals: ca.SX, unknowns: ca.SX) -> tuple[ca.SX, list[int], list[int]]:
    """Solve, one after another, each equation that is linear in its only unsolved unknown.

    Returns every unknown as an expression of those that remain, the indices of those unknowns, and
    the indices of the equations that remain.
    """
    pattern = incidence(residuals, unknowns)
    users = pattern.tocsc()
    rows, symbols = ca.vertsplit(residuals), ca.vertsplit(unknowns)
    open_in = [
        set(pattern.indices[a:b]) for a, b in zip(pattern.indptr, pattern.indptr[1:], strict=False)
    ]
    ready = [k for k, unknown in enumerate(open_in) if len(unknown) == 1]
    solved: dict[int, ca.SX] = {}
    used = set()
    while ready:
        row = ready.pop()
        if len(open_in[row]) != 1:
            continue
        (k,) = open_in[row]
        slope = ca.jacobian(rows[row], symbols[k])
        if not ca.is_linear(rows[row], symbols[k]) or slope.is_zero():
            continue
        solved[k] = -ca.substitute(rows[row], symbols[k], 0) / slope
        used.add(row)
        for other in users.indices[users.indptr[k] : users.indptr[k + 1]]:
            open_in[other].discard(k)
            ready.append(other)
    if solved:
        definitions, _ = ca.substitute_inplace(
            [symbols[k] for k in solved], list(solved.values()), [], False
        )
        solved = dict(zip(solved, definitions, strict=True))
    values = ca.vertcat(*(solved.get(k, symbol) for k, symbol in enumerate(symbols)))
    left = [k for k in range(len(symbols)) if k not in solved]
    return values, left, [k for k in range(len(rows)) if k not in used]


def newton(residuals: ca.SX, unknowns: ca.SX, steps: int = NEWTON_STEPS) -> ca.SX:
    """The root after some Newton steps, as an expression of the start `unknowns`."""
    if not unknowns.numel():
        return unknowns
    step = unknowns - ca.solve(ca.jacobian(residuals, unknowns), residuals)
    root = step
    for _ in range(steps - 1):
        root = ca.substitute(step, unknowns, root)
    return root
