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

#: All the candidates of an iteration are in memory at once, so their number is limited.
MAX_SAMPLES = 1_000_000
#: While feasible candidates are too few to fill the elite, this many times its size count as
#: feasible. The score then still has a choice among those that violate least.
_RELAXED_ELITES = 3


class Distribution(Protocol):
    """What `minimize` needs of a sampling distribution.

    Any object with `draw`, `refit` and `spread` will do. It need not inherit from this class.
    """

    def draw(self, random: np.random.Generator, count: int) -> Any:
        """Draw candidates.

        Parameters
        ----------
        random : numpy.random.Generator
            The source of random numbers.
        count : int
            The number of candidates.

        Returns
        -------
        numpy.ndarray
            One candidate in each row.
        """

    def refit(self, elite: Any, smoothing: float) -> None:
        """Move the distribution, in place, towards the one that fits `elite` best.

        Parameters
        ----------
        elite : numpy.ndarray
            The best candidates of an iteration, one in each row.
        smoothing : float
            The weight of the fit: ``new = old + smoothing * (fit - old)``.
        """

    @property
    def spread(self) -> float:
        """A measure of how much the draws vary, which is zero when they are all the same."""


@dataclass
class Normal:
    """A distribution of real vectors whose entries are independent and normal.

    Parameters
    ----------
    mean : numpy.ndarray
        The mean of each entry.
    deviation : numpy.ndarray
        The standard deviation of each entry. An entry whose deviation is 0 stays at its mean.
    """

    mean: Array
    deviation: Array

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Draw real vectors.

        Parameters
        ----------
        random : numpy.random.Generator
            The source of random numbers.
        count : int
            The number of candidates.

        Returns
        -------
        numpy.ndarray
            One candidate in each row.
        """
        return self.mean + self.deviation * random.standard_normal((count, len(self.mean)))

    def refit(self, elite: Array, smoothing: float) -> None:
        """Move the mean and the deviation towards those of `elite`.

        Parameters
        ----------
        elite : numpy.ndarray
            The best candidates of an iteration, one in each row.
        smoothing : float
            The weight of the fit: ``new = old + smoothing * (fit - old)``.
        """
        # The deviation is measured about the old mean, so it stays wide in a direction in which the
        # mean is still moving. About the elite's own mean, it would collapse long before the
        # optimum is reached.
        deviation = np.sqrt(((elite - self.mean) ** 2).mean(axis=0))
        self.mean = self.mean + smoothing * (elite.mean(axis=0) - self.mean)
        self.deviation = self.deviation + smoothing * (deviation - self.deviation)

    @property
    def spread(self) -> float:
        """The largest standard deviation of any entry."""
        return float(self.deviation.max(initial=0))


@dataclass
class Categorical:
    """A distribution of vectors whose entries are independent whole numbers, counted from 0.

    Parameters
    ----------
    probabilities : numpy.ndarray
        Entry ``j`` takes the value ``k`` with probability ``probabilities[j, k]``. Each row should
        sum to 1.

    Examples
    --------
    >>> import numpy as np
    >>> digits = ok.ce.Categorical(np.full((3, 10), 0.1))
    >>> ok.ce.minimize(lambda x: abs(x - [3, 1, 4]).sum(axis=1), digits, seed=1).best.tolist()
    [3, 1, 4]
    """

    probabilities: Array

    def draw(self, random: np.random.Generator, count: int) -> Any:
        """Draw vectors of whole numbers.

        Parameters
        ----------
        random : numpy.random.Generator
            The source of random numbers.
        count : int
            The number of candidates.

        Returns
        -------
        numpy.ndarray
            One candidate in each row.
        """
        edges = np.cumsum(self.probabilities, axis=1)
        return (random.random((count, len(edges), 1)) * edges[:, -1:] > edges).sum(axis=2)

    def refit(self, elite: Any, smoothing: float) -> None:
        """Move the probabilities towards the values' frequencies in `elite`.

        Parameters
        ----------
        elite : numpy.ndarray
            The best candidates of an iteration, one in each row.
        smoothing : float
            The weight of the fit: ``new = old + smoothing * (fit - old)``.
        """
        shares = (elite[..., None] == np.arange(self.probabilities.shape[1])).mean(axis=0)
        self.probabilities = self.probabilities + smoothing * (shares - self.probabilities)

    @property
    def spread(self) -> float:
        """The largest probability, over the entries, of not drawing the likeliest value."""
        return float((1 - self.probabilities.max(axis=1)).max())


@dataclass(frozen=True)
class Step:
    """The state of the search after one iteration of `minimize`.

    Parameters
    ----------
    best : float
        The score of the best candidate so far.
    level : float
        The score of the last candidate in this iteration's elite.
    spread : float
        The distribution's `spread` after it was refitted.
    """

    best: float
    level: float
    spread: float


@dataclass(frozen=True)
class Search:
    """The result of `minimize`.

    Parameters
    ----------
    best : numpy.ndarray
        The best candidate of any iteration: that with the least violation, and then the least
        score.
    score : float
        Its score, which is infinite if no candidate had a finite one.
    violation : float
        Its violation of the constraints, which is 0 if it is feasible.
    converged : bool
        Whether `tolerance` or `flat` ended the search, and not `max_iterations` alone.
    history : list of Step
        One entry for each iteration.
    """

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
    """Minimise a function by the cross-entropy method.

    Each iteration draws candidates, scores them, and moves the distribution towards the best of
    them, which are called the elite. Candidates are ranked by their violation of the constraints
    and then by their score. One whose score or violation is not finite comes last.

    Parameters
    ----------
    score : callable
        Takes an array with one candidate in each row, and returns an array of their scores. With
        constraints it returns a tuple ``(scores, violations)``, where a violation is 0 for a
        feasible candidate and positive for any other.
    distribution : Distribution
        The distribution to start from, such as a `Normal` or a `Categorical`. It is changed in
        place.
    samples : int, default 200
        The number of candidates in each iteration, from 2 to 1,000,000.
    elite : float, default 0.1
        The fraction of the candidates that form the elite, which has at least two members.
    smoothing : float, default 0.7
        The weight of each new fit, above 0 and at most 1: ``new = old + smoothing * (fit - old)``.
    tolerance : float, default 1e-3
        The search ends when the distribution's `spread` is below this.
    flat : float, default 0
        The search also ends when the scores of the better half of the candidates span less than
        this. The default turns that test off.
    max_iterations : int, default 200
        The most iterations to make.
    seed : int or numpy.random.Generator, optional
        The source of random numbers. Without it, each call draws different ones.
    progress : callable, optional
        Called with a `Step` after each iteration.

    Returns
    -------
    Search
        The best candidate, its score, and the history of the search.

    Raises
    ------
    ProblemError
        If `samples`, `elite`, `smoothing` or `max_iterations` is out of range, or if `score` does
        not give one number for each candidate.

    References
    ----------
    Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population", section 3.1.

    Examples
    --------
    >>> import numpy as np
    >>> normal = ok.ce.Normal(np.zeros(2), np.ones(2))
    >>> found = ok.ce.minimize(lambda x: ((x - 3) ** 2).sum(axis=1), normal, seed=1)
    >>> found.best.round(2).tolist(), found.converged
    ([3.0, 3.0], True)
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
        # Draws almost never meet an equality constraint exactly. If they were ranked by violation
        # alone, the distribution would shrink onto a feasible point whatever its score. So while
        # few are feasible, violations up to `allowed` count as equal.
        allowed = np.sort(violations)[min(_RELAXED_ELITES * kept, count - 1)] * (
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
