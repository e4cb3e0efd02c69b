"""Simulate many nearby policies in one run of the integrator.

All of them then take the same steps, so that their differences are accurate even at a loose
tolerance, and the whole bundle costs little more than one simulation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..formulations.instance import Instance
from ..formulations.model import Model
from ..support.arrays import HAIR, Array, locate, midpoints, nan_to_num
from ..support.cancellation import check_cancelled
from ..support.errors import SimulationError
from ..support.polynomials import fit
from ..support.symbolic import Mapped, make_function
from .integration import EVALUATIONS, explicit_stepper, lsoda, right_hand_side
from .piecewise import Piecewise
from .rollout import Accuracy, Rollout
from .trajectory import Trajectory, after_jumps

#: Called at the start of each piece with its index and a row of states for each policy. It returns
#: the states to go on from, and so can restart the runs from a reference path.
Anchors = Callable[[int, Array], Array]

#: Newton steps on the algebraic states for each evaluation of the rates. Few are needed, as they
#: start from the last root, which is a fraction of an integrator step away.
_NEWTON_STEPS = 2
#: The integrator's limit on steps grows by this much for each policy. Each crosses a jump at its
#: own time, and each crossing takes about a hundred steps.
_STEPS_A_POLICY = 1_000
#: The longest step, as a share of a piece, so that the integrator looks inside every piece.
_LONGEST_STEP = 0.5


@dataclass(frozen=True)
class Policy:
    """All that is decided: the controls, the initial states and the static variables."""

    controls: Piecewise
    start: Array
    statics: Array


def roll_out_together(
    instance: Instance,
    policies: Sequence[Policy],
    near: Trajectory,
    unit: Array,
    accuracy: Accuracy,
    anchors: Anchors,
) -> list[Rollout]:
    """Simulate `policies`, with the states sampled at points `unit` of each piece.

    Their controls have the same bounds and the same number of pieces, within which the model has
    no narrow features. Their breaks may differ. The path `near` them gives first guesses of the
    algebraic states. A policy that leaves the model's domain gets NaN for its integrals.
    """
    model, count = instance.model, instance.model.x.numel()
    middles = midpoints(policies[0].controls.breaks)
    y, z = _Bundle(instance, policies, None).sweep(near, unit, accuracy, anchors)
    integrals, states = y[:, :, -1, count:].copy(), y[..., :count]
    for index, baseline in enumerate(model.baselines):
        resets = np.diff(locate(baseline.grid, middles), prepend=-1) > 0
        base, _ = _Bundle(instance, policies, index).sweep(
            near,
            unit[[0, -1]],
            accuracy,
            lambda k, x, resets=resets: states[:, k, 0] if resets[k] else x,  # type: ignore[misc]
        )
        charged = [1 + k for k, account in enumerate(model.accounts) if account.baseline == index]
        integrals[..., charged] -= base[:, :, -1, count:][..., charged]
    return [
        Rollout(
            Trajectory(
                Piecewise(policy.controls.breaks, coefficients),
                policy.controls,
                Piecewise(policy.controls.breaks, roots[:, None]),
                policy.statics,
            ),
            own,
        )
        for policy, coefficients, roots, own in zip(
            policies, fit(unit, states), z, integrals, strict=True
        )
    ]


def differences_around(
    instance: Instance,
    near: Rollout,
    policies: Sequence[Policy],
    measure: Callable[[Rollout], Array],
    rtol: float,
    anchors: Anchors = lambda _, x: x,
) -> Array:
    """How a `measure` differs between each later policy and the first, whose rollout is `near`.

    The states are read at the breaks alone. A difference that cannot be simulated counts as zero.
    """
    breaks, count = near.path.states.breaks, instance.model.x.numel()
    sizes = np.abs(near.path.states.coefficients[..., :count]).sum(axis=1)
    sizes = np.hstack([sizes, np.abs(near.integrals)])
    largest = sizes.max(axis=0)
    sizes += rtol * np.where(largest > 0, largest, 1.0)
    accuracy = Accuracy(rtol, Piecewise(breaks, sizes[:, None]))
    together = [replace(policy, controls=policy.controls.on(breaks)) for policy in policies]
    try:
        runs = roll_out_together(instance, together, near.path, np.arange(2.0), accuracy, anchors)
    except SimulationError:
        return np.zeros((len(policies) - 1, len(measure(near))))
    table = np.array([measure(run) for run in runs])
    return nan_to_num(table[1:] - table[0], posinf=0, neginf=0)


class _Bundle:
    """The equations under each policy, or under one baseline, with each piece mapped to [0, 1]."""

    def __init__(
        self, instance: Instance, policies: Sequence[Policy], baseline: int | None
    ) -> None:
        model, first = instance.model, policies[0].controls
        degree = right_hand_side(model, first.degree, baseline)[1]
        function = model.derived(_on_unit_piece, degree, baseline)
        self._mapped = Mapped(function, len(policies), EVALUATIONS)
        self._stepper = explicit_stepper(model, self._mapped)
        self._count, self._run = model.x.numel(), self._mapped.run
        self._share, self._y, self._z, self._piece, coefficients, clip, v, p = self._mapped.inputs
        self._flat_y, self._flat_rates = self._y.ravel(), self._mapped.outputs[0].ravel()
        self._sums, self._ones = self._mapped.outputs[1].ravel(), np.ones(len(policies))
        self._coefficients = coefficients.reshape(len(policies), degree + 1, -1)
        bounds = np.broadcast_arrays(first.lower, first.upper, np.zeros(first.columns))[:2]
        clip[:], v[:], p[:] = np.ravel(bounds), [q.statics for q in policies], instance.parameters
        self._instance, self._statics = instance, v
        self._lost = np.zeros(len(policies), dtype=bool)
        self._starts = np.array([policy.start for policy in policies])
        self._breaks = np.array([policy.controls.breaks for policy in policies])
        self._controls = np.array([policy.controls.coefficients for policy in policies])

    def sweep(
        self, near: Trajectory, unit: Array, accuracy: Accuracy, anchors: Anchors
    ) -> tuple[Array, Array]:
        """States with integrals (policies, pieces, points, columns), and algebraic states."""
        assert accuracy.scales is not None
        (policies, width), x = self._y.shape, self._starts
        middles = midpoints(self._breaks[0])
        atol = np.tile(accuracy.rtol * accuracy.scales(middles), policies)
        left, right = self._breaks[:, :-1], self._breaks[:, 1:]
        hair = np.minimum(HAIR, (right - left) / 4)
        pieces = np.stack([left, right - left, left + hair, right - hair], axis=-1)
        values = np.zeros((policies, len(middles), len(unit), width))
        roots = np.empty((policies, len(middles), self._z.shape[1]))
        options = {"ml": width - 1, "mu": width - 1, "mxstep": _STEPS_A_POLICY * policies}
        for k in range(len(middles)):
            check_cancelled()
            self._piece[:] = pieces[:, k]
            self._coefficients[:, : self._controls.shape[2]] = self._controls[:, k]
            if self._z.size:
                self._z[:] = near.algebraics(pieces[0, k, 2])[: self._z.shape[1]]
            x = after_jumps(self._instance, left[0, k], x, self._statics)
            values[:, k, 0, : self._count] = anchors(k, x)
            y = values[:, k, 0].ravel()
            task = y, unit, accuracy.rtol, atol[k]
            run = self._stepper(*task, _LONGEST_STEP) if self._stepper else None
            if run is None:
                run = lsoda(self._rates, *task, hmax=_LONGEST_STEP, **options)
            if run is None:
                raise SimulationError("Some policy of the bundle changes too fast to follow.")
            values[:, k] = run.reshape(len(unit), policies, width).swapaxes(0, 1)
            x, roots[:, k] = values[:, k, -1, : self._count], self._z
        values[self._lost, ..., self._count :] = np.nan
        return values, roots

    def _rates(self, y: Array, share: float) -> Array:
        self._share.fill(share)
        self._flat_y[:] = y
        for _ in range(_NEWTON_STEPS if self._z.size else 0):
            self._run()
            self._z[:] = self._mapped.outputs[2]
        self._run()
        if not math.isfinite(self._sums.dot(self._ones)):
            # The others go on, and this one's integrals become NaN.
            self._lost |= ~np.isfinite(self._sums)
            np.nan_to_num(self._flat_rates, copy=False, posinf=0, neginf=0)
        return self._flat_rates


def _on_unit_piece(model: Model, degree: int, baseline: int | None) -> ca.Function:
    """The rates per unit of a piece's own time, which runs from 0 to 1."""
    function = right_hand_side(model, degree, baseline)[0]
    share, *others = function.sx_in()
    start, width = others[2][0], others[2][1]
    rates, total, roots = function(start + share * width, *others)
    return make_function("bundled", [share, *others], [width * rates, total, roots])
