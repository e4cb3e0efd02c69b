"""Follow a rule that needs a plain number for its time, as `math.exp` and `numpy.interp` do.

At any one time the rule gives an expression with some numbers in it. Within a piece of the horizon
the expression keeps its outline, and each number is a polynomial in time.
"""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ...support.arrays import Array
from .clock import GENERAL_SHARE, refusal
from .expressions import fold, operation_of
from .forms import Form
from .tracks import track_of
from .translator import Translator

#: A rule is first sampled at this many equally spaced times. A narrower pulse may be missed.
_GRID = 500
#: The degrees of the fits: over the whole horizon, to find the breaks, and to join pieces again.
_WHOLE, _SEARCHING, _JOINING = (8, 32, 128, 256), (8,), (8, 32)
#: A fit may miss a number by this share of its largest value, which cannot show in a solution.
_TOLERANCE = 1e-10
#: A break is located to this share of the horizon, and a fit is tested this near to its ends.
_NARROWEST, _INSIDE = 1e-8, 1e-10
#: A rule with more pieces, or that takes more samples, is taken to be no function of time at all.
MOST_PIECES, _MOST_SAMPLES = 1_000, 40_000


@dataclass(frozen=True)
class Piece:
    """A rule's translated `form` from `start` to `end`."""

    start: float
    end: float
    form: Form


@dataclass(frozen=True)
class _Fit:
    """A column of Chebyshev `coefficients` for each number, and a `time` with that outline."""

    start: float
    end: float
    time: float
    coefficients: Array


class Sampler:
    """Calls one rule at new points of the time set."""

    def __init__(self, symbols: Translator, owner: Any, rule: Callable[[Any], Any]) -> None:
        self._symbols, self._clock, self._owner, self._rule = symbols, symbols.clock, owner, rule
        self._samples: dict[float, tuple[Any, list[float]]] = {}
        self._times: list[float] = []
        self._duration = self._clock.end - self._clock.start
        #: The largest value of each number in each outline.
        self._sizes: dict[Any, Array] = {}

    def form_at(self, time: float, number: Callable[[float], ca.SX] = ca.SX) -> Form:
        """What Pyomo builds at `time`, with its own elements standing for those at any time."""

        def leaf(node: Any) -> ca.SX:
            track = self._own_track(node, time)
            return self._symbols.now(track) if track else self._symbols.translate(node, self._owner)

        def operation(node: Any, operands: list[ca.SX]) -> ca.SX:
            return operation_of(node, self._owner)(*operands)

        return self._given(time).mapped(lambda e: fold(e, self._owner, number, leaf, operation))

    def pieces(self) -> list[Piece]:
        clock = self._clock
        for time in clock.start + (np.arange(_GRID) + GENERAL_SHARE) * self._duration / _GRID:
            self._sample(float(time))
        whole, fits = self._fit(clock.start, clock.end, _WHOLE), list[_Fit]()
        for fit in [whole] if whole else self._smooth_spans(clock.start, clock.end):
            longer = self._fit(fits[-1].start, fit.end, _JOINING) if fits else None
            fits[len(fits) - bool(longer) :] = [longer or fit]
        if not 0 < len(fits) <= MOST_PIECES:
            raise self._irregular()
        edges = [clock.start, *(fit.start for fit in fits[1:]), clock.end]
        return [Piece(edges[k], edges[k + 1], self._form(fit)) for k, fit in enumerate(fits)]

    def _given(self, time: float) -> Form:
        try:
            self._symbols.probes.add(time)
            return Form.of(self._rule(time))
        except Exception as error:
            first = str(error).strip().split("\n")[0]
            raise refusal(
                self._owner,
                f"its rule fails between the points of the time set, at t = {time:.6g} "
                f"({type(error).__name__}: {first}). Keep data over time in a Param, and use no "
                "other time than the rule's own and the points of the set",
            ) from error

    def _own_track(self, node: Any, time: float) -> Any:
        found = track_of(self._clock, node) if hasattr(node, "parent_component") else None
        if found and found[1] != time and found[1] in self._symbols.probes.times:
            raise refusal(self._owner, f"it looks '{found[0].name}' up at a shifted time")
        return found[0] if found and found[1] == time else None

    def _sample(self, time: float) -> tuple[Any, list[float]]:
        """The outline of the rule's result at `time`, and the numbers in it."""
        if time not in self._samples:
            if len(self._samples) > _MOST_SAMPLES:
                raise self._irregular()
            numbers: list[float] = []

            def number(value: float) -> Any:
                return numbers.append(value) if math.isfinite(value) else str(value)

            def leaf(node: Any) -> Any:
                track = self._own_track(node, time)
                return track.key if track else str(node)

            def operation(node: Any, operands: list[Any]) -> Any:
                return operation_of(node, self._owner), *operands

            outline = self._given(time).mapped(
                lambda part: [fold(part, self._owner, number, leaf, operation)]
            )
            key = repr(outline)
            self._sizes[key] = np.maximum(self._sizes.get(key, 0.0), np.abs(numbers))
            self._samples[time] = key, numbers
            insort(self._times, time)
        return self._samples[time]

    def _fit(self, start: float, end: float, degrees: tuple[int, ...]) -> _Fit | None:
        """Polynomials that match every sample between two times, if there are such."""
        margin, centre, half = _INSIDE * self._duration, (start + end) / 2, (end - start) / 2
        first, last = start + margin, end - margin
        for degree in degrees:
            # An even number of nodes leaves out the centre, which may be a point of the set.
            nodes = chebyshev.chebpts1(degree + 2)
            for time in [first, last, *(centre + half * nodes).tolist()]:
                self._sample(time)
            times = self._times[
                bisect_left(self._times, first) : bisect_left(self._times, last) + 1
            ]
            outlines, numbers = zip(*map(self._samples.__getitem__, times), strict=True)
            if len(set(outlines)) > 1:
                return None
            allowed, values = _TOLERANCE * self._sizes[outlines[0]], np.array(numbers)
            at_nodes = np.array([self._samples[t][1] for t in (centre + half * nodes).tolist()])
            series = np.linalg.solve(chebyshev.chebvander(nodes, degree + 1), at_nodes)[:-1]
            found = chebyshev.chebvander((np.array(times) - centre) / half, degree) @ series
            if (np.abs(found - values) <= allowed).all():
                series[np.abs(series) <= allowed / degree] = 0
                steady = np.ptp(values, axis=0) == 0
                series[0, steady] = values[0, steady]
                return _Fit(start, end, centre + half * float(nodes[0]), series)
        return None

    def _smooth_spans(self, start: float, end: float) -> list[_Fit]:
        if end - start < _NARROWEST * self._duration:
            return []
        if fit := self._fit(start, end, _SEARCHING):
            return [fit]
        cut = _roundest(start, end)
        return self._smooth_spans(start, cut) + self._smooth_spans(cut, end)

    def _form(self, fit: _Fit) -> Form:
        place = (2 * self._symbols.problem.time - fit.start - fit.end) / (fit.end - fit.start)
        columns = iter(fit.coefficients.T)

        def number(value: float) -> ca.SX:
            return _series(next(columns), place) if math.isfinite(value) else ca.SX(value)

        return self.form_at(fit.time, number)

    def _irregular(self) -> Exception:
        return refusal(
            self._owner,
            "its rule changes too often to be followed, or depends on the points of the time set. "
            "Put what changes in a Param, and name its interpolation",
        )


def _roundest(start: float, end: float) -> float:
    """A time well between two others with as few digits as can be, as breaks mostly have."""
    centre = (start + end) / 2
    rounded = (round(centre, digits) for digits in range(-18, 300))
    return next((t for t in rounded if abs(t - centre) < 0.45 * (end - start)), centre)


def _series(coefficients: Array, place: ca.SX) -> ca.SX:
    """A Chebyshev series, by Clenshaw's recurrence."""
    last, before = ca.SX(0), ca.SX(0)
    for coefficient in np.trim_zeros(coefficients[1:], "b")[::-1].tolist():
        last, before = coefficient + 2 * place * last - before, last
    return float(coefficients[0]) + place * last - before
