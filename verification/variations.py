"""The directions in which the check moves a result's decisions.

There are few of them, so that simulating them all costs little. Where a decision can move a jump,
the solver's derivatives are blind, and there are many more.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..formulations.instance import Instance
from ..simulation.bundle import Policy
from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import SAMPLES
from ..solvers.candidate import Candidate
from ..support.arrays import MERGE_GAP, Array, locate, merge_points, midpoints
from ..transcriptions.accuracy.estimate import JUMP
from ..transcriptions.nlp.assembly import Role

#: Half-waves over the horizon in each smooth bump of the controls.
_BUMP_WAVES = (0.0, 1.5, 4.0)
#: A full shift in time moves the controls by at most this share of the horizon.
_SHIFT = 0.05
#: At most this many static variables and free initial values are moved one at a time. The rest
#: move together, along the steepest descent.
_ONE_AT_A_TIME = 6
#: Beside a jump, this many controls are each moved in this many stretches of time.
_LOCAL_CONTROLS, _STRETCHES = 4, 8
#: A decision with less room than this share of its size is on its bound.
_NO_ROOM = 1e-6
#: A decision with no bound is tried up to this many times its size.
_FARTHEST = 4
#: Beside a jump, the policy has at least this many pieces, and this many numbers move one at a
#: time.
_PIECES, _NUMBERS_BESIDE_JUMPS = 4 * _STRETCHES, 4 * _ONE_AT_A_TIME
#: A free horizon is shortened by at most this share.
_MOST_SHORTENING = 0.9
#: A number moves both ways if it has this share of its scale as room on each side.
_ROOMY = 0.1
#: A control is moved off a bound that is within this share of its scale.
_ON_BOUND = 1e-3
#: To put a held value on its bound exactly, it is moved a little too far, over all the room it has.
_OVERSHOOT, _ANY_ROOM = 1.001, 1e3
#: Breaks follow a jump over at least this many times its move, so that no piece is crushed.
_GENTLY = 4
#: Breaks that keep their real times still follow an event by this share, so that no piece vanishes.
_DRAGGED = 0.02


@dataclass(frozen=True)
class Variation:
    """One direction in which the decisions move.

    A step of 1 adds `controls` to the controls on each piece, `breaks` to the pieces' ends, `start`
    to the initial states and `statics` to the static variables. A `two_sided` variation takes steps
    from -1 to 1, and any other from 0 to 1. One that is `far` is tried over its whole length, as it
    may cross a jump anywhere. It is `blind` if the decision that it moves enters the jump itself,
    so that the solver has had no derivative for it. If it has `retimed`, that gives the pieces'
    ends for the new static variables. It is `passing` if some then end up in another phase.
    """

    description: str
    controls: Array | float = 0.0
    breaks: Array | float = 0.0
    start: Array | float = 0.0
    statics: Array | float = 0.0
    two_sided: bool = False
    far: bool = False
    blind: bool = False
    retimed: Callable[[Array], Array] | None = None
    passing: bool = False

    def applied(self, policy: Policy, step: float) -> Policy:
        old = policy.controls
        coefficients = old.coefficients.copy()
        coefficients[:, 0] += step * self.controls
        start, statics = policy.start + step * self.start, policy.statics + step * self.statics
        breaks = self.retimed(statics) if self.retimed else old.breaks + step * self.breaks
        return Policy(Piecewise(breaks, coefficients, old.lower, old.upper), start, statics)


class Variations:
    """The directions from one candidate, whose decisions are `policy`."""

    def __init__(self, candidate: Candidate, crossings: Array) -> None:
        """`crossings` are the times at which the path switches, which become breaks."""
        self._candidate, self._instance = candidate, candidate.nlp.instance
        instance, path, self._scales = self._instance, candidate.rollout.path, candidate.scales
        self._random, self._structure = (
            np.random.default_rng(0),
            instance.model.derived(Discontinuities),
        )
        self._pinned = instance.stops(path.statics)
        breaks = merge_points(path.controls.breaks, self._pinned, crossings)
        if self._structure.decided_jumps:
            breaks = merge_points(breaks, np.linspace(0, 1, _PIECES + 1))
        controls = path.controls.on(breaks)
        start = np.clip(path.states(0.0)[: instance.model.x.numel()], *instance.initial)
        self.policy, self._breaks = Policy(controls, start, path.statics), breaks

        # Each control moves as one over each period of its hold, or else over each piece.
        self._groups = [
            np.arange(len(breaks) - 1) if grid is None else locate(grid, midpoints(breaks))
            for grid in instance.model.holds
        ]
        self._times = self._by_group(np.tile(midpoints(breaks)[:, None], controls.columns), np.add)
        self._times /= self._by_group(np.ones(self._times.shape), np.add)
        values, (lower, upper) = (
            controls.on_pieces(SAMPLES),
            instance.control_bounds(midpoints(breaks)),
        )
        local = self._scales.local_controls[locate(self._scales.breaks, midpoints(breaks))]
        self._scale = self._by_group(local, np.maximum)
        #: How far each control can go down and up on each piece, in units of its size.
        self._below = (values.min(axis=1) - lower) / self._scale
        self._above = (upper - values.max(axis=1)) / self._scale

    def __iter__(self) -> Iterator[Variation]:
        every = [*self._steepest(), *self._numbers(), *self._bumps(), *self._shifts()]
        every += self._events()
        beside_jumps = self._beside_jumps() if self._structure.decided_jumps else ()
        for variation in (*every, *beside_jumps):
            parts = (variation.controls, variation.breaks, variation.start, variation.statics)
            if any(np.any(part) for part in parts):
                yield variation

    def bump(self, description: str, shape: Array, most: float = 1.0, **flags: Any) -> Variation:
        """Move the controls by `shape` times their size, or times their room if that is less."""
        room = np.where(shape > 0, self._above, self._below)
        if flags.get("two_sided"):
            room = np.minimum(self._above, self._below)
        change = shape * np.minimum(room, most) * (room > _NO_ROOM) * self._scale
        return Variation(description, change, **flags)

    def stretch(self, control: int, first: float, last: float) -> Array:
        """The shape that is 1 for one control between two times, and else 0."""
        own = np.arange(self._times.shape[1]) == control
        return 1.0 * own * (self._times >= first) * (self._times < last)

    def _by_group(self, values: Array, combine: Any) -> Array:
        result = values.copy()
        for k, group in enumerate(self._groups):
            if group[-1] + 1 < len(group):
                firsts = np.flatnonzero(np.diff(group, prepend=-1))
                result[:, k] = combine.reduceat(values[:, k], firsts)[group]
        return result

    def _steepest(self) -> Iterator[Variation]:
        """Down the NLP's own gradient. That only chooses the direction; simulation judges it."""
        nlp, iterate = self._candidate.nlp, self._candidate.run.iterate
        tags = nlp.program.variables
        pull = -nlp.lagrangian_gradient(iterate.x, iterate.rows) / nlp.variable_sizes
        k, controls = tags.of(Role.CONTROL), np.zeros(self._times.shape)
        np.add.at(controls, (locate(self._breaks, tags.tau[k]), tags.column[k]), pull[k])
        widths = np.tile(np.diff(self._breaks)[:, None], len(self._groups))
        controls = self._by_group(controls, np.add) / self._by_group(widths, np.add)
        values, lower, upper, scale = self._constants()
        numbers = np.append(pull[tags.of(Role.STATIC)], pull[tags.of(Role.STATE)])[: len(values)]
        room = np.where(numbers > 0, upper - values, values - lower).clip(0, scale)
        promise = controls * self.bump("", np.sign(controls)).controls * np.sign(controls)
        top = max(np.abs(promise).max(initial=0), np.abs(numbers * room).max(initial=0))
        if top > 0 and np.isfinite(top):
            change = self._moving("", room * numbers * room / top)
            along = self.bump("a step down the gradient", promise / top)
            yield replace(along, start=change.start, statics=change.statics)

    def _constants(self) -> tuple[Array, Array, Array, Array]:
        """The static variables and then the initial states: values, bounds and scales."""
        instance, policy = self._instance, self.policy
        values = np.append(policy.statics, policy.start)
        lower, upper = np.hstack([instance.bounds(instance.model.static_limits), instance.initial])
        scale = np.append(self._scales.statics, self._scales.states[0, : len(policy.start)])
        if instance.model.length is None:
            scale[0] = instance.duration(policy.statics) / 2
            lower[0] = max(lower[0], values[0] - 2 * _MOST_SHORTENING * scale[0])
        return values, lower, upper, np.minimum(scale, upper - lower)

    def _moving(self, description: str, change: Array, **flags: Any) -> Variation:
        statics, start = np.split(change, [len(self.policy.statics)])
        return Variation(description, start=start, statics=statics, **flags)

    def _numbers(self) -> Iterator[Variation]:
        """Each static variable and free initial value on its own."""
        model, jumps = self._instance.model, self._structure.decided_jumps
        values, lower, upper, scale = self._constants()
        names = [f"'{name}'" for name in model.names["variable"]]
        names += [f"the initial value of '{name}'" for name in model.names["state"]]
        blind = np.zeros(len(values), dtype=bool)
        blind[: model.v.numel()] = self._structure.feeding(jumps, model.v)
        free = np.flatnonzero(lower < upper)
        for k in np.union1d(
            free[blind[free]], free[: _NUMBERS_BESIDE_JUMPS if jumps else _ONE_AT_A_TIME]
        ):
            one, rooms = np.arange(len(values)) == k, (lower[k] - values[k], upper[k] - values[k])
            inside = min(map(abs, rooms)) > _ROOMY * scale[k]
            if inside:
                length = min(*map(abs, rooms), scale[k])
                yield self._moving(f"a change of {names[k]}", one * length, two_sided=True)
            for room, word in zip(rooms, ("lower", "higher"), strict=True):
                text, open_way = f"a {word} value of {names[k]}", abs(room) > _NO_ROOM * scale[k]
                if open_way and not inside:
                    yield self._moving(text, one * np.clip(room, -scale[k], scale[k]))
                if open_way and blind[k]:
                    length = room if np.isfinite(room) else np.sign(room) * _FARTHEST * scale[k]
                    yield self._moving(text, one * length, far=True, blind=True)

    def _bumps(self) -> Iterator[Variation]:
        """Smooth changes where the controls are off their bounds, and moves off the bounds."""
        count = self._times.shape[1]
        for waves in _BUMP_WAVES:
            shape = np.cos(np.pi * waves * self._times + self._random.uniform(-1, 1, count))
            shape *= self._random.choice([-1, 1], count)
            yield self.bump("a smooth change of the controls", shape, two_sided=True)
        for way, room in ((1, self._below), (-1, self._above)):
            if (room < _ON_BOUND).any():
                shape = way * (room < _ON_BOUND) * (1 - self._times / 2)
                yield self.bump("moving the controls off their bounds", shape)

    def _events(self) -> Iterator[Variation]:
        """Each free event on its own, while the controls keep their real times.

        In the NLP an event drags the whole mesh along. Where the controls switch at mesh points,
        that costs so much that it hides what the event itself could gain.
        """
        instance, statics = self._instance, self.policy.statics
        model, timeline = instance.model, instance.model.timeline
        if not timeline.gaps or all(grid is not None for grid in model.holds):
            return
        values, lower, upper, scale = self._constants()
        lengths, slopes = timeline.lengths(statics, instance.parameters)
        for k in np.flatnonzero(timeline.marks.timing)[:_ONE_AT_A_TIME]:
            for way, limit, word in ((-1, lower[k], "an earlier"), (1, upper[k], "a later")):
                closing = way * slopes[:, k] < 0
                gaps = lengths[closing] / np.abs(slopes[closing, k])
                room = gaps.min(initial=min(abs(limit - values[k]), instance.duration(statics)))
                if room > _NO_ROOM * scale[k]:
                    change = way * room * (np.arange(len(statics)) == k)
                    text = f"{word} '{model.names['variable'][k]}'"
                    for pushing in (True, False):
                        retimed = partial(self._at_real_times, pushing)
                        yield Variation(text, statics=change, retimed=retimed, passing=not pushing)

    def _at_real_times(self, pushing: bool, statics: Array) -> Array:
        """The breaks that keep their real times under `statics`.

        A mark that moves passes the breaks in its way, or else it is `pushing` them along.
        """
        grid, breaks = self._instance.grid, self._breaks
        old, new = (self._instance.clock(s) for s in (self.policy.statics, statics))
        kept, piece = np.interp(old(breaks), new.times, new.knots), locate(grid, breaks)
        marks = grid if pushing else grid[[0, -1]]
        if pushing:
            kept = kept.clip(grid[piece], grid[piece + 1])
        on_mark = np.abs(breaks[:, None] - marks).min(axis=1) < MERGE_GAP
        # Two breaks that are pushed to one time stay apart by a share of their distance.
        squeezed = (np.diff(np.where(on_mark, breaks, kept)) <= 0).any()
        return np.where(on_mark, breaks, kept + squeezed * _DRAGGED * (breaks - kept))

    def _shift(self, description: str, shape: Array) -> Variation:
        """Holds, periods and the model's own features keep their times."""
        nearest = self._pinned[np.searchsorted(midpoints(self._pinned), self._breaks)]
        change = np.minimum(np.abs(self._breaks - nearest) / 2, _SHIFT) * shape
        # No piece may shrink to nothing.
        squeeze = (np.abs(np.diff(change)) / np.diff(self._breaks)).max()
        return Variation(description, breaks=change / max(squeeze, 1), two_sided=True)

    def _shifts(self) -> Iterator[Variation]:
        """All the controls together, and then each jump of theirs on its own.

        Moving a jump later changes the objective at the rate by which the Hamiltonian drops there.
        """
        if all(grid is not None for grid in self._instance.model.holds):
            return
        yield self._shift("a shift of the controls in time", np.ones(len(self._breaks)))
        found, breaks = self._candidate.estimate, self._candidate.estimate.breaks[1:-1]
        controls = self._candidate.rollout.path.controls(found.tau[:, [0, -1]])
        jumps = (np.abs(controls[1:, 0] - controls[:-1, 1]) > JUMP * self._scales.controls).any(
            axis=1
        )
        heights = found.conditions.hamiltonian
        rises = (heights[1:, 0] - heights[:-1, -1])[jumps]
        shape = (1 - np.abs(self._breaks[:, None] - breaks[jumps]) / _SHIFT).clip(0) @ rises
        if shape.any():
            yield self._shift(
                "a shift of the controls' jumps in time", shape / np.abs(shape).max() / 2
            )

    def _beside_jumps(self) -> Iterator[Variation]:
        """Changes of one control in one stretch of time, and large changes."""
        model, edges = self._instance.model, np.linspace(0, 1, _STRETCHES + 1)
        entering = self._structure.feeding(self._structure.decided_jumps, model.u)
        for k in np.argsort(~entering, kind="stable")[:_LOCAL_CONTROLS]:
            for way, word in ((-1, "lower"), (1, "higher")):
                text, hold = f"a {word} '{model.names['control'][k]}'", model.holds[k]
                yield self.bump(text, way * self.stretch(k, 0, 1), _FARTHEST, far=True)
                for first, last in zip(edges, edges[1:], strict=False):
                    yield self.bump(f"{text} for a while", way * self.stretch(k, first, last))
                if hold is not None and entering[k]:
                    for j in self._random.permutation(len(hold) - 1)[: 2 * _STRETCHES]:
                        shape = _OVERSHOOT * way * self.stretch(k, hold[j], hold[j + 1])
                        yield self.bump(
                            f"{text} in one period", shape, _ANY_ROOM, far=True, blind=True
                        )
        if any(grid is None for grid in model.holds):
            for centre in midpoints(edges):
                shape = (1 - np.abs(self._breaks - centre) * _STRETCHES).clip(0)
                yield self._shift("a shift of the controls in time", shape)


def following(policy: Policy, instance: Instance, before: Array, after: Array) -> Policy | None:
    """`policy` with the breaks at the times `before` moved to `after`, and those near them too.

    A control that jumps where the model does then goes on doing so. None if pieces would cross.
    """
    breaks, knots = policy.controls.breaks, np.concatenate([before, instance.grid])
    order = np.argsort(knots)
    moves = np.append(after - before, np.zeros(len(instance.grid)))[order]
    nearest = np.abs(breaks[:, None] - before).min(axis=1)
    radius = max(_SHIFT, _GENTLY * np.abs(moves).max())
    moved = breaks + np.interp(breaks, knots[order], moves) * (1 - nearest / radius).clip(0)
    if not (np.diff(moved) > 0).all():
        return None
    return replace(policy, controls=replace(policy.controls, breaks=moved))
