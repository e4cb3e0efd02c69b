"""An NLP in CasADi's symbols with its parameters left open, those in its limits too."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...formulations.instance import limit_function
from ...support.arrays import Array
from .scaled import ScaledNLP


def with_parameters(nlp: ScaledNLP) -> tuple[dict[str, ca.MX], dict[str, Array]]:
    """The dictionary for `casadi.nlpsol`, and the limits and the parameters to call it with.

    A solver's limits are numbers. So a limit that depends on a parameter is lifted, and imposed
    by a new row, which is the variable or the constraint less that limit.
    """
    model, program = nlp.instance.model, nlp.program
    p, function = ca.MX.sym("p", model.p.numel()), model.derived(limit_function)
    problem = nlp.symbolic(p)
    values = ca.vertcat(problem["x"], problem["g"])
    sizes = np.append(nlp.variable_sizes, nlp.row_sizes[1:])
    # Each variable and row has two pairs of limits, and both hold.
    pairs = np.hstack([program.variables.limits, program.rows.limits[:, 1:]])
    equal = np.array(model.limits.fixed)[pairs]
    sides = [np.append(nlp.lb, nlp.cl), np.append(nlp.ub, nlp.cu)]
    rows, lower, upper = [problem["g"]], [], []
    for side, (limits, way) in enumerate(zip(function(p), (1, -1), strict=True)):
        numbers = (nlp.instance.lower, nlp.instance.upper)[side][pairs]
        moves = np.zeros(limits.numel(), dtype=bool)
        moves[function.jac_sparsity(side, 0).row()] = True
        moving = moves[pairs]
        others = way * np.where(moving, -np.inf, way * numbers).max(axis=0) / sizes
        sides[side] = np.where(moving.any(axis=0), others, sides[side])
        pair, k = np.nonzero(moving & ~(equal & (side == 1)))  # an equality needs one row
        rows.append(values[k.tolist()] - limits[pairs[pair, k].tolist()] / ca.DM(sizes[k]))
        open_side = np.where(equal[pair, k], 0, way * np.inf)
        lower.append(np.minimum(open_side, 0))
        upper.append(np.maximum(open_side, 0))
    (lbx, lbg), (ubx, ubg) = (np.split(side, [nlp.n]) for side in sides)
    return {**problem, "g": ca.vertcat(*map(ca.vec, rows)), "p": p}, {
        "lbx": lbx,
        "ubx": ubx,
        "lbg": np.concatenate([lbg, *lower]),
        "ubg": np.concatenate([ubg, *upper]),
        "p": nlp.instance.parameters.copy(),
    }
