"""How well a result meets Pontryagin's minimum principle between the nodes of its mesh."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...formulations.instance import Instance
from ...formulations.model import Model
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, Mask, locate, nan_to_num
from ...support.symbolic import evaluate, make_function
from ..nlp.dynamics import Dynamics
from ..scaling.scales import Scales

#: A control this close to a bound, relative to its size, is on it.
ON_BOUND = 1e-4
#: A constraint on controls may have a multiplier within this share of its scale from its limit.
_ACTIVE = 1e-3
#: Active constraints are dependent if their singular values differ by more than this share.
_RANK = 1e-8


@dataclass(frozen=True)
class Conditions:
    """The Hamiltonian H at some times, and what it says of each control there.

    `slope` and `curvature` are dH/du and d2H/du2, with u in units of its scale. `gain` is the most
    by which a change of u could lower H, and `inside` says whether u is off its bounds. Held
    controls have no such condition at an instant, and count as zero.
    """

    hamiltonian: Array
    slope: Array
    curvature: Array
    gain: Array
    inside: Mask


def hamiltonian(model: Model) -> ca.Function:
    """The function that gives the Hamiltonian, its derivatives, and the mixed constraints.

    It takes a node, its time, the parameters, and the weights of the states' and the integrals'
    rates. It gives H, its slope and its curvature in each control, the path constraints that
    involve controls, and their gradients.
    """
    dynamics = model.derived(Dynamics)
    output = dynamics.reduced.output
    weights = ca.SX.sym("weights", dynamics.rates.stop)
    value = ca.dot(weights, output[: dynamics.rates.stop])
    curvature, slope = ca.hessian(value, model.u) if model.u.numel() else (ca.SX(0, 0), ca.SX(0, 1))
    mixed = normals = ca.SX(0, 1)
    if len(dynamics.mixed_rows):
        mixed = output[dynamics.mixed_rows + dynamics.path.start, 0]
        normals = ca.vec(ca.jacobian(mixed, model.u).T)
    results = [value, slope, ca.vec(ca.diag(curvature)), mixed, normals]
    return make_function("hamiltonian", [dynamics.local, model.tau, model.p, weights], results)


def enters_linearly(model: Model) -> bool:
    """Whether some control that is not held has no curvature in the Hamiltonian."""
    return bool(model.derived(Dynamics).linear_controls.any())


@np.errstate(all="ignore")
def conditions(
    instance: Instance, path: Trajectory, scales: Scales, tau: Array, trust: Array | float = 1.0
) -> Conditions:
    """The conditions at times `tau`. A control off its bounds may move `trust` times its size."""
    assert path.costates is not None
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    nodes = dynamics.sample(path, tau)
    weights = np.concatenate([path.costates(tau), dynamics.weights(path.prices, tau)], axis=-1)
    results = evaluate(
        model.derived(hamiltonian), nodes, tau[..., None], instance.parameters, weights
    )
    value, slope, curvature, mixed, normals = (nan_to_num(r, posinf=0, neginf=0) for r in results)
    varying = np.array([grid is None for grid in model.holds], dtype=bool)
    slope, curvature = slope * scales.controls * varying, curvature * scales.controls**2 * varying
    below, above = (
        (side - nodes[..., dynamics.controls]) / scales.controls
        for side in instance.control_bounds(tau)
    )
    piece = locate(scales.breaks, tau)
    local = scales.local_controls[piece] / scales.controls
    inside = (below < -ON_BOUND * local) & (above > ON_BOUND * local) & varying

    unused = np.zeros(1)  # what is lost by not quite reaching an active constraint
    if mixed.size and slope.size:
        rows = dynamics.mixed_rows
        lower, upper = (
            (side - mixed) / scales.path[rows] for side in instance.bounds(model.path.limits[rows])
        )
        normals = normals.reshape(*mixed.shape, -1) * scales.controls / scales.path[rows, None]
        near = _ACTIVE * scales.local_path[piece][..., rows] / scales.path[rows]
        multipliers = _multipliers(slope, normals * varying, inside, lower > -near, upper < near)
        slope = slope + (multipliers[..., None, :] @ (normals * varying))[..., 0, :]
        slack = nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0)
        unused = (np.abs(multipliers) * slack).sum(axis=-1, keepdims=True) / len(varying)

    # Negative curvature matters only off the bounds, where it shows a maximum taken for a minimum.
    curvature = np.where(inside, curvature, np.maximum(curvature, 0))
    most = np.minimum(np.where(inside, trust, 1.0), local)
    below, above = np.maximum(below, -most), np.minimum(above, most)
    steps = np.stack(
        [np.clip(nan_to_num(-slope / np.maximum(curvature, 0)), below, above), below, above]
    )
    gains = -steps * (slope + curvature * steps / 2)
    return Conditions(value[..., 0], slope, curvature, gains.max(axis=0) + unused, inside)


def _multipliers(
    slope: Array, normals: Array, inside: Mask, at_lower: Mask, at_upper: Mask
) -> Array:
    """The multipliers of the active path constraints, fitted to the free controls."""
    active = normals * (at_lower | at_upper)[..., None] * inside[..., None, :]
    multipliers = -((slope * inside)[..., None, :] @ np.linalg.pinv(active, rcond=_RANK))[..., 0, :]
    return np.clip(multipliers, np.where(at_lower, -np.inf, 0), np.where(at_upper, np.inf, 0))
