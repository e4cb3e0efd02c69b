"""One run of a model over the whole horizon, with its baselines and its accounts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array, locate, merge_points, midpoints, spread
from .case import Case
from .integration import Feedback, Flow, Tableau
from .model import Model
from .piecewise import Piecewise
from .trajectory import SAMPLES, Trajectory, end_values

#: Called with a piece's index and the state at its start; returns the state to go on from.
Anchor = Callable[[int, Array], Array]


@dataclass(frozen=True)
class Accuracy:
    """How to integrate: to `rtol`, or by one step of `tableau` a piece.

    `sizes` are the magnitudes of the states and integrals on each piece, where they are known.
    """

    rtol: float = 1e-10
    sizes: Array | None = None
    tableau: Tableau | None = None


@dataclass(frozen=True)
class Rollout:
    """A path, and its integrals piece by piece: the running cost, then each account's rate."""

    path: Trajectory
    integrals: Array

    def objective(self, case: Case) -> float:
        """The objective, signed for minimisation."""
        return float(self.integrals[:, 0].sum() + end_values(case, self.path)[0])

    def spent(self, model: Model) -> Array:
        return by_period(model, self.path.states.breaks, self.integrals)


def by_period(model: Model, breaks: Array, integrals: Array) -> Array:
    """Sums of the pieces' `integrals` for each account and period, in one vector."""
    sums = [
        np.bincount(locate(a.grid, midpoints(breaks)), integrals[:, 1 + k], len(a.grid) - 1)
        for k, a in enumerate(model.accounts)
    ]
    return np.concatenate([np.zeros(0), *sums])


def roll_out(
    case: Case,
    policy: Piecewise | Feedback,
    start: Array,
    statics: Array,
    breaks: Array,
    accuracy: Accuracy,
    *,
    roots: Array | None = None,
    anchor: Anchor | None = None,
) -> Rollout:
    """Integrate from `start`, with one polynomial of output for each piece of `breaks`.

    `roots` are first guesses of the algebraic states. `breaks` must contain `case.grid` and the
    breaks of the policy.
    """
    model = case.model
    count = len(start)
    unit = SAMPLES if accuracy.tableau is None else accuracy.tableau.samples
    piecewise = isinstance(policy, Piecewise)
    stops = merge_points(case.grid, policy.breaks) if isinstance(policy, Piecewise) else breaks
    if not piecewise or anchor is not None or model.z.numel() or accuracy.tableau is not None:
        stops = breaks

    flow = Flow(case, policy, statics)
    if roots is not None:
        flow.z[:] = roots
    y, z = _sweep(flow, breaks, stops, unit, accuracy, start, anchor or (lambda _, x: x))
    integrals = y[:, -1, count:] - y[:, 0, count:]
    states, algebraics = [y[..., :count]], [z]
    for index, baseline in enumerate(model.baselines):
        resets = set(_pieces_at(breaks, baseline.grid))
        flow = Flow(case, index, statics)
        flow.z[:] = z[0, 0]

        def reset(k: int, x: Array, resets: set[int] = resets) -> Array:
            return states[0][k, 0] if k in resets else x

        own = stops if model.z.numel() or accuracy.tableau is not None else case.grid
        base, base_z = _sweep(flow, breaks, own, unit, accuracy, start, reset)
        charged = [1 + k for k, account in enumerate(model.accounts) if account.baseline == index]
        integrals[:, charged] -= (base[:, -1, count:] - base[:, 0, count:])[:, charged]
        states.append(base[..., :count])
        algebraics.append(base_z)

    if not isinstance(policy, Piecewise):
        tau = spread(breaks, unit)
        values = [
            policy(t, x) for t, x in zip(tau.ravel(), states[0].reshape(-1, count), strict=True)
        ]
        sampled = np.reshape(values, (*tau.shape, -1))
        policy = Piecewise.through(breaks, unit, sampled).clipped(
            sampled.min((0, 1)), sampled.max((0, 1))
        )
    joined = (
        Piecewise.through(breaks, unit, np.concatenate(p, axis=2)) for p in (states, algebraics)
    )
    return Rollout(Trajectory(next(joined), policy, next(joined), statics), integrals)


def _pieces_at(breaks: Array, points: Array) -> list[int]:
    """The index of the break nearest each point."""
    return np.unique(np.searchsorted(midpoints(breaks), points)).tolist()


def _sweep(
    flow: Flow,
    breaks: Array,
    stops: Array,
    unit: Array,
    accuracy: Accuracy,
    x: Array,
    anchor: Anchor,
) -> tuple[Array, Array]:
    """States with integrals, and algebraic states, at points `unit` of each piece."""
    count, width = len(x), len(x) + flow.case.model.rates.numel()
    times = breaks[:-1, None] + np.diff(breaks)[:, None] * unit
    values, roots = np.empty((*times.shape, width)), np.empty((*times.shape, flow.z.size))
    edges = _pieces_at(breaks, stops)
    for first, last in zip(edges, edges[1:], strict=False):
        y = np.zeros(width)
        y[:count] = anchor(first, x)
        grid = np.append(times[first:last, :-1], breaks[last])
        flow.enter(breaks[first], breaks[last])
        if flow.z.size:
            flow.rates(y, grid[0])
        root = flow.z.copy()
        if accuracy.tableau is not None:
            run = flow.fixed(y, grid, accuracy.tableau)
        else:
            run = flow.adaptive(
                y, grid, accuracy.rtol, _absolute(accuracy, flow, y, grid, first, last)
            )
        values[first:last, :-1] = run[:-1].reshape(last - first, -1, width)
        values[first:last, -1] = run[len(unit) - 1 :: len(unit) - 1]
        x = run[-1, :count]
        if flow.z.size:
            flow.z[:] = root
            for k, tau in enumerate(grid):
                flow.rates(run[k], tau)
                roots[first, k] = flow.z
    return values, roots


def _absolute(
    accuracy: Accuracy, flow: Flow, y: Array, grid: Array, first: int, last: int
) -> Array:
    """Absolute tolerances: small enough that each state keeps its relative accuracy."""
    if accuracy.sizes is not None:
        return np.asarray(accuracy.rtol * accuracy.sizes[first:last].min(axis=0))
    change = np.abs(flow.rates(y, grid[0])) * (grid[1] - grid[0])
    from_zero = np.where(
        change > 0, 1e-3 * change, 1e-15 * max(np.abs(y).max(), change.max(), 1e-15)
    )
    return np.asarray(accuracy.rtol * np.where(y != 0, 1e-40 * np.abs(y), from_zero))


def resolved(run: Callable[[Array], Rollout], breaks: Array, tolerance: float) -> Rollout:
    """`run(breaks)`, with pieces split until their polynomials follow the states to `tolerance`."""
    for _ in range(8):
        rollout = run(breaks)
        size = np.abs(rollout.path.states.coefficients)
        floor = 1e-12 * size[:, 0].max(axis=0) + 1e-300
        rough = (size[:, -1] / (size.sum(axis=1) + floor)).max(axis=1) > tolerance
        if not rough.any() or len(breaks) > 4_000:
            break
        breaks = merge_points(breaks, spread(breaks, np.array([0.25, 0.5, 0.75]))[rough].ravel())
    return rollout
