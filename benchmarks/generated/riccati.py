"""Linear-quadratic tracking, solved by the Riccati equation.

With z = (x, 1), the equations are z' = A(t) z + B u and the running cost is z'Q(t)z + r(t) u^2.
The cost still to come is z'P(t)z, where -dP/dt = A'P + PA - PBB'P / r + Q and P(1) is the terminal
weight. A free initial value minimises z'P(0)z. The problem is convex, so it has no other optimum.
"""

from __future__ import annotations

import numpy as np

from .model import Model, Point, Random, State, pick
from .signals import disturbance, random_table, random_wave
from .simulation import final_value


def riccati(random: Random) -> Model:
    model, count = Model(), pick(random, [1, 2, 2, 3, 4])
    states, u = [State(initial=random.uniform(0.5, 1.5)) for _ in range(count)], model.control()
    coupling = random.uniform(-1, 1, (count, count))
    gains, pushes = random.uniform(0.5, 1.5, count), random.uniform(-1, 1, count)
    forcing, emphasis = disturbance(model, random, "equation"), disturbance(model, random, "cost")
    target = random_table(model, random) if random.integers(2) else random_wave(random)
    price, final_weight = random.uniform(0.1, 1), random.uniform(0, 2)

    # The rows of (A, B) multiply the states, the forcing and the control.
    for x, row in zip(states, np.column_stack([coupling, pushes, gains]).tolist(), strict=True):
        model.rates[x] = lambda at, row=row: sum(
            gain * at[z] for gain, z in zip(row, [*states, forcing, u], strict=True)
        )
    # A disturbance is never under -1, so the weight of the tracking error is positive.
    model.running.append(
        lambda at: (
            (1.1 + at[emphasis]) * (at[states[0]] - at[target]) ** 2
            + sum(at[x] ** 2 for x in states[1:])
            + price * at[u] ** 2
        )
    )
    model.terminal.append(lambda at: final_weight * sum(at[x] ** 2 for x in states))

    def riccati_rate(t: float, flat: np.ndarray) -> np.ndarray:
        at, p = Point(t, {}, {}), flat.reshape(count + 1, count + 1)
        a = np.vstack([np.column_stack([coupling, pushes * at[forcing]]), np.zeros(count + 1)])
        error = np.array([1, *[0] * (count - 1), -at[target]])
        q = (1.1 + at[emphasis]) * np.outer(error, error) + np.diag([0, *[1] * (count - 1), 0])
        feedback = p[:, :count] @ gains
        return -(a.T @ p + p @ a - np.outer(feedback, feedback) / price + q).ravel()

    terminal = np.diag([*[final_weight] * count, 0.0])
    times = sorted({0.0, 1.0, *model.stops()}, reverse=True)
    p = final_value(riccati_rate, terminal.ravel(), times).reshape(terminal.shape)
    start = np.array([*(x.initial for x in states), 1.0])
    if model.draw(random, "free-initial", 0.25):
        states[0].initial = None
        start[0] = -p[0, 1:] @ start[1:] / p[0, 0]
    model.optimum = float(start @ p @ start)
    return model
