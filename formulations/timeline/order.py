"""`Timeline`: a problem's marks in one order, each at a fixed point of normalised time.

The marks are placed where they lie at given decisions, so that normalised time is then in
proportion to the user's. As the decisions change, each mark keeps its place and the phases between
the marks stretch. An event is thus a mesh point that moves, while a table's row or a period's end
keeps its real time. The NLP is smooth as long as no two marks pass each other, so their order is
one of its constraints.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...support.arrays import MERGE_GAP, Array, Index, Mask, midpoints
from ...support.symbolic import evaluate, make_function, stack
from .clock import Clock
from .marks import Marks

#: A jump at an end of the horizon is made this far inside it, as a share of its length, so that the
#: states have a value on both of its sides. A phase cannot shrink below this either, which keeps
#: its ends further apart than `MERGE_GAP`.
SLIVER = 5e-9
#: A phase may run backwards at no more than this share of the usual speed. It is not zero, so that
#: the model is smooth around a phase that has vanished.
_BACKWARDS = 1e-5


@dataclass(frozen=True)
class Gap:
    """The time between two marks, which must not be negative; or be zero, if they are `tied`."""

    earlier: ca.SX
    later: ca.SX
    tied: bool = False


class Timeline:
    """The order of `marks`, and of `more` fixed times, at the given decisions and parameters.

    `points` are the distinct places of the marks within the horizon. Real time is a straight line
    between any two `knots`, which are those points that move and their neighbours.
    """

    def __init__(self, marks: Marks, statics: Array, parameters: Array, more: Array) -> None:
        self.marks, self.statics, self.parameters = marks, statics, parameters
        real, self._slopes = marks.times(statics, parameters)
        #: The length of the horizon at those decisions.
        self.duration = float((real[0] if marks.end is None else marks.end) - marks.start)
        self._count, self._real = len(real), np.concatenate([real, marks.fixed, more])
        self.fixed_times = self._real[self._count :]
        self._abrupt = np.concatenate([np.isfinite(real), marks.abrupt, np.isfinite(more)])
        self._place = self._normalised(self._real)
        # A fixed time gives its place to the marks that coincide with it, but for the two ends.
        inside = np.abs(self._place - 0.5) < 0.5 - MERGE_GAP
        fixed = _distinct(self._place[self._count :][inside[self._count :]])
        self.points = np.concatenate([[0.0], fixed, [1.0]])
        own = self._snapped(self._place[: self._count])[inside[: self._count]]
        self.points = np.union1d(self.points, _distinct(own))
        self._place = self._snapped(self._place)
        jumps = self.place(marks.jumps)
        self._slivers = [end for end in (0.0, 1.0) if end in jumps]
        self.points = np.union1d(self.points, np.abs(np.array(self._slivers) - SLIVER))
        #: The normalised times after any jump at the start, and before any jump at the end.
        self.core = SLIVER * (0.0 in self._slivers), 1 - SLIVER * (1.0 in self._slivers)
        self._make_knots()

    @cached_property
    def key(self) -> bytes:
        """What tells this timeline from another."""
        if self.marks.trivial and len(self._real) == self._count:
            return b""
        near = self._real[self._count :][self._place[self._count :] > 1].min(initial=np.inf)
        return np.concatenate(
            [[self.duration, near], self._place[: self._count], self.points]
        ).tobytes()

    @property
    def bounds(self) -> Array:
        """The times that no symbolic mark may pass: the fixed ones, and the ends of the horizon."""
        ends = [self.marks.start] + [self.marks.end] * (self.marks.end is not None)
        return np.append(self.fixed_times, np.array(ends, dtype=float))

    def place(self, times: ca.SX | Array) -> Array:
        """The normalised times of some marks. Those outside the horizon are outside [0, 1]."""
        if isinstance(times, ca.SX):
            times = self.marks.values(times, self.statics, self.parameters)
        return self._snapped(self._normalised(times))

    def instants(self, times: ca.SX | Array) -> Array:
        """Where values are read for those times: before any jump there."""
        return self.place(times).clip(0, self.core[1])

    def jumps(self, times: ca.SX) -> Array:
        """Where the states jump for those times."""
        return self.place(times).clip(SLIVER, 1 - SLIVER)

    def grid(self, boundaries: Array) -> Array:
        """The boundaries of periods, of which the last is cut short at the end of the horizon."""
        places = self.place(boundaries)
        return np.append(places[places < 1], 1.0)

    def time(self, tau: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The user's time, and its derivative by `tau`."""
        if len(self.knots) == 2:
            duration = self.marks.final_time - self.marks.start
            return self.marks.start + tau * duration, duration
        times = ca.vertsplit(self._knot_times)

        def select(first: int, last: int) -> ca.SX:
            if last == first + 1:
                speed = (times[last] - times[first]) / (self.knots[last] - self.knots[first])
                time = times[first] + (tau - self.knots[first]) * speed
                if self._knot_slopes[[first, last]].any(axis=1).all():
                    # Rows, not bounds, keep these two in order, and an iterate may break a row. A
                    # phase that ran backwards would then turn its cost into a gain without end.
                    speed = ca.fmax(speed, -_BACKWARDS * self.duration - speed)
                return stack([time, speed])
            middle = (first + last) // 2
            return ca.if_else(tau < self.knots[middle], select(first, middle), select(middle, last))

        time, speed = ca.vertsplit(select(0, len(times) - 1))
        return time, speed

    def clock(self, statics: Array, parameters: Array) -> Clock:
        if len(self.knots) == 2:
            end = statics[0] if self.marks.end is None else self.marks.end
            return Clock(self.knots, np.array([self.marks.start, end]))
        return Clock(self.knots, evaluate(self._knot_function, statics, parameters)[0])

    @cached_property
    def gaps(self) -> list[Gap]:
        """What keeps this order: a gap on either side of each mark that a decision moves."""
        if not self.key:
            return []
        times, marks = ca.vertsplit(self._knot_times), self.marks
        slopes, moving = self._knot_slopes, np.count_nonzero(self._knot_slopes, axis=1) > 0
        found = [
            Gap(times[k], times[k + 1])
            for k in np.flatnonzero(moving[:-1] | moving[1:]).tolist()
            if (slopes[k] != slopes[k + 1]).any()
            or not ca.is_linear(times[k + 1] - times[k], marks.v)
        ]
        for k in np.flatnonzero(marks.moving).tolist():
            place, time = self._place[k], marks.symbolic[k]
            if not 0 <= place <= 1:
                found.append(Gap(time, times[0]) if place < 0 else Gap(times[-1], time))
                continue
            knot = int(np.searchsorted(self.knots, place))
            if (slopes[knot] != self._slopes[k]).any():
                found.append(Gap(times[knot], time, tied=True))
            elif place in self._place[self._count :]:
                found.append(Gap(ca.SX(self._real[self._place == place][-1]), time, tied=True))
        if marks.end is None:
            waiting = np.flatnonzero(self._place > 1)
            waiting = waiting[~np.isin(waiting, np.flatnonzero(marks.moving))]
            if len(waiting):
                found.append(Gap(times[-1], self._time_of(waiting[self._place[waiting].argmin()])))
        return found

    def lengths(self, statics: Array, parameters: Array) -> tuple[Array, Array]:
        """The `gaps` at other decisions, and their derivatives by those."""
        lengths, slopes = evaluate(self._gap_function, statics, parameters)
        return lengths, slopes.reshape(len(lengths), len(statics))

    def entangled(self) -> Mask:
        """The parameters that set a time at which something else happens too.

        Moving such a time changes the order, so the two one-sided derivatives may differ.
        """
        shared = [
            self.marks.symbolic[k]
            for k in range(self.marks.end is None, self._count)
            if self._place[k] in (0, 1)
            or np.count_nonzero((self._place == self._place[k]) & self._abrupt) > 1
        ]
        if not shared:
            return np.zeros(self.marks.p.numel(), dtype=bool)
        return np.array(ca.which_depends(stack(shared), self.marks.p, 1, False), dtype=bool)

    def _make_knots(self) -> None:
        marks, own = self.marks, self._place[: self._count]
        at = np.flatnonzero(np.isin(self.points, own))
        if marks.end is None and 1.0 in self._slivers:
            at = np.append(at, len(self.points) - 2)
        near = np.concatenate([[0, len(self.points) - 1], at - 1, at, at + 1])
        self.knots = self.points[np.unique(near.clip(0, len(self.points) - 1))]
        still, times, slopes = np.zeros(len(self.statics)), [], []
        for knot in self.knots.tolist():
            here = np.flatnonzero(own == knot)
            if knot == 1 or (knot == 1 - SLIVER and 1.0 in self._slivers):
                times.append(marks.final_time - (1 - knot) * self.duration)
                slopes.append(self._slopes[0] if marks.end is None else still)
            elif knot > 0 and len(here):
                leader = int(here[np.argmax(marks.moving[here])])
                times.append(marks.symbolic[leader])
                slopes.append(self._slopes[leader])
            else:
                times.append(ca.SX(marks.start + knot * self.duration))
                slopes.append(still)
        self._knot_times, self._knot_slopes = stack(times), np.array(slopes)

    @cached_property
    def _knot_function(self) -> ca.Function:
        return make_function("knots", [self.marks.v, self.marks.p], [self._knot_times])

    @cached_property
    def _gap_function(self) -> ca.Function:
        lengths, v = stack(gap.later - gap.earlier for gap in self.gaps), self.marks.v
        return make_function(
            "gaps", [v, self.marks.p], [lengths, ca.vec(ca.jacobian(lengths, v).T)]
        )

    def _time_of(self, mark: Index) -> ca.SX:
        return self.marks.symbolic[int(mark)] if mark < self._count else ca.SX(self._real[mark])

    def _normalised(self, times: Array) -> Array:
        return (np.asarray(times, dtype=float) - self.marks.start) / self.duration

    def _snapped(self, places: Array) -> Array:
        nearest = self.points[
            np.searchsorted(midpoints(self.points), places).clip(0, len(self.points) - 1)
        ]
        return np.where(np.abs(places - nearest) <= MERGE_GAP, nearest, places)


def _distinct(places: Array) -> Array:
    """The sorted places, without those that differ from the one before by rounding alone."""
    places = np.sort(places)
    return places[np.diff(places, prepend=-1.0) > MERGE_GAP]
