"""Find where a simulated path crosses the switches that depend on its states or its controls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import STATE, Discontinuities
from ..formulations.analysis.features import (
    Features,
    Inputs,
    TooManySwitches,
    arguments,
    find_features,
    sides,
)
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..support.arrays import HAIR, Array, locate
from ..support.errors import SimulationError
from ..support.symbolic import evaluate, make_function
from .trajectory import Trajectory

#: `integrate(x, tau)` starts from the states `x` at `tau[0]`. It returns a row for each of `tau`,
#: with the states and then the algebraic states.
Integrate = Callable[[Array, Array], Array]

#: A crossing is bracketed among `_TIMES` equally spaced times, again and again, until the bracket
#: is narrower than `_SHARP`, which is finer than any grid keeps its points apart.
_TIMES, _SHARP = 33, 1e-11


def _baseline_controls(model: Model, index: int) -> ca.Function:
    return make_function("baseline", [model.tau, model.p], [model.baselines[index].controls])


def inputs_along(instance: Instance, path: Trajectory, baseline: int | None = None) -> Inputs:
    """The inputs of the model's graph along `path`, or along one of its baselines."""
    model, copy = instance.model, 0 if baseline is None else 1 + baseline
    x, z = (slice(copy * s.numel(), (copy + 1) * s.numel()) for s in (model.x, model.z))
    states, algebraics = path.states.select(x), path.algebraics.select(z)

    def controls(tau: Array) -> Array:
        if baseline is None:
            return path.controls(tau)
        function = model.derived(_baseline_controls, baseline)
        return evaluate(function, tau[:, None], instance.parameters)[0]

    def sample(tau: Array) -> Array:
        return np.hstack([states(tau), controls(tau), algebraics(tau)])

    return replace(instance.inputs(path.statics), path=sample)


def path_features(instance: Instance, path: Trajectory, baseline: int | None = None) -> Features:
    """The switches and the peaks that the polynomials of `path` pass through."""
    watched = instance.model.derived(Discontinuities).on_path
    if watched is None:
        return Features()
    try:
        return find_features(watched, inputs_along(instance, path, baseline), path.states.breaks)
    except TooManySwitches as error:
        raise SimulationError(f"{error} switches too often to follow.") from None


def unseen_points(
    instance: Instance, path: Trajectory, baseline: int | None, integrate: Integrate, slack: float
) -> Array:
    """The switches and peaks along a simulated `path` that are over `slack` from its breaks."""
    found, breaks = path_features(instance, path, baseline), path.states.breaks
    piece = locate(breaks, found.switches)
    new = np.minimum(found.switches - breaks[piece], breaks[piece + 1] - found.switches) > slack
    inputs = inputs_along(instance, path, baseline)
    times = [
        _located(inputs, int(node), float(time), breaks[k : k + 2], integrate)
        for node, time, k in zip(found.nodes[new], found.switches[new], piece[new], strict=True)
    ]
    points = np.append(found.stops, times)
    piece = locate(breaks, points)
    return points[np.minimum(points - breaks[piece], breaks[piece + 1] - points) > slack]


@np.errstate(all="ignore")
def _located(inputs: Inputs, node: int, time: float, piece: Array, integrate: Integrate) -> float:
    """The time of a switch within `piece`, found by integrating again.

    `time` is only an estimate, because it came from a polynomial fitted across the switch's kink.
    """
    structure, model, along = inputs.structure, inputs.structure.model, inputs.path
    assert structure.on_path is not None and along is not None
    if not structure.uses[node] & STATE:
        return time
    subgraph, count = structure.on_path.subgraph, model.x.numel()
    (start, end), x = piece, along(piece[:1])[0, :count]
    while end - start > _SHARP:
        tau = np.linspace(start, end, _TIMES)
        inside = np.clip(tau, piece[0] + HAIR, piece[1] - HAIR)
        columns, states = along(inside), integrate(x, tau)
        columns[:, :count] = states[:, :count]
        columns[:, count + model.u.numel() :] = states[:, count:]
        values = replace(inputs, path=lambda _, known=columns: known).values(subgraph, inside)  # type: ignore[misc]
        side = sides(subgraph, [node], arguments(subgraph, [node], values))[:, 0]
        cells = np.flatnonzero(np.diff(side))
        if not cells.size:
            break
        k = cells[np.argmin(np.abs(tau[cells] + tau[cells + 1] - 2 * time))]
        start, end, x = tau[k], tau[k + 1], states[k, :count]
        time = float(np.clip(time, start, end))
    return time
