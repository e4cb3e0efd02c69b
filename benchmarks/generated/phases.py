"""Problems whose equations or costs differ between phases, and whose events are to be decided.

They rest on one fact. If x' = g(t) u, then moving x by d costs at least d^2 / W in the integral of
u^2, where W is the integral of g^2.
"""

from __future__ import annotations

from itertools import pairwise

import casadi as ca
import numpy as np

from .model import Constraint, Duration, Model, Optimum, Point, Random, State, pick, where
from .valleys import event_optima, slope


def handover(random: Random) -> Model:
    """The gain falls from g to h at a time s, and a fee f is due until then.

    The cost d^2 / (h^2 + (g^2 - h^2) s) + f s is convex. The time is a free event, an event that a
    parameter sets, or a static decision that a formula compares with the clock.
    """
    model, distance = Model(), random.uniform(1, 2)
    early, late, best = random.uniform(1.3, 2), random.uniform(0.5, 1), random.uniform(0.2, 0.8)
    spread = early**2 - late**2
    fee = spread * (distance / (late**2 + spread * best)) ** 2
    x, u = State(initial=0.0, final=distance), model.control()

    def cost(s: float) -> float:
        return distance**2 / (late**2 + spread * s) + fee * s

    style = model.choose(random, ["whole-range", "bounded", "given", "if_else", "sign"])
    if style in ("if_else", "sign"):
        time = model.variable(0.0, 1.0)
        model.moving_jumps.append(lambda at: at[time])
        model.optimum = cost(best)
    elif style == "given":
        given = random.uniform(0.1, 0.9)
        window = model.window(None, model.delayed_event(Duration(given, slope(cost, given))))
        model.optimum = cost(given)
    else:
        bounds = (random.uniform(0.1, 0.45), random.uniform(0.55, 0.9))
        event = model.free_event(*(bounds if style == "bounded" else (0.0, 1.0)))
        window = model.window(None, event)
        model.accept(event_optima(cost, event))

    def first_phase(at: Point) -> float:
        if style == "sign":
            return (1 - ca.sign(at.t - at[time])) / 2
        return where(at.t < at[time], 1.0, 0.0) if style == "if_else" else at[window]

    model.rates[x] = lambda at: (late + (early - late) * first_phase(at)) * at[u]
    model.running.append(lambda at: at[u] ** 2 + fee * first_phase(at))
    return model


def campaign(random: Random) -> Model:
    """A pump runs from a time s for a given length, at a rate that is a concave parabola in time.

    What it delivers, G(s), is concave and short of the total d, so (d - G(s))^2 + f s is convex.
    Only the first event is free, and the second is tied to it.
    """
    model, length = Model(), Duration(random.uniform(0.1, 0.35))
    distance, centre, fee = (
        random.uniform(1.5, 2.5),
        random.uniform(0.3, 0.7),
        random.uniform(-1, 1),
    )
    x, u = State(initial=0.0, final=distance), model.control()
    begin = model.free_event(0.0, 0.6)
    pumping = model.window(begin, model.delayed_event(length, begin))
    model.rates[x] = lambda at: at[u] + (2 - 6 * (at.t - centre) ** 2) * at[pumping]
    model.running.append(lambda at: at[u] ** 2)
    model.terminal.append(lambda at: fee * at[begin])

    def cost(s: float, span: float = length.value) -> float:
        pumped = 2 * span - 2 * ((s + span - centre) ** 3 - (s - centre) ** 3)
        return (distance - pumped) ** 2 + fee * s

    model.accept(event_optima(cost, begin))
    length.slope = slope(lambda span: cost(model.optima[0].times[begin], span), length.value)
    return model


def thresholds(random: Random) -> Model:
    """Each event is the time at which the state is at a level. Each phase has a gain and a toll.

    A phase of length T that must climb a, over its gain, costs a^2 / T + c T, which is convex. The
    lengths add up to 1, so they are best when a^2 / T^2 - c is the same in all, which sets each c.
    """
    model, phases = Model(features={"state-condition"}), pick(random, [2, 2, 3, 4])
    lengths, climbs = random.uniform(1, 2, phases), random.uniform(0.3, 0.7, phases)
    lengths, gains = lengths / lengths.sum(), random.uniform(0.7, 1.5, phases)
    efforts = (climbs / gains / lengths) ** 2
    tolls, levels = efforts - efforts.min() / 2, np.cumsum(climbs).tolist()
    x, u = State(initial=0.0, final=levels[-1]), model.control()
    events = [model.free_event(0.0, 1.0) for _ in range(phases - 1)]
    windows = [model.window(*ends) for ends in pairwise([None, *events, None])]
    for event, level in zip(events, levels[:-1], strict=True):
        model.constraints.append(
            Constraint(lambda at, level=level: [at[x], -level], equality=True, times=[event])
        )

    def by_phase(at: Point, values: np.ndarray) -> float:
        return sum(v * at[window] for v, window in zip(values.tolist(), windows, strict=True))

    model.rates[x] = lambda at: by_phase(at, gains) * at[u]
    model.running.append(lambda at: at[u] ** 2 + by_phase(at, tolls))
    times = dict(zip(events, np.cumsum(lengths[:-1]).tolist(), strict=True))
    model.accept([Optimum(float(lengths @ (efforts + tolls)), times)])
    return model
