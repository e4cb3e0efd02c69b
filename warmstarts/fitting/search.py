"""The search for the best fit, by simulations in which only the unknowns vary.

A misfit has many local minima. So Gauss-Newton steps are taken from one start after another, until
several agree on the best. Dates are held meanwhile, and then tried between all the observations.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, islice, pairwise

import numpy as np

from ...formulations.instance import Instance
from ...support.arrays import Array, Mask, midpoints
from .descent import descended, is_late, variance
from .misfit import Misfit, Point
from .unknowns import Unknowns

#: Samples are drawn so many at a time, of which so many become starts.
_SAMPLES, _FROM_EACH = 48, 6
#: Every second time their range is so many decades wider, in case a natural magnitude misleads.
_WIDER = 2
#: There are at least and at most so many starts, and at most this many more for each unknown.
_LEAST_STARTS, _MOST_STARTS, _FOR_EACH_UNKNOWN = 7, 12, 3
#: The best is believed once so many starts have reached it; or the second number, if it is suspect.
_AGREEING, _IF_SUSPECT = 3, 5
#: If it is as good as a known noise allows, so many starts that do no better count as one more.
_ENOUGH_WITHIN_NOISE = 4
#: So they do for an unknown noise, if the residuals are within this factor of their own scatter.
_WHITE = 1.6
#: A descent ends when a step promises less than so many variances, or after so many simulations.
_FULLY, _ROUGHLY = (1e-3, 80), (0.1, 12)
#: Two results are the same optimum if they differ by less than this many variances.
_SAME = 0.5
#: Another fits nearly as well if it is within this many variances for each measurement.
_NEARLY = 0.3
#: In stages, the earliest of the data are fitted first, up to these shares of them.
_STAGES = (0.2, 0.5)
#: A date is tried at least and at most at so many times, and set free from the best few.
_LEAST_DATES, _MOST_DATES, _BEST_DATES = 6, 16, 3
#: Residuals below this share of the data are the simulation's own error, and follow no pattern.
FINEST = 1e-4


def roughly_fitted(instance: Instance) -> Instance:
    """`instance`, with guesses of its static variables and free initial values from a fit."""
    unknowns, model = Unknowns(instance), instance.model
    whole = not (model.u.numel() or model.path.names)  # a simulation then says nearly all
    if unknowns.guessed.all() and not (whole and unknowns.guessed.size):
        return instance
    search = _Search(Misfit(unknowns))
    best, doubtful = search.run()
    if best.terms is None:
        return instance
    found, policy = search.misfit.policy(unknowns.off_zero(best.y), anew=True)
    found = found.at(found.parameters)
    found.guessed, found.guessed_start = policy.statics, policy.start
    found.is_fitted, found.fit_in_doubt = whole, doubtful
    return found


class _Search:
    def __init__(self, misfit: Misfit) -> None:
        self.misfit, self._unknowns, self._times = misfit, misfit.unknowns, misfit.likelihood.times
        self._random, self._all = (
            np.random.default_rng(0),
            np.ones(len(misfit.unknowns.first), bool),
        )

    def run(self) -> tuple[Point, bool]:
        """The best fit, and whether it is in doubt. Guesses hold, unless their fit is suspect."""
        unknowns = self._unknowns
        best = (
            self._polished(self._at(unknowns.first), self._all) if unknowns.guessed.all() else None
        )
        doubtful = False
        if best is None:
            best, doubtful = self._searched(unknowns.first, unknowns.guessed, [])
        if (
            (unknowns.guessed.any() or unknowns.timing.any())
            and self._is_suspect(best)
            and not is_late()
        ):
            other, unsettled = self._searched(best.y, ~self._all, [best])
            # Where several optima are equally good, as with a symmetry, a guess picks among them.
            best, doubtful = (best, False) if self._same(best, other) else (other, unsettled)
        return best, doubtful

    def _searched(self, first: Array, held: Mask, ends: list[Point]) -> tuple[Point, bool]:
        """Many starts that have the `held` unknowns and the dates of `first`; then other dates."""
        timing, most = self._unknowns.timing, _MOST_STARTS + _FOR_EACH_UNKNOWN * len(first)
        dates, settled = np.flatnonzero(timing & ~held), False
        for end in islice(self._ends(first, held | timing, ends), most):
            ends.append(end)
            ends.sort(key=Point.cost)
            if (settled := self._is_settled(ends, for_now=dates.size > 0)) or is_late():
                break
        best = ends[0]
        for k in np.tile(dates, min(len(dates), 2)) if best.terms else ():
            best = min(best, *self._at_other_dates(best, k), key=Point.cost)
        return self._polished(best, self._all) if timing.any() else best, not settled

    def _is_settled(self, ends: list[Point], for_now: bool) -> bool:
        """Whether enough of the `ends` agree on the best, which is the first of them.

        Each other optimum that fits nearly as well is a sign of more, and so calls for more starts.
        """
        best = ends[0]
        agreeing = sum(self._same(one, best) for one in ends)
        if self._is_within_noise(best):  # then no other can be much better
            return agreeing + len(ends) // _ENOUGH_WITHIN_NOISE >= _AGREEING
        if for_now or best.terms is None:
            return agreeing > 1
        near = best.cost() + _NEARLY * variance(self.misfit, best) * len(self._times)
        rivals = [one for one in ends if one.cost() < near]
        others = sum(not self._same(one, last) for last, one in pairwise(rivals))
        wanted = (_IF_SUSPECT if self._is_suspect(best) else _AGREEING) + others
        least = max(_LEAST_STARTS * (1 + self._is_poor(best)), len(best.y) * (others > 0))
        if (
            not others
            and (self.misfit.likelihood.beyond_scatter(best.terms.residuals) < _WHITE).all()
        ):
            agreeing += len(ends) // _ENOUGH_WITHIN_NOISE
        return agreeing >= wanted and len(ends) >= least

    def _ends(self, first: Array, held: Mask, so_far: list[Point]) -> Iterator[Point]:
        """The result of each start. They take turns among the ways to avoid a poor optimum."""
        unknowns, moving = self._unknowns, ~self._unknowns.timing
        gaps = np.diff(np.unique(np.append(self._times, unknowns.instance.model.start)))
        resolution, early = gaps.sum() / gaps.min() if len(gaps) else 1, self._until(_STAGES[0])
        slowest = np.where(held, first, unknowns.slowest())
        if len(unknowns.seen):
            yield self._anchored(slowest, moving)
        # With rates that are too fast a misfit has no slope, but with slow ones it has.
        yield self._polished(self._at(slowest), moving)
        for batch in count():
            drawn = np.where(
                held,
                first,
                unknowns.samples(self._random, _SAMPLES, resolution, _WIDER * (batch % 2)),
            )
            points = list(map(self._at, [np.where(held, first, unknowns.first), *drawn]))
            for turn in range(_FROM_EACH):
                staged = turn % 2 == 1
                point = min(points, key=lambda one: one.cost(early) if staged else one.cost())
                points.remove(point)
                if turn % 3 == 2 and len(unknowns.seen):
                    yield self._anchored(point.y, moving)
                else:
                    yield self._polished(self._staged(point, moving) if staged else point, moving)
                if turn >= 3 and (end := self._kicked(so_far[0], drawn[turn], moving & ~held)):
                    yield end

    def _at(self, y: Array, anchored: bool = False) -> Point:
        """With the outer unknowns at their best, which needs no more simulations."""
        point = self.misfit.at(y, anchored)
        return descended(self.misfit, point, self._unknowns.outer, _ROUGHLY[0], _FULLY[1])

    def _polished(self, point: Point, moving: Mask) -> Point:
        return descended(self.misfit, point, moving, *_FULLY)

    def _anchored(self, y: Array, moving: Mask) -> Point:
        near = descended(self.misfit, self._at(y, True), moving, _ROUGHLY[0], _FULLY[1])
        return self._polished(self._at(near.y), moving)

    def _staged(self, point: Point, moving: Mask) -> Point:
        """An oscillation or an outbreak has one optimum over its beginning."""
        inner = moving & ~self._unknowns.outer
        for share in _STAGES:
            point = descended(self.misfit, point, inner, *_ROUGHLY, self._until(share))
        return self._at(point.y)

    def _kicked(self, best: Point, sample: Array, allowed: Mask) -> Point | None:
        """From the best so far, with what is on a bound and a few others drawn afresh.

        Returning to the same optimum says little for it, so only a better one counts as a result.
        """
        chosen = self._unknowns.on_bounds(best.y) & (self._random.random(len(sample)) < 0.7)
        chosen |= self._random.random(len(sample)) < 0.25
        y = np.where(chosen & allowed, sample, best.y)
        end = self._polished(self._at(y), ~self._unknowns.timing)
        return None if self._same(best, end) else end

    def _at_other_dates(self, best: Point, k: int) -> list[Point]:
        """The fits from the best few of the times that lie between the observations."""
        unknowns, found, last = self._unknowns, list[Point](), best
        low, high = (unknowns.outward(side)[k] for side in (unknowns.lower, unknowns.upper))
        marks = np.unique(np.append(self._times.clip(low, high), [low, high]))
        number = int(np.clip(len(marks) - 1, _LEAST_DATES, _MOST_DATES))
        places = midpoints(np.linspace(0, len(marks) - 1, number + 1))
        places = np.floor(places) + 0.5 if number < len(marks) else places
        for date in unknowns.inward(np.interp(places, range(len(marks)), marks)[:, None])[:, k]:
            own = np.arange(len(best.y)) == k
            y, time = np.where(own, date, best.y), unknowns.outward(np.where(own, date, 0))[k]
            # What happens at the date may have been fitted away, which the data before it undo.
            fresh = self.misfit.at(np.where(unknowns.on_bounds(y) & ~own, unknowns.first, y))
            inner = ~unknowns.timing & ~unknowns.outer
            fresh = descended(self.misfit, fresh, inner, *_ROUGHLY, self._times <= time)
            starts = fresh, self.misfit.at(np.where(own, date, last.y))
            last = min(
                (descended(self.misfit, one, ~own, *_ROUGHLY) for one in starts), key=Point.cost
            )
            found.append(last)
            if is_late():
                break
        found.sort(key=Point.cost)
        return [self._polished(one, self._all) for one in found[:_BEST_DATES]]

    def _until(self, share: float) -> Mask:
        """Which measurements are among the earliest `share` of them."""
        return np.asarray(self._times <= np.quantile(self._times, share))

    def _same(self, one: Point, best: Point) -> bool:
        """Whether `one` is as good as `best`, to within a small part of the noise."""
        return best.terms is not None and one.cost() < best.cost() + _SAME * variance(
            self.misfit, best
        )

    def _is_within_noise(self, point: Point) -> bool:
        """A sum of n squares has the mean n, and the standard deviation √(2 n)."""
        likelihood = self.misfit.likelihood
        return (
            likelihood.is_known and point.cost() < likelihood.count + (8 * likelihood.count) ** 0.5
        )

    def _is_suspect(self, point: Point) -> bool:
        return bool(self._unknowns.on_bounds(point.y).any()) or self._is_poor(point)

    def _is_poor(self, point: Point) -> bool:
        """Whether the residuals are too large, or too smooth, to be noise."""
        if point.terms is None or point.fitted is None:
            return True
        likelihood, residuals = self.misfit.likelihood, point.terms.residuals
        floor = FINEST * (point.fitted * np.sqrt(point.terms.information))[: likelihood.count]
        poor = likelihood.is_poor(residuals, len(residuals) - len(point.y))
        return poor or bool(likelihood.patterned(residuals, floor).any())
