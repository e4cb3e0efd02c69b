"""The check: simulate a result's controls, and compare everything that the result claims."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..formulations.arrays import Array, Index, spread
from ..formulations.budgets import budget_limits
from ..formulations.case import Case
from ..formulations.errors import SimulationError
from ..formulations.integration import Flow
from ..formulations.piecewise import lobatto
from ..formulations.rollout import Accuracy, Anchor, Rollout, roll_out
from ..formulations.trajectory import Trajectory, end_values, observe
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.scaling import Sizes
from .estimate import MIXED_ROOM, outside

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
_PROBES = lobatto(15)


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

    def including(self, name: str, error: float, where: str) -> Check:
        """This check with one more error, held to the objective's tolerance."""
        tolerances = {**self.tolerances, name: self.tolerances["objective"]}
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

    def __init__(
        self,
        case: Case,
        path: Trajectory,
        accuracy: Accuracy,
        sizes: Array,
        pause: Callable[[], None],
    ) -> None:
        assert accuracy.sizes is not None
        self._path, self._sizes, self._pause = path, sizes, pause
        self._flow = Flow(case, path.controls, path.statics)
        self._flow.z[:] = path.algebraics(0.0)[: self._flow.z.size]
        self._rtol, self._atol = accuracy.rtol, accuracy.rtol * accuracy.sizes
        self._push = 1e3 * accuracy.rtol * np.random.default_rng(0).uniform(0.5, 1, sizes.shape[1])
        self._twin = np.zeros(accuracy.sizes.shape[1])
        self.count = 0

    def __call__(self, k: int, x: Array) -> Array:
        self._pause()
        breaks, twin = self._path.states.breaks, self._twin[: len(x)]
        if k == 0 or (np.abs(twin - x) > MAGNIFICATION * self._push * self._sizes[k]).any():
            self.count += 1
            x = x if k == 0 else self._path.states(breaks[k])[: len(x)]
            twin[:] = x + self._push * self._sizes[k]
        self._flow.enter(breaks[k], breaks[k + 1])
        self._twin = self._flow.adaptive(self._twin, breaks[k : k + 2], self._rtol, self._atol[k])[
            -1
        ]
        return x


def check(
    case: Case,
    claim: Rollout,
    sizes: Sizes,
    tolerance: float,
    target: float,
    pause: Callable[[], None] = lambda: None,
) -> tuple[Check, float]:
    """The check of `claim`, and its largest error with the states held to `sizes` at any depth.

    If one run from the start misses `target`, the check looks for unstable stretches. `pause` is
    called often, and may raise to stop.
    """
    model, path = case.model, claim.path
    count, limit = model.x.numel(), max(LIMIT, tolerance)
    accuracy = Accuracy(
        float(np.clip(1e-4 * target, 1e-13, 1e-9)),
        np.column_stack([sizes.states[:, :count], sizes.rates]),
    )
    start, roots = path.states(0.0)[:count], path.algebraics(0.0)[: model.z.numel()]
    tolerances = {kind: limit * room for kind, room in _ROOM.items()}

    def run(anchor: Anchor) -> tuple[Check, float]:
        try:
            truth = roll_out(
                case,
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
        found, strict = _compare(case, claim, truth, sizes)
        errors, where = ({kind: pair[k] for kind, pair in found.items()} for k in (0, 1))
        objective = model.sign * truth.objective(case)
        return Check(errors, tolerances, where, objective, getattr(anchor, "count", 1)), strict  # type: ignore[arg-type]

    def plain(_: int, x: Array) -> Array:
        pause()
        return x

    first = run(plain)
    if first[0].passed and (first[1] <= 10 * target or target >= LIMIT):
        return first
    second = run(_Windows(case, path, accuracy, sizes.states[:, :count], pause))
    return second if second[0].windows > 1 and second[1] < first[1] else first


@np.errstate(all="ignore")
def _compare(
    case: Case, claim: Rollout, truth: Rollout, sizes: Sizes
) -> tuple[dict[str, tuple[float, str]], float]:
    model, count = case.model, case.model.x.numel()
    tau = spread(claim.path.states.breaks, _PROBES)
    clock = model.start + tau * case.duration(claim.path.statics)

    def largest(errors: Array, names: list[str], text: str) -> tuple[float, str]:
        if not errors.size:
            return 0.0, ""
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        place = np.unravel_index(np.argmax(errors), errors.shape)
        when = f" at t = {clock[place[:2]]:.6g}" if errors.ndim == 3 else ""
        return float(errors[place]), text.format(names[place[-1]]) + when

    def limited(values: Array, limits: Index, size: Array, text: str) -> tuple[float, str]:
        names = [model.limits.labels[k] for k in limits]
        return largest(outside(values, *case.bounds(limits)) / size, names, text)

    true, claimed = (r.path.states.on_pieces(_PROBES) for r in (truth, claim))
    scale = np.maximum(sizes.states, 1e-3 * np.maximum.accumulate(sizes.states))[:, None]
    names = [
        f"'{n}'" + " on the baseline" * bool(k)
        for k in range(true.shape[2] // count)
        for n in model.names["state"]
    ]
    algebraics, _, constraints = observe(case, truth.path, tau)
    broken, own = "the simulation breaks {}", scale[..., :count]
    bounds = [
        limited(true[..., :count], model.state_limits, own, broken),
        limited(true[0, 0, :count], model.initial_limits, own[0, 0], broken),
        limited(true[-1, -1, :count], model.final_limits, own[-1, 0], broken),
        limited(claim.path.controls(tau), model.control_limits, sizes.controls, broken),
        limited(
            algebraics, model.implicit_limits, sizes.algebraics[:, None, : model.z.numel()], broken
        ),
        limited(claim.path.statics, model.static_limits, sizes.statics, broken),
    ]
    spent = truth.spent(model)
    periods = [
        f"budget '{a.name}'" + f" in period {k + 1}" * (len(a.limits) > 1)
        for a in model.accounts
        for k in range(len(a.limits))
    ]
    off = np.maximum(outside(spent, *budget_limits(case)), np.abs(spent - claim.spent(model)))
    difference = abs(truth.objective(case) - claim.objective(case)) / sizes.objective
    apart = np.abs(true - claimed) / scale
    found = {
        "objective": largest(np.array([difference]), [""], "the simulated objective differs"),
        "states": largest(
            apart * (_PROBES % 1 == 0)[:, None], names, "the simulation differs in {}"
        ),
        "interpolation": largest(apart, names, "between mesh points, the simulation differs in {}"),
        "bounds": max(bounds),
        "constraints": max(
            limited(constraints, model.path.limits, sizes.path, broken),
            limited(
                end_values(case, truth.path)[1:], model.boundary.limits, sizes.boundary, broken
            ),
        ),
        "budgets": largest(off / sizes.budgets, periods, "the simulation spends otherwise on {}"),
    }
    deep = np.nan_to_num(np.abs(true - claimed) / sizes.states[:, None], nan=np.inf).max()
    slack = MIXED_ROOM if model.derived(Dynamics).mixed.any() or model.z.numel() else 1
    room = {"constraints": slack, "bounds": MIXED_ROOM if model.z.numel() else 1}
    return found, max(
        float(deep), *(error / room.get(kind, 1) for kind, (error, _) in found.items())
    )
