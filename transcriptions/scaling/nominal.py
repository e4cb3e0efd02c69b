"""How large each variable can be expected to get, judged before any simulation."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...formulations.analysis.ties import Ties
from ...formulations.instance import Instance
from ...formulations.timeline.placement import horizon_steps, plain_guess
from ...support.arrays import HAIR, Array, Index, nan_to_num
from ..nlp.dynamics import Dynamics
from .angles import turns
from .scales import first_positive

#: The values at which each variable's effect is tried, and two arbitrary times at which to try it.
_MAGNITUDES = 10.0 ** np.arange(-18, 18.1, 0.5)
_TIMES = np.array([0.13, 0.61])
#: To guess a free final time, each bounded control is put this far through its range. The middle
#: is avoided because a control with symmetric bounds is zero there, and does nothing.
_EFFORT = 0.7
#: Stands for the scale of a state that starts and ends at zero.
_NO_SIZE = 1e300
#: Stands for an effect of zero, which has no logarithm.
_NO_EFFECT = 1e-9
#: A control's nominal value is traced back through at most this many states that start at zero.
_LONGEST_CHAIN = 4
#: A static variable's effect is tried at this many jumps at most, which bounds the work.
_MOST_JUMPS = 100
#: A running cost below this share of the objective measures nothing, as where a state starts a
#: rounding error away from its target.
_NEGLIGIBLE = 1e-8


def resting_point(instance: Instance) -> Array:
    """A node's variables at the start, with nothing done: guesses, else as near zero as allowed."""
    model, copies = instance.model, instance.model.derived(Dynamics).copies

    def nearest(guess: Array, limits: tuple[Array, Array], default: Array | float) -> Array:
        return np.clip(np.where(np.isnan(guess), default, guess), *limits)

    middle = _middle(*instance.initial, np.clip(0.0, *instance.final))
    states = nearest(instance.guessed_start, instance.initial, middle)
    lower, upper = instance.bounds(model.static_limits)
    inside = plain_guess(lower, upper)
    for k in np.flatnonzero((inside == 0) & np.isinf(upper - lower)):
        # Zero is no guess for a factor that switches the controls off, as a scaled final time does.
        zeroed = ca.substitute(model.ode, model.v[k], 0)
        inside[k] = ca.depends_on(model.ode, model.u) and not ca.depends_on(zeroed, model.u)
    statics = nearest(instance.guessed, (lower, upper), inside)
    if model.length is None and statics[0] <= model.start:
        statics[0] = min(model.start + 1, upper[0])
    tied = model.derived(Ties).applied(states, statics, instance.parameters)
    states = nearest(instance.guessed_start, instance.initial, tied)
    controls = np.clip(0.0, *instance.bounds(model.control_limits))
    algebraics = nearest(model.values["implicit"], instance.bounds(model.implicit_limits), 1.0)
    rest = np.concatenate([np.tile(states, copies), controls, np.tile(algebraics, copies), statics])
    if model.length is None and np.isnan(instance.guessed[0]):
        natural = model.start + natural_duration(instance, rest)
        rest[-len(statics)] = np.clip(natural, lower[0], upper[0])
    return rest


@np.errstate(all="ignore")
def natural_duration(instance: Instance, rest: Array) -> float:
    """The time in which the linearised dynamics move some state by its own magnitude."""
    dynamics, count = instance.model.derived(Dynamics), instance.model.x.numel()
    duration, node = instance.clock(rest[dynamics.statics]).speed(np.zeros(())), rest.copy()
    lower, upper = instance.bounds(instance.model.control_limits)
    node[dynamics.controls] = np.where(
        np.isfinite(upper - lower), (1 - _EFFORT) * lower + _EFFORT * upper, rest[dynamics.controls]
    )
    arguments = node, 0.0, instance.parameters
    term = dynamics.reduced.value(*arguments).full()[:count, 0]
    slope = dynamics.reduced.jacobian(*arguments).full()[:count, :count]
    distance = np.abs(np.clip(rest[:count], *instance.final) - rest[:count])
    scales = first_positive(distance, np.abs(rest[:count]), _NO_SIZE)
    times = []
    for power in (1, 2, 3):  # Each term of the Taylor series gives its own estimate.
        times += [
            (scales[k] / abs(term[k])) ** (1 / power) for k in range(count) if scales[k] < _NO_SIZE
        ]
        term = slope @ term / (power + 1)
    usable = [time for time in times if 0 < time < np.inf]
    return float(duration * min(usable, default=1.0))


@np.errstate(invalid="ignore")
def _middle(lower: Array, upper: Array, otherwise: Array) -> Array:
    return np.where(np.isfinite(lower + upper), (lower + upper) / 2, otherwise)


def _largest_finite(*limits: Array) -> Array:
    return np.asarray(np.where(np.isfinite(limits), np.abs(limits), 0).max(axis=0))


@np.errstate(all="ignore")
def nominal_values(instance: Instance, rest: Array, objective: float = 0.0) -> Array:
    """The nominal value of each of a node's variables: the magnitude to expect of it.

    A control's is the smallest value that makes a difference: that changes some state by its own
    magnitude over the horizon, doubles the running cost, or uses up a budget. States that start and
    end at zero get theirs in the same way, from the states that they drive. The last resort is
    the value that doubles the objective, whose magnitude is at least `objective`.
    """
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    count = model.x.numel()
    scales = np.abs(rest)
    ends = np.where(
        instance.final[0] == instance.final[1], instance.final[0], np.clip(0.0, *instance.final)
    )
    scales[:count] = np.maximum(scales[:count], np.abs(ends))
    scales[dynamics.controls] = np.abs(nan_to_num(model.values["control"]))
    radians = turns(instance) / (2 * np.pi)
    scales[dynamics.controls] = np.where(radians > 0, radians, scales[dynamics.controls])
    probe = _Probe(instance, rest, scales, _NEGLIGIBLE * objective)
    probe.trace()
    if probe.lacks_a_scale:
        # Nothing at rest measures some decision. Its unit would decide whether it is ever seen to
        # matter, so it is measured against what the other variables do.
        probe.set_in_motion(objective)
        probe.trace()
    scales = first_positive(np.minimum(scales, probe.room + np.abs(rest)), probe.room)
    if model.timeline.key and model.timeline.marks.timing.any():
        # A time may be near zero by chance. It varies over the horizon all the same.
        steps = horizon_steps(model.timeline.marks, rest[dynamics.statics], instance.parameters)
        scales[dynamics.statics] = np.maximum(scales[dynamics.statics], steps)
    scales[dynamics.states] = np.tile(scales[:count], dynamics.copies)
    return scales


def rests_on_rounding(instance: Instance, rest: Array, objective: float) -> bool:
    """Whether the running cost at `rest` is so slight that it has made some nominal value tiny."""
    dynamics = instance.model.derived(Dynamics)
    rates = dynamics.reduced.at(rest, _TIMES[:, None], instance.parameters)
    cost = np.abs(rates[:, dynamics.rates.start])
    return bool(((cost > 0) & (cost < _NEGLIGIBLE * objective)).any())


class _Probe:
    """Moves one variable at a time from `rest`, to fill in the `scales` that are still zero."""

    def __init__(self, instance: Instance, rest: Array, scales: Array, least: float) -> None:
        """A running cost that is not zero counts as at least `least`."""
        model, dynamics, self._least = instance.model, instance.model.derived(Dynamics), least
        self._instance, self._dynamics, self._rest, self._scales = instance, dynamics, rest, scales
        self._count, free_starts = model.x.numel(), np.flatnonzero(np.less(*instance.initial))
        self._decisions = np.r_[dynamics.controls, dynamics.statics, free_starts]
        lower, upper = np.full(len(rest), -np.inf), np.full(len(rest), np.inf)
        for part, limits in (
            (slice(self._count), model.state_limits),
            (dynamics.controls, model.control_limits),
            (dynamics.statics, model.static_limits),
        ):
            lower[part], upper[part] = instance.bounds(limits)
        self._direction = np.where(upper - rest >= rest - lower, 1.0, -1.0)
        self.room = np.maximum(upper - rest, rest - lower)
        self._allowance = [
            np.mean(_largest_finite(*instance.bounds(a.limits)) / np.diff(a.grid))
            for a in model.accounts
        ]
        self._base = self._outputs(rest)
        #: The magnitudes of the outputs, and of the objective, once the model is set in motion.
        self._busy, self._objective = np.zeros(self._base.shape), 0.0

    @property
    def lacks_a_scale(self) -> bool:
        """Whether some decision has neither a scale nor bounds that could give it one."""
        return bool(((self._scales == 0) & np.isinf(self.room))[self._decisions].any())

    def trace(self) -> None:
        """Find the decisions' scales, if need be through those of the states that they drive."""
        for _ in range(_LONGEST_CHAIN):
            self._search(self._decisions[self._scales[self._decisions] == 0])
            unknown = np.flatnonzero(self._scales[: self._count] == 0)
            if not self.lacks_a_scale or not unknown.size:
                break
            self._search(unknown)

    def set_in_motion(self, objective: float) -> None:
        """Also measure against the rates and the objective that the known scales give."""
        known = np.where(self._scales > 0, np.minimum(self._scales, self.room), self.room)
        moved = self._direction * nan_to_num(known, posinf=0)
        nodes = np.array([self._rest, np.where(self._rest == 0, moved, self._rest)])
        rates = nan_to_num(np.abs(self._outputs(nodes[1])), posinf=0)
        terminal = nan_to_num(np.abs(self._terminal(nodes)), posinf=0)
        cost = self._dynamics.rates.start
        self._objective = max(float(rates[:, cost].mean() + terminal.max()), objective)
        self._busy[:, : self._count], self._busy[:, cost] = rates[:, : self._count], self._objective

    def _outputs(self, nodes: Array) -> Array:
        return self._dynamics.reduced.at(nodes, _TIMES[:, None], self._instance.parameters)

    def _terminal(self, nodes: Array) -> Array:
        """The terminal cost of paths that stay at each of `nodes`."""
        model, dynamics = self._instance.model, self._dynamics
        own = nodes[:, dynamics.end_columns]
        points = np.hstack([*[own] * len(model.instants), nodes[:, dynamics.statics]])
        return dynamics.ends.at(points, np.zeros(0), self._instance.parameters)[:, 0]

    def _jumped(self, nodes: Array) -> Array:
        """What a jump changes each state by beyond its change at rest, as a share of its size."""
        instance, dynamics, count = self._instance, self._dynamics, self._count
        jumps = instance.model.jump_points[:_MOST_JUMPS, None] + HAIR
        own = np.r_[dynamics.states, dynamics.statics]
        after, usual = (
            dynamics.jump.at(n[..., own], jumps, instance.parameters)[..., :count]
            for n in (nodes, self._rest)
        )
        return _largest_share(after - usual, self._scales[:count] + np.abs(usual))

    def _search(self, variables: Index) -> None:
        dynamics, count, base, scales = self._dynamics, self._count, self._base, self._scales
        yardstick = np.zeros(base.shape)
        yardstick[:, :count] = (scales[:count] + np.abs(base[:, :count])) * (scales[:count] > 0)
        yardstick[:, dynamics.rates] = np.append(0.0, self._allowance)
        cost = np.abs(base[:, dynamics.rates.start])
        yardstick[:, dynamics.rates.start] = np.where(cost > 0, np.maximum(cost, self._least), 0)
        yardstick = np.where(yardstick > 0, yardstick, self._busy)
        for k in variables:
            steps = _MAGNITUDES[self.room[k] >= _MAGNITUDES]
            nodes = np.tile(self._rest, (len(steps), 1, 1))
            nodes[:, 0, k] += self._direction[k] * steps
            effect = _largest_share(self._outputs(nodes) - base, yardstick)
            if len(self._instance.model.jump_points) and k >= dynamics.statics.start:
                effect = np.maximum(effect, self._jumped(nodes))
            if self._objective:
                ends = self._terminal(np.vstack([self._rest, nodes[:, 0]]))
                effect = np.fmax(
                    effect, nan_to_num(np.abs(ends[1:] - ends[0]), posinf=0) / self._objective
                )
            for j in np.flatnonzero(effect >= 0.5)[:1]:
                # Interpolating keeps the result in proportion to the variable's unit.
                logs = np.log(np.maximum(effect[max(j - 1, 0) : j + 1], _NO_EFFECT))
                scales[k] = 2 * np.exp(
                    np.interp(np.log(0.5), logs, np.log(steps[max(j - 1, 0) : j + 1]))
                )


def _largest_share(changes: Array, sizes: Array) -> Array:
    """For each trial, the largest of its `changes` relative to those `sizes` that are known."""
    shares = nan_to_num(np.where(sizes > 0, np.abs(changes) / sizes, 0), posinf=0)
    return np.asarray(shares.max(axis=(1, 2), initial=0))
