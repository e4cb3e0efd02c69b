"""Declare a model to ocpkit in disguise, and read a solution back.

The disguise leaves the optimum known: other units, another start time, a maximum of the negative,
and a state y = sinh(x) in place of x, which makes linear equations nonlinear. All these map paths
one to one and continuously, so they add no local optimum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

import ocpkit as ok

from .model import Decision, Event, Model, Point, Random, Time, Window, chance
from .simulation import Policy

# Units run from 1e-6 to 1e6.
UNIT_EXPONENT = 6
# This parameter adds a cost on the first state's square. It is zero but in a warm start.
PENALTY = "penalty"


def delay_name(event_name: str) -> str:
    """The name of the parameter that sets an event's time."""
    return f"{event_name}_delay"


class Declaration:
    """`problem` is the model as ocpkit sees it, and `optimum` is in its units and sign."""

    def __init__(self, model: Model, random: Random, name: str) -> None:
        self.model, self.random = model, random
        self.rescaled = model.draw(random, "units", 0.7)
        self.time_unit = self.draw_unit()
        shifted = model.draw(random, "shifted-start", 0.4)
        self.start_time = self.time_unit * random.uniform(-3, 20) if shifted else 0.0
        self.objective_unit = self.draw_unit() * (-1 if model.draw(random, "maximise", 0.4) else 1)
        if model.series:
            # A misfit is minimised, and has no unit once it is divided by sigma.
            weighted = model.series[0].sigma is not None
            self.objective_unit = 1.0 if weighted else abs(self.objective_unit)
            model.features.discard("maximise")
        self.optimum = self.objective_unit * model.optimum
        groups = {"x": list(model.rates), "u": model.controls, "v": model.variables}
        self.names: dict[Decision, str] = {
            z: f"{letter}{i}" for letter, group in groups.items() for i, z in enumerate(group)
        }
        self.units = {z: self.draw_unit() for z in self.names}
        nonlinear = model.draw(random, "nonlinear-states", 0.25)
        self.curved = set(model.rates) if nonlinear else set()

        end: Any = self.clock(1.0)
        if model.final_time_bounds:
            lower, upper = map(self.clock, model.final_time_bounds)
            end = ok.Free(lower=lower, upper=upper)
        self.problem = ok.Problem(name, horizon=(self.start_time, end))
        self.event_names = {event: f"event{i}" for i, event in enumerate(model.events)}
        self.event_times: dict[Event, Any] = {}
        self.declare_events()
        at = self.declare_dynamics()
        self.declare_series(at)
        self.declare_objective(at)
        self.declare_limits(at)

    def draw_unit(self) -> float:
        return 10 ** self.random.uniform(-UNIT_EXPONENT, UNIT_EXPONENT) if self.rescaled else 1.0

    def clock(self, t: float) -> float:
        """The problem's time at the model's time t."""
        return self.start_time + self.time_unit * t

    def clocks(self, times: Sequence[float] | None) -> list[float] | None:
        return None if times is None else [self.clock(t) for t in times]

    def model_time(self, time: Any) -> Any:
        """The model's time at a time of the problem."""
        return (time - self.start_time) / self.time_unit

    def instant(self, time: Time | None) -> Any:
        """A time or an event as the problem has it."""
        if isinstance(time, Event):
            return self.event_times[time]
        return None if time is None else self.clock(time)

    def span(self, window: Window) -> tuple[Any, Any]:
        return self.instant(window.first), self.instant(window.last)

    def outward(self, z: Decision, value: Any) -> Any:
        """A value of the model as the problem has it. One that is absent or infinite is None."""
        if isinstance(value, ca.SX):
            return self.units[z] * (ca.sinh(value) if z in self.curved else value)
        if value is None or math.isinf(value):
            return None
        return self.units[z] * (math.sinh(value) if z in self.curved else value)

    def inward(self, z: Decision, value: Any) -> Any:
        """A number or a symbol of the problem as the model has it."""
        return ca.asinh(value / self.units[z]) if z in self.curved else value / self.units[z]

    def declare_events(self) -> None:
        for event, name in self.event_names.items():
            if event.delay:
                delay = self.problem.parameter(delay_name(name), self.time_unit * event.delay.value)
                time = self.instant(event.after or 0.0) + delay
            else:
                time = ok.Free(lower=self.clock(event.lower), upper=self.clock(event.upper))
            self.event_times[event] = self.problem.event(name, time)

    def declare_dynamics(self) -> Point:
        p, model = self.problem, self.model

        def bounds(z: Decision) -> dict[str, Any]:
            return {"lower": self.outward(z, z.lower), "upper": self.outward(z, z.upper)}

        symbols: dict[Decision, Any] = {}
        for x in model.rates:
            initial, final = self.outward(x, x.initial), self.outward(x, x.final)
            symbols[x] = p.state(
                self.names[x], initial, final=final, periodic=x.periodic, **bounds(x)
            )
        for u in model.controls:
            most = None if u.max_rate is None else self.units[u] / self.time_unit * u.max_rate
            hold = self.clocks(u.hold)
            symbols[u] = p.control(self.names[u], hold=hold, max_rate=most, **bounds(u))
        for v in model.variables:
            symbols[v] = p.variable(self.names[v], **bounds(v))
        at = Point(
            self.model_time(p.time),
            {z: self.inward(z, symbol) for z, symbol in symbols.items()},
            {x: self.inward(x, p.initial(symbols[x])) for x in model.rates},
        )
        for i, signal in enumerate(model.signals):
            if signal.interpolation:
                rows = self.clocks(signal.stops), [signal.value(t) for t in signal.stops]
                at.values[signal] = p.table(f"table{i}", *rows, signal.interpolation)
        at.values |= {event: self.model_time(time) for event, time in self.event_times.items()}
        at.values |= {window: p.during(*self.span(window)) for window in model.windows}
        for reading in model.readings:
            value, time = reading.value(at), self.instant(reading.time)
            unit = self.draw_unit()
            read = p.peak(unit * value) if time is None else p.at(time, unit * value)
            at.values[reading] = read / unit
        for jump in model.jumps:
            after = self.outward(jump.state, jump.value(at))
            p.jump(symbols[jump.state], after, at=[self.instant(time) for time in jump.times])
        for x, rate in model.rates.items():
            stretch = ca.cosh(at[x]) if x in self.curved else 1
            p.ode(symbols[x], self.units[x] / self.time_unit * stretch * rate(at))
        return at

    def declare_series(self, at: Point) -> None:
        for i, series in enumerate(self.model.series):
            unit = self.objective_unit**0.5 if series.sigma is None else self.draw_unit()
            self.problem.observe(
                f"series{i}",
                unit * at[series.state],
                self.clocks(series.times),
                unit * series.values,
                sigma=None if series.sigma is None else unit * series.sigma,
            )

    def declare_objective(self, at: Point) -> None:
        p, model = self.problem, self.model
        running = p.parameter(PENALTY, 0.0) * at[next(iter(model.rates))] ** 2
        running += sum(cost(at) for cost in model.running)
        end = Point(self.model_time(p.final_time), at.values, at.initial)
        (p.minimize if self.objective_unit > 0 else p.maximize)(
            running=self.objective_unit / self.time_unit * running,
            terminal=self.objective_unit * sum(cost(end) for cost in model.terminal),
        )

    def declare_limits(self, at: Point) -> None:
        for i, constraint in enumerate(self.model.constraints):
            # Terms that are plain numbers become the limit, as a user would write it.
            terms, unit = constraint.terms(at), self.draw_unit()
            value = sum(term for term in terms if isinstance(term, ca.SX))
            limit = -sum(term for term in terms if not isinstance(term, ca.SX))
            side, unit = ("upper", unit) if chance(self.random, 0.5) else ("lower", -unit)
            times = [self.instant(time) for time in constraint.times]
            self.problem.constraint(
                f"limit{i}",
                unit * value,
                at="end" if constraint.at_end else times or None,
                during=constraint.during and self.span(constraint.during),
                **{"equals" if constraint.equality else side: unit * limit},
            )
        for i, budget in enumerate(self.model.budgets):
            unit = self.draw_unit()
            limits = [unit * self.time_unit * limit for limit in budget.limits]
            options: dict[str, Any] = {budget.kind: limits[0]}
            if len(limits) > 1:
                options = {budget.kind: limits, "every": self.clocks(budget.periods)}
            if budget.baseline:
                baseline = {self.names[u]: self.outward(u, v) for u, v in budget.baseline.items()}
                options |= {"over_baseline": True, "baseline": baseline}
            self.problem.budget(f"budget{i}", unit * budget.rate(at), **options)

    def policy(self, s: ok.Solution) -> Policy:
        """The solution's decisions in the model's terms. Its states are left behind."""

        def course(z: Decision) -> Any:
            curve = s[self.names[z]]
            return lambda t: self.inward(z, float(curve(min(self.clock(t), s.final_time))))

        fixed = {x: course(x)(0.0) for x in self.model.rates if x.initial is None}
        fixed |= {
            v: self.inward(v, float(s.variables[self.names[v]])) for v in self.model.variables
        }
        fixed |= {e: self.model_time(s.events[name]) for e, name in self.event_names.items()}
        mesh = self.model_time(np.asarray(s.mesh)).tolist()
        final_time = mesh[-1] if self.model.final_time_bounds else 1.0
        return Policy({u: course(u) for u in self.model.controls}, fixed, mesh, final_time)
