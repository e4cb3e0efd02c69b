"""The cross-entropy method, for any problem whose candidates can be drawn and scored.

It knows nothing of control problems. See Sani and Kroese, "Controlling the Number of HIV
Infectives in a Mobile Population", section 3.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...support.arrays import Array, positive_number, whole_number
from ...support.errors import ProblemError

MAX_SAMPLES = 1_000_000


class Distribution(Protocol):
    """A family of distributions over candidates, which are the rows of an array."""

    def draw(self, random: np.random.Generator, count: int) -> Any: ...

    def refit(self, elite: Any, smoothing: float) -> None:
        """Move the share `smoothing` of the way to the best fit of `elite`."""

    @property
    def spread(self) -> float:
        """How far from settled it is: zero when every draw is the same."""


@dataclass
class Normal:
    """Independent normal entries."""

    mean: Array
    deviation: Array

    def draw(self, random: np.random.Generator, count: int) -> Array:
        return self.mean + self.deviation * random.standard_normal((count, len(self.mean)))

    def refit(self, elite: Array, smoothing: float) -> None:
        # Measured from the old mean, the deviation stays wide along a direction of progress. From
        # the elite's own mean it collapses long before the optimum.
        deviation = np.sqrt(((elite - self.mean) ** 2).mean(axis=0))
        self.mean = self.mean + smoothing * (elite.mean(axis=0) - self.mean)
        self.deviation = self.deviation + smoothing * (deviation - self.deviation)

    @property
    def spread(self) -> float:
        return float(self.deviation.max(initial=0))


@dataclass
class Categorical:
    """Independent whole numbers: entry j takes the value k with `probabilities[j, k]`."""

    probabilities: Array

    def draw(self, random: np.random.Generator, count: int) -> Any:
        edges = np.cumsum(self.probabilities, axis=1)
        return (random.random((count, len(edges), 1)) * edges[:, -1:] > edges).sum(axis=2)

    def refit(self, elite: Any, smoothing: float) -> None:
        shares = (elite[..., None] == np.arange(self.probabilities.shape[1])).mean(axis=0)
        self.probabilities = self.probabilities + smoothing * (shares - self.probabilities)

    @property
    def spread(self) -> float:
        return float((1 - self.probabilities.max(axis=1)).max())


@dataclass(frozen=True)
class Step:
    """After one iteration: the best score so far, the elite's worst, and the spread."""

    best: float
    level: float
    spread: float


@dataclass(frozen=True)
class Search:
    """The best candidate drawn, its score and violation, and the way there."""

    best: Any
    score: float
    violation: float
    converged: bool
    history: list[Step]


def minimize(
    score: Callable[[Any], Any],
    distribution: Distribution,
    *,
    samples: int = 200,
    elite: float = 0.1,
    smoothing: float = 0.7,
    tolerance: float = 1e-3,
    flat: float = 0.0,
    max_iterations: int = 200,
    seed: int | np.random.Generator | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Search:
    """Draw, keep the `elite` share, refit `distribution` in place, and repeat.

    `score` gives a number for each candidate, or a pair of arrays: scores, and violations of
    constraints. Feasible candidates rank first, and those that score NaN last. The search ends
    when the spread is below `tolerance`, or the better half of the scores lie within `flat`.
    """
    count = whole_number(samples, "samples", least=2, most=MAX_SAMPLES)
    kept = max(2, math.ceil(positive_number(elite, "elite", below=1) * count))
    if positive_number(smoothing, "smoothing") > 1:
        raise ProblemError(f"smoothing must be at most 1, not {smoothing}.")
    random, history = np.random.default_rng(seed), list[Step]()
    best, record, converged = None, (math.inf, math.inf), False
    while not converged and len(history) < whole_number(max_iterations, "max_iterations"):
        candidates = distribution.draw(random, count)
        scores, violations = _scored(score(candidates), count)
        first = np.lexsort((scores, violations))[0]
        if best is None or (violations[first], scores[first]) < record:
            best, record = (
                candidates[first].copy(),
                (float(violations[first]), float(scores[first])),
            )
        # While few candidates are feasible, the least violating count as if they were, so that
        # the score has a say before the distribution has shrunk around an equality.
        allowed = np.sort(violations)[min(3 * kept, count - 1)] * (
            np.count_nonzero(violations == 0) < kept
        )
        order = np.lexsort((scores, np.maximum(violations, allowed if np.isfinite(allowed) else 0)))
        chosen = order[:kept][np.isfinite(scores[order[:kept]])]
        if len(chosen) > 1:
            distribution.refit(candidates[chosen], smoothing)
        history.append(Step(record[1], float(scores[order[kept - 1]]), distribution.spread))
        if progress is not None:
            progress(history[-1])
        half = scores[order[: count // 2 + 1]]
        level = bool(np.isfinite(half).all()) and allowed == 0 and np.ptp(half) < flat
        converged = distribution.spread < tolerance or bool(level)
    return Search(best, record[1], record[0], converged, history)


def _scored(result: Any, count: int) -> tuple[Array, Array]:
    scores, violations = (
        np.array(a, dtype=float)
        for a in (result if isinstance(result, tuple) else (result, np.zeros(count)))
    )
    if scores.shape != (count,) or violations.shape != (count,):
        raise ProblemError(f"score must give one number for each of the {count} candidates.")
    lost = ~(np.isfinite(scores) & np.isfinite(violations))
    scores[lost] = violations[lost] = np.inf
    return scores, violations
