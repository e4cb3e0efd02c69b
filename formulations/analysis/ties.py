"""Initial values that equalities at the start give outright, as in I(0) = N * share."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...support.arrays import Array, Mask
from ...support.symbolic import evaluate, make_function, stack
from ..model import Model
from .dae_index import eliminate, uses


class Ties:
    """The states whose initial values are `tied` to the other decisions and to the parameters."""

    def __init__(self, model: Model) -> None:
        fixed, rows = np.array(model.limits.fixed), model.boundary
        self.tied: Mask = np.zeros(model.x.numel(), dtype=bool)
        free, equal = np.flatnonzero(~fixed[model.initial_limits]), fixed[rows.limits]
        if not (free.size and equal.any()):
            return
        later = stack(model.ends[1:-2])
        equal &= ~np.array(ca.which_depends(rows.body, later, 1, True), dtype=bool)
        if not equal.any():
            return
        chosen, start = np.flatnonzero(equal).tolist(), ca.SX(model.x_start)
        gaps = rows.body[chosen] - stack(model.limits.lower)[rows.limits[chosen].tolist()]
        for shared in (False, True):
            if shared:  # each row that is left gives the first of its values that no other has
                taken: set[int] = set()
                for row in uses(gaps, model.x_start[free.tolist()]):
                    taken |= set([k for k in free[row].tolist() if k not in taken][:1])
                free = np.array(sorted(taken), dtype=np.intp)
            if not (free.size and gaps.numel()):
                break
            unknowns = model.x_start[free.tolist()]
            values, still_open, left = eliminate(gaps, unknowns)
            start, gaps = ca.substitute([start, stack(gaps[k] for k in left)], [unknowns], [values])
            self.tied[np.delete(free, still_open)] = True
            free = free[still_open]
        self._function = make_function("ties", [model.x_start, model.v, model.p], [start])

    def applied(self, start: Array, statics: Array, parameters: Array) -> Array:
        """`start`, or each of its rows, with the tied values put in where they are finite."""
        if not self.tied.any():
            return start
        values = evaluate(self._function, start, statics, parameters)[0]
        return np.where(np.isfinite(values), values, start)
