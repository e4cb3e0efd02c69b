"""The records that a `Problem` keeps of what was declared."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import casadi as ca
import numpy as np

from ..support.arrays import Array, Expression, Mask
from ..support.symbolic import stack

D = TypeVar("D", bound="Declaration")

Kind = Literal["state", "control", "algebraic", "variable", "parameter", "table", "output"]
#: How many levels of two limits CasADi compares to tell that they are equal. `equals=` gives both
#: sides the same expression, so a shallow comparison is enough.
_LIMIT_DEPTH = 2


@dataclass(frozen=True)
class Free:
    """A value left to the optimiser: a final time, an event's time, or a state's end value.

    Parameters
    ----------
    lower, upper : float or expression of parameters, optional
        Bounds on the value. For a vector state, each may be a list with one item for each entry.
        For a final time, `lower` must be a number, and defaults to the start of the horizon.
    guess : float or sequence of float, optional
        A first guess of a time or of an initial value. It is ignored for a state's final
        value, and where the state has a `guess` of its own.

    Examples
    --------
    >>> p = ok.Problem("transfer", horizon=ok.Free(lower=1, upper=9, guess=3))
    >>> x = p.state("x", initial=ok.Free(lower=0, upper=1), final=5)
    """

    lower: Expression = None
    upper: Expression = None
    guess: Expression = None


@dataclass(frozen=True)
class Range:
    """Lower and upper limits, as columns that may depend on parameters."""

    lower: ca.SX
    upper: ca.SX

    @staticmethod
    def unbounded(size: int) -> Range:
        return Range(numbers(-math.inf, size), numbers(math.inf, size))

    def fixed(self) -> list[bool]:
        """Which entries have one value, whatever the parameters are."""
        if self.lower.is_scalar():
            return [bool(ca.is_equal(self.lower, self.upper, _LIMIT_DEPTH))]
        pairs = zip(ca.vertsplit(self.lower), ca.vertsplit(self.upper), strict=True)
        return [bool(ca.is_equal(low, high, _LIMIT_DEPTH)) for low, high in pairs]

    def is_free(self, k: int) -> bool:
        """Whether entry `k` has no limit at all."""
        return bool(self.lower[k].is_minus_inf() and self.upper[k].is_inf())


@dataclass(frozen=True)
class Quantity:
    """A named symbol. Each kind uses the fields that make sense for it."""

    name: str
    kind: Kind
    symbol: ca.SX
    vector: bool
    bounds: Range
    label: str = ""
    #: A parameter's default, or the user's guess, with NaN where there is none.
    value: Array | None = None
    initial: Range | None = None
    final: Range | None = None
    #: A state's value at the start, for terminal costs and boundary constraints.
    start: ca.SX | None = None
    #: The times at which a held control may change, or at which a table has a row.
    grid: Array | None = None
    #: What a table or an output stands for.
    definition: ca.SX | None = None
    #: Whether a table jumps at its rows.
    stepwise: bool = False
    #: The rows and columns of a matrix, whose entries are in `symbol` row by row.
    shape: tuple[int, ...] = ()
    #: A control's limits on its rate of change.
    rate: Range | None = None
    #: When the first period of a held control began, if that was before the horizon did.
    held_since: float | None = None
    #: Whether a state must end where it began.
    periodic: bool = False

    @property
    def size(self) -> int:
        return int(self.symbol.numel())

    @property
    def entries(self) -> list[str]:
        return entry_names(self.name, self.size, self.vector, self.shape)


@dataclass(frozen=True)
class Budget:
    """Limits on the integral of `rate` in each period.

    `limits` has all the periods of the first entry of `rate`, then those of the second, and so on.
    """

    name: str
    rate: ca.SX
    limits: Range
    #: The periods' boundaries, or None for the whole horizon.
    periods: Array | None
    over_baseline: bool
    baseline: dict[str, ca.SX] = field(default_factory=dict)
    #: The least weight of the scenarios in which it must hold; or None for all of them.
    probability: float | None = None

    def first_limits(self, periods: int) -> Range:
        """The limits of the first `periods` of each entry."""
        if self.periods is None or periods == len(self.periods) - 1:
            return self.limits
        sides = (self.limits.lower, self.limits.upper)
        return Range(
            *(ca.vec(ca.reshape(s, len(self.periods) - 1, -1)[:periods, :]) for s in sides)
        )


@dataclass(frozen=True)
class Constraint:
    """Limits on an expression: at all times, at one end, at some `times`, or `during` a window.

    With `times`, `at` is "end", and `limits` has all the times of the first entry, then those of
    the second, and so on.
    """

    name: str
    body: ca.SX
    limits: Range
    at: Literal["start", "end"] | None
    times: ca.SX | None = None
    #: The symbol of a `Window`.
    during: ca.SX | None = None
    #: As for a `Budget`.
    probability: float | None = None

    def at_times(self, kept: list[int]) -> Constraint:
        """The constraint at only some of its `times`."""
        assert self.times is not None
        sides = (
            ca.reshape(s, self.times.numel(), -1) for s in (self.limits.lower, self.limits.upper)
        )
        limits = Range(*(ca.vec(side[kept, :]) for side in sides))
        return replace(self, times=self.times[kept], limits=limits)


@dataclass(frozen=True)
class Event:
    """A named time. That of a `free` one is a static variable with the same name."""

    name: str
    time: ca.SX
    free: bool


@dataclass(frozen=True)
class Window:
    """A `symbol` that is 1 from the time `first` until the time `last`, and else 0."""

    symbol: ca.SX
    first: ca.SX
    last: ca.SX


@dataclass(frozen=True)
class StateJump:
    """At each of `times`, the state entries `names` take the values `after`."""

    names: list[str]
    after: ca.SX
    times: ca.SX


@dataclass(frozen=True)
class Sample:
    """`symbols` that stand for `body` at `times`, with a row for each entry and a column a time.

    If it is `optional`, a shorter horizon may leave out its later times. The first entry of `body`
    is then 1, and is a factor of all that uses that column.
    """

    symbols: ca.SX
    body: ca.SX
    times: ca.SX
    optional: bool = False


@dataclass(frozen=True)
class Measurements:
    """Data: `values` with a row for each of `times`, and their kind of `noise`.

    A value that is NaN is a gap. `sigma` is 1 unless it was given as numbers. `scaled` says that it
    was left out, so that the residuals have to estimate it.
    """

    times: Array
    values: Array
    sigma: Array
    scaled: bool
    noise: str = "normal"
    #: The trials of binomial noise, or the size of negative binomial noise if that is known.
    size: Array | None = None
    #: For totals, the length of the period that ends at each time.
    over: Array | None = None
    #: In a verified fit, three tables like `values`: the model's values, their standard errors, and
    #: the sigma, size or trials of the noise.
    fitted: Array | None = None

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def spread(self) -> Array:
        return self.sigma if self.size is None else self.size

    @property
    def since(self) -> Array:
        """When each measurement began."""
        return self.times if self.over is None else self.times - self.over

    def rows(self, kept: Mask) -> Measurements:
        tables = {key: getattr(self, key) for key in ("times", "values", "sigma", "size", "over")}
        return replace(self, **{k: v[kept] for k, v in tables.items() if v is not None})


@dataclass(frozen=True)
class Observation:
    """An expression that is fitted to `data`."""

    name: str
    body: ca.SX
    data: Measurements
    #: The sigma or the size of each entry, if that is an expression.
    spread: ca.SX | None = None
    #: For totals, the states that add up `body`.
    total: ca.SX | None = None


@dataclass(frozen=True)
class Objective:
    """A running and a terminal part, and the direction of optimisation."""

    running: ca.SX
    terminal: ca.SX
    maximize: bool


@dataclass(frozen=True)
class Scenarios:
    """What a problem of many scenarios keeps of the `original` that it was made from.

    The parameters' entries that are `uncertain` differ, and the objective is the risk at `level` of
    the scenarios' own, which have a row each in `running` and `terminal`. That risk may need static
    variables, which the path determines: they are `implied`. A control is each scenario's own
    from its time in `learning` on, which is `learn_at` or the end of that period of its hold.
    `chances` has the probability of each limit that some may give up. If they were drawn from
    distributions, `fresh` has further draws, with a column for each uncertain entry.
    """

    original: Declaration
    uncertain: list[str]
    level: float
    learn_at: Expression
    learning: dict[str, ca.SX]
    running: ca.SX
    terminal: ca.SX
    implied: list[str]
    chances: dict[str, float] = field(default_factory=dict)
    fresh: Array | None = None
    #: The name of the parameter that is the share of the mean in the solver's objective, if any.
    tie_break: str | None = None

    def __len__(self) -> int:
        return int(self.running.numel())


class Declaration:
    """All that has been declared of one problem. `Problem` adds the methods that declare it."""

    name: str
    time_unit: str
    time: ca.SX
    #: The time since the start, by which a table's row is chosen. `time` itself may be too large to
    #: tell the two sides of a row apart.
    row_time: ca.SX
    start: float
    #: The end of the horizon, or None if it is free.
    end: float | None
    #: The final time: a symbol if it is free, else a number.
    final_time: Expression
    quantities: dict[str, Quantity]
    equations: dict[str, ca.SX]
    budgets: dict[str, Budget]
    constraints: dict[str, Constraint]
    objective: Objective | None
    events: dict[str, Event]
    windows: list[Window]
    jumps: list[StateJump]
    samples: list[Sample]
    observations: dict[str, Observation]
    #: For the name of each static variable that stands for a peak: the expression that it bounds.
    peaks: dict[str, ca.SX]
    #: Pairs of times that keep their order. Only a restatement or a remainder has any.
    ordered: list[tuple[ca.SX, ca.SX]]
    #: The states whose initial values were given as expressions of static variables.
    given_starts: set[str]
    #: The states that only add up a running objective.
    running_totals: set[str]
    scenarios: Scenarios | None = None
    #: Whether each scenario has the same equations. A restatement may treat them differently.
    alike = False

    def copied(self: D) -> D:
        """A copy with the same symbols, to which more can be declared."""
        result = object.__new__(type(self))
        containers = {
            k: v.copy() for k, v in vars(self).items() if isinstance(v, dict | set | list)
        }
        vars(result).update(vars(self) | containers, _model=None, alike=False)
        return result

    def of_kind(self, kind: str) -> list[Quantity]:
        return [q for q in self.quantities.values() if q.kind == kind]

    def symbols(self, *kinds: str) -> ca.SX:
        """The symbols of some kinds of quantity, kind by kind, as one column."""
        return stack(q.symbol for kind in kinds for q in self.of_kind(kind))

    def decisions(self) -> ca.SX:
        """Every symbol whose value the solver has a say in."""
        sampled = [
            *(q.start for q in self.of_kind("state")),
            *(ca.vec(s.symbols) for s in self.samples),
        ]
        return stack([self.symbols("state", "control", "algebraic", "variable"), *sampled])

    def varying(self) -> ca.SX:
        """Every symbol that changes over time."""
        windows = (window.symbol for window in self.windows)
        return stack([self.time, self.symbols("state", "control", "algebraic", "table"), *windows])


def numbers(value: float, size: int) -> ca.SX:
    """A column that holds `value` `size` times."""
    return ca.SX(float(value)) if size == 1 else ca.SX([float(value)] * size)


def entry_names(name: str, size: int, vector: bool, shape: tuple[int, ...] = ()) -> list[str]:
    """The names of the scalar entries: "u"; or "u[0]", "u[1]", ...; or "C[0,0]", "C[0,1]", ..."""
    if shape:
        return [f"{name}[{row},{column}]" for row in range(shape[0]) for column in range(shape[1])]
    return [f"{name}[{k}]" for k in range(size)] if vector else [name]
