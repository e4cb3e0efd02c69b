"""`Trajectory`: the flat, nameless form in which results pass between the stages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..formulations.analysis.dae_index import newton
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..formulations.scenarios.names import added
from ..formulations.scenarios.risk import threshold
from ..support.arrays import HAIR, MERGE_GAP, Array, Index, merge_points, spread
from ..support.polynomials import gauss, lobatto
from ..support.symbolic import evaluate, make_function, stack
from .piecewise import Piecewise

#: Where each piece is sampled, to make a polynomial of degree 8 of it.
SAMPLES = lobatto(9)
#: A peak is looked for again in this many of the highest pieces, at so many points that it is
#: missed by less than 1e-7 of the piece's own range.
_PEAK_PIECES, _PEAK_SAMPLES = 3, np.linspace(0, 1, 4_001)
#: A scenario's objective is integrated by this many Gauss points a piece, which is more than any
#: transcription or simulation has used.
_OBJECTIVE_POINTS = 12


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

    def retimed(self, old: Array, new: Array) -> Trajectory:
        """The path with the normalised times `old` moved to `new`, and the rest in proportion."""
        curves = {
            name: getattr(self, name) for name in ("states", "controls", "algebraics", "costates")
        }
        return replace(
            self, **{name: curve and curve.retimed(old, new) for name, curve in curves.items()}
        )


def _solved(model: Model, *expressions: ca.SX) -> list[ca.SX]:
    """Expressions with the implicit algebraic states solved for, from `z` as a first guess."""
    return list(ca.substitute(list(expressions), [model.z], [newton(model.residuals, model.z)]))


def observer(model: Model) -> ca.Function:
    """The function from `model.point` to the algebraic states, outputs and path constraints."""
    return make_function(
        "observe", model.point, _solved(model, model.z, model.outputs, model.path.body)
    )


def _end_function(model: Model) -> ca.Function:
    terms = stack([model.terminal, model.boundary.body])
    return make_function("ends", [stack(model.ends[:-1]), model.p], [terms])


def _fitted_function(model: Model) -> ca.Function:
    return make_function("fitted", [stack(model.ends[:-1]), model.p], [model.fitted])


def jump_function(model: Model) -> ca.Function:
    """The function from `tau`, `x`, `v` and `p` to the states after any jump at that time."""
    return make_function("jump", [model.tau, model.x, model.v, model.p], [model.jumped])


def after_jumps(instance: Instance, tau: float, x: Array, statics: Array) -> Array:
    """The states just after `tau`, given those just before. They may have a row for each policy."""
    points = instance.model.jump_points
    if not len(points) or not len(here := points[np.abs(points - tau) <= MERGE_GAP]):
        return x
    function = instance.model.derived(jump_function)
    return evaluate(function, here + HAIR, x, statics, instance.parameters)[0]


def observe(instance: Instance, path: Trajectory, tau: Array) -> list[Array]:
    """The algebraic states, the outputs and the path constraints at times `tau`."""
    model = instance.model
    x, z = path.states(tau)[..., : model.x.numel()], path.algebraics(tau)[..., : model.z.numel()]
    function = model.derived(observer)
    return evaluate(
        function, tau[..., None], x, path.controls(tau), z, path.statics, instance.parameters
    )


def end_point(instance: Instance, path: Trajectory) -> Array:
    """The values of `model.ends` but the parameters, in one vector."""
    model, tau = instance.model, instance.model.instants
    x, u = path.states(tau)[:, : model.x.numel()], path.controls(tau)
    z = observe(instance, path, tau)[0] if model.z.numel() else np.zeros((len(tau), 0))
    return np.append(np.hstack([x, u, z]), path.statics)


def end_values(instance: Instance, path: Trajectory) -> Array:
    """The terminal cost, and then the constraints at single instants."""
    if not instance.model.has_ends:
        return np.zeros(1)
    function = instance.model.derived(_end_function)
    return evaluate(function, end_point(instance, path), instance.parameters)[0]


def fitted(instance: Instance, points: Array) -> Array:
    """The measurements' means and then their spreads, at any rows of `end_point`s."""
    return evaluate(instance.model.derived(_fitted_function), points, instance.parameters)[0]


def with_peaks(instance: Instance, path: Trajectory) -> Trajectory:
    """`path`, with each static variable that stands for a peak at the path's true peak."""
    model, statics = instance.model, path.statics.copy()
    if not len(model.peaks):
        return path
    statics[model.peaks] = 0
    path, breaks = (
        replace(path, statics=statics),
        merge_points(path.states.breaks, path.controls.breaks),
    )
    coarse = observe(instance, path, spread(breaks, SAMPLES))[2][..., model.peak_rows]
    highest = np.unique(np.argsort(-coarse.max(axis=1), axis=0)[:_PEAK_PIECES])
    dense = observe(instance, path, spread(breaks, _PEAK_SAMPLES)[highest])[2][..., model.peak_rows]
    # What remains of a problem has the peak so far as a lower bound.
    floor = model.timeline.marks.bounds(instance.parameters)[0][model.peaks]
    statics[model.peaks] = np.max([coarse.max(axis=(0, 1)), dense.max(axis=(0, 1)), floor], axis=0)
    return path


def outputs(instance: Instance, path: Trajectory) -> Piecewise:
    """The algebraic states, tables and named outputs that a result reports."""
    if not instance.model.outputs.numel():
        return Piecewise.constant(np.zeros(0))
    breaks = path.states.breaks
    return Piecewise.through(breaks, SAMPLES, observe(instance, path, spread(breaks, SAMPLES))[1])


def _scenario_functions(model: Model) -> tuple[ca.Function, ca.Function]:
    scenarios = model.declared.scenarios
    assert scenarios is not None
    running = _solved(model, model.speed * model.flat([scenarios.running]))
    terminal = [model.at_end(scenarios.terminal)]
    return make_function("running", model.point, running), make_function(
        "terminal", [stack(model.ends[:-1]), model.p], terminal
    )


def terminal_objectives(instance: Instance, points: Array) -> Array:
    """The terminal objective of each scenario, at any rows of `end_point`s."""
    return evaluate(instance.model.derived(_scenario_functions)[1], points, instance.parameters)[0]


def scenario_objectives(instance: Instance, path: Trajectory) -> Array:
    """The objective of each scenario along `path`, in the user's sign."""
    model, (unit, weights) = instance.model, gauss(_OBJECTIVE_POINTS)
    total = terminal_objectives(instance, end_point(instance, path))
    if model.declared.scenarios is None or model.declared.scenarios.running.is_zero():
        return total
    breaks = merge_points(path.states.breaks, path.controls.breaks)
    tau = spread(breaks, unit)
    x, z = path.states(tau)[..., : model.x.numel()], path.algebraics(tau)[..., : model.z.numel()]
    point = tau[..., None], x, path.controls(tau), z, path.statics, instance.parameters
    return np.asarray(
        total
        + np.diff(breaks) @ (weights @ evaluate(model.derived(_scenario_functions)[0], *point)[0])
    )


def with_implied(instance: Instance, path: Trajectory) -> Trajectory:
    """`path`, with its true peaks, and the best values of the variables that state a risk."""
    model, path = instance.model, with_peaks(instance, path)
    if len(model.implied) == len(model.peaks):
        return path
    statics = path.statics.copy()
    columns, values = risk_variables(instance, model.sign * scenario_objectives(instance, path))
    statics[columns] = values
    return replace(path, statics=statics)


def risk_variables(instance: Instance, costs: Array) -> tuple[Index, Array]:
    """Where η and the excesses are among the statics, and their values for any rows of `costs`."""
    model, scenarios = instance.model, instance.model.declared.scenarios
    assert scenarios is not None
    weights = [model.layout.slots[added(k, "weight")].first for k in range(len(scenarios))]
    least = threshold(costs, instance.parameters[weights], scenarios.level)[..., None]
    values = np.concatenate([model.sign * least, (costs - least).clip(0)], axis=-1)
    return np.setdiff1d(model.implied, model.peaks), values[..., : len(scenarios.implied)]
