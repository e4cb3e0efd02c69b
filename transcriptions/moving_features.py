"""Fit a mesh to the jumps and narrow peaks in time that static decisions move.

These are the ones that are no events, such as the peak of exp(-((t - v) / 0.01)^2).
"""

from __future__ import annotations

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..formulations.analysis.features import find_features
from ..formulations.instance import NARROW_PEAK, Instance
from ..support.arrays import Array, locate, merge_points, midpoints
from .mesh import NARROWEST, Mesh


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
    return stops[1:][np.diff(stops) < NARROW_PEAK]
