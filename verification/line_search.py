"""Look for a better policy near a result, by simulation alone.

Two small steps along each variation give the slope and the curvature of the Lagrangian there, and
so what that direction should gain. Where that is worth having, longer steps are simulated, and only
a gain that a simulation shows counts.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, Mask, nan_to_num
from .trials import Trials
from .variations import Variation

#: The small step, as a share of a variation. It is well above the integrator's noise, and short
#: enough for a parabola to fit.
_STEP = 3e-3
#: The longer steps along a promising variation, and those along one that may cross a jump.
_LONGER = np.array([1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 0.9])
_FAR = np.array([1e-3, 0.01, 0.04, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1.0])
#: A limit broken by this share of its terms is far from where its multiplier holds.
_LARGE_BREACH = 0.2
#: So many of the most promising variations are pursued.
_MOST_PURSUED = 3
#: A gain of this many times what is worth pursuing settles the matter, and ends the search.
_DECISIVE = 10
#: The steps along a large change of a whole control.
_FAR_CONTROLS = np.array([0.25, 1.0])
#: Slopes and curvatures are weighed against each other at this step.
_TYPICAL_STEP = 0.1
#: The longest step that gains this share of its promise is enough.
_FAIR_PART = 1 / 3
#: A breach is too slight to explain a gain if it is below this share of the gain, and below this.
_SLIGHT_SHARE, _SLIGHT = 1e-2, 1e-6
#: In the fit, a change of a multiplier costs this little, so that none is made without need.
_INERTIA = 1e-3


@dataclass(frozen=True)
class Improvement:
    """A `path` whose Lagrangian is lower by `gain`, as a share of the objective, and how."""

    gain: float
    description: str
    path: Trajectory | None = None
    #: Where the breaks of its controls were before they moved.
    breaks: Array = field(default_factory=lambda: np.zeros(0))


@np.errstate(all="ignore")
def better_nearby(trials: Trials, enough: float, refit: bool) -> Improvement:
    """The best improvement found. Variations that promise less than `enough` are not pursued.

    With `refit`, the multipliers of budgets and end conditions are first fitted to the trials.
    """
    variations = list(trials.variations)
    near = [variation for variation in variations if not variation.far]
    best = Improvement(0.0, "")
    if near:
        second = np.array([-1.0 if variation.two_sided else 2.0 for variation in near])[:, None]
        moves = [
            (v, _STEP * k) for v, (other,) in zip(near, second, strict=True) for k in (1, other)
        ]
        one, two = trials.changes(moves).reshape(len(near), 2, -1).swapaxes(0, 1)
        # Each term changes by slope * step + bend * step**2.
        bends = nan_to_num((two - second * one) / (second * (second - 1) * _STEP**2))
        slopes = nan_to_num(one / _STEP - bends * _STEP)
        if refit:
            _refit(trials, slopes, second[:, 0] < 0)
        best = _longer_steps(trials, near, slopes, bends, enough)
    for variation in variations:
        if variation.far and best.gain <= _DECISIVE * enough:
            # A held control that enters a jump is simply tried on its bound.
            own = _FAR[-1:] if variation.blind else _FAR_CONTROLS
            found = (
                _far(trials, variation, s) for s in (_FAR if np.any(variation.statics) else own)
            )
            best = max([best, *found], key=lambda improvement: improvement.gain)
    unused = trials.lagrangian.unused
    if unused > best.gain:
        return Improvement(unused + best.gain, "using the room that its limits leave")
    return replace(best, gain=unused + best.gain, breaks=trials.policy.controls.breaks)


def _longer_steps(
    trials: Trials, variations: list[Variation], slopes: Array, bends: Array, enough: float
) -> Improvement:
    weights, best = trials.lagrangian.weights, Improvement(0.0, "")
    slope, bend = slopes @ weights, bends @ weights
    two_sided = np.array([variation.two_sided for variation in variations])
    way = np.where(two_sided & (slope > 0), -1, 1)
    # The Lagrangian need not be convex across the limits, so a downward bend alone proves nothing.
    lengths = nan_to_num(-way * slope / (2 * np.abs(bend))).clip(0, _LONGER[-1])
    promised = -way * slope * lengths - np.abs(bend) * lengths**2
    # It does point to a saddle if the limits hardly notice the step.
    charged = (np.abs(slopes[:, 1:]) / _TYPICAL_STEP + np.abs(bends[:, 1:])) @ np.abs(weights[1:])
    falling = -(bend + charged + (way * slope).clip(0) / _TYPICAL_STEP)
    for k in np.argsort(-np.maximum(promised, falling))[:_MOST_PURSUED]:
        if best.gain > _DECISIVE * enough:
            break
        found = []
        if promised[k] > enough:
            for step in (lengths[k], *_LONGER[lengths[k] > _LONGER][::-1]):
                most = -way[k] * slope[k] * step - abs(bend[k]) * step**2
                found.append(_descent(trials, variations[k], way[k] * step, most))
                if found[-1].gain > _FAIR_PART * most or most < enough:
                    break
        if falling[k] > max(enough, promised[k]):
            found += [_far(trials, variations[k], way[k] * step) for step in _LONGER[2:]]
        best = max([best, *found], key=lambda improvement: improvement.gain)
    # Where a direction has neither slope nor curvature, only a long step can tell.
    flat = two_sided & (np.abs(slope) + np.abs(bend) + charged < enough)
    for k in [k for k in np.flatnonzero(flat) if not np.any(variations[k].breaks)][:_MOST_PURSUED]:
        found = [_far(trials, variations[k], step) for step in (1.0, -1.0)]
        best = max([best, *found], key=lambda improvement: improvement.gain)
    return best


def _descent(trials: Trials, variation: Variation, step: float, most: float) -> Improvement:
    """The fall of the Lagrangian, which counts up to the `most` that its slope accounts for."""
    trial = trials.along(variation, step)
    falls = -trials.change(trial) * trials.lagrangian.weights
    if trial is None or not falls.sum() > 0:
        return Improvement(0.0, "")
    return Improvement(float(min(falls.sum(), most)), variation.description, trial.rollout.path)


def _far(trials: Trials, variation: Variation, step: float) -> Improvement:
    """What a step gains outright, by a lower objective within every limit.

    The solver has made no attempt at all along a blind variation. There a lower Lagrangian is
    enough, unless it comes from breaking a limit that has no price.
    """
    trial = trials.along(variation, step)
    change = trials.change(trial) * trials.lagrangian.weights
    if trial is None or trials.base is None or not change.sum() < 0:
        return Improvement(0.0, "")
    # A breach that the result has too, or that is worth far less than the gain, does not count.
    slight = 2 * trials.breaches(trials.base.rollout)[0] + min(
        -_SLIGHT_SHARE * change.sum(), _SLIGHT
    )
    any_limit, unpriced = trials.breaches(trial.rollout)
    # Multipliers price only small breaches fairly, so a large one is charged up to twice.
    surcharge = min(any_limit / _LARGE_BREACH, 1) * np.abs(change[1:]).sum()
    gain = max(-change.sum() - surcharge, 0.0) * (variation.blind and unpriced <= slight)
    if any_limit <= slight and not trial.restarted:
        gain = max(gain, -max(change[0], change.sum()))
    return Improvement(float(gain), variation.description, trial.rollout.path)


def _refit(trials: Trials, slopes: Array, two_sided: Mask) -> None:
    """Choose the multipliers of the limits that are reached so that the least descent is left.

    The solver's own leave out what a jump adds. This is a linear program.
    """
    from scipy.optimize import linprog

    lagrangian = trials.lagrangian
    reached = np.flatnonzero(lagrangian.at_lower | lagrangian.at_upper)
    places = lagrangian.integral.start + reached
    rows = np.vstack([slopes, -slopes[two_sided]])
    scale = np.abs(rows[:, places]).max(axis=0, initial=0)
    reached, places, scale = (a[scale > 0] for a in (reached, places, scale))
    if not len(places):
        return
    now, columns = lagrangian.weights[places] * scale, rows[:, places] / scale
    most_down = np.where(lagrangian.at_lower[reached], np.inf, now.clip(0))
    most_up = np.where(lagrangian.at_upper[reached], np.inf, (-now).clip(0))
    # The unknowns are each multiplier's rise, its fall, and the descent left in each direction.
    costs = np.append(np.full(2 * len(places), _INERTIA), np.ones(len(rows)))
    matrix = -np.hstack([columns, -columns, np.eye(len(rows))])
    most = np.concatenate([most_up, most_down, np.full(len(rows), np.inf)])
    result = linprog(
        costs, matrix, rows @ lagrangian.weights, bounds=np.stack([0 * costs, most], 1)
    )
    if result.success:
        rise, fall = result.x[: 2 * len(places)].reshape(2, -1)
        lagrangian.weights[places] += (rise - fall) / scale
