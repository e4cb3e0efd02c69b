"""Problems with `fabs`, `fmax`, `fmin`, `sign` or `floor` of a state or a control."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from .model import Budget, Constraint, Model, Random, State, pick
from .simulation import integral

Shape = Callable[[Any], Any]

# These are all the absolute value.
MAGNITUDES: dict[str, Shape] = {
    "fabs": ca.fabs,
    "fmax": lambda z: ca.fmax(z, -z),
    "fmin": lambda z: z - 2 * ca.fmin(z, 0),
}


def dead_zone(random: Random) -> Model:
    """A control tracks a ramp through zero at a cost of its squared error, and |u| is dear.

    At a price of 2 c on |u|, each time stands alone, and the best control is the ramp shrunk by c
    towards zero. The price is a cost, a loss in an equation, or the shadow price of a budget. A
    limit of c on |u| clips the ramp instead. All four problems are convex.
    """
    model, pace, crossing = Model(), random.uniform(3, 5), random.uniform(0.35, 0.65)
    size, shrink = MAGNITUDES[model.choose(random, list(MAGNITUDES))], random.uniform(0.3, 0.9)
    x, u = State(initial=0.5), model.control()
    model.rates[x] = lambda at: at[u] - at[x]
    model.running.append(lambda at: (at[u] - pace * (at.t - crossing)) ** 2)
    beyond = [pace * crossing - shrink, pace * (1 - crossing) - shrink]
    used = sum(height**2 for height in beyond) / (2 * pace)
    error = shrink**2 * (sum(beyond) + 2 * shrink / 3) / pace
    model.optimum = error + 2 * shrink * used
    place = model.choose(random, ["in-cost", "in-equation", "in-budget", "in-constraint"])
    if place == "in-cost":
        model.running.append(lambda at: 2 * shrink * size(at[u]))
    elif place == "in-equation":
        wear = State(initial=0.0)
        model.rates[wear] = lambda at: size(at[u])
        model.terminal.append(lambda at: 2 * shrink * at[wear])
    elif place == "in-budget":
        model.budgets.append(Budget(lambda at: size(at[u]), "at_most", [0, 1], None, [], [used]))
        model.optimum = error
    else:
        model.constraints.append(Constraint(lambda at: [size(at[u]), -shrink]))
        model.optimum = sum(height**3 for height in beyond) / (3 * pace)
    return model


def settling(random: Random) -> Model:
    """A state with x' = u costs u^2 + c |x - L|, which is convex, and comes to rest on the kink.

    From a distance of c s^2 / 4 it arrives along a parabola at the time s, for c^2 s^3 / 6.
    """
    model, level = Model(), random.uniform(-0.5, 0.5)
    size = MAGNITUDES[model.choose(random, list(MAGNITUDES))]
    price, arrival = random.uniform(6, 10), random.uniform(0.4, 0.8)
    x = State(initial=level + pick(random, [-1, 1]) * price * arrival**2 / 4)
    u = model.control()
    model.rates[x] = lambda at: at[u]
    model.running.append(lambda at: at[u] ** 2 + price * size(at[x] - level))
    if model.draw(random, "terminal-kink", 0.4):
        model.terminal.append(lambda at: size(at[x] - level))
    model.optimum = price**2 * arrival**3 / 6
    return model


def terrain(model: Model, random: Random, shape: Shape, corners: list[float]) -> Model:
    """Go forwards from 0 to 1 with x' = g(x) u, at a cost of u^2 + V(x). V or g has the shape.

    The cost is convex in the time spent at each place, whatever V and g are. It is least when
    u^2 - V(x) is constant. That constant is drawn, and g is scaled so that the journey takes 1.
    """
    place, height = model.choose(random, ["in-cost", "in-equation"]), random.uniform(0.5, 2)
    toll, boost = (2 * height, 0.0) if place == "in-cost" else (0.0, height)
    x, u, constant = State(initial=0.0, final=1.0), model.control(0.0), random.uniform(0.5, 2)

    def effort(z: float) -> float:
        return constant + toll * shape(z)

    def slowness(z: float) -> float:
        return 1 / ((1 + boost * shape(z)) * effort(z) ** 0.5)

    stops = [0.0, *corners, 1.0]
    gain = integral(slowness, stops)
    model.rates[x] = lambda at: gain * (1 + boost * shape(at[x])) * at[u]
    model.running.append(lambda at: at[u] ** 2 + toll * shape(at[x]))
    model.optimum = integral(lambda z: (2 * effort(z) - constant) * slowness(z), stops) / gain
    return model


def kinked_terrain(random: Random) -> Model:
    """A `terrain` whose kink is concave in a cost or lies in an equation, so no slack serves."""
    model, level = Model(), random.uniform(0.3, 0.7)
    shapes: dict[str, Shape] = {
        "fabs": lambda z: 1 - ca.fabs(z - level),
        "fmax": lambda z: 1 - ca.fmax(z, level),
        "fmin": lambda z: ca.fmin(z, level),
    }
    return terrain(model, random, shapes[model.choose(random, list(shapes))], [level])


def stepped_terrain(random: Random) -> Model:
    """A `terrain` with one step up or down, or with a stair of three steps."""
    model, level, way = Model(), random.uniform(0.3, 0.7), pick(random, [-1, 1])
    if model.choose(random, ["sign", "floor"]) == "sign":
        return terrain(model, random, lambda z: (1 + way * ca.sign(z - level)) / 2, [level])
    corners = [(k - level) / 3 for k in (1, 2, 3)]
    return terrain(model, random, lambda z: ca.floor(3 * z + level) / 3, corners)
