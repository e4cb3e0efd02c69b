"""`Events`: the part of `Problem` that speaks of particular times, and of data measured at them."""

from __future__ import annotations

import math
from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import TIME_SLACK, Expression
from ..support.errors import ProblemError, unknown
from ..support.symbolic import numbers_of, stack
from .declarations import (
    Event,
    Free,
    Sample,
    StateJump,
    Window,
)
from .describe import formulas
from .measurements import MAX_TIMES
from .registry import INSTANT, Registry, brief, refuse_taken
from .validation import expression

#: How many levels of two expressions CasADi compares to tell that they are the same.
_DEPTH = 8


class Events(Registry):
    """Events, windows, jumps, values at given times, and peaks."""

    def event(self, name: str, time: Any) -> ca.SX:
        """Name a time within the horizon: one that is given, or one to decide.

        Free events keep the order in which they are declared. To let the states set an event's
        time, leave it free and add a constraint with `equals=` and `at=` that event.

        Parameters
        ----------
        name : str
            The name under which a result has its time in `events`.
        time : float, Free, or expression
            A number; `Free(lower, upper, guess)`, which makes it a static decision; or an
            expression of earlier events, static decisions and parameters.

        Returns
        -------
        casadi.SX
            The event's time. Use it in `during`, `jump`, `at` and `constraint`, or in any formula.

        Raises
        ------
        ProblemError
            If the name is taken, or the time is outside the horizon or depends on anything else.
            Events that cannot be put in order are refused when the problem is first used.

        Examples
        --------
        >>> p = ok.Problem("lockdown", horizon=100)
        >>> begin = p.event("begin", ok.Free(lower=0, upper=80))
        >>> end = p.event("end", begin + 20)
        """
        refuse_taken(name, self.events, self.quantities, self._entries)
        what = f"The time of event '{name}'"
        if isinstance(time, Free):
            sides = [
                default if side is None else self._time(side, what, ("parameter",))
                for side, default in ((time.lower, self.start), (time.upper, self._latest))
            ]
            lower, upper = (numbers_of(ca.SX(side))[0] for side in sides)
            if lower > self._latest or upper < self.start:
                self._refuse_outside(np.array([lower if lower > self._latest else upper]), what)
            when = self._declare(name, "variable", None, sides[0], sides[1], time.guess)
        else:
            when = self._time(time, what)
            self._refuse_outside(numbers_of(when), what)
        self.events[name] = Event(name, when, isinstance(time, Free))
        self._model = None
        return ca.SX(when)

    def during(self, start: Any, end: Any) -> ca.SX:
        """Give a factor that is 1 from one time until another, and 0 at all other times.

        Multiply a term by it to let equations, costs or budgets differ between phases.

        Parameters
        ----------
        start, end : float, event, or expression of events, static decisions and parameters
            The two times. None stands for the start, or for the end, of the horizon.

        Returns
        -------
        casadi.SX
            The factor. It is already 1 at `start`, and again 0 at `end`.

        Raises
        ------
        ProblemError
            If `end` cannot come after `start`, or no time between them is within the horizon.

        Examples
        --------
        >>> p = ok.Problem("holiday", horizon=100)
        >>> infected = p.state("infected", 0.01)
        >>> p.ode(infected, (0.3 - 0.2 * p.during(40, 54)) * infected)
        """
        return self._window((start, end), "during()")

    def jump(self, state: ca.SX, value: Expression, *, at: Any) -> None:
        """Let a state jump, as by a dose, a pulse of vaccination or a dropped rocket stage.

        All the jumps at one time start from the states just before it, so their order is of no
        account. Only if two jumps of one state come to coincide does the one declared later follow
        the other. Baseline paths jump too.

        Parameters
        ----------
        state : casadi.SX or list of casadi.SX
            A state, some entries of a vector state, or a list of states.
        value : expression or list of expressions
            The state just after, in terms of the states just before, time, tables, static decisions
            and parameters. For a scalar state it may have one entry for each time.
        at : float, event, or a list of them
            When it jumps, within the horizon. A free final time must come after these times.

        Raises
        ------
        ProblemError
            If `state` is not a state or already jumps then, a time is outside the horizon, or
            `value` has the wrong size or contains a control.

        Examples
        --------
        >>> p = ok.Problem("dosing", horizon=24)
        >>> drug, dose = p.state("drug", 0), p.variable("dose", lower=0, size=3)
        >>> p.jump(drug, drug + dose, at=[0, 8, 16])
        """
        names = self._names(state, "state", "jump")
        what = f"jump of '{names[0]}'"
        times = self._instants(at, f"at of the {what}")
        after = self._expression(value, f"The {what}", INSTANT)
        if len(names) == 1 < after.numel() == times.numel():
            new = [StateJump(names, after[k], times[k]) for k in range(times.numel())]
        else:
            sized = expression(after, f"The {what}", self._known, size=len(names), allowed=INSTANT)
            new = [StateJump(names, sized, times)]
        earlier = [jump.times for jump in self.jumps if set(jump.names) & set(names)]
        texts = formulas(stack([*earlier, times]), digits=15)
        if len(set(names)) < len(names) or len(set(texts)) < len(texts):
            twice = next((text for text in texts if texts.count(text) > 1), texts[-1])
            raise ProblemError(f"'{names[0]}' jumps twice at t = {twice}. Give it one jump there.")
        self.jumps += new
        self._model = None

    def at(self, time: Any, value: Expression) -> ca.SX:
        """Refer to a value at a given time, in a terminal objective or a constraint with `at=`.

        Parameters
        ----------
        time : float, event, or a list of them
            A time within the horizon. Where a state jumps, its value just before the jump is meant.
        value : expression
            A state, or any expression without a control.

        Returns
        -------
        casadi.SX
            The value at that time. Several times give an entry for each, or for a vector a column
            for each.

        Raises
        ------
        ProblemError
            If a time is outside the horizon, or `value` contains a control.

        Examples
        --------
        >>> p = ok.Problem("waypoint", horizon=10)
        >>> x, u = p.state("x", 0), p.control("u")
        >>> p.minimize(running=u**2, terminal=(p.at(4, x) - 1) ** 2)
        """
        times = self._instants(time, "The time in at()")
        body = self._expression(value, "The value in at()", INSTANT)
        names = [f"at({when}, {brief(e)})" for when in formulas(times) for e in formulas(body)]
        symbols = ca.reshape(self._new_symbols(names, "value at a time"), body.numel(), -1)
        self.samples.append(Sample(symbols, body, times))
        return symbols.T if body.numel() == 1 else ca.SX(symbols)

    def peak(self, value: Expression) -> ca.SX:
        """Refer to the largest value that an expression takes over the horizon.

        Use it in a terminal objective, or in a constraint with `at=`, where a lower peak is better.
        For the least value, write `-peak(-value)`.

        Parameters
        ----------
        value : expression
            A scalar in time and any of the problem's symbols. A vector gives each entry's peak.

        Returns
        -------
        casadi.SX
            The peak. A result has it among its `variables`, with a name such as "peak(I)".

        Raises
        ------
        ProblemError
            If the expression has a NaN or a symbol of another problem. A problem that asks for a
            higher peak is refused when it is first used.

        Examples
        --------
        >>> p = ok.Problem("flatten", horizon=100)
        >>> infected = p.state("infected", 0.01)
        >>> p.minimize(terminal=p.peak(infected))
        """
        body, peaks = self._expression(value, "The value in peak()"), []
        for entry, text in zip(ca.vertsplit(body), formulas(body), strict=True):
            name = next((n for n, e in self.peaks.items() if ca.is_equal(e, entry, _DEPTH)), None)
            if name is None:
                name = f"peak({brief(text)})"
                name += f" {len(self.peaks) + 1}" * (name in self.quantities)
                self._known[self._declare(name, "variable", None).element_hash()] = "peak"
                self.peaks[name] = entry
            peaks.append(self.quantities[name].symbol)
        return stack(peaks)

    @property
    def _latest(self) -> float:
        """The end of the horizon, or the latest that a free one is known to be."""
        if self.end is not None:
            return self.end
        upper = numbers_of(self.quantities["final_time"].bounds.upper)[0]
        return math.inf if math.isnan(upper) else float(upper)

    def _time(self, time: Any, what: str, kinds: Any = ("variable", "parameter")) -> ca.SX:
        """One time, which may be given by an event's name, or as "start" or "end"."""
        if isinstance(time, str):
            named = {"start": self.start, "end": self.final_time}
            named |= {name: event.time for name, event in self.events.items()}
            if time not in named:
                raise ProblemError(f"{what} must be a time. {unknown('event', time, named)}")
            time = named[time]
        return expression(time, what, self._known, size=1, allowed=kinds)

    def _instants(self, times: Any, what: str) -> ca.SX:
        """A column of times that must lie within the horizon."""
        if isinstance(times, ca.SX | ca.DM):
            times = ca.vertsplit(ca.vec(times))
        elif isinstance(times, str) or not np.iterable(times):
            times = [times]
        if not 0 < len(times) <= MAX_TIMES:
            raise ProblemError(f"{what} must have from 1 to {MAX_TIMES:,} times, not {len(times)}.")
        column = stack(self._time(time, what) for time in times)
        self._refuse_outside(numbers_of(column), what)
        return column

    def _refuse_outside(self, times: Any, what: str) -> None:
        """Raise if a time is outside the horizon. NaN stands for one that is not yet known."""
        latest = self._latest
        slack = TIME_SLACK * (latest - self.start) if latest < math.inf else 0.0
        for time in times[
            (times < self.start - slack) | (times > latest + slack) | np.isinf(times)
        ]:
            end = f"{latest:g}" if self.end is not None else f"at most {latest:g}"
            raise ProblemError(
                f"{what} is {time:g}, outside the horizon, which runs from {self.start:g} to "
                f"{end if latest < math.inf else 'a free end'}."
            )

    def _window(self, pair: Any, what: str) -> ca.SX:
        if not (isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2):
            raise ProblemError(f"{what} must be a pair (start, end), not {pair!r}.")
        first, last = (
            self._time(default if time is None else time, f"A time in {what}")
            for time, default in zip(pair, (self.start, self.final_time), strict=True)
        )
        for window in self.windows:
            if ca.is_equal(window.first, first, _DEPTH) and ca.is_equal(window.last, last, _DEPTH):
                return ca.SX(window.symbol)
        texts = formulas(stack([first, last]))
        free = [event.name for event in self.events.values() if event.free]
        swapped = set(texts) <= set(free) and free.index(texts[0]) > free.index(texts[1])
        if swapped or numbers_of(last - first)[0] <= 0:
            reason = ", as free events keep the order of their declaration" * swapped
            raise ProblemError(f"In {what}, the end {texts[1]} is not after {texts[0]}{reason}.")
        begins, ends = numbers_of(stack([first, last]))
        if begins >= self._latest or ends <= self.start:
            raise ProblemError(f"{what} runs from {texts[0]} to {texts[1]}, outside the horizon.")
        symbol = self._new_symbols([f"during({texts[0]}, {texts[1]})"], "window")
        self.windows.append(Window(symbol, first, last))
        return ca.SX(symbol)


def time_within(problem: Events, time: Any, what: str) -> ca.SX:
    """One time within the horizon of `problem`, in any of the forms that its methods take."""
    when = problem._time(time, what)
    problem._refuse_outside(numbers_of(when), what)
    return when
