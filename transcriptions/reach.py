"""How large each variable can be expected to get, judged before any simulation."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..formulations.arrays import Array, Index
from ..formulations.case import Case
from .angles import turns
from .dynamics import Dynamics
from .scaling import first_positive

_MAGNITUDES = 10.0 ** np.arange(-18, 18.1, 0.5)
_TIMES = np.array([0.13, 0.61])


def resting_point(case: Case) -> Array:
    """A node's variables at the start, with nothing done: guesses, else as near zero as allowed."""
    model, copies = case.model, case.model.derived(Dynamics).copies

    def nearest(kind: str, limits: tuple[Array, Array], default: Array | float) -> Array:
        return np.clip(np.where(np.isnan(model.values[kind]), default, model.values[kind]), *limits)

    states = nearest("state", case.initial, _middle(*case.initial, np.clip(0.0, *case.final)))
    lower, upper = case.bounds(model.static_limits)
    inside = np.select(
        [lower > 0, lower == 0, upper < 0, upper == 0], [2 * lower, 1, 2 * upper, -1]
    )
    for k in np.flatnonzero(inside == 0):
        # Zero is no guess for a factor that switches the controls off, as a scaled final time does.
        zeroed = ca.substitute(model.ode, model.v[k], 0)
        inside[k] = ca.depends_on(model.ode, model.u) and not ca.depends_on(zeroed, model.u)
    statics = nearest("variable", (lower, upper), _middle(lower, upper, inside))
    if model.length is None and statics[0] <= model.start:
        statics[0] = min(model.start + 1, upper[0])
    controls = np.clip(0.0, *case.bounds(model.control_limits))
    algebraics = nearest("implicit", case.bounds(model.implicit_limits), 1.0)
    rest = np.concatenate([np.tile(states, copies), controls, np.tile(algebraics, copies), statics])
    if model.length is None and np.isnan(model.values["variable"][0]):
        natural = model.start + _natural_duration(case, rest)
        rest[-len(statics)] = np.clip(natural, lower[0], upper[0])
    return rest


@np.errstate(all="ignore")
def _natural_duration(case: Case, rest: Array) -> float:
    """The time in which the linearised dynamics move some state by its own size."""
    dynamics, count = case.model.derived(Dynamics), case.model.x.numel()
    duration, node = case.duration(rest[dynamics.statics]), rest.copy()
    lower, upper = case.bounds(case.model.control_limits)
    node[dynamics.controls] = np.where(
        np.isfinite(upper - lower), 0.3 * lower + 0.7 * upper, rest[dynamics.controls]
    )
    arguments = node, 0.0, case.parameters
    term = dynamics.reduced.value(*arguments).full()[:count, 0]
    slope = dynamics.reduced.jacobian(*arguments).full()[:count, :count]
    distance = np.abs(np.clip(rest[:count], *case.final) - rest[:count])
    sizes = first_positive(distance, np.abs(rest[:count]), 1e300)
    times = []
    for power in (1, 2, 3):  # Taylor's terms, each on its own
        times += [
            (sizes[k] / abs(term[k])) ** (1 / power) for k in range(count) if sizes[k] < 1e300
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
def reach(case: Case, rest: Array) -> Array:
    """The size of each of a node's variables.

    A control's is the smallest value that makes a difference: that changes some state by its own
    size over the horizon, doubles the running cost, or uses up a budget. States that start and end
    at zero get theirs in the same way, from the states that they drive.
    """
    model, dynamics = case.model, case.model.derived(Dynamics)
    count = model.x.numel()
    sizes = np.abs(rest)
    ends = np.where(case.final[0] == case.final[1], case.final[0], np.clip(0.0, *case.final))
    sizes[:count] = np.maximum(sizes[:count], np.abs(ends))
    sizes[dynamics.controls] = np.abs(np.nan_to_num(model.values["control"]))
    radians = turns(case) / (2 * np.pi)
    sizes[dynamics.controls] = np.where(radians > 0, radians, sizes[dynamics.controls])
    lower, upper = np.full(len(rest), -np.inf), np.full(len(rest), np.inf)
    for part, limits in (
        (slice(count), model.state_limits),
        (dynamics.controls, model.control_limits),
        (dynamics.statics, model.static_limits),
    ):
        lower[part], upper[part] = case.bounds(limits)
    direction = np.where(upper - rest >= rest - lower, 1.0, -1.0)
    room = np.maximum(upper - rest, rest - lower)
    allowance = [
        np.mean(_largest_finite(*case.bounds(a.limits)) / np.diff(a.grid)) for a in model.accounts
    ]
    base = dynamics.reduced.at(rest, _TIMES[:, None], case.parameters)

    def search(variables: Index) -> None:
        yardstick = np.zeros(base.shape)
        yardstick[:, :count] = (sizes[:count] + np.abs(base[:, :count])) * (sizes[:count] > 0)
        yardstick[:, dynamics.rates] = np.append(0.0, allowance)
        yardstick[:, dynamics.rates.start] = np.abs(base[:, dynamics.rates.start])
        for k in variables:
            steps = _MAGNITUDES[room[k] >= _MAGNITUDES]
            nodes = np.tile(rest, (len(steps), 1, 1))
            nodes[:, 0, k] += direction[k] * steps
            change = np.abs(dynamics.reduced.at(nodes, _TIMES[:, None], case.parameters) - base)
            effect = np.nan_to_num(np.where(yardstick > 0, change / yardstick, 0), posinf=0).max(
                axis=(1, 2), initial=0
            )
            for j in np.flatnonzero(effect >= 0.5)[:1]:
                # Interpolating keeps the result in proportion to the variable's unit.
                logs = np.log(np.maximum(effect[max(j - 1, 0) : j + 1], 1e-9))
                sizes[k] = 2 * np.exp(
                    np.interp(np.log(0.5), logs, np.log(steps[max(j - 1, 0) : j + 1]))
                )

    decisions = np.r_[dynamics.controls, dynamics.statics]
    for _ in range(4):
        search(decisions[sizes[decisions] == 0])
        unknown = np.flatnonzero(sizes[:count] == 0)
        if not ((sizes[decisions] == 0) & np.isinf(room[decisions])).any() or not unknown.size:
            break
        search(unknown)
    sizes = first_positive(np.minimum(sizes, room + np.abs(rest)), room)
    sizes[dynamics.states] = np.tile(sizes[:count], dynamics.copies)
    return sizes
