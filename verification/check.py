"""The check: simulate a result's controls, and compare everything that the result claims."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..formulations.instance import Instance
from ..simulation.integration import Integrator
from ..simulation.piecewise import Piecewise
from ..simulation.rollout import Accuracy, Anchor, Rollout, roll_out
from ..simulation.trajectory import Trajectory, after_jumps
from ..support.arrays import Array, locate, midpoints, nan_to_num, spread
from ..support.errors import SimulationError
from ..support.polynomials import lobatto
from ..transcriptions.accuracy.breaches import (
    Breaches,
    bound_breaches,
    boundary_breaches,
    budget_breaches,
    path_breaches,
)
from ..transcriptions.scaling.scales import Scales

#: Every relative error must be below this, or the method's tolerance if that is looser.
LIMIT = 1e-4
#: Each state is relative to its own size at the time, and gets more room: more still between the
#: mesh points, where a scheme is less accurate.
_ROOM = {
    "objective": 1,
    "states": 10,
    "interpolation": 100,
    "bounds": 1,
    "constraints": 1,
    "budgets": 1,
}
#: The simulation restarts from the result once it has magnified a disturbance this much.
MAGNIFICATION = 300
#: Where each piece is compared.
_PROBES = lobatto(15)
#: The integrator's tolerance is this share of the error that is to be measured, within these
#: limits.
_RTOL_SHARE, _TIGHTEST, _LOOSEST = 1e-4, 1e-13, 1e-9
#: The twin starts this many tolerances away, well clear of the integrator's own noise.
_PUSH = 1e3
#: An error within this many times the target is left to refinement, with no search for instability.
_WITHIN_REACH = 10
#: For the verdict, a state counts as at least this share of its largest scale so far.
_DEPTH = 1e-3


@dataclass(frozen=True)
class Check:
    """Relative `errors`, their `tolerances`, and `where` each error is largest.

    `objective` is the simulated one. `windows` counts the stretches that were simulated
    separately: more than one only for unstable dynamics.
    """

    errors: dict[str, float] = field(default_factory=dict)
    tolerances: dict[str, float] = field(default_factory=dict)
    where: dict[str, str] = field(default_factory=dict)
    objective: float = np.nan
    windows: int = 1

    @property
    def passed(self) -> bool:
        return bool(self.errors) and not self.failures

    @property
    def failures(self) -> list[str]:
        return [
            f"{self.where[name]} (relative error {error:.1e}, allowed {self.tolerances[name]:.0e})"
            if np.isfinite(error)
            else self.where[name]
            for name, error in self.errors.items()
            if not error <= self.tolerances[name]
        ]

    @property
    def worst(self) -> float:
        return max(self.errors.values(), default=np.inf)

    def including(self, name: str, error: float, where: str, allowed: float = 0.0) -> Check:
        """A copy with one more relative error, in place of any that has the same `name`.

        It fails if the error is above `allowed`, which by default is the objective's tolerance.
        `where` is what the user is then told.
        """
        tolerances = {**self.tolerances, name: allowed or self.tolerances["objective"]}
        errors, places = {**self.errors, name: error}, {**self.where, name: where}
        return Check(errors, tolerances, places, self.objective, self.windows)

    def __str__(self) -> str:
        rows = (
            f"{name} {error:.1e} (allowed {self.tolerances[name]:.0e})"
            for name, error in self.errors.items()
        )
        return ("passed: " if self.passed else "failed: ") + (", ".join(rows) or "not run")


class _Windows:
    """Restarts a simulation wherever a slightly disturbed twin has drifted too far from it."""

    def __init__(self, instance: Instance, path: Trajectory, accuracy: Accuracy) -> None:
        assert accuracy.scales is not None
        self._path, self._scales, self._rtol = path, accuracy.scales, accuracy.rtol
        self._flow = Integrator(instance, path.controls, path.statics)
        count = instance.model.x.numel()
        self._push = _PUSH * accuracy.rtol * np.random.default_rng(0).uniform(0.5, 1, count)
        self._twin = np.zeros(accuracy.scales.columns)
        self.count = 0

    def __call__(self, start: float, end: float, x: Array) -> Array:
        scales, twin = self._scales((start + end) / 2), self._twin[: len(x)]
        push = self._push * scales[: len(x)]
        twin[:] = after_jumps(self._flow.instance, start, twin, self._path.statics)
        if start == 0:
            self._flow.z[:] = self._path.algebraics(0.0)[: self._flow.z.size]
            self.count, self._twin[len(x) :], twin[:] = 1, 0, x + push
        elif (np.abs(twin - x) > MAGNIFICATION * push).any():
            self.count += 1
            x = self._path.states(start)[: len(x)]
            twin[:] = x + push
        self._flow.enter(start, end)
        times = np.array([start, end])
        self._twin = self._flow.adaptive(self._twin, times, self._rtol, self._rtol * scales)[-1]
        return x


def accuracy_for(instance: Instance, scales: Scales, rtol: float) -> Accuracy:
    """How to simulate near a path that has these `scales`."""
    # An integral that is zero before a jump could not cross it to a tolerance of its own size.
    integrals = np.maximum(scales.rates, scales.rates.mean(axis=0))
    table = np.column_stack([scales.states[:, : instance.model.x.numel()], integrals])
    # In any other layout, the table would be copied each time that one row is looked up.
    return Accuracy(rtol, Piecewise(scales.breaks, np.ascontiguousarray(table[:, None])))


def check(
    instance: Instance, claim: Rollout, scales: Scales, tolerance: float, target: float
) -> tuple[Check, float]:
    """The check of `claim`, and its largest error by the standard of refinement.

    If one run from the start misses `target`, the check looks for unstable stretches.
    """
    model, path = instance.model, claim.path
    accuracy = accuracy_for(
        instance, scales, float(np.clip(_RTOL_SHARE * target, _TIGHTEST, _LOOSEST))
    )
    start, roots = path.states(0.0)[: model.x.numel()], path.algebraics(0.0)[: model.z.numel()]
    tolerances = {kind: max(LIMIT, tolerance) * room for kind, room in _ROOM.items()}

    def run(anchor: Anchor) -> tuple[Check, float]:
        try:
            truth = roll_out(
                instance,
                path.controls,
                start,
                path.statics,
                path.states.breaks,
                accuracy,
                roots=roots,
                anchor=anchor,
            )
        except SimulationError as error:
            return Check(
                {"states": np.inf}, tolerances, {"states": f"its simulation fails: {error}"}
            ), np.inf
        found, strict = _compare(instance, claim, truth, scales)
        errors, where = ({kind: pair[k] for kind, pair in found.items()} for k in (0, 1))
        objective = model.sign * truth.objective(instance)
        return Check(errors, tolerances, where, objective, getattr(anchor, "count", 1)), strict  # type: ignore[arg-type]

    whole, whole_error = run(lambda _, __, x: x)
    if whole.passed and (whole_error <= _WITHIN_REACH * target or target >= LIMIT):
        return whole, whole_error
    windowed, error = run(_Windows(instance, path, accuracy))
    if windowed.windows == 1 or not error < whole_error:
        return whole, whole_error
    return whole if whole.passed else windowed, error


@np.errstate(all="ignore")
def _compare(
    instance: Instance, claim: Rollout, truth: Rollout, scales: Scales
) -> tuple[dict[str, tuple[float, str]], float]:
    model, count, breaks = instance.model, instance.model.x.numel(), truth.path.states.breaks
    tau, piece = spread(breaks, _PROBES), locate(scales.breaks, midpoints(breaks))
    clock = instance.clock(claim.path.statics)(tau)

    def largest(errors: Array, names: list[str], text: str) -> tuple[float, str]:
        if not errors.size:
            return 0.0, ""
        errors = nan_to_num(errors, nan=np.inf, posinf=np.inf)
        place = np.unravel_index(np.argmax(errors), errors.shape)
        when = f" at t = {clock[place[:2]]:.6g}" if errors.ndim == 3 else ""
        return float(errors[place]), text.format(names[place[-1]]) + when

    def worst(breaches: list[Breaches]) -> tuple[float, str]:
        labels = ([model.limits.labels[k] for k in b.limits] for b in breaches)
        pairs = zip(breaches, labels, strict=True)
        return max(largest(b.by_terms, names, "the simulation breaks {}") for b, names in pairs)

    true, claimed = truth.path.states.on_pieces(_PROBES), claim.path.states(tau)
    scale = np.maximum(scales.states, _DEPTH * np.maximum.accumulate(scales.states))
    apart = np.abs(true - claimed) / scale[piece, None]
    # The simulation may have more breaks than the mesh has points.
    at_mesh_points = np.zeros((*tau.shape, 1))
    at_mesh_points[:, 0, 0] = np.diff(piece, prepend=-1) > 0
    at_mesh_points[:, -1, 0] = np.diff(piece, append=len(scales.breaks)) > 0
    names = [
        f"'{n}'" + " on the baseline" * bool(k)
        for k in range(true.shape[2] // count)
        for n in model.names["state"]
    ]

    along = path_breaches(instance, truth.path, scales, tau)
    constraints = [along.pop()] if model.path.names else []
    constraints.append(boundary_breaches(instance, truth.path, scales))
    bounds = [
        *along,
        bound_breaches(instance, model.initial_limits, true[0, 0, :count], scale[0, :count]),
        bound_breaches(
            instance,
            model.final_limits,
            true[-1, -1, :count],
            scale[-1, :count],
            travel=scales.travel[:count],
        ),
        bound_breaches(instance, model.control_limits, claim.path.controls(tau), scales.controls),
        bound_breaches(instance, model.static_limits, claim.path.statics, scales.statics),
    ]
    overspent = budget_breaches(instance, truth, scales)
    misstated = np.abs(truth.spent(model) - claim.spent(model)) / scales.budgets
    periods = [
        f"budget '{a.name}'" + f" in period {k + 1}" * (len(a.limits) > 1)
        for a in model.accounts
        for k in range(len(a.limits))
    ]
    difference = abs(truth.objective(instance) - claim.objective(instance)) / scales.objective
    found = {
        "objective": largest(np.array([difference]), [""], "the simulated objective differs"),
        "states": largest(apart * at_mesh_points, names, "the simulation differs in {}"),
        "interpolation": largest(apart, names, "between mesh points, the simulation differs in {}"),
        "bounds": worst(bounds),
        "constraints": worst(constraints),
        "budgets": largest(
            np.maximum(overspent.by_terms, misstated),
            periods,
            "the simulation spends otherwise on {}",
        ),
    }
    # Refinement holds the states to their sizes at any depth.
    errors = [
        np.abs(true - claimed) / scales.states[piece, None],
        np.append(misstated, difference),
        *(b.for_refinement for b in (*bounds, *constraints, overspent)),
    ]
    return found, max(float(nan_to_num(e, nan=np.inf).max(initial=0)) for e in errors)
