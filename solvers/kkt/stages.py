"""Which unknowns of IPOPT's KKT matrix are eliminated together, and which before which.

A group is one state, control or constraint on one mesh interval. Each equation goes with the
variables that it determines, so that their pivot is regular. The state at the interval's end is a
group of its own, as it is all that the next interval sees. Whatever belongs to no interval, such as
a budget or a static variable, stands alone.

Lower levels are eliminated first. What lies within one interval comes before what joins intervals,
so the intervals are condensed independently, and a chain of their ends is left.
"""

from __future__ import annotations

import numpy as np

from ...support.arrays import MERGE_GAP, Index, Mask, locate
from ...transcriptions.nlp.assembly import Role
from ...transcriptions.nlp.scaled import ScaledNLP
from .dissection import dissected_levels

_STATE, _CONTROL, _ALGEBRAIC, _PATH, _ALONE = range(5)
_KINDS = np.full(len(Role), _ALONE)
_KINDS[[Role.STATE, Role.DEFECT, Role.JUMP]] = _STATE
_KINDS[[Role.CONTROL, Role.TIE]] = _CONTROL
_KINDS[[Role.ALGEBRAIC, Role.RESIDUAL]] = _ALGEBRAIC
_KINDS[Role.PATH] = _PATH
#: The chain of ends is dense in the states. With up to this many, it costs no more than the
#: intervals do, and so the model is not cut into parts.
_FEW_STATES = 100


def groups_and_levels(nlp: ScaledNLP) -> Index:
    """Two rows: the group and the level of each unknown, in IPOPT's order.

    That order is: the variables that are not fixed, the inequalities' slacks, the equalities'
    multipliers, and the inequalities' multipliers.
    """
    slack, equal = (nlp.n + np.flatnonzero(rows) for rows in (nlp.cl != nlp.cu, nlp.cl == nlp.cu))
    unknowns = np.concatenate([np.flatnonzero(nlp.lb != nlp.ub), slack, equal, slack])
    return of_variables_and_rows(nlp)[:, unknowns]


def of_variables_and_rows(nlp: ScaledNLP) -> Index:
    """The group and the level of each variable, and then of each row."""
    points, variables, rows = nlp.transcript.mesh.points, nlp.program.variables, nlp.program.rows
    role, column, tau = (
        np.append(getattr(variables, tag), getattr(rows, tag)[1:])
        for tag in ("role", "column", "tau")
    )
    interval, kind = locate(points, tau), _KINDS[role]
    widths = np.array([column[kind == k].max(initial=-1) + 1 for k in range(_ALONE)] + [0])
    firsts, alone = np.cumsum(widths) - widths, kind == _ALONE
    # A track is what a group is on every interval: one state, say, at all times.
    track = firsts[kind] + np.where(alone, np.cumsum(alone) - 1, column)
    end = (kind == _STATE) & (points[interval + 1] - tau < MERGE_GAP / 2)
    place = np.where(alone, 2 * len(points), 2 * interval + end)
    group = place * widths.sum() + track

    held = np.array([grid is not None for grid in nlp.instance.model.holds], dtype=bool)
    lasting = alone.copy()
    lasting[role == Role.CONTROL] = held[column[role == Role.CONTROL]]
    level = 1 * (end | lasting)
    if widths[_STATE] > _FEW_STATES:
        level = _dissected(nlp, track, interval, end, lasting)
    return np.stack([group, level])


def _dissected(nlp: ScaledNLP, track: Index, interval: Index, end: Mask, lasting: Mask) -> Index:
    """The levels of a large model. A `lasting` unknown spans the intervals of all that it meets."""
    (rows, columns), hessian = nlp.jacobianstructure(), nlp.hessianstructure()
    links = np.append(rows + nlp.n, hessian[0]), np.append(columns, hessian[1])
    first, last = interval.copy(), interval + end
    for own, other in (links, links[::-1]):
        spans = lasting[own]
        np.minimum.at(first, own[spans], interval[other[spans]])
        np.maximum.at(last, own[spans], interval[other[spans]])
    count, intervals = track.max() + 1, len(nlp.transcript.mesh)
    inner, ends = (np.bincount(track, part, count) / intervals for part in (~end, end))
    return dissected_levels(track[links[0]], track[links[1]], inner, ends, track, first ^ last)
