"""Convex problems that are built around a chosen path and chosen multipliers.

Let z hold the states x, the controls and the static decisions, and let d = z - z*(t) be the
distance from the chosen path. With a chosen costate p(t), the problem is

    x' = x*' + M d,    g_k(t) . d <= slack_k(t),
    running cost = c(t) + sum(w d^2) / 2 - p . M d - p' . d_x - sum(m_k(t) g_k(t) . d),

where each multiplier m_k is at least zero, and is zero wherever there is slack. The terms in p are
-(p . d_x)', which the terminal cost cancels. On a feasible path the terms in m_k are at least zero.
So no feasible path costs less than the chosen one, whose cost SciPy integrates. Budgets and end
conditions are priced in the same way. The problem is strictly convex, so it has no other optimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .budgets import add_budget, random_growth
from .model import (
    Constraint,
    Decision,
    Model,
    Point,
    Random,
    Signal,
    State,
    chance,
    equal_periods,
    maths,
    pick,
    where,
)
from .signals import disturbance, pulse, random_table, random_wave, table, wave
from .simulation import Policy, build_around

# Each kind of limit is active within its own part of the horizon, so that they stay independent.
ARC_CENTRES = (0.2, 0.5, 0.8)
# Every budget's periods divide these, and leave more held values than there are equalities.
HOLDS = 12


class Arc:
    """An interval on which a limit is active. With no length, it is a touch point."""

    def __init__(self, model: Model, centre: float, half_length: float) -> None:
        self.start, self.end = centre - half_length, centre + half_length
        self.slack = model.signal(Signal(lambda t: self.outside(t) ** 2, [self.start, self.end]))

    def outside(self, t: Any) -> Any:
        """The signed distance to the arc, which is half the slack's derivative."""
        return where(t < self.start, t - self.start, where(t < self.end, 0.0, t - self.end))

    def multiplier(self, t: Any) -> Any:
        """A parabola of height 1 on the arc, and zero elsewhere."""
        parabola = 4 * (t - self.start) * (self.end - t) / (self.end - self.start) ** 2
        return where(parabola > 0, parabola, 0.0)


class Construction:
    """The first control drives the first state freely. The second alone drives the last state."""

    def __init__(self, random: Random, count: int) -> None:
        self.random, self.model = random, Model()
        self.states = [State() for _ in range(count)]
        self.path: dict[Decision, Signal] = {}
        self.slope: dict[State, Callable[[Any], Any]] = {}
        self.coupling: dict[State, dict[Decision, float]] = {}
        self.growth = random_growth(random)
        self.centres = [c + random.uniform(-0.04, 0.04) for c in random.permutation(ARC_CENTRES)]
        self.free, self.second = self.model.control(), self.model.control()

    def distance(self, at: Point, decision: Decision) -> Any:
        return at[decision] - at[self.path[decision]]

    def price(self, decision: Decision, multiplier: Callable[[Any], Any]) -> None:
        """Add -multiplier(t) d to the running cost, for that decision's distance d."""
        self.model.running.append(lambda at: -multiplier(at.t) * self.distance(at, decision))

    def arc(self, *, touch: bool = False) -> Arc:
        half_length = 0 if touch else self.random.uniform(0.04, 0.1)
        return Arc(self.model, float(self.centres.pop()), half_length)

    def rest_on_limit(self, decision: Decision, arc: Arc, *, as_bound: bool) -> float:
        """Choose a path that meets a limit on the arc. Returns 1 if it is upper, -1 if lower."""
        side, limit = pick(self.random, [1, -1]), self.random.uniform(0.5, 1.5)
        self.path[decision] = Signal(lambda t: limit - 2 * side * arc.slack.value(t))
        if as_bound:
            setattr(decision, "upper" if side > 0 else "lower", limit)
        else:
            self.model.constraints.append(
                Constraint(lambda at: [side * at[decision], -side * limit])
            )
        if arc.start < arc.end:
            self.price(decision, lambda t: side * arc.multiplier(t))
        return side

    def choose_state(self, x: State) -> None:
        random, model = self.random, self.model
        level, parts = random.uniform(0.5, 1.5), [random_wave(random)]
        if chance(random, 0.2):
            parts.append(pulse(model, random, "equation", area=random.uniform(0.2, 0.6)))
        self.path[x] = Signal(lambda t: level + sum(part.integral(t) for part in parts))
        self.slope[x] = lambda t: sum(part.value(t) for part in parts)

    def limit_state(self, x: State) -> None:
        touch, as_bound = chance(self.random, 0.4), chance(self.random, 0.5)
        self.model.features.add(
            f"state-{'bound' if as_bound else 'constraint'}-{'touch' if touch else 'arc'}"
        )
        arc = self.arc(touch=touch)
        side = self.rest_on_limit(x, arc, as_bound=as_bound)
        self.slope[x] = lambda t: -4 * side * arc.outside(t)
        if touch:
            # The multiplier is an impulse there. Its term, -jump d_x(touch), is written as the
            # integral of -jump d_x' up to the touch, and the terminal cost -jump d_x(0).
            jump = side * self.random.uniform(0.1, 0.5)
            self.model.running.append(
                lambda at: where(at.t < arc.start, -jump, 0) * self.drift(at, x)
            )
            self.model.terminal.append(lambda at: -jump * self.initial_distance(at, x))

    def choose_controls(self) -> None:
        random, model, u = self.random, self.model, self.second
        tabled = chance(random, 0.3)
        self.path[self.free] = random_table(model, random) if tabled else random_wave(random)
        if model.draw(random, "held", 0.3):
            u.hold, values = equal_periods(HOLDS), random.uniform(0, 1, HOLDS + 1).tolist()
            self.path[u] = table(model, u.hold, values, "constant")
            # This price averages zero in each period, so only a control that is not held gains.
            self.price(u, wave(0.5, 2 * math.pi * HOLDS, 0).value)
        elif model.draw(random, "control-arc", 0.6):
            self.rest_on_limit(u, self.arc(), as_bound=True)
        else:
            self.path[u] = random_wave(random)

    def drift(self, at: Point, x: State) -> Any:
        """The state's row of M d."""
        return sum(gain * self.distance(at, z) for z, gain in self.coupling[x].items())

    def initial_distance(self, at: Point, x: State) -> Any:
        return at.initial[x] - self.path[x].value(0.0)

    def add_equation(self, x: State) -> None:
        random, model = self.random, self.model
        if x is self.states[-1]:
            self.coupling[x] = {x: self.growth, self.second: 1.0}
        else:
            self.coupling[x] = {z: random.uniform(-1, 1) for z in self.path} | {self.free: 1.0}
        model.rates[x] = lambda at: self.slope[x](at.t) + self.drift(at, x)
        level, slope = random.uniform(-0.5, 0.5), random_wave(random)
        costate = Signal(lambda t: level + slope.integral(t))
        self.price(x, slope.value)
        model.running.append(lambda at: -at[costate] * self.drift(at, x))
        model.terminal.append(
            lambda at: (
                costate.value(1.0) * self.final_distance(at, x)
                - level * self.initial_distance(at, x)
            )
        )
        if model.draw(random, "free-initial", 0.15):
            model.terminal.append(lambda at: self.initial_distance(at, x) ** 2)
        else:
            x.initial = self.path[x].value(0.0)

    def final_distance(self, at: Point, x: State) -> Any:
        return at[x] - self.path[x].value(1.0)

    def add_mixed_constraint(self) -> None:
        """scale(t) (d_u + weight d_x - slack) <= 0. The scale does not move the optimum."""
        arc, x, weight = self.arc(), pick(self.random, self.states), self.random.uniform(0.3, 1)
        steep = self.model.draw(self.random, "steep-terms", 0.5)
        exponent = pick(self.random, [-1, 1]) * self.random.uniform(4, 14) if steep else 0.0

        def terms(at: Point) -> list[Any]:
            ceiling = at[self.path[self.free]] + weight * at[self.path[x]] + 4 * at[arc.slack]
            scale = maths(at.t).exp(exponent * at.t)
            return [scale * at[self.free], scale * weight * at[x], -scale * ceiling]

        self.model.constraints.append(Constraint(terms))
        self.price(self.free, arc.multiplier)
        self.price(x, lambda t: weight * arc.multiplier(t))

    def add_end_condition(self, weights: dict[State, float]) -> None:
        """Fix one state's final value, or limit a weighted sum of several."""
        target = sum(weight * self.path[x].value(1.0) for x, weight in weights.items())
        multiplier = self.random.uniform(0.2, 0.8)

        def terms(at: Point) -> list[Any]:
            return [*(weight * at[x] for x, weight in weights.items()), -target]

        if len(weights) == 1:
            next(iter(weights)).final = target
        else:
            self.model.constraints.append(Constraint(terms, True, chance(self.random, 0.5)))
        self.model.terminal.append(lambda at: -multiplier * sum(terms(at)))


def constructed(random: Random) -> Model:
    made = Construction(random, pick(random, [2, 2, 3]))
    model, first, last = made.model, made.states[0], made.states[-1]
    (made.limit_state if chance(random, 0.6) else made.choose_state)(first)
    for x in made.states[1:]:
        made.choose_state(x)
    made.choose_controls()
    if chance(random, 0.3):
        value = random.uniform(0.5, 1.5)
        made.path[model.variable()] = Signal(lambda t: value)
    for x in made.states:
        made.add_equation(x)
    if model.draw(random, "mixed-constraint", 0.45):
        made.add_mixed_constraint()
    if chance(random, 0.6):
        budget = add_budget(model, random, made.second, last, made.growth)
        made.price(made.second, budget.control_price)
        made.price(last, budget.state_price)
    if model.draw(random, "final-value", 0.3):
        made.add_end_condition({first: 1.0})
    elif model.draw(random, "end-constraint", 0.4):
        made.add_end_condition({first: 1.0, last: random.uniform(0.3, 1)})

    weights = {z: random.uniform(0.5, 3) for z in made.path}
    extra = disturbance(model, random, "cost")
    model.running.append(
        lambda at: (
            1 + at[extra] + sum(w * made.distance(at, z) ** 2 for z, w in weights.items()) / 2
        )
    )
    controls = {u: made.path[u].value for u in model.controls}
    fixed = {z: made.path[z].value(0.0) for z in [*made.states, *model.variables]}
    model.optimum = build_around(model, Policy(controls, fixed))
    return model
