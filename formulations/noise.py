"""The kinds of noise that measurements can have, and the likelihood of each.

A measurement y costs -2 log L, less a constant: its deviance, which is 0 where the model's mean is
y. If the noise has an unknown `spread`, which is a sigma or a size, the part of -2 log L that
depends on that is added.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from ..support.arrays import Array, Expression

#: Stirling's series for the log of the gamma function is good to 1e-11 from this argument on.
_SHIFT = 8


class Noise:
    """How measurements scatter about a model. The formulas take columns of measurements."""

    name: ClassVar[str]
    #: What its `spread` is called, if it has one.
    word: ClassVar[str] = "sigma"
    counts: ClassVar[bool] = False

    @property
    def spread(self) -> Any:
        return getattr(self, self.word, None)

    @staticmethod
    def deviance(mean: Any, spread: Any, y: Array) -> Any:
        raise NotImplementedError

    @staticmethod
    def of_spread(spread: Any, y: Array) -> Any:
        """The rest of -2 log L, where the spread is unknown."""
        return 2 * ca.log(spread)

    @staticmethod
    def information(mean: Any, spread: Any) -> tuple[Any, Any]:
        """Fisher's information about the mean, and about the spread."""
        raise NotImplementedError

    @classmethod
    def residual(cls, mean: Any, spread: Any, y: Array) -> Any:
        """The miss, in standard deviations."""
        return (mean - y) * ca.sqrt(cls.information(mean, spread)[0])

    @staticmethod
    def quantile(mean: Array, spread: Array, share: float) -> Array:
        """That of a measurement, in the unit of the `mean`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Normal(Noise):
    """What `observe` makes of `sigma=`."""

    name: ClassVar[str] = "normal"
    sigma: Expression = None

    @staticmethod
    def deviance(mean: Any, spread: Any, y: Array) -> Any:
        return ((mean - y) / spread) ** 2

    @staticmethod
    def information(mean: Any, spread: Any) -> tuple[Any, Any]:
        return 1 / spread**2, 2 / spread**2

    @staticmethod
    def quantile(mean: Array, spread: Array, share: float) -> Array:
        return np.asarray(mean + spread * _stats().norm.ppf(share))


@dataclass(frozen=True, eq=False)
class LogNormal(Noise):
    """Relative errors: the log of a measurement is normal about the log of the model's value.

    Parameters
    ----------
    sigma : float, array_like or expression, optional
        The standard deviation of the logs, as for `Problem.observe`. It may be an unknown.

    Examples
    --------
    >>> ok.LogNormal(0.2).sigma
    0.2
    """

    name: ClassVar[str] = "log-normal"
    sigma: Expression = None

    @staticmethod
    def deviance(mean: Any, spread: Any, y: Array) -> Any:
        return (ca.log(mean / y) / spread) ** 2

    @staticmethod
    def information(mean: Any, spread: Any) -> tuple[Any, Any]:
        return 1 / (spread * mean) ** 2, 2 / spread**2

    @classmethod
    def residual(cls, mean: Any, spread: Any, y: Array) -> Any:
        return ca.log(mean / y) / spread

    @staticmethod
    def quantile(mean: Array, spread: Array, share: float) -> Array:
        return np.asarray(mean * np.exp(spread * _stats().norm.ppf(share)))


@dataclass(frozen=True, eq=False)
class Poisson(Noise):
    """Counts of independent events. The model gives their mean, which is their variance too.

    Examples
    --------
    >>> ok.Poisson()
    Poisson()
    """

    name: ClassVar[str] = "Poisson"
    counts: ClassVar[bool] = True

    @staticmethod
    def deviance(mean: Any, spread: Any, y: Array) -> Any:
        return 2 * (mean - y - _times_log_ratio(mean, y))

    @staticmethod
    def information(mean: Any, spread: Any) -> tuple[Any, Any]:
        return 1 / mean, 0 * spread

    @staticmethod
    def quantile(mean: Array, spread: Array, share: float) -> Array:
        return np.asarray(_stats().poisson.ppf(share, mean))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Noise):
    """Counts that scatter more than Poisson's. At a mean m, their variance is m + m^2 / size.

    Parameters
    ----------
    size : float, array_like or expression
        Above 0: one for all values, for each entry, or for each value. It may be an unknown.

    Examples
    --------
    >>> p = ok.Problem("cases", horizon=70)
    >>> noise = ok.NegativeBinomial(p.variable("size", lower=0))
    """

    name: ClassVar[str] = "negative binomial"
    word: ClassVar[str] = "size"
    counts: ClassVar[bool] = True
    size: Expression

    @staticmethod
    def deviance(mean: Any, spread: Any, y: Array) -> Any:
        return 2 * ((spread + y) * ca.log1p((mean - y) / (spread + y)) - _times_log_ratio(mean, y))

    @staticmethod
    def of_spread(spread: Any, y: Array) -> Any:
        """2 [(r + y) log(1 + y / r) - y - log(Γ(r + y) / (Γ(r) r^y))], for the size r.

        It is written so that nothing cancels as r grows, when it tends to 0.
        """
        low, high = spread + _SHIFT, spread + _SHIFT + y
        gammas = (low - 0.5) * ca.log1p(y / low) + y * ca.log1p((_SHIFT + y) / spread) - y
        gammas += _stirling(high) - _stirling(low)
        for k in range(_SHIFT):
            gammas -= ca.log1p(y / (spread + k))
        return 2 * ((spread + y) * ca.log1p(y / spread) - y - gammas)

    @staticmethod
    def information(mean: Any, spread: Any) -> tuple[Any, Any]:
        """That about the size has no closed form. This is its limit for large sizes."""
        return spread / (mean * (spread + mean)), (mean / (spread * (spread + mean))) ** 2 / 2

    @staticmethod
    def quantile(mean: Array, spread: Array, share: float) -> Array:
        return np.asarray(_stats().nbinom.ppf(share, spread, spread / (spread + mean)))


@dataclass(frozen=True, eq=False)
class Binomial(Noise):
    """Successes among trials, as in a survey. The model gives the probability of a success.

    Parameters
    ----------
    trials : int or array_like
        Their number: one for all values, for each entry, or for each value.

    Examples
    --------
    >>> ok.Binomial([600, 800]).trials
    [600, 800]
    """

    name: ClassVar[str] = "binomial"
    word: ClassVar[str] = "trials"
    counts: ClassVar[bool] = True
    trials: Any

    @staticmethod
    def deviance(mean: Any, spread: Any, y: Array) -> Any:
        failures = ca.evalf(spread).full().ravel() - y
        logs = _times_log_ratio(spread * mean, y) + _times_log_ratio(spread * (1 - mean), failures)
        return -2 * logs

    @staticmethod
    def information(mean: Any, spread: Any) -> tuple[Any, Any]:
        return spread / (mean * (1 - mean)), 0 * spread

    @classmethod
    def residual(cls, mean: Any, spread: Any, y: Array) -> Any:
        return (mean - y / spread) * ca.sqrt(cls.information(mean, spread)[0])

    @staticmethod
    def quantile(mean: Array, spread: Array, share: float) -> Array:
        return np.asarray(_stats().binom.ppf(share, np.ceil(spread), mean) / np.ceil(spread))


KINDS: dict[str, type[Noise]] = {
    kind.name: kind for kind in (Normal, LogNormal, Poisson, NegativeBinomial, Binomial)
}


def _times_log_ratio(mean: Any, y: Array) -> Any:
    """Y log(mean / y), which is 0 where y is."""
    some, result = np.flatnonzero(y).tolist(), ca.SX.zeros(len(y))
    if some:
        result[some] = y[some] * ca.log(mean[some] / y[some])
    return result


def _stirling(x: Any) -> Any:
    """What log Γ(x) has beyond (x - 1/2) log x - x + log √(2π)."""
    return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x


def _stats() -> Any:
    from scipy import stats

    return stats
