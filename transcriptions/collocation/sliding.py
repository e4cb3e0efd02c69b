"""LGR collocation on a mesh whose junctions are free, for the optimisation of switching times.

The `joints` of a mesh divide it into arcs. Each joint has a shift d, and the mesh of an arc
stretches evenly between its two. On an arc of length L, every rate is thus multiplied by
1 + (d_end - d_start) / L, and the rest of the transcription stays as it is.

A peak that touches a limit would slide between two nodes, and rise above the limit there. So it has
a joint of its own, where the limit holds for the tangents on both sides too.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...formulations.limits import Limits
from ...formulations.model import Model
from ...support.arrays import Array, Index, locate, midpoints
from ...support.symbolic import stack
from ..mesh import Mesh
from ..nlp.assembly import Assembly, Role
from ..nlp.dynamics import Dynamics
from ..nlp.elements import Nodes, Smooth
from .lgr import Collocation
from .radau import differentiation, stencil

DEGREE = 4


@dataclass(frozen=True)
class Touches:
    """The `times` of peaks, and their `columns` among the states and then the path constraints."""

    times: Array
    columns: Index


class Sliding(Collocation):
    """It has a variable for each joint, and a row for each arc, of the role `SHIFT`.

    A row is the arc's relative change of length. Neither has limits until the caller sets them.
    """

    def __init__(
        self, model: Model, points: Array, lined: bool, joints: Array, touches: Touches
    ) -> None:
        self.joints, self._touches = joints, touches
        #: The shifts are in units of the mean arc.
        self._unit = 1 / (len(joints) - 1)
        mesh = Mesh(points, np.full(len(points) - 1, DEGREE))
        super().__init__(model, mesh, "radau", 1 if lined else None)

    def moved(self, x: Array) -> Array:
        """The joints' times, given the unscaled variables."""
        return np.maximum.accumulate(self.joints + self._unit * x[self._shifts])

    def _finish(self, build: Assembly) -> None:
        joints, term, lengths = self.joints, self._term, np.diff(self.joints)
        self._shifts = build.variables.add(Role.SHIFT, 0, joints, Limits.FREE)
        rows = build.rows.add(Role.SHIFT, 0, joints[1:], Limits.FREE)
        build.linear.add(rows, self._shifts[1:], self._unit / lengths)
        build.linear.add(rows, self._shifts[:-1], -self._unit / lengths)
        assert isinstance(term.element, Nodes)
        arc = locate(joints, self._tau)
        share = (self._tau - joints[arc]) / lengths[arc]
        data = np.column_stack([term.element.data, share, lengths[arc], 0 * share + self._unit])
        term.element = Nodes(build.model.derived(_stretched, term.element.smooth), data)
        term.variables = np.column_stack([term.variables, self._shifts[arc], self._shifts[arc + 1]])
        self._limit_tangents(build)

    def _limit_tangents(self, build: Assembly) -> None:
        """Limit the value that the tangent has at 1 / degree of each interval beside a touch.

        That is the polynomial's next Bernstein coefficient. If the limit binds, the slope is zero.
        """
        model, count = build.model, build.model.x.numel()
        slopes, same = differentiation(stencil("radau", DEGREE).points) / DEGREE, np.eye(DEGREE + 1)
        after = np.searchsorted(midpoints(self.mesh.points), self._touches.times)
        for side, weights in ((-1, same[-1] - slopes[-1]), (0, same[0] + slopes[0])):
            for k, tau, column in zip(
                after + side, self._touches.times, self._touches.columns, strict=True
            ):
                nodes = self._firsts[k] + np.arange(-1, DEGREE)
                if column < count:
                    row = build.rows.add(Role.TANGENT, column, tau, model.state_limits[column])
                    build.linear.add(row, self._states[nodes, column], weights)
                else:
                    path = column - count
                    row = build.rows.add(Role.PATH, path, tau, model.path.limits[path])
                    outputs = self._term.outputs[nodes, self._dynamics.path.start + path]
                    self._term.feeds.add(row, outputs, weights)


def _stretched(model: Model, node: Smooth) -> Smooth:
    """A `node`, whose first datum is its time, on an arc whose ends are shifted."""
    local, data, parameters = node.inputs
    start, end, share, length, unit = ca.vertsplit(ca.SX.sym("arc", 5))
    moved = ca.SX(data)
    moved[0] += unit * ((1 - share) * start + share * end)
    output = node.value(local, moved, parameters)
    output[: model.derived(Dynamics).rates.stop] *= 1 + unit * (end - start) / length
    return Smooth(
        stack([local, start, end]), stack([data, share, length, unit]), parameters, output
    )
