"""Problems in which a state jumps: by a given rule, by decided amounts, or at a free time."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from .linear_programs import least
from .model import Constraint, Duration, Jump, Model, Random, State, Time
from .timetables import uneven_periods
from .valleys import event_optima, slope


def kicked_regulator(random: Random) -> Model:
    """A regulator's state x becomes a x + b at given times, one of which a parameter may set.

    With z = (x, 1), the cost still to come is z'Pz. Between jumps P follows from the exponential of
    the Hamiltonian matrix, and a jump z -> J z turns it into J'PJ. The problem is convex.
    """
    model, times = Model(), uneven_periods(random)[1:-1]
    growth, price = random.uniform(-1, 1), random.uniform(0.2, 1)
    kept, kick = random.uniform(0.4, 1.2), random.uniform(-0.5, 0.8)
    x, u = State(initial=random.uniform(0.5, 1.5)), model.control()
    model.rates[x] = lambda at: growth * at[x] + at[u]
    model.running.append(lambda at: at[x] ** 2 + price * at[u] ** 2)
    model.terminal.append(lambda at: at[x] ** 2)
    if model.draw(random, "jump-at-start", 0.4):
        times.insert(0, 0.0)
    first, jump = np.diag([1.0, 0.0]), np.array([[kept, kick], [0, 1]])
    hamiltonian = np.block([[growth * first, -first / price], [-first, -growth * first]])

    def cost(last_jump: float) -> float:
        p, now = first, 1.0
        for time, matrix in [*((t, jump) for t in [last_jump, *times[-2::-1]]), (0.0, np.eye(2))]:
            states, costates = np.split(expm(hamiltonian * (time - now)) @ np.r_[np.eye(2), p], 2)
            p, now = matrix.T @ costates @ np.linalg.inv(states) @ matrix, time
        return float(np.dot([x.initial, 1], p @ [x.initial, 1]))

    last: Time = times[-1]
    if model.draw(random, "moved-jump", 0.5):
        last = model.delayed_event(Duration(times[-1], slope(cost, times[-1])))
    model.jumps.append(Jump(x, lambda at: kept * at[x] + kick, [*times[:-1], last]))
    model.optimum = cost(times[-1])
    return model


def dosing(random: Random) -> Model:
    """Doses at given times and prices keep a decaying level above a floor. Its peak may cost too.

    The level is least just before a dose or at the end, and greatest just after a dose. Those
    values are linear in the opening level and the doses, so the problem is a linear program.
    """
    model, times = Model(features={"jump-at-start"}), uneven_periods(random)
    count, decay, floor = len(times) - 1, random.uniform(0.5, 2), random.uniform(0.5, 1)
    periodic = model.draw(random, "periodic", 0.4)
    x = State(initial=None if periodic else floor * random.uniform(1.05, 1.3), periodic=periodic)
    doses, prices = [model.variable(0.0, 3.0) for _ in range(count)], random.uniform(1, 2, count)
    model.rates[x] = lambda at: -decay * at[x]
    for dose, price, time in zip(doses, prices.tolist(), times[:-1], strict=True):
        model.jumps.append(Jump(x, lambda at, dose=dose: at[x] + at[dose], [time]))
        model.terminal.append(lambda at, dose=dose, price=price: price * at[dose])
    if model.choose(random, ["state-bound", "floor-at-times"]) == "state-bound":
        x.lower = floor
    else:
        model.constraints.append(Constraint(lambda at: [floor, -at[x]], times=times[1:]))
    weight = random.uniform(0.5, 2) * (random.random() < 0.5)
    if weight:
        highest = model.reading(lambda at: at[x])
        model.terminal.append(lambda at: weight * at[highest])

    # The unknowns are the opening level, the doses and the peak.
    opening, *added, peak = np.eye(count + 2)
    level, rows = opening, []
    for amount, length in zip(added, np.diff(times), strict=True):
        rows.append((level + amount - peak, "at_most", 0.0))
        level = (level + amount) * math.exp(-decay * length)
        rows.append((level, "at_least", floor))
    rows.append((level - opening, "equals", 0.0) if periodic else (opening, "equals", x.initial))
    bounds = [(None, None), *((dose.lower, dose.upper) for dose in doses), (None, None)]
    model.optimum = least([0, *prices, weight], rows, bounds)
    return model


def impulse(random: Random) -> Model:
    """A decaying state must reach a target, and becomes a x + b at a free time s.

    The final state is linear in the control and in b, which is given or else costs b^2. So the
    least cost is the square of the gap to the target, over the sum of their squared effects.
    """
    model, decay, kept = Model(), random.uniform(0.5, 2), random.uniform(0.4, 1.2)
    x, u = State(initial=1.0, final=random.uniform(1.5, 2.5)), model.control()
    event, wish, given = model.free_event(0.05, 0.95), random.uniform(0, 0.6), random.uniform(0, 1)
    size = model.variable() if model.draw(random, "decided-size", 0.5) else None
    model.rates[x] = lambda at: at[u] - decay * at[x]
    model.jumps.append(Jump(x, lambda at: kept * at[x] + (at[size] if size else given), [event]))
    model.running.append(lambda at: at[u] ** 2)
    model.terminal.append(lambda at: 8 * (at[event] - wish) ** 2 + (at[size] ** 2 if size else 0))

    def cost(s: float) -> float:
        whole, rest = math.exp(-decay), math.exp(-decay * (1 - s))
        reach = (kept**2 * (rest**2 - whole**2) + 1 - rest**2) / (2 * decay)
        gap = x.final - kept * whole - (0 if size else given * rest)
        return gap**2 / (reach + (rest**2 if size else 0)) + 8 * (s - wish) ** 2

    model.accept(event_optima(cost, event))
    return model
