"""Convex problems whose optimum is set by a narrow pulse in a constraint."""

from __future__ import annotations

from scipy.optimize import brentq

from .model import Constraint, Model, Random, State, chance
from .signals import BELL_STOPS, pulse, random_style
from .simulation import INSET, integral


def obstacle(random: Random) -> Model:
    """The least integral of u^2, where x' = u, x(0) = 1 and x must clear 1/2 + a pulse.

    The best path is a taut string. It runs straight to a box's first corner, or to where it is
    tangent to a bell, which it then follows to the top. From there on it is level.
    """
    model = Model()
    x, u, height = State(initial=1.0), model.control(), random.uniform(1, 1.5)
    smooth = chance(random, 0.6)
    bump = pulse(model, random, "constraint", shape="bell" if smooth else random_style(random))
    model.rates[x] = lambda at: at[u]
    model.running.append(lambda at: at[u] ** 2)
    model.constraints.append(Constraint(lambda at: [0.5, height * at[bump], -at[x]]))
    if not smooth:
        model.optimum = (height - 0.5) ** 2 / bump.stops[0]
        return model
    top = bump.stops[BELL_STOPS.index(0)]
    width = (bump.stops[-1] - top) / BELL_STOPS[-1]

    def slope(t: float) -> float:
        return 2 * (top - t) / width**2 * height * bump.value(t)

    # The bell is concave within 0.7 widths of its top, and the tangent point lies there.
    tangent = brentq(
        lambda t: height * bump.value(t) - 0.5 - t * slope(t), top - 0.7 * width, top, xtol=INSET**2
    )
    rise = height * bump.value(tangent) - 0.5
    model.optimum = rise**2 / tangent + integral(lambda t: slope(t) ** 2, [tangent, top])
    return model


def peak(random: Random) -> Model:
    """A capacity v must cover u + a pulse of height h at all times, with u held throughout.

    With x' = u and x(0) = 0, the cost is (x(1) - d)^2 + c v. At best v = u + h, so the cost is
    (u - d)^2 + c (u + h), whose least value is c (d + h) - c^2 / 4.
    """
    model = Model()
    x, u, capacity = State(initial=0.0), model.control(hold=[0.0, 1.0]), model.variable(lower=0.0)
    target, height, price = random.uniform(1, 2), random.uniform(0.3, 1), random.uniform(0.3, 1)
    surge = pulse(model, random, "constraint")
    model.rates[x] = lambda at: at[u]
    model.constraints.append(Constraint(lambda at: [at[u], height * at[surge], -at[capacity]]))
    model.terminal.append(lambda at: (at[x] - target) ** 2 + price * at[capacity])
    model.optimum = price * (target + height) - price**2 / 4
    return model
