"""`Trajectory`: the flat, nameless form in which results pass between the stages."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..formulations.analysis.dae_index import newton
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..support.arrays import Array, spread
from ..support.polynomials import lobatto
from ..support.symbolic import evaluate, make_function, stack
from .piecewise import Piecewise

#: Where each piece is sampled, to make a polynomial of degree 8 of it.
SAMPLES = lobatto(9)


@dataclass(frozen=True)
class Trajectory:
    """States and decisions over normalised time.

    `states`, `algebraics` and `costates` hold the controlled path first and then each baseline's.
    `costates`, and `prices` (one a budget and period), are multipliers of the minimised objective.
    """

    states: Piecewise
    controls: Piecewise
    algebraics: Piecewise
    statics: Array
    costates: Piecewise | None = None
    prices: Array | None = None


def _solved(model: Model, *expressions: ca.SX) -> list[ca.SX]:
    """Expressions with the implicit algebraic states solved for, from `z` as a first guess."""
    return list(ca.substitute(list(expressions), [model.z], [newton(model.residuals, model.z)]))


def observer(model: Model) -> ca.Function:
    """The function from `model.point` to the algebraic states, outputs and path constraints."""
    return make_function(
        "observe", model.point, _solved(model, model.z, model.outputs, model.path.body)
    )


def _end_function(model: Model) -> ca.Function:
    return make_function("ends", model.ends, [stack([model.terminal, model.boundary.body])])


def observe(instance: Instance, path: Trajectory, tau: Array) -> list[Array]:
    """The algebraic states, the outputs and the path constraints at times `tau`."""
    model = instance.model
    x, z = path.states(tau)[..., : model.x.numel()], path.algebraics(tau)[..., : model.z.numel()]
    function = model.derived(observer)
    return evaluate(
        function, tau[..., None], x, path.controls(tau), z, path.statics, instance.parameters
    )


def end_values(instance: Instance, path: Trajectory) -> Array:
    """The terminal cost, and then the boundary constraints."""
    tau = np.array([0.0, 1.0])
    x, u = path.states(tau)[:, : instance.model.x.numel()], path.controls(tau)
    z = observe(instance, path, tau)[0] if instance.model.z.numel() else np.zeros((2, 0))
    function = instance.model.derived(_end_function)
    return evaluate(
        function, x[0], u[0], z[0], x[1], u[1], z[1], path.statics, instance.parameters
    )[0]


def outputs(instance: Instance, path: Trajectory) -> Piecewise:
    """The algebraic states, tables and named outputs that a result reports."""
    if not instance.model.outputs.numel():
        return Piecewise.constant(np.zeros(0))
    breaks = path.states.breaks
    return Piecewise.through(breaks, SAMPLES, observe(instance, path, spread(breaks, SAMPLES))[1])
