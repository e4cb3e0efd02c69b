"""`vary`: the optimum along one parameter, or along the limit of a budget or a constraint."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from tqdm import tqdm

from ..formulations.declarations import Range
from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.scenarios.names import original
from ..simulation import notebook
from ..solvers.corrector import ActiveSet
from ..solvers.progress import DELAY
from ..solving.prepared import Prepared, prepare
from ..solving.solution import Solution
from ..support.arrays import Array, finite_array
from ..support.errors import OcpkitWarning, ProblemError, unknown
from ..support.files import PathLike, write_csv
from ..support.symbolic import numbers_of
from ..transcriptions.method import Method
from ..verification.check import LIMIT
from .frontier_figure import frontier_figure

MAX_VALUES = 10_000
#: A change of the binding limits is located by this many halvings of its step.
_HALVINGS = 14
#: A scaled multiplier below this is left over from the solver's barrier.
_PRESSING = 1e-7


class Change(float):
    """A value at which some `limits` begin or cease to bind. The `text` says which do what."""

    limits: list[str]
    text: str


@dataclass(frozen=True)
class _Bracket:
    """Two values, and the limits that bind at each."""

    low: float
    high: float
    before: frozenset[str]
    after: frozenset[str]

    def change(self) -> Change:
        change = Change((self.low + self.high) / 2)
        change.limits = sorted(self.before ^ self.after)
        change.text = " and ".join(
            f"{name} {'begins' if name in self.after else 'ceases'} to bind"
            for name in change.limits
        )
        return change


@dataclass(repr=False, eq=False)
class Frontier:
    """The result of `vary`.

    Attributes
    ----------
    name : str
        What was varied.
    values : numpy.ndarray
        Its values, in the order given.
    objectives : numpy.ndarray
        The verified optimum at each. It is NaN where there is none.
    slopes : numpy.ndarray
        The derivative of that optimum by the value.
    solutions : list of Solution
        The result at each value, whose `status` says why it has failed if it has. It is None where
        the value makes two limits cross.
    changes : list of float
        The rising values at which a bound, a budget or a constraint begins or ceases to bind at any
        time. Each has a `text` that says which. Only changes between two verified values are found.
    """

    name: str
    values: Array
    solutions: list[Solution | None]
    changes: list[Change]
    #: The parameter that stands for what was varied.
    parameter: str

    @property
    def objectives(self) -> Array:
        return np.array([s.objective if s and s.verified else np.nan for s in self.solutions])

    @cached_property
    def slopes(self) -> Array:
        def slope(s: Solution) -> float:
            slot = s.layout.find(self.parameter)
            return float(s.flat_gradient()[slot.columns].sum())

        return np.array([slope(s) if s and s.verified else np.nan for s in self.solutions])

    @property
    def statuses(self) -> list[str]:
        return [s.status if s else "infeasible" for s in self.solutions]

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each value, with its objective, its slope and its status.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        columns = (part.tolist() for part in (self.values, self.objectives, self.slopes))
        rows = zip(*columns, self.statuses, strict=True)
        header = self.name, "objective", "slope", "status"
        write_csv(path, header, ([None if cell != cell else cell for cell in row] for row in rows))

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the objective, its slope, and the plans.

        Parameters
        ----------
        path : str or path-like, optional
            The file to save the figure in. Without it, `pyplot.show()` shows the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return frontier_figure(self, path)

    def figure(self) -> Any:
        """The figure of `plot`, neither saved nor shown."""
        return frontier_figure(self, None, shown=False)

    def __str__(self) -> str:
        lines = [f"{self.name:>14} {'objective':>14} {'slope':>12}"]
        for value, objective, slope, status in zip(
            self.values, self.objectives, self.slopes, self.statuses, strict=True
        ):
            figures = (
                f"{objective:14.8g} {slope:12.5g}" if status == "verified" else f"{status:>14}"
            )
            lines.append(f"{value:14.7g} {figures}")
        return "\n".join(lines + [f"At {change:.5g}, {change.text}." for change in self.changes])

    def __repr__(self) -> str:
        count = np.isfinite(self.objectives).sum()
        return f"<Frontier along {self.name!r}: {count} of {len(self.values)} values verified>"

    def _repr_html_(self) -> str:
        rows = [(f"at {change:.5g}", change.text) for change in self.changes]
        return notebook.page(repr(self)[1:-1], rows, self.figure())


def vary(
    problem: Problem,
    name: str,
    values: Any,
    method: Method | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Frontier:
    """Solve at each value of a parameter or a limit, each time from the neighbouring result.

    The values are gone through upwards and then downwards, and the better result is kept, as the
    frontier may have several branches.

    Parameters
    ----------
    problem : Problem
        The problem.
    name : str
        A parameter or one of its entries; or a budget or a constraint with one limit, which then
        has each value in all its periods and entries.
    values : array_like
        At most 10,000 numbers.
    method : LGR or MultipleShooting, optional
        The transcription and its mesh.
    parameters : mapping of str to float or sequence of float, optional
        Values that replace the defaults of other parameters.
    progress : bool, default True
        Whether to show a progress bar on a terminal, once it takes a while.

    Returns
    -------
    Frontier
        The optimum at each value. Nothing is raised for a value that has none.

    Raises
    ------
    ProblemError
        If the name is unknown or has two limits, or an argument is not valid.

    Examples
    --------
    >>> f = ok.vary(ok.catalogue.load("si"), "spend", [8, 10, 12])
    >>> f.objectives.round(3).tolist()
    [1.18, 1.168, 1.156]
    """
    given = finite_array(values, "values")
    if given.ndim != 1 or not 0 < len(given) <= MAX_VALUES:
        raise ProblemError(f"values must be a list of 1 to {MAX_VALUES:,} numbers.")
    Instance(problem, parameters)  # refuses a wrong problem or parameter before any value is tried
    problem, parameter = _with_parameter(problem, name, float(given[0]))
    rising, places = np.unique(given, return_inverse=True)
    tracer, hidden = (
        _Tracer(problem, method, parameters or {}, parameter),
        None if progress else True,
    )
    with (
        warnings.catch_warnings(),
        tqdm(total=len(rising), unit="value", delay=DELAY, leave=False, disable=hidden) as bar,
    ):
        warnings.simplefilter("ignore", OcpkitWarning)  # each solution has its own
        found: list[Solution | None] = []
        for value in rising.tolist():
            found.append(tracer.solved(value))
            bar.update()
        for k in reversed(range(len(rising) - 1)):
            found[k] = tracer.improved(rising[k], found[k], found[k + 1])
        changes = tracer.changes(zip(rising.tolist(), found, strict=True))
    return Frontier(name, given, [found[k] for k in places], changes, parameter)


def _with_parameter(problem: Problem, name: str, value: float) -> tuple[Problem, str]:
    """The problem, or a copy in which a new parameter stands for the limit; and its name."""
    layout = problem.model().layout
    known = [n for n, s in {**layout.slots, **layout.entries}.items() if s.kind == "parameter"]
    if isinstance(name, str) and name in known:
        return problem, name
    other = copy.copy(problem)
    tables: list[dict[str, Any]] = [other.budgets, other.constraints]
    items = [(table, key) for table in tables for key in table if name in (key, original(key))]
    if not items:
        names = [*known, *(original(key) for table in tables for key in table)]
        raise ProblemError(
            unknown("parameter, budget or constraint", str(name), dict.fromkeys(names))
        )
    parameter = other.unused_name(f"limit of {name}")
    symbol, other.alike = other.parameter(parameter, value), False
    for table, key in items:
        limits = table[key].limits
        free = [np.isinf(numbers_of(side)).all() for side in (limits.lower, limits.upper)]
        if not (any(free) or all(limits.fixed())):
            raise ProblemError(
                f"'{name}' has a lower and an upper limit. Make one a parameter, and vary that."
            )
        new = ca.repmat(symbol, limits.lower.numel())
        sides = limits.lower if free[0] else new, limits.upper if free[1] else new
        table[key] = replace(table[key], limits=Range(*sides))
    return other, parameter


class _Tracer:
    """Solves one prepared problem at values of one parameter."""

    def __init__(
        self, problem: Problem, method: Method | None, others: Mapping[str, Any], parameter: str
    ) -> None:
        self._problem, self._method, self._others, self._name = problem, method, others, parameter
        self._again: Prepared | None = None

    def solved(
        self, value: float, start: Solution | None = None, check: bool = True
    ) -> Solution | None:
        """The result at `value`; or None if that makes limits cross."""
        try:
            Instance(self._problem, {**self._others, self._name: value})
        except ProblemError:
            return None
        if self._again is None:
            values = {**self._others, self._name: value}
            self._again = prepare(self._problem, self._method, parameters=values)
            return self._again.solution
        return self._again.solve({self._name: value}, check=check, warm_start=start, throw=False)

    def improved(
        self, value: float, own: Solution | None, above: Solution | None
    ) -> Solution | None:
        """`own`, or what its neighbour `above` leads to if that is better."""
        if own is None or above is None or not above.verified:
            return own
        if own.verified:
            trial = self.solved(value, above, check=False)
            if trial is None or trial.origin is None or not _beats(trial, own):
                return own
        other = self.solved(value, above)
        return (
            other if other and other.verified and (not own.verified or _beats(other, own)) else own
        )

    def changes(self, points: Iterable[tuple[float, Solution | None]]) -> list[Change]:
        """The changes between each two verified neighbours. Those that touch count as one."""
        brackets: list[_Bracket] = []
        for (low, below), (high, above) in pairwise(points):
            if below and above and below.verified and above.verified:
                for one in self._narrowed(low, below, high, above, _HALVINGS):
                    if brackets and brackets[-1].high == one.low:
                        one = replace(brackets.pop(), high=one.high, after=one.after)
                    brackets.append(one)
        return [one.change() for one in brackets if one.before != one.after]

    def _narrowed(
        self, low: float, below: Solution, high: float, above: Solution, left: int
    ) -> Iterator[_Bracket]:
        whole, middle = _Bracket(low, high, _binding(below), _binding(above)), (low + high) / 2
        if whole.before == whole.after:
            return
        between = self.solved(middle, below, check=False) if left else None
        if between is None or between.origin is None:
            yield whole
        else:
            yield from self._narrowed(low, below, middle, between, left - 1)
            yield from self._narrowed(middle, between, high, above, left - 1)


def _beats(one: Solution, other: Solution) -> bool:
    gain = (other.objective - one.objective) * (-1 if one.maximize else 1)
    return gain > LIMIT * abs(other.objective)


def _binding(solution: Solution) -> frozenset[str]:
    """The user's inequalities that press on the result at any time."""
    found = solution.origin
    assert found is not None
    nlp, point = found.nlp, found.run.iterate
    multipliers = np.append(point.bounds, point.rows)
    active = ActiveSet.of(nlp, np.append(point.x, nlp.constraints(point.x)), multipliers)
    equal = np.append(nlp.lb == nlp.ub, nlp.cl == nlp.cu)
    k = np.flatnonzero(active.held & ~equal & (np.abs(multipliers) > _PRESSING))
    pairs = np.hstack([nlp.program.variables.limits, nlp.program.rows.limits[:, 1:]])[:, k]
    up, instance = multipliers[k] > 0, nlp.instance
    tighter = np.where(
        up, instance.upper[pairs].argmin(axis=0), instance.lower[pairs].argmax(axis=0)
    )
    labels, own = instance.model.limits.labels, set(found.statement.written.model.limits.labels)
    return frozenset(
        labels[j].replace("the bounds of", f"the {'upper' if side else 'lower'} bound of")
        for j, side in set(
            zip(pairs[tighter, np.arange(len(k))].tolist(), up.tolist(), strict=True)
        )
        if labels[j] and (labels[j] in own or "max_rate" in labels[j])
    )
