"""Read from a path the order in which each threshold goes through its modes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..formulations.instance import Instance
from ..simulation.trajectory import SAMPLES, Trajectory
from ..support.arrays import MERGE_GAP, TIME_SLACK, Array, Index, merge_points, nan_to_num, spread
from ..support.symbolic import numbers_of, stack
from .expressions import along
from .switches import Switches, Threshold

#: A decision this near its threshold, as a share of its range, is on it. The solver's barrier keeps
#: it about that far from a bound that hardly binds.
_ON_THRESHOLD = 1e-5
#: A state this near its threshold has not left its last mode.
_NOISE = 1e-7
#: A mode that lasts less than this share of the horizon is left out. A state's is kept, however
#: brief, as long as the state is clearly on that side.
_BRIEF = 1e-5
#: A threshold that is crossed more often than this is chattering, and its order is not solved.
#: Nor is one with more events in all than the second number, as every node depends on every event.
MOST_EVENTS, MOST_IN_ALL = 60, 140
#: A held control's pause is tried from these shares of its periods on.
_PAUSE_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


@dataclass(frozen=True)
class Sequence:
    """The `modes` of one threshold in order, and the `times` between them.

    A time is a number, which is the guess of a new event, or the expression of one that the problem
    has already. A `guarded` sequence has constraints that keep the argument in each mode's range,
    by `margin` inside it.
    """

    modes: tuple[int, ...]
    times: tuple[float | ca.SX, ...]
    margin: float
    guarded: bool


@np.errstate(all="ignore")
def read_sequences(
    instance: Instance, path: Trajectory, sizes: Array, margins: Array
) -> list[Sequence]:
    """The sequence of each threshold. `sizes` are the ranges of their arguments."""
    thresholds, found = instance.model.derived(Switches).thresholds, []
    tau = spread(
        merge_points(path.states.breaks, path.controls.breaks, instance.grid), SAMPLES
    ).ravel()
    columns: dict[int, Array] = {}
    for running in (True, False):
        if own := [k for k, threshold in enumerate(thresholds) if threshold.running == running]:
            arguments = stack(thresholds[k].argument for k in own)
            table = along(instance, path, arguments, tau if running else None)
            columns |= zip(own, nan_to_num(table).T, strict=True)
    for k, (threshold, size, margin) in enumerate(zip(thresholds, sizes, margins, strict=True)):
        values = columns[k]
        modes = _modes(threshold, np.atleast_1d(values), size, margin)
        order, times = _lasting(
            *_changes(threshold, tau, np.atleast_1d(values), modes),
            _BRIEF * (threshold.stairs or not threshold.continuous),
        )
        when = (_time(instance, path, threshold, time, size) for time in times)
        found.append(Sequence(tuple(order), tuple(when), margin, not threshold.continuous))
    return found


def _modes(threshold: Threshold, values: Array, size: float, margin: float) -> Index:
    if threshold.stairs:
        return (
            np.floor(values + margin / 2 * (not threshold.continuous))
            .clip(-1e9, 1e9)
            .astype(np.intp)
        )
    modes = np.sign(values).astype(np.intp)
    own = next((mode for mode in (1, -1) if threshold.same_at_zero(mode)), 0)
    if not threshold.continuous and threshold.jumps:
        return np.where(np.abs(values) <= _ON_THRESHOLD * size, own, modes)
    clear = np.flatnonzero(
        np.abs(values) > (_NOISE if threshold.continuous else _ON_THRESHOLD) * size
    )
    if not len(clear):
        return np.full(len(values), own or 1)
    return modes[clear[(np.searchsorted(clear, np.arange(len(values)), "right") - 1).clip(0)]]


def _changes(
    threshold: Threshold, tau: Array, values: Array, modes: Index
) -> tuple[list[int], list[float]]:
    """The modes in order, and the normalised times between them."""
    order, times = [int(modes[0])], []
    for k in np.flatnonzero(np.diff(modes)):
        way = int(np.sign(modes[k + 1] - modes[k]))
        passes = threshold.stairs and threshold.continuous and tau[k + 1] - tau[k] > MERGE_GAP
        for mode in (
            range(modes[k] + way, modes[k + 1] + way, way)[:MOST_EVENTS]
            if passes
            else [modes[k + 1]]
        ):
            level = max(mode, order[-1]) if threshold.stairs else 0
            share = nan_to_num((level - values[k]) / (values[k + 1] - values[k])).clip(0, 1)
            order.append(int(mode))
            times.append(float(tau[k] + share * (tau[k + 1] - tau[k])))
    return order, times


def _lasting(order: list[int], times: list[float], brief: float) -> tuple[list[int], list[float]]:
    starts, lengths = [0.0, *times], np.diff([0.0, *times, 1.0])
    kept = [k for k in range(len(order)) if lengths[k] >= min(brief, lengths.max())]
    kept = [
        k
        for k, before in zip(kept, [None, *kept], strict=False)
        if before is None or order[k] != order[before]
    ]
    return [order[k] for k in kept], [starts[k] for k in kept[1:]]


def _time(
    instance: Instance, path: Trajectory, threshold: Threshold, tau: float, size: float
) -> float | ca.SX:
    """A guess of a new event's time; or the time of the mark at which the argument itself jumps."""
    timeline, time = instance.model.timeline, float(instance.clock(path.statics)(tau))
    point = instance.grid[np.argmin(np.abs(instance.grid - tau))]
    if threshold.steered or abs(point - tau) > MERGE_GAP:
        return time
    sides = along(instance, path, threshold.argument, point + MERGE_GAP * np.array([-0.1, 0.1]))
    if threshold.continuous and np.ptp(sides) < _ON_THRESHOLD * size:
        return time
    own = np.flatnonzero(timeline.place(timeline.marks.symbolic) == point)
    return (
        timeline.marks.symbolic[int(own[0])]
        if len(own)
        else ca.SX(float(instance.clock(path.statics)(point)))
    )


def neighbours(instance: Instance, threshold: Threshold, sequence: Sequence) -> Iterator[Sequence]:
    """The sequences that differ from `sequence` in one period, by the next mode either way.

    There are none unless the threshold depends on held controls and static variables alone.
    """
    if threshold.steered or threshold.continuous:
        return
    edges = _periods(instance, threshold)
    times = numbers_of(stack(sequence.times))
    if np.isnan(times).any():
        return
    modes = np.array(sequence.modes)[
        np.searchsorted(times, edges + TIME_SLACK * instance.model.timeline.duration)
    ]
    for period, mode in enumerate(modes.tolist()):
        for other in _beside(threshold, mode):
            changed = np.where(np.arange(len(modes)) == period, other, modes)
            starts = np.flatnonzero(np.diff(changed)) + 1
            order = tuple(changed[np.append(0, starts)].tolist())
            yield replace(sequence, modes=order, times=tuple(map(ca.SX, edges[starts].tolist())))


def pauses(instance: Instance, threshold: Threshold, sequence: Sequence) -> Iterator[Sequence]:
    """For a sequence of one mode that a control sets: those with another mode at one end."""
    if len(sequence.modes) > 1 or threshold.continuous:
        return
    edges, (own,) = _periods(instance, threshold)[1:], sequence.modes
    times: list[float | ca.SX] = [instance.model.start + instance.duration(instance.guessed) / 2]
    if not threshold.steered:
        places = np.unique(np.ceil(len(edges) * _PAUSE_SHARES).astype(np.intp)) - 1
        times = [ca.SX(float(edges[k])) for k in places] if len(edges) else []
    for time in times:
        for other in _beside(threshold, own):
            for modes in ((own, other), (other, own)):
                yield replace(sequence, modes=modes, times=(time,))


def _periods(instance: Instance, threshold: Threshold) -> Array:
    """The times from which the held controls in a threshold's argument may have new values."""
    model = instance.model
    controls = (q for q in model.of_kind("control") if ca.depends_on(threshold.argument, q.symbol))
    edges = np.unique(
        np.concatenate([[model.start], *(q.grid[:-1] for q in controls if q.grid is not None)])
    )
    return edges[edges < model.start + model.timeline.duration]


def _beside(threshold: Threshold, mode: int) -> list[int]:
    if threshold.stairs:
        return [mode - 1, mode + 1]
    on_threshold = not any(threshold.same_at_zero(side) for side in (-1, 1))
    return sorted({-1, 1, *[0] * on_threshold} - {mode})
