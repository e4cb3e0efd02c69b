"""The profile of a fit: its least objective at each value of one unknown.

An interval at the level q has the values at which the objective is less than z^2 above its least,
where z is the normal quantile at (1 + q) / 2. If sigma comes from the residuals, z is Student's
quantile times that sigma.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import casadi as ca
import numpy as np
import scipy

from ...formulations.declarations import Range
from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...formulations.timeline.placement import time_range
from ...simulation import plotting
from ...support.arrays import Array, finite_array, positive_number
from ...support.errors import OcpkitError, OcpkitWarning, ProblemError, UnknownName, unknown
from ...support.files import PathLike
from ..records import SolutionData
from .report import unknowns_of

#: Each step aims to rise by this share of z, and a side ends at this multiple of z or of steps.
_STRIDE, _BEYOND, _MOST_STEPS = 0.35, 1.2, 24
#: A date is also tried at so many even times, as its profile may have several valleys.
_DATES = 12
#: An end of the interval is located by at most so many more solves, to this share of z.
_MOST_SPLITS, _CLOSE = 4, 5e-3
#: The most values that can be asked for.
MAX_VALUES = 1_000
#: A profile that falls below the fit by this share of z^2 has found a better optimum.
_BETTER = 0.02


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The least objective of a fit at each value of one unknown, as `Solution.profile` gives it.

    Attributes
    ----------
    values, objectives : numpy.ndarray
        The values in rising order, and the objective at each. It is NaN where a solve failed.
    interval : pair of float
        The least and the largest value that fit at the `level`. An end is the unknown's bound, or
        infinite, if the profile does not rise that far.
    threshold : float
        The objective at the ends of the interval.
    """

    name: str
    estimate: float
    values: Array
    objectives: Array
    interval: tuple[float, float]
    level: float
    threshold: float

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the objective against the unknown, with the interval.

        Parameters
        ----------
        path : str or path, optional
            A .png, .pdf or .svg file. Without one, `pyplot.show()` shows the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return plotting.plot(self._figure, path)

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"{self.name}: {self.estimate:.6g}, {self.level:.0%} interval {low:.6g} to {high:.6g}"
        )

    def _figure(self, shown: bool) -> Any:
        figure, (axes,) = plotting.panel_grid(1, repr(self), shown)
        ends = np.clip(self.interval, self.values[0], self.values[-1])
        axes.axvspan(*ends, color="C0", alpha=0.1, lw=0, label=f"{self.level:.0%} interval")
        axes.plot(self.values, self.objectives, "o-", ms=3, label="best fit at each value")
        axes.axhline(self.threshold, color="C3", lw=1, ls="--", label="threshold")
        axes.ticklabel_format(useOffset=False)
        axes.set(xlabel=plotting.literal(self.name), ylabel="objective")
        axes.legend(fontsize=8)
        return figure


def profiled(
    solution: SolutionData, written: Instance, name: str, values: Any, level: float
) -> Profile:
    names, lower, upper, sought = unknowns_of(written)
    if name not in (known := np.array(names)[sought].tolist()):
        raise UnknownName(unknown("fitted value", name, known))
    k, marks, (variance, freedom) = (
        names.index(name),
        written.model.timeline.marks,
        solution.residual_variance,
    )
    share = (1 + positive_number(level, "level", 1)) / 2
    scaled = all(data.scaled for data in solution.observations.values())
    z = scipy.special.stdtrit(freedom, share) if scaled else scipy.special.ndtri(share)
    if not (rise := float(z**2 * variance)) > 0:
        raise ProblemError("The fit leaves no residuals from which to tell its noise. Give sigma=.")
    bounds, best = (lower[k], upper[k]), float(_values_of(solution)[k])
    if is_date := k < len(marks.timing) and marks.timing[k]:
        bounds = time_range(marks, solution.path.statics, written.parameters, k)
    trace = _Trace(solution, written, k, rise)
    if values is not None:
        trace.visit(_checked(values, name, bounds))
    else:
        error = np.sqrt(solution.covariance[name, name])
        usual = (bounds[1] - bounds[0]) / _DATES if is_date else abs(best) / 4 or 1.0
        for bound in bounds:
            trace.walk(bound, _STRIDE * z * error if 0 < error < 4 * usual else usual)
        trace.visit(np.linspace(*bounds, _DATES + 1) if is_date else np.zeros(0))
    interval = trace.end(-1, bounds[0]), trace.end(1, bounds[1])
    places, objectives = trace.table()
    if (least := np.nanmin(objectives)) < solution.objective - _BETTER * rise:
        warnings.warn(
            f"The profile has found a better fit, of {least:.7g}, at {name} = "
            f"{places[np.nanargmin(objectives)]:.7g}. Fit again with that guess=.",
            OcpkitWarning,
            stacklevel=3,
        )
    return Profile(name, best, places, objectives, interval, level, solution.objective + rise)


def _values_of(solution: SolutionData) -> Array:
    return np.append(solution.path.statics, solution.path.states(0.0))


def _checked(values: Any, name: str, bounds: tuple[float, float]) -> Array:
    given = finite_array(values, "The values of the profile").ravel()
    if not 0 < len(given) <= MAX_VALUES:
        raise ProblemError(f"A profile takes from 1 to {MAX_VALUES:,} values, not {len(given):,}.")
    for value in given[(given < bounds[0]) | (given > bounds[1])][:1]:
        raise ProblemError(f"'{name}' cannot be {value:g}, outside {bounds[0]:g} to {bounds[1]:g}.")
    return given


class _Trace:
    """The fits at some values of unknown `k`. Each starts from the one at the nearest value."""

    def __init__(self, solution: SolutionData, written: Instance, k: int, rise: float) -> None:
        self._solution, self._written, self._k, self._rise = solution, written, k, rise
        self._best = float(_values_of(solution)[k])
        self._fits: dict[float, SolutionData | None] = {self._best: solution}

    def height(self, value: float) -> float:
        """The root of the objective's rise, which is nearly linear. It is 1 at the threshold."""
        if value not in self._fits:
            solved = {at: fit for at, fit in self._fits.items() if fit is not None}
            self._fits[value] = self._solved(
                value, solved[min(solved, key=lambda at: abs(at - value))]
            )
        fit = self._fits[value]
        return (
            np.nan
            if fit is None
            else (max(fit.objective - self._solution.objective, 0) / self._rise) ** 0.5
        )

    def visit(self, values: Array) -> None:
        for value in sorted(values.tolist(), key=lambda value: abs(value - self._best)):
            self.height(value)

    def walk(self, bound: float, step: float) -> None:
        """Step towards `bound` until the threshold is well passed."""
        at, height = self._best, 0.0
        for _ in range(_MOST_STEPS):
            if at == bound or height > _BEYOND:
                return
            ahead = bound if abs(bound - at) <= step else at + np.sign(bound - at) * step
            if np.isnan(new := self.height(ahead)):  # the model may have no value on the bound
                step = min(step, abs(bound - at)) / 2
                continue
            step *= np.clip(_STRIDE / max(new - height, _STRIDE / 3), 1 / 3, 3)
            at, height = ahead, new

    def end(self, way: int, bound: float) -> float:
        """The outermost value that is within the threshold, towards `bound`."""
        for split in range(_MOST_SPLITS + 1):
            places = way * np.sort([way * at for at, fit in self._fits.items() if fit is not None])
            heights = np.array(list(map(self.height, places)))
            if (k := np.flatnonzero(heights <= 1)[-1]) == len(places) - 1:
                return float(bound)
            pair = slice(k, k + 2)
            crossing = float(np.interp(1, heights[pair], places[pair]))
            if split == _MOST_SPLITS or not np.abs(heights[pair] - 1).min() > _CLOSE:
                break
            if np.isnan(self.height(crossing)):
                break
        return crossing

    def table(self) -> tuple[Array, Array]:
        fits = sorted(self._fits.items())
        objectives = [np.nan if fit is None else fit.objective for _, fit in fits]
        return np.array([at for at, _ in fits]), np.array(objectives)

    def _solved(self, value: float, start: SolutionData) -> SolutionData | None:
        model, k = self._written.model, self._k
        problem, count = cast(Problem, model.declared).copied(), model.v.numel()
        kind, part = ("variable", "bounds") if k < count else ("state", "initial")
        entry = model.names[kind][k - count * (k >= count)]
        q = next(q for q in problem.of_kind(kind) if entry in q.entries)
        lower, upper = (ca.SX(side) for side in vars(getattr(q, part)).values())
        lower[q.entries.index(entry)] = upper[q.entries.index(entry)] = value
        fixed: dict[str, Any] = {part: Range(lower, upper)}
        problem.quantities[q.name] = replace(q, **fixed)
        try:
            fit = cast(Callable[..., SolutionData], self._solution.again)(problem, start)
        except OcpkitError:
            return None
        return fit if fit.verified else None
