"""Carry the multipliers of the limits from one mesh to another.

A trajectory has costates, but nothing for the limits on the path. Where those bind, a start without
their multipliers is far from stationary, and the solver leaves it for some other optimum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array, locate, midpoints, sum_by
from ..transcriptions.nlp.assembly import Role, Tags
from ..transcriptions.nlp.scaled import Point, ScaledNLP
from .run import PrimalDual

#: A scaled multiplier below this is left over from the barrier, and shows no active limit.
PRESSING = 1e-3


@dataclass(frozen=True)
class Earlier:
    """A solution of the same problem on another mesh, which has about this relative `error`.

    That mesh has these `points`. The tags give the role and the time of each multiplier in `point`.
    """

    points: Array
    variables: Tags
    rows: Tags
    point: Point
    error: float
    #: Whether a limit on the path binds inside the horizon.
    binds: bool

    @staticmethod
    def of(nlp: ScaledNLP, iterate: PrimalDual, point: Point, error: float) -> Earlier:
        """`point` is the solver's `iterate`, unscaled."""
        variables, rows = nlp.program.variables, nlp.program.rows
        states = variables.of(Role.STATE)
        tau = variables.tau[states]
        inside = states[(tau > 0) & (tau < tau.max())]
        on_path = np.append(iterate.bounds[inside], iterate.rows[rows.of(Role.PATH) - 1])
        binds = bool((np.abs(on_path) > PRESSING).any())
        return Earlier(nlp.transcript.mesh.points, variables, rows, point, error, binds)

    def retimed(self, old: Array, new: Array) -> Earlier:
        """With the normalised times `old` moved to `new`, and the rest in proportion."""
        variables, rows = (
            replace(tags, tau=np.interp(tags.tau, old, new)) for tags in (self.variables, self.rows)
        )
        return replace(
            self, points=np.interp(self.points, old, new), variables=variables, rows=rows
        )

    def carried(self, nlp: ScaledNLP) -> tuple[Array, Array]:
        """The scaled multipliers of the limits of `nlp`: its rows, and its states' bounds."""
        variables, point = nlp.program.variables, self.point
        rows = self._shared_out(self.rows, point.rows, nlp.program.rows, Role.PATH)
        for role in (Role.BUDGET, Role.BOUNDARY):
            rows[nlp.program.rows.of(role)] = point.rows[self.rows.of(role)]
        bounds = self._shared_out(self.variables, point.bounds, variables, Role.STATE)
        states = variables.of(Role.STATE)
        for k in self.rows.of(Role.TANGENT):
            own = states[variables.column[states] == self.rows.column[k]]
            bounds[own[np.abs(variables.tau[own] - self.rows.tau[k]).argmin()]] += point.rows[k]
        size = nlp.row_sizes[0]
        return (rows * nlp.row_sizes / size)[1:], bounds * nlp.variable_sizes / size

    def _shared_out(self, old: Tags, multipliers: Array, new: Tags, role: Role) -> Array:
        """The multipliers of one `role` on the new mesh, with the same sum on each old interval.

        Which of an interval's nodes bind is an accident of the mesh, so its sum is spread evenly.
        The first and the last multiplier stay as they are, as they may belong to end conditions.
        """
        result, before, after = np.zeros(len(new)), old.of(role), new.of(role)
        before = before[old.tau[before].argsort(kind="stable")]
        after = after[new.tau[after].argsort(kind="stable")]
        for column in np.intersect1d(old.column[before], new.column[after]):
            source = before[old.column[before] == column]
            target, inner = after[new.column[after] == column], source[1:-1]
            sums = sum_by(
                locate(self.points, old.tau[inner]), multipliers[inner], len(self.points) - 1
            )
            edges = np.concatenate([[0], midpoints(new.tau[target]), [1]])
            result[target] = np.diff(np.interp(edges, self.points, np.append(0, sums.cumsum())))
            result[target[0]] += multipliers[source[0]]
            result[target[-1]] += multipliers[source[-1]] * (len(source) > 1)
        return result
