"""A problem as plain Python functions, which take numbers and CasADi symbols alike.

A model always minimises, its time starts at 0, a fixed horizon ends at 1, and its quantities are
of order 1. `declaration.py` disguises all that before the library sees it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import casadi as ca
import numpy as np

Random = np.random.Generator
Formula = Callable[["Point"], Any]


def maths(value: Any) -> Any:
    """The module whose `exp`, `sin`, `erf` and `floor` suit this value."""
    return ca if isinstance(value, ca.SX) else math


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if isinstance(condition, ca.SX):
        return ca.if_else(condition, if_true, if_false)
    return if_true if condition else if_false


def chance(random: Random, probability: float) -> bool:
    return bool(random.random() < probability)


def pick(random: Random, options: Sequence[Any]) -> Any:
    return options[random.integers(len(options))]


def equal_periods(count: int) -> list[float]:
    """The boundaries of that many periods of a fixed horizon."""
    return [k / count for k in range(count + 1)]


@dataclass(eq=False)
class Decision:
    """A static decision, and the base of states and controls."""

    lower: float = -math.inf
    upper: float = math.inf


@dataclass(eq=False)
class State(Decision):
    """An end value of None is free."""

    initial: float | None = None
    final: float | None = None
    periodic: bool = False


@dataclass(eq=False)
class Control(Decision):
    hold: list[float] | None = None
    max_rate: float | None = None


@dataclass(eq=False)
class Duration:
    """A length of time that is declared as a parameter. `slope` is the optimum's derivative."""

    value: float
    slope: float = math.nan


@dataclass(eq=False)
class Event(Decision):
    """A time to decide, or one that comes a `delay` after another event or after the start."""

    delay: Duration | None = None
    after: Event | None = None


Time = float | Event


@dataclass(eq=False)
class Window:
    """A factor that is 1 between two times, and else 0. None is an end of the horizon."""

    first: Time | None
    last: Time | None


@dataclass(eq=False)
class Reading:
    """A formula's value at a time, or without a time its peak, for use in a terminal cost."""

    value: Formula
    time: Time | None = None


@dataclass
class Jump:
    """At each of the times, the state takes the formula's value."""

    state: State
    value: Formula
    times: list[Time]


@dataclass
class Series:
    """Measurements of a state, in which NaN is a gap. Their misfit is part of the objective."""

    state: State
    times: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None


@dataclass
class Optimum:
    """A local optimum, with the times of the free events and of a free end there."""

    value: float
    times: dict[Event, float] = field(default_factory=dict)
    final_time: float | None = None


@dataclass(eq=False)
class Signal:
    """A known function of time. An integrator that halts at its `stops` cannot miss any of it."""

    value: Callable[[Any], Any]
    stops: Sequence[float] = ()
    integral: Callable[[Any], Any] | None = None
    # A signal with an interpolation is declared as a table, whose rows are at its stops.
    interpolation: str | None = None


@dataclass
class Point:
    """All quantities at one time. `at[x]` is the value of a decision or a signal."""

    t: Any
    values: dict[Any, Any]
    initial: dict[State, Any]

    def __getitem__(self, quantity: Decision | Signal | Window | Reading) -> Any:
        if isinstance(quantity, Signal) and quantity not in self.values:
            self.values[quantity] = quantity.value(self.t)
        if isinstance(quantity, Window) and quantity not in self.values:
            first, last = self.when(quantity.first, -math.inf), self.when(quantity.last, math.inf)
            return float(first <= self.t < last)
        return self.values[quantity]

    def when(self, time: Time | None, default: float = math.nan) -> float:
        """A time as a number. The free events must be among the values."""
        if not isinstance(time, Event):
            return default if time is None else time
        return self.when(time.after, 0.0) + time.delay.value if time.delay else self[time]


@dataclass
class Constraint:
    """The terms add up to at most zero, or to zero. They are kept apart to tell their size."""

    terms: Callable[[Point], list[Any]]
    at_end: bool = False
    equality: bool = False
    times: Sequence[Time] = ()
    during: Window | None = None


@dataclass
class Budget:
    """A limit on the integral of `rate` in each period: "at_most", "at_least" or "equals"."""

    rate: Formula
    kind: str
    periods: list[float]
    baseline: dict[Control, float] | None
    # Each limit lies this far from what the policy that the problem is built around spends.
    slack: list[float]
    limits: list[float] = field(default_factory=list)


@dataclass
class Model:
    """The objective is the integral of the `running` costs plus the `terminal` ones."""

    rates: dict[State, Formula] = field(default_factory=dict)
    controls: list[Control] = field(default_factory=list)
    variables: list[Decision] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    running: list[Formula] = field(default_factory=list)
    terminal: list[Formula] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    budgets: list[Budget] = field(default_factory=list)
    # The times of jumps that depend on static decisions.
    moving_jumps: list[Formula] = field(default_factory=list)
    features: set[str] = field(default_factory=set)
    final_time_bounds: tuple[float, float] | None = None
    optimum: float = 0.0
    events: list[Event] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    series: list[Series] = field(default_factory=list)
    # A family with free times lists every local optimum here, and any of them is a right answer.
    optima: list[Optimum] = field(default_factory=list)
    # For a fit to data, each static decision's estimate and standard error.
    estimates: dict[Decision, tuple[float, float]] = field(default_factory=dict)

    def control(
        self, lower: float = -math.inf, upper: float = math.inf, hold: list[float] | None = None
    ) -> Control:
        self.controls.append(Control(lower, upper, hold))
        if hold:
            self.features.add("held")
        return self.controls[-1]

    def variable(self, lower: float = -math.inf, upper: float = math.inf) -> Decision:
        self.variables.append(Decision(lower, upper))
        self.features.add("static")
        return self.variables[-1]

    def free_event(self, lower: float, upper: float) -> Event:
        self.events.append(Event(lower, upper))
        self.features.add("free-event")
        return self.events[-1]

    def delayed_event(self, delay: Duration, after: Event | None = None) -> Event:
        self.events.append(Event(delay=delay, after=after))
        self.features.add("tied-event" if after else "parameter-event")
        return self.events[-1]

    def window(self, first: Time | None, last: Time | None) -> Window:
        self.windows.append(Window(first, last))
        return self.windows[-1]

    def reading(self, value: Formula, time: Time | None = None) -> Reading:
        self.readings.append(Reading(value, time))
        self.features.add("peak" if time is None else "cost-at-a-time")
        return self.readings[-1]

    def accept(self, optima: list[Optimum]) -> None:
        """Record all the local optima. The best of them is the model's optimum."""
        self.optima, self.optimum = optima, min(optimum.value for optimum in optima)
        if len(optima) > 1:
            self.features.add("several-optima")

    def choose(self, random: Random, features: Sequence[str]) -> str:
        """Pick one of several features, and record it."""
        feature = pick(random, features)
        self.features.add(feature)
        return feature

    def signal(self, signal: Signal, feature: str = "") -> Signal:
        self.signals.append(signal)
        if feature:
            self.features.add(feature)
        return signal

    def draw(self, random: Random, feature: str, probability: float) -> bool:
        """Decide whether the problem has a feature, and record it if so."""
        drawn = chance(random, probability)
        if drawn:
            self.features.add(feature)
        return drawn

    def stops(self) -> list[float]:
        """The fixed times at which something jumps, bends or changes fast."""
        groups = [signal.stops for signal in self.signals]
        groups += [control.hold or () for control in self.controls]
        groups += [budget.periods for budget in self.budgets]
        return sorted({float(time) for group in groups for time in group})

    def instants(self) -> list[Time]:
        """The events, and the other times that a window, a jump or a constraint names."""
        groups: list[Any] = [self.events, *((w.first, w.last) for w in self.windows)]
        groups += [part.times for part in (*self.jumps, *self.constraints)]
        return [time for group in groups for time in group if time is not None]

    def absorb(self, other: Model) -> None:
        """Add an independent problem on the same fixed horizon. The two optima add up."""
        for part in fields(self):
            mine, theirs = getattr(self, part.name), getattr(other, part.name)
            if isinstance(mine, list):
                mine.extend(theirs)
            elif isinstance(mine, dict | set):
                mine.update(theirs)
        self.optimum += other.optimum
