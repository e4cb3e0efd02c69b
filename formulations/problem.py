"""`Problem`: the symbolic declaration of an optimal control problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import casadi as ca
import numpy as np

from ..support.arrays import Array, Expression, finite_array, finite_number, whole_number
from ..support.errors import ProblemError, unknown
from ..support.symbolic import stack
from . import tables
from .declarations import (
    Budget,
    Constraint,
    Declaration,
    Free,
    Kind,
    Objective,
    Quantity,
    Range,
    entry_names,
)
from .describe import describe
from .float_guard import guard_symbols
from .model import Model
from .shortening import shortened
from .validation import Known, column, expression, limits, period_grid

MAX_SIZE = 10_000

_RUNNING = ("time", "state", "control", "algebraic", "variable", "parameter", "table")
_BOUNDARY = ("time", "state", "initial value", "algebraic", "variable", "parameter", "table")


class Problem(Declaration):
    """An optimal control problem, declared on CasADi SX symbols.

    `horizon` is a length, a pair (start, end), or `Free(...)` for a free final time, which may
    also be the pair's end. Limits of every kind may be expressions of parameters.
    """

    def __init__(self, name: str, horizon: Any, *, time_unit: str = "") -> None:
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A problem's name must be some text, not {name!r}.")
        self.name = name
        self.time_unit = time_unit
        self.time = ca.SX.sym("t")
        self.quantities: dict[str, Quantity] = {}
        self.equations: dict[str, ca.SX] = {}
        self.budgets: dict[str, Budget] = {}
        self.constraints: dict[str, Constraint] = {}
        self.objective: Objective | None = None
        self._known: Known = {self.time.element_hash(): "time"}
        self._owner: dict[int, str] = {}
        self._entries: set[str] = set()
        self._model: Model | None = None
        guard_symbols(self, self._known)

        pair = isinstance(horizon, tuple | list) and len(horizon) == 2
        start, end = horizon if pair else (0.0, horizon)
        self.start = finite_number(start, "The start of the horizon")
        self.end = None if isinstance(end, Free) else finite_number(end, "The horizon")
        if self.end is not None and self.end <= self.start:
            raise ProblemError(f"The horizon must end after {self.start:g}, not at {self.end:g}.")
        self.final_time = self._free_final_time(end) if self.end is None else self.end

    def parameter(self, name: str, value: Any) -> ca.SX:
        """A number, or a vector, that can change between solves without a rebuild."""
        default = finite_array(value, f"Parameter '{name}'")
        if default.ndim > 1:
            raise ProblemError(f"Parameter '{name}' must be a number or a flat list of numbers.")
        size = default.size if default.ndim else None
        return self._declare(name, "parameter", size, value=default.ravel())

    def state(
        self,
        name: str,
        initial: Expression = None,
        *,
        final: Expression = None,
        lower: Expression = None,
        upper: Expression = None,
        size: int | None = None,
        guess: Any = None,
        label: str = "",
    ) -> ca.SX:
        """A differential state. An end that is not given, or is `Free(...)`, is optimised."""
        size = _size(name, size, initial, final, lower, upper)
        count = size or 1
        ends = {}
        for word, end in (("initial", initial), ("final", final)):
            low, high = (end.lower, end.upper) if isinstance(end, Free) else (end, end)
            ends[word] = limits(low, high, f"{word} value of '{name}'", self._known, count)
        if guess is None and isinstance(initial, Free):
            guess = initial.guess
        start = _symbols(entry_names(f"initial({name})", count, size is not None))
        symbol = self._declare(name, "state", size, lower, upper, guess, label, start=start, **ends)
        self._known.update({s.element_hash(): "initial value" for s in ca.vertsplit(start)})
        return symbol

    def control(
        self,
        name: str,
        *,
        lower: Expression = None,
        upper: Expression = None,
        size: int | None = None,
        hold: Any = None,
        guess: Any = None,
        label: str = "",
    ) -> ca.SX:
        """A control. `hold` keeps it constant in periods: their length, or their boundaries."""
        grid = None
        if hold is not None:
            grid = period_grid(hold, f"hold of control '{name}'", self.start, self.end)
        size = _size(name, size, lower, upper)
        return self._declare(name, "control", size, lower, upper, guess, label, grid=grid)

    def variable(
        self,
        name: str,
        *,
        lower: Expression = None,
        upper: Expression = None,
        size: int | None = None,
        guess: Any = None,
    ) -> ca.SX:
        """A decision that does not change over time."""
        return self._declare(name, "variable", _size(name, size, lower, upper), lower, upper, guess)

    def algebraic(
        self,
        name: str,
        *,
        lower: Expression = None,
        upper: Expression = None,
        size: int | None = None,
        guess: Any = None,
        label: str = "",
    ) -> ca.SX:
        """An index-1 algebraic state, determined by `equation`. `guess` picks among its roots."""
        size = _size(name, size, lower, upper)
        return self._declare(name, "algebraic", size, lower, upper, guess, label)

    def table(self, name: str, times: Any, values: Any, interpolation: str = "linear") -> ca.SX:
        """Data over time: "linear", "constant" until the next time, or monotone "cubic"."""
        knots, data = tables.checked_table(name, times, values)
        slack = 1e-9 * (knots[-1] - knots[0])
        short = self.end is not None and knots[-1] < self.end - slack
        if knots[0] > self.start + slack or (short and interpolation != "constant"):
            raise ProblemError(
                f"Table '{name}' runs from {knots[0]:g} to {knots[-1]:g}, "
                "which does not cover the horizon."
            )
        definition = tables.interpolant(self.time, knots, data, interpolation)
        size = data.shape[1] if data.ndim == 2 else None
        stepwise = interpolation == "constant"
        return self._declare(
            name, "table", size, grid=knots, definition=definition, stepwise=stepwise
        )

    def output(self, name: str, value: Expression, *, label: str = "") -> ca.SX:
        """Name an expression, so that results report it. Returns the expression."""
        body = self._expression(value, f"Output '{name}'")
        size = body.numel() if body.numel() > 1 else None
        self._declare(name, "output", size, label=label, definition=body)
        return body

    def initial(self, value: Expression) -> ca.SX:
        """An expression of the states at the start, for terminal costs and end constraints."""
        body = self._expression(value, "initial()", allowed=("state", "variable", "parameter"))
        states = [q for q in self.quantities.values() if q.kind == "state"]
        return ca.substitute([body], [q.symbol for q in states], [q.start for q in states])[0]

    def ode(self, state: ca.SX, rate: Expression) -> None:
        """Give the time derivative of a state, of some of its entries, or of a list of states."""
        self._define(state, rate, "state", "ode")

    def equation(self, algebraic: ca.SX, residual: Expression) -> None:
        """Give the expression that is zero at all times and so determines `algebraic`."""
        self._define(algebraic, residual, "algebraic", "equation")

    def minimize(self, running: Expression = None, terminal: Expression = None) -> None:
        """Minimise the integral of `running` plus `terminal` at the final time."""
        self._optimise(running, terminal, maximize=False)

    def maximize(self, running: Expression = None, terminal: Expression = None) -> None:
        """Maximise the integral of `running` plus `terminal` at the final time."""
        self._optimise(running, terminal, maximize=True)

    def budget(
        self,
        name: str,
        rate: Expression,
        *,
        equals: Expression = None,
        at_most: Expression = None,
        at_least: Expression = None,
        every: Any = None,
        over_baseline: bool = False,
        baseline: Mapping[str, Expression] | None = None,
    ) -> None:
        """Limit the integral of `rate`, over the horizon or in each period of `every`.

        A limit is one value, one a period, or for a vector `rate` one an entry or a table of
        entries by periods. With `over_baseline`, each period is charged only what it spends beyond
        the path that starts from the same state under the `baseline` controls (zero by default).
        """
        what = f"budget '{name}'"
        _refuse_taken(name, self.budgets, self.constraints)
        body = self._expression(rate, f"The rate of {what}")
        periods = None
        if every is not None:
            periods = period_grid(every, f"every of {what}", self.start, self.end)
        shape = (body.numel(), 1 if periods is None else len(periods) - 1)
        sides = _sides(what, equals, at_least, at_most, "at_least or at_most")
        low, high = (_by_period(side, shape, what) for side in sides)
        if baseline is not None and not over_baseline:
            raise ProblemError(f"The baseline of {what} has no effect without over_baseline=True.")
        bounds = limits(low, high, what, self._known, shape[0] * shape[1])
        controls = self._baseline(baseline or {}, what)
        self.budgets[name] = Budget(name, body, bounds, periods, bool(over_baseline), controls)
        self._model = None

    def constraint(
        self,
        name: str,
        value: Expression,
        *,
        lower: Expression = None,
        upper: Expression = None,
        equals: Expression = None,
        at: Literal["start", "end"] | None = None,
    ) -> None:
        """Limit an expression at all times, or only `at` the "start" or the "end"."""
        what = f"constraint '{name}'"
        _refuse_taken(name, self.budgets, self.constraints)
        if at not in (None, "start", "end"):
            raise ProblemError(f"at of {what} must be 'start', 'end' or None, not {at!r}.")
        body = self._expression(
            value, what.capitalize()[0] + what[1:], _BOUNDARY if at else _RUNNING
        )
        low, high = _sides(what, equals, lower, upper, "lower or upper")
        bounds = limits(low, high, what, self._known, body.numel())
        self.constraints[name] = Constraint(name, body, bounds, at)
        self._model = None

    def until(self, end: float) -> Problem:
        """A copy that ends earlier. Budgets over the whole horizon keep their limits."""
        return shortened(self, finite_number(end, "The new end"))

    def model(self) -> Model:
        """The flat form that methods work on. It is kept until the declaration changes."""
        if self._model is None:
            self._model = Model(self)
        return self._model

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: print it to see its equations>"

    def _expression(self, value: Expression, what: str, allowed: Any = _RUNNING) -> ca.SX:
        return expression(value, what, self._known, allowed=allowed)

    def _declare(
        self,
        name: str,
        kind: Kind,
        size: int | None,
        lower: Expression = None,
        upper: Expression = None,
        guess: Any = None,
        label: str = "",
        **fields: Any,
    ) -> ca.SX:
        count = 1 if size is None else whole_number(size, f"The size of '{name}'", most=MAX_SIZE)
        entries = entry_names(name, count, size is not None)
        for entry in (name, *entries):
            _refuse_taken(entry, self.quantities, self._entries)
        bounds = Range.unbounded(count)
        if lower is not None or upper is not None:
            bounds = limits(lower, upper, f"{kind} '{name}'", self._known, count)
        fields.setdefault("value", _guess(guess, name, count))
        symbol = _symbols(entries)
        self.quantities[name] = Quantity(
            name, kind, symbol, size is not None, bounds, label, **fields
        )
        for entry, element in zip(entries, ca.vertsplit(symbol), strict=True):
            self._known[element.element_hash()] = kind
            self._owner[element.element_hash()] = entry
        self._entries.update(entries)
        self._model = None
        return ca.SX(symbol)  # a copy, as item assignment changes an SX in place

    def _free_final_time(self, end: Free) -> ca.SX:
        lower = self.start if end.lower is None else finite_number(end.lower, "The least horizon")
        if lower < self.start:
            raise ProblemError(f"The final time cannot be as low as {lower:g}, before the start.")
        if end.guess is not None and finite_number(end.guess, "The horizon's guess") <= self.start:
            raise ProblemError(f"The guess of the final time must be after {self.start:g}.")
        return self.variable("final_time", lower=lower, upper=end.upper, guess=end.guess)

    def _define(self, target: ca.SX, value: Expression, kind: str, method: str) -> None:
        names = []
        for element in ca.vertsplit(column(target, f"The first argument of {method}()")):
            if self._known.get(element.element_hash()) != kind:
                raise ProblemError(
                    f"{method}() takes one of this problem's {kind} symbols first, not '{element}'."
                )
            name = self._owner[element.element_hash()]
            if name in self.equations or name in names:
                raise ProblemError(f"The {kind} '{name}' already has an equation.")
            names.append(name)
        what = f"The equation of '{names[0]}'" + (f" to '{names[-1]}'" if names[1:] else "")
        body = expression(value, what, self._known, size=len(names), allowed=_RUNNING)
        self.equations.update(zip(names, ca.vertsplit(body), strict=True))
        self._model = None

    def _optimise(self, running: Expression, terminal: Expression, maximize: bool) -> None:
        if self.objective is not None:
            raise ProblemError(
                f"Problem '{self.name}' already has an objective. Give running and terminal "
                "in one call."
            )
        if running is None and terminal is None:
            raise ProblemError("An objective needs a running part, a terminal part, or both.")
        parts = [
            expression(0 if part is None else part, what, self._known, size=1, allowed=allowed)
            for part, what, allowed in (
                (running, "The running objective", _RUNNING),
                (terminal, "The terminal objective", _BOUNDARY),
            )
        ]
        self.objective = Objective(parts[0], parts[1], maximize)
        self._model = None

    def _baseline(self, baseline: Mapping[str, Expression], what: str) -> dict[str, ca.SX]:
        controls = {q.name: q.size for q in self.quantities.values() if q.kind == "control"}
        if not isinstance(baseline, Mapping):
            raise ProblemError(f"The baseline of {what} must map controls' names to values.")
        for name in baseline:
            if name not in controls:
                raise ProblemError(unknown(f"control in the baseline of {what}:", name, controls))
        return {
            name: expression(
                value,
                f"The baseline of '{name}' in {what}",
                self._known,
                size=controls[name],
                allowed=("time", "parameter", "table"),
            )
            for name, value in baseline.items()
        }


def _symbols(names: list[str]) -> ca.SX:
    return stack(ca.SX.sym(name) for name in names)


def _refuse_taken(name: str, *taken: Any) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ProblemError(f"A name must be some text, not {name!r}.")
    if any(name in names for names in taken):
        raise ProblemError(f"The name '{name}' is declared twice. Give each thing its own name.")


def _size(name: str, size: int | None, *values: Expression) -> int | None:
    """The declared size, or else the length of the first value that is a vector."""
    if size is not None:
        return whole_number(size, f"The size of '{name}'", most=MAX_SIZE)
    for value in values:
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return len(value)
        if isinstance(value, ca.SX | ca.DM) and value.numel() > 1:
            return int(value.numel())
    return None


def _guess(guess: Any, name: str, size: int) -> Array:
    if guess is None:
        return np.full(size, np.nan)
    values = finite_array(guess, f"The guess of '{name}'").ravel()
    if values.size not in (1, size):
        raise ProblemError(f"The guess of '{name}' has {values.size} entries, but needs {size}.")
    return np.broadcast_to(values, size).copy()


def _sides(what: str, equals: Any, lower: Any, upper: Any, words: str) -> tuple[Any, Any]:
    if (equals is None) == (lower is None and upper is None):
        raise ProblemError(f"Give {what} either equals, or {words}.")
    return (lower, upper) if equals is None else (equals, equals)


def _by_period(limit: Expression, shape: tuple[int, int], what: str) -> ca.SX | None:
    """A budget's limit with one value for each entry and period."""
    if limit is None:
        return None
    entries, periods = shape
    values = column(limit, f"The limit of {what}")
    if values.numel() in (1, entries * periods):
        return values
    if values.numel() == entries != periods:
        return ca.vec(ca.repmat(values.T, periods, 1))
    if values.numel() == periods != entries:
        return ca.repmat(values, entries, 1)
    table = f", or a table of {entries} entries by {periods} periods" if entries > 1 else ""
    raise ProblemError(
        f"The {what} has {periods} period(s) but {values.numel()} limits. "
        f"Give one limit, or one for each period{table}."
    )
