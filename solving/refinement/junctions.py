"""The shape of the controls: where they jump, meet a bound, or chatter."""

from __future__ import annotations

import numpy as np

from ...formulations.instance import Instance
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, Mask, locate, nan_to_num, spread
from ...support.polynomials import gauss
from ...transcriptions.accuracy.pontryagin import ON_BOUND, Conditions
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.scales import Scales

_ENDS = np.array([0.0, 1.0])
#: Switches are placed to within this share of the horizon.
_SHARP = 1e-4
#: The Hamiltonian counts as linear in a control if its curvature is below this share of its slope.
_CURVED = 1e-6
#: Junctions within this share of an interval's width of each other get one cut between them.
_CLUSTER = 0.03
#: A clipped polynomial has kinks, so its mean needs this many Gauss points.
_POINTS = 160
#: A piece is on a bound if its mean is within this share of the range. Pieces below this share of
#: the horizon weigh too little for the solver to settle them.
_AT_LEVEL, _SLIVER = 1e-3, 1e-6
#: A passage between the bounds is a switch if it takes less than this share of the horizon.
_BRIEF = 2e-3
#: A jump between two constraints is at least this share of the control's largest magnitude. With
#: more of them than this, the control chatters, and none is sharpened.
_LARGE_JUMP, _MOST_JUMPS = 0.2, 20
#: A control chatters if it turns this often, beyond its switches, after moves of this share of its
#: scale.
_LEAST_MOVE, _LEAST_TURNS = 0.05, 4


def junctions(
    instance: Instance, path: Trajectory, scales: Scales, tau: Array, found: Conditions
) -> Array:
    """Times inside pieces at which the control that minimises the Hamiltonian meets a bound.

    `tau` has a row of samples for each piece, and `found` the conditions there.
    """
    breaks, times = path.states.breaks, []
    controls = path.controls(tau)
    curved = found.curvature > _CURVED * np.abs(found.slope)
    for side, sign in zip(instance.control_bounds(tau), (1, -1), strict=True):
        # Positive where the unconstrained minimiser is on the free side of the bound.
        room = nan_to_num(sign * (controls - side) / scales.controls, posinf=np.nan, neginf=np.nan)
        free = found.curvature * room - sign * found.slope
        touches = (room < ON_BOUND).any(axis=1, keepdims=True)
        piece, k, control = np.nonzero((free[:, :-1] * free[:, 1:] < 0) & touches)
        # A control that enters linearly is placed by the area under it, if it is off its bounds.
        smooth = curved[piece, k, control] | ~found.inside[piece, :, control].any(axis=1)
        piece, k, control = piece[smooth], k[smooth], control[smooth]
        before, after = free[piece, k, control], free[piece, k + 1, control]
        times.append(
            tau[piece, k] + (tau[piece, k + 1] - tau[piece, k]) * before / (before - after)
        )
    times += [switches(instance, path, int(k)) for k in np.flatnonzero(~curved.any(axis=(0, 1)))]
    dynamics = instance.model.derived(Dynamics)
    if (following := dynamics.linear_controls & ~dynamics.switching_controls).any():
        times.append(_kinks(instance, path, scales, following))
    return _thinned(np.sort(np.concatenate(times)), breaks)


def _kinks(instance: Instance, path: Trajectory, scales: Scales, controls: Mask) -> Array:
    """When those `controls` that follow a constraint run into a bound, or leave one.

    Each time is that of the straight ramp that has the control's integral over its piece.
    """
    breaks, (unit, weights) = path.controls.breaks, gauss(_POINTS)
    means, ends = weights @ path.controls.on_pieces(unit), path.controls.on_pieces(_ENDS)
    times, widths = [], np.diff(breaks)[1:-1, None]
    for side in instance.bounds(instance.model.control_limits):
        away = np.abs(means - side) / scales.controls
        before, after = np.abs([ends[:-2, 1], ends[2:, 0]] - side) / scales.controls
        on = away < ON_BOUND
        with np.errstate(all="ignore"):
            leaving, arriving = 2 * away[1:-1] / after, 2 * away[1:-1] / before
        inside = controls & ~on[1:-1]
        times.append((breaks[2:-1, None] - leaving * widths)[inside & on[:-2] & (leaving < 1)])
        times.append((breaks[1:-2, None] + arriving * widths)[inside & on[2:] & (arriving < 1)])
    return np.concatenate(times)


def _thinned(times: Array, breaks: Array) -> Array:
    """One junction for each cluster: several controls often meet their bounds nearly together."""
    widths = np.diff(breaks)[np.searchsorted(breaks[1:-1], times)]
    cluster = np.cumsum(np.diff(times, prepend=-1) > _CLUSTER * widths) - 1
    return np.bincount(cluster, times) / np.bincount(cluster) if times.size else times


def _levels(instance: Instance, path: Trajectory, control: int) -> Array | None:
    """Each piece's mean, from 0 at the lower bound to 1 at the upper."""
    low, high = (side[control] for side in instance.bounds(instance.model.control_limits))
    if not np.isfinite(high - low) or high == low or instance.model.holds[control] is not None:
        return None
    unit, weights = gauss(_POINTS)
    return (path.controls.select(np.array([control])).on_pieces(unit)[..., 0] @ weights - low) / (
        high - low
    )


def switches(instance: Instance, path: Trajectory, control: int, longest: int = 2) -> Array:
    """When a control passes from one bound to the other within `longest` pieces.

    Each time is that of the clean jump with the same integral.
    """
    levels, breaks = _levels(instance, path, control), path.controls.breaks
    if levels is None:
        return np.zeros(0)
    widths = np.diff(breaks)
    settled = np.flatnonzero((np.minimum(levels, 1 - levels) < _AT_LEVEL) & (widths > _SLIVER))
    times = []
    for first, last in zip(settled, settled[1:], strict=False):
        brief = last - first <= longest + 1 or breaks[last] - breaks[first + 1] < _BRIEF
        if abs(levels[first] - levels[last]) > 0.5 and brief:
            between = slice(first, last + 1)
            times.append(
                breaks[first] + widths[between] @ np.abs(levels[between] - round(levels[last]))
            )
    return np.array(times)


def _constrained_jumps(instance: Instance, path: Trajectory) -> Array:
    """The mesh points at which a control jumps that enters linearly, and that a constraint limits.

    It then passes from one limit to another, as a slack for |u| does, although they are no bounds.
    """
    dynamics = instance.model.derived(Dynamics)
    limited = dynamics.path_uses[:, dynamics.controls].any(axis=0) & dynamics.linear_controls
    if not limited.any():
        return np.zeros(0)
    ends, breaks = path.controls.on_pieces(_ENDS)[..., limited], path.controls.breaks
    means, wide = ends.mean(axis=1), np.diff(breaks) > 2 * _SHARP
    steps = np.minimum(np.abs(ends[1:, 0] - ends[:-1, 1]), np.abs(np.diff(means, axis=0)))
    jumps = (steps > _LARGE_JUMP * np.abs(means).max(axis=0)).any(axis=1) & (wide[1:] | wide[:-1])
    times = np.setdiff1d(breaks[1:-1][jumps], instance.grid)
    return times if len(times) <= _MOST_JUMPS else np.zeros(0)


def sharpening(instance: Instance, path: Trajectory) -> Array:
    """Cuts that put each switch between two narrow intervals, unless it is there already.

    The objective hardly notices a blurred switch, but the control and the costates do.
    """
    breaks = path.controls.breaks
    found = (switches(instance, path, k) for k in range(path.controls.columns))
    times = np.concatenate([_constrained_jumps(instance, path), *found])[:, None]
    beside = np.diff(breaks)[locate(breaks, times + _SHARP * np.array([-0.5, 0.5]))]
    return (
        (times[beside.max(axis=1) > 2 * _SHARP] + _SHARP * np.array([-1, 0, 1])).ravel().clip(0, 1)
    )


def chattering(
    instance: Instance, path: Trajectory, scales: Scales, tau: Array, found: Conditions
) -> list[tuple[int, float, float]]:
    """Each control that oscillates where the Hamiltonian does not depend on it, and when."""
    results = []
    flat = (found.curvature <= _CURVED * np.abs(found.slope).max(axis=(0, 1))) & found.inside
    values = path.controls(tau) / scales.controls
    for control in np.flatnonzero(flat.any(axis=(0, 1))):
        pieces = np.flatnonzero(flat[..., control].any(axis=1))
        first, last = pieces[0], pieces[-1] + 1
        steps = np.diff(values[first:last, :, control].ravel())
        moves = np.add.reduceat(steps, np.flatnonzero(np.diff(np.sign(steps), prepend=2)))
        turns = np.count_nonzero(np.diff(np.sign(moves[np.abs(moves) > _LEAST_MOVE])))
        if turns >= _LEAST_TURNS + 2 * len(switches(instance, path, int(control))):
            start, end = spread(path.states.breaks, _ENDS)[[first, last - 1], [0, 1]]
            results.append((int(control), float(start), float(end)))
    return results
