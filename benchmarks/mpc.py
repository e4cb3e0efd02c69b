"""Milliseconds a step of model predictive control, on the Van der Pol oscillator.

python benchmarks/mpc.py

Each of 100 steps plans 20 holds of 0.5 from the state in hand, and applies the first for 0.1. The
peer is fatrop on RK4 multiple shooting, expanded, built once and started from its last result.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from timing import hardware, heading, row

import ocpkit as ok

HOLDS, HOLD, STEPS, SAMPLE, START = 20, 0.5, 100, 0.1, (0.0, 1.0)
Controller = Callable[[np.ndarray], float]


def rates(x: Any, u: Any) -> tuple[Any, Any]:
    return ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0]), ca.sumsqr(x) + u**2


def rk4(length: float) -> ca.Function:
    x, u, h = ca.SX.sym("x", 3), ca.SX.sym("u"), length / 4
    end = x
    for _ in range(4):
        start, slope = end, 0
        for offset, weight in zip((0, 1 / 2, 1 / 2, 1), (1, 2, 2, 1), strict=True):
            slope = ca.vertcat(*rates((start + offset * h * slope)[:2], u))
            end = end + weight * h / 6 * slope
    return ca.Function("rk4", [x, u], [end])


def ocpkit(method: Any) -> Controller:
    p = ok.Problem("van-der-pol", horizon=HOLDS * HOLD)
    x = p.state("x", p.parameter("now", START), size=2)
    slopes, cost = rates(x, p.control("u", lower=-1, upper=1, hold=HOLD))
    p.ode(x, slopes)
    p.minimize(running=cost)
    again = ok.prepare(p, method)
    return lambda now: again.solve({"now": now}, check=False)["u"](0.0)


def fatrop() -> Controller:
    now, advance = ca.SX.sym("now", 2), rk4(HOLD)
    x, u = ca.SX.sym("x", 2, HOLDS + 1), ca.SX.sym("u", HOLDS)
    variables, rows, cost = [], [], 0
    for k in range(HOLDS):
        end = advance(ca.vertcat(x[:, k], 0), u[k])
        variables += [x[:, k], u[k]]
        rows += [x[:, k + 1] - end[:2], *[x[:, 0] - now] * (k == 0)]
        cost += end[2]
    problem = {"x": ca.vertcat(*variables, x[:, -1]), "f": cost, "g": ca.vertcat(*rows), "p": now}
    own = {"print_level": 0, "mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}
    options = {"structure_detection": "auto", "equality": [True] * (2 * HOLDS + 2)}
    solver = ca.nlpsol("peer", "fatrop", problem, {**options, "print_time": False, "fatrop": own})
    most = ca.DM([np.inf, np.inf, 1] * HOLDS + [np.inf] * 2)
    arguments = {"x0": 0, "lbx": -most, "ubx": most, "lbg": 0, "ubg": 0}

    def controller(state: np.ndarray) -> float:
        arguments["x0"] = solver(p=state, **arguments)["x"]
        return float(arguments["x0"][2])

    controller(np.array(START))
    return controller


def closed_loop(controller: Controller) -> tuple[float, float]:
    """The mean milliseconds of a step, and the cost of the whole loop."""
    plant, state, seconds = rk4(SAMPLE), np.array([*START, 0.0]), 0.0
    for _ in range(STEPS):
        began = time.perf_counter()
        control = controller(state[:2])
        seconds += time.perf_counter() - began
        state = plant(state, control).full().ravel()
    return 1e3 * seconds / STEPS, state[2]


def main() -> None:
    makers = {
        "fatrop": fatrop,
        "LGR": lambda: ocpkit(ok.LGR(HOLDS)),
        "shooting": lambda: ocpkit(ok.MultipleShooting(HOLDS)),
    }
    turns = [[closed_loop(make()) for make in makers.values()] for _ in range(5)]
    best = [min(runs) for runs in zip(*turns, strict=True)]
    print(hardware())
    heading("The best of five loops", ("solver", "ms a step", "times fatrop's", "cost"))
    for name, (milliseconds, cost) in zip(makers, best, strict=True):
        row(name, f"{milliseconds:.2f}", f"{milliseconds / best[0][0]:.2f}", f"{cost:.5f}")


if __name__ == "__main__":
    main()
