"""The records that a `Problem` keeps of what was declared."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

import casadi as ca

from ..support.arrays import Array, Expression

Kind = Literal["state", "control", "algebraic", "variable", "parameter", "table", "output"]
#: How many levels of two limits CasADi compares to tell that they are equal. `equals=` gives both
#: sides the same expression, so a shallow comparison is enough.
_LIMIT_DEPTH = 2


@dataclass(frozen=True)
class Free:
    """A value left to the optimiser: a final time, or a state's initial or final value.

    Parameters
    ----------
    lower, upper : float or expression of parameters, optional
        Bounds on the value. For a vector state, each may be a list with one item for each entry.
        For a final time, `lower` must be a number, and defaults to the start of the horizon.
    guess : float or sequence of float, optional
        A first guess of a final time or of an initial value. It is ignored for a state's final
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

    @property
    def size(self) -> int:
        return int(self.symbol.numel())

    @property
    def entries(self) -> list[str]:
        return entry_names(self.name, self.size, self.vector)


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


@dataclass(frozen=True)
class Constraint:
    """Limits on an expression, at all times or at one end."""

    name: str
    body: ca.SX
    limits: Range
    at: Literal["start", "end"] | None


@dataclass(frozen=True)
class Objective:
    """A running and a terminal part, and the direction of optimisation."""

    running: ca.SX
    terminal: ca.SX
    maximize: bool


class Declaration:
    """All that has been declared of one problem. `Problem` adds the methods that declare it."""

    name: str
    time_unit: str
    time: ca.SX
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


def numbers(value: float, size: int) -> ca.SX:
    """A column that holds `value` `size` times."""
    return ca.SX(float(value)) if size == 1 else ca.SX([float(value)] * size)


def entry_names(name: str, size: int, vector: bool) -> list[str]:
    """The names of the scalar entries: "u", or "u[0]", "u[1]", ..."""
    return [f"{name}[{k}]" for k in range(size)] if vector else [name]
