"""`Staged`: an NLP as a chain of stages, which is the form that fatrop's Riccati recursion needs.

A stage is a mesh interval, and its controls are the NLP's variables there. Its states carry what
later stages need: copies of earlier variables, and the running sums of rows such as budgets. So any
transcription fits, with static variables, held controls and periodic conditions too.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import scipy

from ...support.arrays import Array, Index, locate
from ...transcriptions.nlp.program import sparse_product
from ...transcriptions.nlp.scaled import ScaledNLP


class _Chains:
    """Items that are made in the stage `first`, and passed on until the stage `last`.

    A link is one item in one of those stages. The links are numbered item by item.
    """

    def __init__(self, first: Index, last: Index) -> None:
        counts = last - first + 1
        self.heads = np.cumsum(counts) - counts
        self.tails = self.heads + counts - 1
        self.item = np.repeat(np.arange(len(first)), counts)
        self.stage = first[self.item] + np.arange(counts.sum()) - self.heads[self.item]
        #: The links that take their value from the link before.
        self.later = np.flatnonzero(self.stage > first[self.item])
        self._first = first

    def link(self, item: Index, stage: Index) -> Index:
        return self.heads[item] + stage - self._first[item]


def _extremes(count: int, items: Index, stages: Index, default: Index) -> tuple[Index, Index]:
    """The first and the last of the `stages` of each item; or its `default`, if it has none."""
    first, last = np.full(count, np.iinfo(np.intp).max), np.full(count, -1)
    np.minimum.at(first, items, stages)
    np.maximum.at(last, items, stages)
    return np.where(last < 0, default, first), np.where(last < 0, default, last)


class Staged:
    """`problem` and `structure` are for `casadi.nlpsol`, and `arguments` for its call.

    The NLP's own variables and rows are at the indices `variables` and `rows`.
    """

    def __init__(self, nlp: ScaledNLP, x: Array) -> None:
        program, (n, m), count = nlp.program, (nlp.n, nlp.m), len(nlp.transcript.mesh)
        home = locate(nlp.transcript.mesh.points, program.variables.tau)
        # Each copy of a term is evaluated in the stage of its latest variable.
        evaluated = [home[term.variables].max(axis=1, initial=0) for term in program.terms]
        pairs = list(zip(program.terms, evaluated, strict=True))
        entries = scipy.sparse.coo_array(program.matrix)
        row, source = entries.row - 1, entries.col
        stage = np.concatenate([home, *(s.repeat(t.outputs.shape[1]) for t, s in pairs)])[source]
        # A row that needs only the stage before takes its variables from there, not their sum.
        own, linear = row >= 0, source < n
        last = _extremes(m, row[own], stage[own], np.zeros(m, np.intp))[1]
        stage = np.where(own & linear & (stage == last[row] - 1), stage + 1, stage)
        sums = _Chains(*_extremes(m, row[own], stage[own], last))
        used = np.concatenate([source[linear], *(t.variables.ravel() for t, _ in pairs)])
        when = np.concatenate([stage[linear], *(s.repeat(t.variables.shape[1]) for t, s in pairs)])
        copies = _Chains(home, np.maximum(_extremes(n, used, when, home)[1], home))

        # The columns are the copies' links, and then the sums' later links. The rows are the sums'
        # links, of which each but the last defines the next, and then the copies' later links.
        links, totals = len(copies.item), len(sums.item)
        carried = links + np.arange(len(sums.later))
        defining = totals + np.arange(len(copies.later))
        states = np.append(copies.later, carried)
        gaps = np.append(defining, sums.later - 1)
        column_stage = np.append(copies.stage, sums.stage[sums.later])
        row_stage = np.append(sums.stage, copies.stage[copies.later] - 1)
        columns, rows = _places(column_stage, states), _places(row_stage, gaps)
        self.variables, self.rows = columns[copies.heads], rows[sums.tails]
        width, height = len(columns), len(rows)

        signs = np.ones(totals)
        signs[sums.later - 1] = -1  # fatrop wants each gap as the next state less its value
        link = np.where(own, sums.link(row, stage), 0)
        target = np.where(linear, columns[copies.link(source * linear, stage * linear)], 0)
        weights = entries.data / nlp.row_sizes[entries.row] * np.where(own, signs[link], 1)
        parts = [
            (
                np.where(own, 1 + rows[link], 0),
                np.where(linear, target, source - n + width),
                weights * np.where(linear, nlp.variable_sizes[source * linear], 1),
            ),
            (1 + rows[gaps], columns[states], np.ones(len(gaps))),
            (1 + rows[sums.later], columns[carried], signs[sums.later]),
            (1 + rows[defining], columns[copies.later - 1], -np.ones(len(defining))),
        ]
        i, j, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        matrix = scipy.sparse.coo_array(
            (values, (i, j)), shape=(1 + height, width + entries.shape[1] - n)
        )
        w, sizes = ca.MX.sym("w", width), np.ones(width)
        sizes[columns[:links]] = nlp.variable_sizes[copies.item]
        local = [columns[copies.link(term.variables, s[:, None])] for term, s in pairs]
        outputs = program.outputs(w * sizes, ca.DM(nlp.instance.parameters), local)
        every = sparse_product(matrix, ca.vertcat(w, *outputs))
        self.problem = {"x": w, "f": every[0], "g": every[1:]}

        lbx, ubx, lbg, ubg = np.full(width, -np.inf), np.full(width, np.inf), *np.zeros((2, height))
        lbx[self.variables], ubx[self.variables] = nlp.lb, nlp.ub
        lbg[self.rows], ubg[self.rows] = nlp.cl, nlp.cu
        # With the sums at zero, each gap is less what its stage adds. So the sums follow from them.
        x0 = np.zeros(width)
        x0[columns[:links]] = x[copies.item]
        added = -ca.Function("g", [w], [every[1:]])(x0).full().ravel()[rows[:totals]]
        so_far = np.append(0, np.cumsum(np.nan_to_num(added) * (signs < 0)))
        x0[columns[carried]] = so_far[sums.later] - so_far[sums.heads[sums.item[sums.later]]]
        self.arguments = {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        nx, passed, all_columns, all_rows = (
            np.bincount(stages, minlength=count)
            for stages in (column_stage[states], row_stage[gaps], column_stage, row_stage)
        )
        self.structure: dict[str, Any] = {
            "structure_detection": "manual",
            "N": count - 1,
            "nx": nx.tolist(),
            "nu": (all_columns - nx).tolist(),
            "ng": (all_rows - passed).tolist(),
            "equality": (lbg == ubg).tolist(),
        }


def _places(stages: Index, leading: Index) -> Index:
    """The place of each entry by stage, with the `leading` ones first and in their order."""
    rank = len(leading) + np.arange(len(stages))
    rank[leading] = np.arange(len(leading))
    return np.lexsort((rank, stages)).argsort()
