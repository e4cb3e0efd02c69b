"""What a result has done until some time, and the simulation of a plan that is made in pieces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.remainder import Past
from ..support.arrays import TIME_SLACK, Array, merge_points, midpoints, spread
from ..support.errors import ProblemError
from ..support.symbolic import evaluate, make_function
from .piecewise import Piecewise
from .rollout import Accuracy, Rollout, roll_out
from .trajectory import SAMPLES

#: A simulation has at least this many pieces, on each of which one polynomial follows the states.
_PIECES = 100
#: The two sides of a time are this far from it, as a share of the horizon.
_HAIR = 1e-11


def joined(parts: Sequence[Piecewise], edges: Array) -> Piecewise:
    """The `parts` one after another, each squeezed between two of the `edges`, from 0 to 1."""
    most = max(part.degree for part in parts)
    breaks = [a + (b - a) * p.breaks[:-1] for p, a, b in zip(parts, edges, edges[1:], strict=False)]
    series = [np.pad(p.coefficients, [(0, 0), (0, most - p.degree), (0, 0)]) for p in parts]
    limits = np.array(
        [[np.broadcast_to(side, p.columns) for side in (p.lower, p.upper)] for p in parts]
    )
    # A constant needs no clipping, so it must not lift that of the others.
    limits = limits[[p.degree > 0 for p in parts]] if most else limits
    whole = np.append(np.concatenate(breaks), 1.0)
    return Piecewise(
        whole, np.concatenate(series), limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)
    )


def until(curve: Piecewise, end: float) -> Piecewise:
    """The part of `curve` up to the normalised time `end`, stretched from 0 to 1."""
    breaks = merge_points(curve.breaks, np.array([end]))
    count, curve = int(np.abs(breaks - end).argmin()), curve.on(breaks)
    return Piecewise(
        breaks[: count + 1] / breaks[count], curve.coefficients[:count], curve.lower, curve.upper
    )


def followed(
    instance: Instance, controls: Piecewise, statics: Array, states: Callable[[float], Array | None]
) -> Rollout:
    """Simulate `controls`, but restart each piece from the `states` at its start, where given."""

    def anchor(begin: float, _: float, x: Array) -> Array:
        return x if (given := states(begin)) is None else given

    start, even = states(0.0), np.linspace(0, 1, _PIECES + 1)
    assert start is not None
    breaks = merge_points(instance.grid, controls.breaks, even)
    return roll_out(instance, controls, start, statics, breaks, Accuracy(), anchor=anchor)


def past_of(result: Any, problem: Problem, time: float) -> Past:
    """`result` is a `Result` of `problem`, or of a copy that ends earlier, at any parameters."""
    model = problem.model()
    for group in ("state", "control", "variable", "parameter"):
        if result.layout.names(group) != model.layout.names(group):
            raise ProblemError(f"The result has other {group}s than '{problem.name}'.")
    if result.start_time != model.start or time > result.final_time + TIME_SLACK * (
        time - model.start
    ):
        raise ProblemError(
            f"The result runs from {result.start_time:g} to {result.final_time:g}, but has to "
            f"cover the time from {model.start:g} to {time:g}."
        )
    statics, count = result.path.statics, model.x.numel()
    instance = Instance(problem, result.parameters).arranged(statics, separate=False)
    length, model = instance.duration(statics), instance.model
    if not time < model.start + length:
        raise ProblemError(f"Nothing remains at t = {time:g}, as the result has ended by then.")
    now, stretch = (time - model.start) / length, length / (result.final_time - model.start)
    done = until(result.path.controls, min(now * stretch, 1.0))

    def states(tau: float) -> Array:
        """After `now` the simulation is only kept from running away."""
        return np.asarray(result.path.states(min(min(tau, now) * stretch + _HAIR, 1.0))[:count])

    def run(after: Piecewise, free_until: float = 0.0) -> Rollout:
        policy = joined([done, after], np.array([0, now, 1]))
        first, last = now + _HAIR, free_until - _HAIR
        return followed(
            instance, policy, statics, lambda t: None if first < t < last else states(t)
        )

    rollout = run(Piecewise.constant(done(1.0)))

    def along(expression: ca.SX, tau: Array) -> Array:
        function = make_function("past", model.point, [ca.densify(model.flat([expression]))])
        own = np.clip(tau * stretch, 0, 1)
        nodes = result.path.states(own)[..., :count], rollout.path.controls(tau)
        roots = rollout.path.algebraics(tau)[..., : model.z.numel()]
        return evaluate(function, tau[..., None], *nodes, roots, statics, instance.parameters)[0]

    def at(side: int) -> Callable[[ca.SX, float], Array]:
        return lambda e, t: along(e, np.array(max((t - model.start) / length + side * _HAIR, 0)))

    breaks = rollout.path.states.breaks
    early, spent = midpoints(breaks) < now, dict[str, list[float]]()
    owners = [name for name, b in problem.budgets.items() for _ in range(b.rate.numel())]
    for k, (name, account) in enumerate(zip(owners, model.accounts, strict=True), start=1):
        period = int(np.searchsorted(account.grid, now + TIME_SLACK, "right")) - 1
        (first, last), own, end = account.grid[period : period + 2], rollout, now
        if account.baseline is not None and first < now - TIME_SLACK:
            # What remains has a baseline that starts now. The difference between the two is what
            # this period would cost if the baseline's controls took over now.
            tau = now + (1 - now) * spread(np.linspace(0, 1, _PIECES + 1), SAMPLES)
            function = make_function(
                "rest", model.point, [model.baselines[account.baseline].controls]
            )
            zeros = (np.zeros(symbol.numel()) for symbol in (model.x, model.u, model.z))
            values = evaluate(function, tau[..., None], *zeros, statics, instance.parameters)[0]
            own, end = (
                run(Piecewise.through(np.linspace(0, 1, _PIECES + 1), SAMPLES, values), last),
                last,
            )
        middles = midpoints(own.path.states.breaks)
        spent.setdefault(name, []).append(
            own.integrals[(first < middles) & (middles < end), k].sum()
        )
    samples = spread(breaks[: early.sum() + 1], np.linspace(_HAIR, 1 - _HAIR, _PIECES))
    return Past(
        time,
        at(1),
        at(-1),
        lambda expression: float(along(expression, samples).max()),
        {name: np.array(values) for name, values in spent.items()},
    )
