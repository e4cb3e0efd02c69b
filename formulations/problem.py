"""`Problem`: the symbolic declaration of an optimal control problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import (
    TIME_SLACK,
    Array,
    Expression,
    finite_array,
    finite_number,
    whole_number,
)
from ..support.errors import ProblemError, unknown
from . import tables
from .declarations import (
    Budget,
    Constraint,
    Free,
    Objective,
    Quantity,
    Range,
    entry_names,
)
from .describe import describe
from .float_guard import guard_symbols
from .model import Model, first_model
from .observations import Observations
from .registry import BOUNDARY, MAX_SIZE, RUNNING, refuse_taken
from .remainder import remainder
from .shortening import shortened
from .validation import Known, column, expression, limits, period_grid


class Problem(Observations):
    """An optimal control problem, declared on CasADi SX symbols.

    `state`, `control`, `parameter` and their like each return a symbol. Combine the symbols with
    ordinary arithmetic and CasADi's functions (`casadi.sin`, not `math.sin`), and pass the
    expressions to `ode`, `minimize`, `constraint` and `budget`. Each call checks its arguments at
    once, and `print(problem)` shows what has been declared. `event`, `during`, `jump` and `at` cut
    the horizon into phases, and `observe` fits the model to data.

    Parameters
    ----------
    name : str
        The problem's name in messages, figures and files.
    horizon : float, Free, or a pair (start, end)
        A number is the final time of a horizon that starts at 0. `Free(...)`, alone or as the end
        of a pair, makes the final time a static decision with the name "final_time".
    time_unit : str, optional
        A word such as "years", for labels and for dates in warm starts. It converts nothing.

    Attributes
    ----------
    time : casadi.SX
        The symbol for time, in your own unit.
    final_time : float or casadi.SX
        The end of the horizon: a number, or a symbol if it is free.

    Raises
    ------
    ProblemError
        If the name is empty, or the horizon is not finite or does not end after its start.

    Examples
    --------
    >>> p = ok.Problem("regulator", horizon=1)
    >>> x = p.state("x", initial=1)
    >>> u = p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=x**2 + u**2)
    >>> round(ok.solve(p).objective, 4)
    0.7616
    """

    def __init__(self, name: str, horizon: Any, *, time_unit: str = "") -> None:
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A problem's name must be some text, not {name!r}.")
        self.name = name
        self.time_unit = time_unit
        self.time = ca.SX.sym("t")
        self.row_time = ca.SX.sym("row_time")
        self.events, self.observations, self.peaks = {}, {}, {}
        self.windows, self.jumps, self.samples, self.ordered = [], [], [], []
        self.quantities: dict[str, Quantity] = {}
        self.equations: dict[str, ca.SX] = {}
        self.budgets: dict[str, Budget] = {}
        self.constraints: dict[str, Constraint] = {}
        self.objective: Objective | None = None
        self.running_totals, self.given_starts = set(), set()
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
        """Declare a number, a vector or a matrix that can change between solves.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        value : float, sequence of float, or a list of rows
            The default value. `parameters={name: value}` replaces it in one solve or simulation.

        Returns
        -------
        casadi.SX
            The symbol. Bounds, end values and limits may depend on it, as well as equations.
            A matrix keeps its shape, so that `contacts @ infected` is the matrix product.

        Raises
        ------
        ProblemError
            If the name is taken, or the value is not finite or has more than two axes.

        Examples
        --------
        >>> p = ok.Problem("decay", horizon=1)
        >>> most = p.parameter("most", 0.5)
        >>> u = p.control("u", lower=0, upper=2 * most)
        """
        default = finite_array(value, f"Parameter '{name}'")
        if default.ndim > 2:
            raise ProblemError(f"Parameter '{name}' must be a number, a vector or a matrix.")
        size, shape = default.size if default.ndim else None, default.shape * (default.ndim == 2)
        symbol = self._declare(name, "parameter", size, value=default.ravel(), shape=shape)
        return ca.reshape(symbol, shape[::-1]).T if shape else symbol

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
        periodic: bool = False,
    ) -> ca.SX:
        """Declare a differential state. Give it its time derivative with `ode`.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        initial, final : float, expression of parameters, a list of them, or Free, optional
            The value at the start, and at the end. One that is left out is chosen by the optimiser,
            and `Free(lower, upper)` bounds that choice. `initial` may also use static variables.
        lower, upper : float, expression of parameters, or a list of them, optional
            Bounds that hold at all times. A list has one item for each entry, and None means no
            bound.
        size : int, optional
            Makes it a vector with entries "name[0]", "name[1]" and so on. By default it is a
            scalar, unless `initial`, `final` or a bound is a list or a vector, whose length it then
            takes.
        guess : float or sequence of float, optional
            A first guess, which is never required. `simulate` starts from it if the initial value
            is free and nothing else gives one.
        label : str, optional
            The title of its panel in figures.
        periodic : bool, default False
            Whether the state must end at the value that it started from.

        Returns
        -------
        casadi.SX
            The symbol for the state's value at the current time: a column, for a vector.

        Raises
        ------
        ProblemError
            If the name is taken, the sizes disagree, the bounds are crossed, or a bound or an end
            value has a symbol that it may not have.

        Examples
        --------
        >>> p = ok.Problem("cart", horizon=2)
        >>> position = p.state("position", initial=0, final=1)
        >>> speed = p.state("speed", initial=0, final=ok.Free(upper=0.1), lower=0)
        >>> p.ode(position, speed)
        >>> p.state("tanks", initial=[1, 2, 3], lower=0).shape
        (3, 1)
        """
        size = _size(name, size, initial, final, lower, upper)
        count = size or 1
        ends, tied = {}, self._unknown_start(name, initial, count)
        if tied:  # those entries are free, and an equality ties them
            given = ca.vertsplit(self._start_values(name, initial, count))
            initial = Free(*[[None if k in tied else v for k, v in enumerate(given)]] * 2)
        for word, end in (("initial", initial), ("final", final)):
            low, high = (end.lower, end.upper) if isinstance(end, Free) else (end, end)
            ends[word] = limits(low, high, f"{word} value of '{name}'", self._known, count)
        if guess is None and isinstance(initial, Free):
            guess = initial.guess
        names = entry_names(f"initial({name})", count, size is not None)
        fields = {**ends, "start": self._new_symbols(names, "initial value"), "periodic": periodic}
        symbol = self._declare(name, "state", size, lower, upper, guess, label, **fields)
        if tied:
            gaps = [symbol[k] - given[k] for k in tied]
            self.constraint(self.unused_name(f"initial({name})"), gaps, equals=0, at="start")
            self.given_starts.add(name)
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
        max_rate: Expression = None,
    ) -> ca.SX:
        """Declare a control: a decision that varies over time.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        lower, upper : float, expression of parameters, or a list of them, optional
            Bounds that hold at all times. A list has one item for each entry, and None means no
            bound.
        size : int, optional
            Makes it a vector with entries "name[0]", "name[1]" and so on. By default it is a
            scalar, unless a bound is a list or a vector, whose length it then takes.
        hold : float or sequence of float, optional
            Keeps the control constant within periods. A number is their length, and must divide the
            horizon. A list gives their boundaries, from the start of the horizon to its end. A free
            final time cuts the last period short.
        guess : float or sequence of float, optional
            A constant first guess. It is never required, but can pick among local optima.
        label : str, optional
            The title of its panel in figures.
        max_rate : float, expression of parameters, or a list of them, optional
            The most that the control may change in a unit of time, either way. A held control may
            change by this times the length of the period that is ending.

        Returns
        -------
        casadi.SX
            The symbol for the control's value at the current time.

        Raises
        ------
        ProblemError
            If the name is taken, the sizes disagree, or the bounds are crossed or depend on
            anything but parameters. Also if `hold` does not fit the horizon, or `max_rate` is
            negative.

        Examples
        --------
        >>> p = ok.Problem("programme", horizon=36, time_unit="months")
        >>> effort = p.control("effort", lower=0, upper=1)
        >>> yearly = p.control("yearly", lower=0, hold=12)
        """
        grid = None if hold is None else self._periods(hold, f"hold of control '{name}'")
        size, rate = _size(name, size, lower, upper, max_rate), None
        if max_rate is not None:
            what = f"max_rate of control '{name}'"
            most = limits(None, max_rate, what, self._known, size or 1).upper
            if most.is_constant() and ca.mmin(most) < 0:
                raise ProblemError(f"The {what} cannot be negative.")
            rate = Range(-most, most)
        fields: dict[str, Any] = {"grid": grid, "rate": rate}
        return self._declare(name, "control", size, lower, upper, guess, label, **fields)

    def variable(
        self,
        name: str,
        *,
        lower: Expression = None,
        upper: Expression = None,
        size: int | None = None,
        guess: Any = None,
    ) -> ca.SX:
        """Declare a static decision: one that the optimiser chooses once for the whole horizon.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        lower, upper : float, expression of parameters, or a list of them, optional
            Bounds on the value. A list has one item for each entry, and None means no bound.
        size : int, optional
            Makes it a vector with entries "name[0]", "name[1]" and so on. By default it is a
            scalar, unless a bound is a list or a vector, whose length it then takes.
        guess : float or sequence of float, optional
            A first guess. `simulate` uses it as the value if nothing else gives one.

        Returns
        -------
        casadi.SX
            The symbol. A result has its value in `variables[name]`.

        Raises
        ------
        ProblemError
            If the name is taken, the sizes disagree, or the bounds are crossed or depend on
            anything but parameters.

        Examples
        --------
        >>> p = ok.Problem("plant", horizon=12)
        >>> capacity = p.variable("capacity", lower=0)
        >>> p.constraint("within capacity", p.control("made") - capacity, upper=0)
        """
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
        """Declare an algebraic state of an index-1 DAE. Determine it with `equation`.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        lower, upper : float, expression of parameters, or a list of them, optional
            Bounds that hold at all times. A list has one item for each entry, and None means no
            bound.
        size : int, optional
            Makes it a vector with entries "name[0]", "name[1]" and so on. By default it is a
            scalar, unless a bound is a list or a vector, whose length it then takes.
        guess : float or sequence of float, optional
            Where Newton's method starts, which picks among the roots of the equation.
        label : str, optional
            The title of its panel in figures.

        Returns
        -------
        casadi.SX
            The symbol for its value at the current time.

        Raises
        ------
        ProblemError
            If the name is taken, the sizes disagree, or the bounds are crossed or depend on
            anything but parameters.

        Examples
        --------
        >>> p = ok.Problem("tank", horizon=1)
        >>> level = p.state("level", initial=4)
        >>> outflow = p.algebraic("outflow", guess=2)  # the positive root
        >>> p.equation(outflow, outflow**2 - level)
        >>> p.ode(level, -outflow)
        """
        size = _size(name, size, lower, upper)
        return self._declare(name, "algebraic", size, lower, upper, guess, label)

    def table(self, name: str, times: Any, values: Any, interpolation: str = "linear") -> ca.SX:
        """Declare data that vary over time.

        Outside its times, a table keeps its first or its last value.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        times : sequence of float
            At most 5,000 strictly rising times that cover the horizon. A "constant" table may stop
            short of the end, and so may any table if the final time is free.
        values : array_like
            One value for each time, or one row of values for each time to make a vector.
        interpolation : {"linear", "constant", "cubic"}, default "linear"
            "constant" keeps each value until the next time. "cubic" is the monotone interpolant
            PCHIP, which does not overshoot the data.

        Returns
        -------
        casadi.SX
            The symbol for the data at the current time.

        Raises
        ------
        ProblemError
            If the name is taken, the data are not finite or do not match the times, the times do
            not rise or cover the horizon, or the interpolation is unknown.

        Examples
        --------
        >>> p = ok.Problem("store", horizon=12)
        >>> demand = p.table("demand", [0, 3, 6, 9], [2, 5, 1, 4], "constant")
        """
        knots, data = tables.checked_table(name, times, values)
        slack = TIME_SLACK * (knots[-1] - knots[0])
        short = self.end is not None and knots[-1] < self.end - slack
        if knots[0] > self.start + slack or (short and interpolation != "constant"):
            raise ProblemError(
                f"Table '{name}' runs from {knots[0]:g} to {knots[-1]:g}, "
                "which does not cover the horizon."
            )
        definition = tables.interpolant(
            self.time, self.row_time, self.start, knots, data, interpolation
        )
        size = data.shape[1] if data.ndim == 2 else None
        stepwise = interpolation == "constant"
        return self._declare(
            name, "table", size, grid=knots, definition=definition, stepwise=stepwise
        )

    def output(self, name: str, value: Expression, *, label: str = "") -> ca.SX:
        """Name an expression, so that results report it as a function of time.

        Parameters
        ----------
        name : str
            The name by which results report it. No other symbol or output may have this name.
        value : expression
            A scalar or a vector in time and any of the problem's symbols.
        label : str, optional
            A description that is stored with results. `plot` draws no panel for an output.

        Returns
        -------
        casadi.SX
            The expression itself, for use in other expressions.

        Raises
        ------
        ProblemError
            If the name is taken, or the expression has a NaN or a symbol of another problem.

        Examples
        --------
        >>> p = ok.Problem("epidemic", horizon=10)
        >>> i = p.state("i", initial=0.1)
        >>> p.ode(i, p.output("incidence", 0.5 * i * (1 - i)) - 0.1 * i)
        """
        body = self._expression(value, f"Output '{name}'")
        size = body.numel() if body.numel() > 1 else None
        self._declare(name, "output", size, label=label, definition=body)
        return body

    def initial(self, value: Expression) -> ca.SX:
        """Refer to the states at the start, in a terminal objective or a constraint at an end.

        Parameters
        ----------
        value : expression
            A state, or an expression of states, static decisions and parameters.

        Returns
        -------
        casadi.SX
            The expression with each state replaced by its initial value.

        Raises
        ------
        ProblemError
            If the expression has any other symbol, such as time or a control.

        Examples
        --------
        >>> p = ok.Problem("periodic", horizon=12)
        >>> stock = p.state("stock")
        >>> p.constraint("cycle", stock - p.initial(stock), equals=0, at="end")
        """
        body = self._expression(value, "initial()", allowed=("state", "variable", "parameter"))
        states = [q for q in self.quantities.values() if q.kind == "state"]
        return ca.substitute([body], [q.symbol for q in states], [q.start for q in states])[0]

    def ode(self, state: ca.SX, rate: Expression) -> None:
        """Give the time derivative of a state.

        Parameters
        ----------
        state : casadi.SX or list of casadi.SX
            A state, some entries of a vector state, or a list of states.
        rate : expression or list of expressions
            The derivative of each entry, in time and any of the problem's symbols. A single number
            or an expression without symbols serves for all entries.

        Raises
        ------
        ProblemError
            If `state` is not a state of this problem or already has an equation, or if `rate` has
            another size, a NaN or a symbol of another problem.

        Examples
        --------
        >>> p = ok.Problem("spring", horizon=10)
        >>> x, v = p.state("x", 1), p.state("v", 0)
        >>> p.ode([x, v], [v, p.control("force") - x])
        """
        self._define(state, rate, "state", "ode")

    def equation(self, algebraic: ca.SX, residual: Expression) -> None:
        """Give the equation `residual = 0` that determines an algebraic state at all times.

        Together, the equations must be solvable for the algebraic states: the DAE has index 1. That
        is checked when the problem is first solved or simulated.

        Parameters
        ----------
        algebraic : casadi.SX or list of casadi.SX
            An algebraic state, some of its entries, or a list of algebraic states.
        residual : expression or list of expressions
            One expression for each entry, in time and any of the problem's symbols.

        Raises
        ------
        ProblemError
            If `algebraic` is not an algebraic state of this problem or already has an equation, or
            if `residual` has another size, a NaN or a symbol of another problem.

        Examples
        --------
        >>> p = ok.Problem("circuit", horizon=1)
        >>> voltage, current = p.state("voltage", 1), p.algebraic("current")
        >>> p.equation(current, current + current**3 - voltage)
        """
        self._define(algebraic, residual, "algebraic", "equation")

    def minimize(self, running: Expression = None, terminal: Expression = None) -> None:
        """Minimise the integral of `running` over the horizon, plus `terminal` at the final time.

        Parameters
        ----------
        running : scalar expression, optional
            The integrand (the Lagrange term), in time and any of the problem's symbols.
        terminal : scalar expression, optional
            The term at the final time (the Mayer term). A state stands for its final value here,
            `initial(x)` for its initial one, and `at(t, x)` for that at any time. A control cannot
            appear, except inside `peak`.

        Raises
        ------
        ProblemError
            If the problem already has an objective, neither part is given, or a part is not a
            scalar or has a symbol that it may not have.

        Examples
        --------
        >>> p = ok.Problem("push", horizon=1)
        >>> x, u = p.state("x", 0), p.control("u")
        >>> p.minimize(running=u**2, terminal=(x - 1) ** 2)
        """
        self._optimise(running, terminal, maximize=False)

    def maximize(self, running: Expression = None, terminal: Expression = None) -> None:
        """Maximise the integral of `running` over the horizon, plus `terminal` at the final time.

        Parameters
        ----------
        running : scalar expression, optional
            The integrand (the Lagrange term), in time and any of the problem's symbols.
        terminal : scalar expression, optional
            The term at the final time (the Mayer term). A state stands for its final value here,
            `initial(x)` for its initial one, and `at(t, x)` for that at any time. A control cannot
            appear, except inside `peak`.

        Raises
        ------
        ProblemError
            If the problem already has an objective, neither part is given, or a part is not a
            scalar or has a symbol that it may not have.

        Examples
        --------
        >>> p = ok.Problem("push", horizon=1)
        >>> x, u = p.state("x", 0), p.control("u")
        >>> p.maximize(running=-(u**2), terminal=x)
        """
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
        probability: float | None = None,
    ) -> None:
        """Limit the integral of `rate`, over the whole horizon or in each of its periods.

        Give either `equals`, or one or both of `at_most` and `at_least`. A result reports the
        spending and the shadow price in `budgets[name]`.

        Parameters
        ----------
        name : str
            A name that no other budget or constraint has.
        rate : expression
            What is spent in a unit of time. A vector makes one budget for each entry.
        equals, at_most, at_least : float, expression of parameters, or a list of them, optional
            The limit on the integral: one value, or one for each period. For a vector `rate` it may
            also be one for each entry, or a table of entries by periods. With as many entries as
            periods, a flat list of that length is ambiguous, and is refused.
        every : float or sequence of float, optional
            The length of the periods, which must divide the horizon, or their boundaries from its
            start to its end. By default the whole horizon is one period. A free final time cuts
            the last period short, and leaves its limit as it is.
        over_baseline : bool, default False
            Charge each period only the excess over a baseline. The baseline path starts from the
            controlled state at the start of the period and follows the `baseline` controls, and its
            integral of `rate` is subtracted.
        baseline : mapping of str to expression, optional
            The baseline controls by name, as numbers or expressions of time, tables and parameters.
            A control that is left out is zero.
        probability : float, optional
            Under `scenarios`, the budget need hold only in scenarios whose weights add up to this.
            Each of those keeps it in all its periods. Without scenarios it simply holds.

        Raises
        ------
        ProblemError
            If the name is taken; the limits are missing, crossed or of the wrong number; `every`
            does not fit the horizon; or `baseline` names no control or is
            given without `over_baseline`.

        Examples
        --------
        >>> p = ok.Problem("programme", horizon=3)
        >>> x, u = p.state("x", 1), p.control("u", lower=0)
        >>> p.budget("total", u, at_most=2)
        >>> p.budget("yearly", x + 4 * u, at_most=[1, 2, 1.5], every=1, over_baseline=True)
        """
        what = f"budget '{name}'"
        refuse_taken(name, self.budgets, self.constraints)
        body = self._expression(rate, f"The rate of {what}")
        periods = None if every is None else self._periods(every, f"every of {what}")
        shape = (body.numel(), 1 if periods is None else len(periods) - 1)
        sides = _sides(what, equals, at_least, at_most, "at_least or at_most")
        low, high = (_by_period(side, shape, what) for side in sides)
        if baseline is not None and not over_baseline:
            raise ProblemError(f"The baseline of {what} has no effect without over_baseline=True.")
        bounds = limits(low, high, what, self._known, shape[0] * shape[1])
        controls = self._baseline(baseline or {}, what)
        chance = _probability(probability, what, equals)
        self.budgets[name] = Budget(
            name, body, bounds, periods, bool(over_baseline), controls, chance
        )
        self._model = None

    def constraint(
        self,
        name: str,
        value: Expression,
        *,
        lower: Expression = None,
        upper: Expression = None,
        equals: Expression = None,
        at: Any = None,
        during: Any = None,
        probability: float | None = None,
    ) -> None:
        """Limit an expression at all times (a path constraint), for a while, or at given times.

        Give either `equals`, or one or both of `lower` and `upper`.

        Parameters
        ----------
        name : str
            A name that no other constraint or budget has.
        value : expression
            The scalar or vector to limit. With `at` it cannot contain a control, and it can use
            `initial`, `at` and `peak`.
        lower, upper, equals : float, expression of parameters, or a list of them, optional
            The limits: one for all entries, one for each, or one for each time in `at`. Move
            anything that depends on time or on a decision into `value`.
        at : "start", "end", a time, an event, or a list of times and events, optional
            When the constraint holds. At a time or an event, it holds just before any jump there.
            "end" alone means the final states, which come after every jump.
        during : pair of times or events, optional
            The constraint holds only between these. With neither this nor `at`, it always holds.
        probability : float, optional
            Under `scenarios`, the constraint need hold only in scenarios whose weights add up to
            this. Each of those keeps it at all its times. Without scenarios it simply holds.

        Raises
        ------
        ProblemError
            If the name is taken, a time is outside the horizon, the limits are missing, crossed or
            of the wrong size, or an expression has a symbol that it may not have.

        Examples
        --------
        >>> p = ok.Problem("cart", horizon=1)
        >>> speed, force = p.state("speed", 0), p.control("force")
        >>> p.constraint("power", speed * force, upper=2)
        >>> p.constraint("arrival", speed**2, lower=1, at="end")
        """
        what = f"constraint '{name}'"
        refuse_taken(name, self.budgets, self.constraints)
        if at is not None and during is not None:
            raise ProblemError(f"Give {what} either at or during, not both.")
        body = self._expression(value, "C" + what[1:], RUNNING if at is None else BOUNDARY)
        low, high = _sides(what, equals, lower, upper, "lower or upper")
        times, chance = None, _probability(probability, what, equals)
        if at is not None and not (isinstance(at, str) and at in ("start", "end")):
            at, times = "end", self._instants(at, f"at of {what}")
            shape = (body.numel(), times.numel())
            low, high = (_by_period(side, shape, what, "time") for side in (low, high))
        count = body.numel() * (1 if times is None else times.numel())
        bounds = limits(low, high, what, self._known, count)
        window = None if during is None else self._window(during, f"during of {what}")
        self.constraints[name] = Constraint(name, body, bounds, at, times, window, chance)
        self._model = None

    def until(self, end: float) -> Problem:
        """Make a copy of the problem that ends earlier.

        A budget over the whole horizon keeps its limit, and one by periods loses the later periods.
        Final values, end constraints and the terminal objective move to the new end. Jumps,
        observations and constraints at later times are left out.

        Parameters
        ----------
        end : float
            The new final time: after the start, and no later than the present end.

        Returns
        -------
        Problem
            The copy, which has the same symbols. This problem is unchanged.

        Raises
        ------
        ProblemError
            If the final time is free, or `end` is outside the horizon, inside a budget's period,
            or before an event or a time that the objective uses.

        Examples
        --------
        >>> ok.catalogue.load("si").until(10).final_time
        10.0
        """
        shorter = shortened(self, finite_number(end, "The new end"))
        guard_symbols(shorter, shorter._known)
        return shorter

    def after(self, time: float, result: Any) -> Problem:
        """Make the problem that remains at a later time, after what a result has done until then.

        It starts from the result's states, after any jump at that time. Budgets lose what has been
        spent. A hold that is under way goes on, and a control with a `max_rate` goes on from its
        last value. Static variables that have acted are fixed, and events that are over are left
        out. The running objective counts only from then on.

        Parameters
        ----------
        time : float
            The new start, which lies inside the horizon.
        result : Solution, Simulation or WarmStart
            A result of this problem, or of `until`, that reaches that time. It may be at other
            parameters, which the new problem does not take over.

        Returns
        -------
        Problem
            The copy, which has the same symbols. This problem is unchanged.

        Raises
        ------
        ProblemError
            If the time is outside the horizon or the result, the result is of another problem, or
            this one has scenarios.

        Examples
        --------
        >>> p = ok.catalogue.load("si")
        >>> rest = p.after(5, ok.simulate(p, {"u": 1}))
        >>> round(ok.solve(rest).budgets["spend"].limit, 6)
        5.0
        """
        now = finite_number(time, "The new start")
        if self.scenarios is not None:
            raise ProblemError(
                "after() takes no problem with scenarios. Call it on the original, with the result "
                "of one scenario, and give that new scenarios."
            )
        if not self.start < now < (self.end if self.end is not None else np.inf):
            raise ProblemError(f"The new start, {now:g}, must lie inside the horizon.")
        if not hasattr(result, "past"):
            raise ProblemError(f"after() needs a result of this problem, not {result!r}.")
        rest = remainder(self, result.past(self, now))
        guard_symbols(rest, rest._known)
        return rest

    def model(self) -> Model:
        """The flat form that methods work on. It is kept until the declaration changes."""
        if self._model is None:
            self._model = first_model(self)
        return self._model

    def __str__(self) -> str:
        return describe(self)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: print it to see its equations>"

    def _free_final_time(self, end: Free) -> ca.SX:
        lower = self.start if end.lower is None else finite_number(end.lower, "The least horizon")
        if lower < self.start:
            raise ProblemError(f"The final time cannot be as low as {lower:g}, before the start.")
        if end.guess is not None and finite_number(end.guess, "The horizon's guess") <= self.start:
            raise ProblemError(f"The guess of the final time must be after {self.start:g}.")
        return self.variable("final_time", lower=lower, upper=end.upper, guess=end.guess)

    def _start_values(self, name: str, initial: Expression, count: int) -> ca.SX:
        what, allowed = f"The initial value of '{name}'", ("parameter", "variable")
        values = self._expression(initial, what, allowed)
        if values.numel() not in (1, count):
            raise ProblemError(f"{what} has {values.numel()} entries, but needs {count}.")
        return ca.repmat(values, count // values.numel(), 1)

    def _unknown_start(self, name: str, initial: Expression, count: int) -> list[int]:
        """The entries of an initial value that depend on static variables."""
        items = initial.ravel().tolist() if isinstance(initial, np.ndarray) else initial
        items = items if isinstance(items, list | tuple) else [items]
        statics = self.symbols("variable")
        if not any(isinstance(item, ca.SX) and ca.depends_on(item, statics) for item in items):
            return []
        values = self._start_values(name, initial, count)
        return np.flatnonzero(ca.which_depends(values, statics, 1, True)).tolist()

    def _periods(self, period: Any, what: str) -> Array:
        return period_grid(period, what, self.start, self._latest, free=self.end is None)

    def _define(self, target: ca.SX, value: Expression, kind: str, method: str) -> None:
        names = self._names(target, kind, method)
        seen = set(self.equations)
        for name in names:
            if name in seen:
                raise ProblemError(f"The {kind} '{name}' already has an equation.")
            seen.add(name)
        what = f"The equation of '{names[0]}'" + (f" to '{names[-1]}'" if names[1:] else "")
        body = expression(value, what, self._known, size=len(names), allowed=RUNNING)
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
                (running, "The running objective", RUNNING),
                (terminal, "The terminal objective", BOUNDARY),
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
                allowed=("time", "parameter", "table", "window"),
            )
            for name, value in baseline.items()
        }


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


def _probability(value: float | None, what: str, equals: Expression) -> float | None:
    if value is None:
        return None
    if not 0 < (share := finite_number(value, f"The probability of {what}")) <= 1:
        raise ProblemError(
            f"The probability of {what} must be above 0 and at most 1, not {share:g}."
        )
    if equals is not None:
        raise ProblemError(f"An equality cannot hold with a probability. Give {what} a range.")
    return share


def _sides(what: str, equals: Any, lower: Any, upper: Any, words: str) -> tuple[Any, Any]:
    if (equals is None) == (lower is None and upper is None):
        raise ProblemError(f"Give {what} either equals, or {words}.")
    return (lower, upper) if equals is None else (equals, equals)


def _by_period(
    limit: Expression, shape: tuple[int, int], what: str, word: str = "period"
) -> ca.SX | None:
    """A limit with one value for each entry and period, or each entry and time."""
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
    entries_too = " and as many entries, which is ambiguous," * (entries == periods > 1)
    table = f", or a table of {entries} entries by {periods} {word}s" if entries > 1 else ""
    raise ProblemError(
        f"The {what} has {periods} {word}(s){entries_too} but {values.numel()} limits. "
        f"Give one limit, or one for each {word}{table}."
    )
