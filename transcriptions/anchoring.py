"""Keep a mesh on the model's jumps and pulses while the final time is optimised.

In normalised time, whatever happens at a fixed real time slides through the mesh as the final time
changes. The NLP then has no derivative for a jump, and false optima around a narrow pulse. So the
mesh is anchored: its points keep their real times up to the last such feature, and only the tail
beyond that stretches. With D the duration, D0 its starting value and a the anchor,

    t - start = D0 tau + (D - D0) max(tau - a, 0) / (1 - a).
"""

from __future__ import annotations

import copy
from dataclasses import replace

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import STATIC, Discontinuities
from ..formulations.analysis.features import find_features
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..support.arrays import Array, locate, merge_points, midpoints
from ..support.symbolic import stack
from .mesh import NARROWEST, Mesh
from .method import Method
from .nlp.scaled import ScaledNLP

#: A peak that needs pieces below this share of the horizon is too narrow to slide through a mesh.
_NARROW = 1 / 100
#: In one solve the tail may shrink to this share of its length.
_SHORTEST_TAIL = 0.02
#: The final time presses on the anchor if the tail is within this factor of its shortest.
_PRESSED = 1.05


def with_features(instance: Instance, mesh: Mesh, statics: Array) -> Mesh:
    """`mesh`, cut at the jumps in time that the `statics` set, and fine enough for their peaks."""
    watched = instance.model.derived(Discontinuities).moving
    if len(_narrow(instance, statics)):
        mesh = mesh.split(1, find_features(watched, instance.inputs(statics), mesh.points).stops)
    jumps = instance.moving_jumps(statics)[0]
    if not len(jumps):
        return mesh
    # A node lies only `HAIR` inside its interval, so a mesh point that is very near a jump could
    # put it on the wrong side. The jump's own time replaces such a point.
    apart = np.abs(mesh.points[:, None] - jumps).min(axis=1) > NARROWEST
    points = merge_points(mesh.points[apart], jumps)
    return Mesh(points, mesh.orders[locate(mesh.points, midpoints(points))])


def _narrow(instance: Instance, statics: Array) -> Array:
    """The right ends of the narrow pieces that the peaks need."""
    if instance.model.derived(Discontinuities).moving is None:
        return np.zeros(0)
    stops = np.sort(instance.moving_features(statics).stops)
    return stops[1:][np.diff(stops) < _NARROW]


class Anchored:
    """An NLP with a free final time, in the form whose mesh is anchored at `anchor`."""

    def __init__(self, method: Method, nlp: ScaledNLP, duration: float, anchor: float) -> None:
        self._method, self._plain, self._duration, self._anchor = method, nlp, duration, anchor
        instance = copy.copy(nlp.instance)
        instance.model = nlp.instance.model.derived(_anchored_model)
        instance.parameters = np.append(instance.parameters, [duration, anchor])
        self.nlp = nlp.on(instance, method.transcribe(instance, nlp.transcript.mesh))
        least = instance.model.start + duration * (anchor + _SHORTEST_TAIL * (1 - anchor))
        self.nlp.lb = nlp.lb.copy()
        self.nlp.lb[0] = max(nlp.lb[0], least / nlp.variable_sizes[0])

    @staticmethod
    def of(method: Method, nlp: ScaledNLP, x: Array, before: float) -> Anchored | None:
        """Anchored after the last feature `before` a normalised time, if there is one.

        `x` is the scaled start, whose first entry is the final time.
        """
        instance, points = nlp.instance, nlp.transcript.mesh.points
        if instance.model.length is not None or method.intervals is not None:
            return None
        statics = (x * nlp.variable_sizes)[: instance.model.v.numel()]
        if not 0 < instance.duration(statics) < np.inf:
            return None
        jumps, nodes = instance.moving_jumps(statics)
        if any(instance.model.derived(Discontinuities).uses[node] & STATIC for node in nodes):
            return None
        features = np.append(jumps, _narrow(instance, statics))
        anchors = points[np.searchsorted(points, features - NARROWEST)]
        anchors = anchors[(anchors > 0) & (anchors < before)]
        return (
            Anchored(method, nlp, instance.duration(statics), anchors.max())
            if len(anchors)
            else None
        )

    def is_pressed(self, x: Array) -> bool:
        """Whether the tail has shrunk as far as it may."""
        return bool(
            self._plain.lb[0] < self.nlp.lb[0] and self._tail(x) < _PRESSED * _SHORTEST_TAIL
        )

    def moved(self, x: Array) -> tuple[ScaledNLP, float]:
        """The plain NLP on the mesh as `x` has moved it, and where the anchor now is."""
        plain, mesh = self._plain, self._plain.transcript.mesh
        beyond = (mesh.points - self._anchor).clip(0)
        times = mesh.points + (self._tail(x) - 1) * beyond
        moved = Mesh(times / times[-1], mesh.orders)
        nlp = plain.on(plain.instance, self._method.transcribe(plain.instance, moved))
        nlp.scales = replace(plain.scales, breaks=moved.points)
        nlp.evaluations = self.nlp.evaluations
        return nlp, self._anchor / times[-1]

    def _tail(self, x: Array) -> float:
        """The tail's length, as a multiple of what it was."""
        duration = x[0] * self.nlp.variable_sizes[0] - self.nlp.instance.model.start
        return float((duration / self._duration - self._anchor) / (1 - self._anchor))


def _anchored_model(model: Model) -> Model:
    """The model in anchored time, with the first duration and the anchor as two more parameters."""
    first, anchor = ca.SX.sym("first"), ca.SX.sym("anchor")
    stretch = (model.duration - first) / (1 - anchor) * (model.tau > anchor)
    tau = (first * model.tau + stretch * (model.tau - anchor)) / model.duration
    speed = (first + stretch) / model.duration

    def anchored(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, model.tau, tau)

    return model.changed(
        p=stack([model.p, first, anchor]),
        ode=speed * anchored(model.ode),
        rates=speed * anchored(model.rates),
        residuals=anchored(model.residuals),
        path=replace(model.path, body=anchored(model.path.body)),
        baselines=[replace(b, controls=anchored(b.controls)) for b in model.baselines],
    )
