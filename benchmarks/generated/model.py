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


@dataclass(eq=False)
class Control(Decision):
    hold: list[float] | None = None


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

    def __getitem__(self, quantity: Decision | Signal) -> Any:
        if isinstance(quantity, Signal) and quantity not in self.values:
            self.values[quantity] = quantity.value(self.t)
        return self.values[quantity]


@dataclass
class Constraint:
    """The terms add up to at most zero, or to zero. They are kept apart to tell their size."""

    terms: Callable[[Point], list[Any]]
    at_end: bool = False
    equality: bool = False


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

    def absorb(self, other: Model) -> None:
        """Add an independent problem on the same fixed horizon. The two optima add up."""
        for part in fields(self):
            mine, theirs = getattr(self, part.name), getattr(other, part.name)
            if isinstance(mine, list):
                mine.extend(theirs)
            elif isinstance(mine, dict | set):
                mine.update(theirs)
        self.optimum += other.optimum
