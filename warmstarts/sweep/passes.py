"""The sweep's two RK4 passes: states forward, and costates backward."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...formulations.instance import Instance
from ...formulations.model import Model
from ...simulation.integration import TABLEAUS
from ...support.arrays import Array
from ...support.symbolic import Mapped, make_function, stack

_RK4 = TABLEAUS["rk4"]
#: The rates are evaluated this far inside each step, in time scaled to [0, 1], so that data that
#: jump at a breakpoint are read on the correct side.
_INSET = 1e-13


def _steps(model: Model) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Functions for an RK4 step forward, one backward, and the terminal cost with its gradient.

    CasADi differentiates the Hamiltonian H to give the adjoint equation, d(costate)/dt = -dH/dx, so
    it need not be derived by hand.
    """
    count = model.x.numel()
    start, end, costate = (ca.SX.sym(name, count) for name in ("start", "end", "costate"))
    controls, step = ca.SX.sym("controls", model.u.numel(), 2), ca.SX.sym("step", 2)
    weights, width = ca.SX.sym("weights", model.rates.numel()), step[1]
    rates = make_function(
        "rates", [model.tau, model.x, model.u, model.p], [stack([model.ode, model.rates])]
    )
    hamiltonian = ca.dot(costate, model.ode) + ca.dot(weights, model.rates)
    adjoint = make_function(
        "adjoint",
        [model.tau, model.x, model.u, model.p, costate, weights],
        [ca.gradient(hamiltonian, model.x)],
    )

    def node(share: float, x: ca.SX) -> tuple[ca.SX, ...]:
        return (
            step[0] + _INSET + share * (width - 2 * _INSET),
            x,
            controls @ ca.DM([1 - share, share]),
            model.p,
        )

    total, slope = stack([start, ca.SX.zeros(weights.numel())]), ca.SX.zeros(count)
    for share, weight in zip(_RK4.nodes, _RK4.weights, strict=True):
        slope = rates(*node(share, start + share * width * slope[:count]))
        total = total + weight * width * slope
    forward = make_function(
        "forward", [start, ca.vec(controls), step, model.p], [total[:count], total[count:]]
    )

    # The backward step needs the state at its midpoint. Cubic Hermite interpolation gives that to
    # the order of RK4: (x0 + x1) / 2 + h (f0 - f1) / 8.
    bend = rates(*node(0, start))[:count] - rates(*node(1, end))[:count]
    states = {0: start, 0.5: (start + end) / 2 + width * bend / 8, 1: end}
    total, slope = costate, ca.SX.zeros(count)
    for share, weight in zip(_RK4.nodes, _RK4.weights, strict=True):
        slope = adjoint(
            *node(1 - share, states[1 - share]), costate + share * width * slope, weights
        )
        total = total + weight * width * slope
    backward = make_function(
        "backward", [costate, start, end, ca.vec(controls), step, model.p, weights], [total]
    )
    terminal = make_function(
        "terminal",
        [model.x, model.x_start, model.p],
        [model.terminal, ca.gradient(model.terminal, model.x)],
    )
    return forward, backward, terminal


class Passes:
    """The forward and the backward pass on the steps between `breaks`.

    Controls are linear on each step, and are given by their values at its two ends, in an array of
    shape (steps, 2, controls).
    """

    def __init__(self, instance: Instance, breaks: Array) -> None:
        self._instance, self._steps = instance, np.column_stack([breaks[:-1], np.diff(breaks)])
        forward, backward, terminal = instance.model.derived(_steps)
        self._forward, self._backward = (
            Mapped(f.mapaccum(len(self._steps))) for f in (forward, backward)
        )
        self._terminal, self._parameters = (
            Mapped(terminal),
            np.tile(instance.parameters, len(self._steps)),
        )

    def forward(self, start: Array, controls: Array) -> tuple[Array, Array, float, Array]:
        """The states at the breaks, each step's integrals, the terminal cost, and its gradient."""
        states, integrals = self._forward(
            start, controls.ravel(), self._steps.ravel(), self._parameters
        )
        path = np.vstack([start, states.reshape(len(controls), -1)])
        cost, gradient = self._terminal(path[-1], start, self._instance.parameters)
        return (
            path,
            integrals.reshape(len(controls), -1).copy(),
            float(cost[0, 0]),
            gradient[0].copy(),
        )

    def backward(self, final: Array, states: Array, controls: Array, weights: Array) -> Array:
        """The costates at the breaks, integrated backward from their values `final`.

        They belong to the integral of ``weights @ rates``, where `weights` has a row for each step.
        It selects the running cost, or the spending of one budget in one period.
        """
        parts = (
            states[-2::-1],
            states[:0:-1],
            controls[::-1],
            self._steps[::-1],
            self._parameters,
            weights[::-1],
        )
        (costates,) = self._backward(final, *(part.ravel() for part in parts))
        return np.vstack([costates.reshape(len(controls), -1)[::-1], final])
