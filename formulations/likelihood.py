"""The likelihood of a problem's measurements: as an expression, and as numbers for a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import Array, Index, Mask, nan_to_num, sum_by
from ..support.symbolic import evaluate, make_function, stack
from .declarations import Observation
from .noise import KINDS, Binomial, LogNormal

#: A mean that has to be positive counts as at least this share of the measurement, or of 1.
_LEAST_MEAN = 1e-12
#: A sum of n squared residuals is about n. Beyond this times (n + this), chance cannot explain it.
_POOR = 4
#: Residuals follow a pattern if their squares are this many times those that their scatter from one
#: time to the next explains. That is judged on series of at least so many values.
_PATTERN, _LONG_ENOUGH = 10, 10


def modelled(observation: Observation, at: Callable[[ca.SX, Array], ca.SX]) -> tuple[ca.SX, ca.SX]:
    """The mean and the spread of each measurement that is no gap.

    `at` gives an expression at some times, with a column for each.
    """
    data, kept = observation.data, np.flatnonzero(observation.data.known.ravel()).tolist()
    if observation.total is None:
        means = at(observation.body, data.times)
    else:
        means = at(observation.total, data.times) - at(observation.total, data.since)
    given = observation.spread
    spreads = ca.SX(data.spread.T) if given is None else at(given, data.times)
    return ca.vec(means)[kept], ca.vec(spreads)[kept]


def costs(observation: Observation, means: ca.SX, spreads: ca.SX) -> ca.SX:
    """What each measurement adds to the objective."""
    kind, y = KINDS[observation.data.noise], observation.data.values[observation.data.known]
    deviances = kind.deviance(means, spreads, y)
    return deviances if observation.spread is None else deviances + kind.of_spread(spreads, y)


@dataclass(frozen=True)
class Terms:
    """The `cost` of all the measurements, and the `residuals` of each in standard deviations.

    The others have an entry for each mean and then for each spread: half the cost's `slope` and
    `curvature`, Fisher's `information`, and the curvature that suits `steps` from far away.
    """

    cost: Array
    residuals: Array
    slope: Array
    curvature: Array
    information: Array
    steps: Array


class Likelihood:
    """The cost as a function of the means and the spreads, which are `Model.fitted`."""

    timeless = True

    def __init__(self, model: Any) -> None:
        observations = list(model.declared.observations.values())
        data = [o.data for o in observations]
        self.times = np.concatenate([d.times[np.nonzero(d.known)[0]] for d in data])
        self.count = len(self.times)
        #: The number of each measurement's series. Each entry of a vector is a series.
        firsts = np.cumsum([0, *(d.values.shape[1] for d in data)])
        self.series: Index = np.concatenate(
            [first + np.nonzero(d.known)[1] for first, d in zip(firsts, data, strict=False)]
        )
        #: Whether the noise is known for every series, and whether it is left to the residuals.
        self.is_known = not any(o.data.scaled or o.spread is not None for o in observations)
        self.is_scaled = all(d.scaled for d in data)
        inputs, parts, ranges = [], [], []
        for o in observations:
            kind, y = KINDS[o.data.noise], o.data.values[o.data.known]
            inputs.append(pair := (ca.SX.sym("mean", len(y)), ca.SX.sym("spread", len(y))))
            spread = pair[1] if o.spread is not None else ca.SX(o.data.spread[o.data.known])
            cost, (of_mean, of_spread) = (
                costs(o, pair[0], spread),
                kind.information(pair[0], spread),
            )
            own = kind.deviance(pair[0], spread, y), kind.residual(pair[0], spread, y)
            parts.append((cost, *own, of_mean, of_spread * (o.spread is not None)))
            least = _LEAST_MEAN * (y if kind is LogNormal else np.ones(len(y)))
            most = 1 - least if kind is Binomial else np.full(len(y), np.inf)
            ranges.append([least if kind.counts or kind is LogNormal else -most, most])
        fitted = stack(stack(side) for side in zip(*inputs, strict=True))
        cost, deviance, residuals, *information = map(stack, zip(*parts, strict=True))
        curvature, slope = ca.hessian(ca.sum1(cost) / 2, fitted)
        outputs = [cost, deviance, residuals, slope, ca.diag(curvature), stack(information)]
        self._function = make_function("likelihood", [fitted], outputs)
        #: The range of each mean.
        self.least, self.most = np.hstack(ranges)

    @np.errstate(all="ignore")
    def __call__(self, fitted: Array) -> Terms:
        """The terms at the nearest means that are possible."""
        fitted = fitted.copy()
        fitted[: self.count] = fitted[: self.count].clip(self.least, self.most)
        cost, deviance, residuals, slope, curvature, information = evaluate(self._function, fitted)
        # The root of the deviance is far more nearly linear in a mean than the miss itself is.
        steps, far = information.copy(), np.flatnonzero(deviance > _LEAST_MEAN**0.5)
        steps[far] = slope[far] ** 2 / deviance[far]
        cost = nan_to_num(cost, nan=np.inf, posinf=np.inf, neginf=np.inf)
        return Terms(cost, residuals, slope, curvature, information, steps)

    def is_poor(self, residuals: Array, freedom: int) -> bool:
        """Whether the residuals are beyond what the given noise could explain."""
        return self.is_known and bool(residuals @ residuals > _POOR * (max(freedom, 0) + _POOR))

    def patterned(self, residuals: Array, floor: Array) -> Mask:
        """The series whose residuals are no noise, nor all below their `floor`."""
        squares, least = (
            sum_by(self.series, v**2, self.series.max() + 1) for v in (residuals, floor)
        )
        return np.asarray((squares > least) & (self.beyond_scatter(residuals) > _PATTERN))

    @np.errstate(all="ignore")
    def beyond_scatter(self, residuals: Array) -> Array:
        """Each series' mean square, over what its scatter explains; or NaN if it is too short.

        Second differences of independent errors have 6 times their variance.
        """
        found = np.full(self.series.max() + 1, np.nan)
        for k in range(len(found)):
            own = np.flatnonzero(self.series == k)
            if len(r := residuals[own[np.argsort(self.times[own], kind="stable")]]) >= _LONG_ENOUGH:
                found[k] = 6 * np.mean(r**2) / np.mean(np.diff(r, 2) ** 2)
        return found
