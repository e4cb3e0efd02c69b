"""The misfit of a simulation, and its derivatives by the unknowns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...formulations.analysis.discontinuities import Discontinuities
from ...formulations.instance import Instance
from ...formulations.likelihood import Likelihood, Terms
from ...formulations.timeline.placement import in_order
from ...simulation.bundle import Policy, differences_around
from ...simulation.rollout import Accuracy, Rollout, roll_out
from ...simulation.trajectory import end_point, fitted
from ...support.arrays import MERGE_GAP, Array, Mask, nan_to_num
from ...support.errors import ProblemError, SimulationError
from ...transcriptions.initial_guess import within_phases
from .unknowns import Unknowns

#: The integrator's tolerance, and the step of the differences, which share the integrator's steps.
_SMOOTH = 1e-6, 1e-5
#: Each run crosses a switch at its own time, so there the differences feel the tolerance.
_SWITCHING = 1e-8, 1e-4
#: A mean may leave its range by this share of the largest, as the integrator's error can cause.
_OUT_OF_RANGE = 1e-5


@dataclass(frozen=True, eq=False)
class Point:
    """The unknowns `y`, with their simulation and what it gives; or with no `terms` if it fails."""

    y: Array
    anchored: bool = False
    run: tuple[Instance, Rollout] | None = None
    #: The values of the model's instants, and the means and spreads that they give.
    ends: Array | None = None
    fitted: Array | None = None
    terms: Terms | None = None

    def cost(self, kept: Mask | slice = slice(None)) -> float:
        return np.inf if self.terms is None else float(self.terms.cost[kept].sum())


class Misfit:
    """Simulates the unknowns. An `anchored` run puts each observed state back on its every datum.

    Errors then cannot build up, and an oscillation or an outbreak has few local optima.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self._instance = unknowns, unknowns.instance
        model = self._instance.model
        self.likelihood = model.derived(Likelihood)
        on_path = model.derived(Discontinuities).on_path
        self._rtol, self._step = _SWITCHING if on_path and on_path.switches else _SMOOTH

    def at(self, y: Array, anchored: bool = False) -> Point:
        try:
            instance, policy = self.policy(y)
            place = self._anchors(instance) if anchored else None
            rollout = roll_out(
                instance,
                policy.controls,
                policy.start,
                policy.statics,
                instance.grid,
                Accuracy(self._rtol, rough=True),
                anchor=place and (lambda begin, _, x: place(begin, x)),
            )
        except (ProblemError, SimulationError):
            return Point(y, anchored)
        run = Point(y, anchored, (instance, rollout), end_point(instance, rollout.path))
        return self.with_outer(run, y)

    def with_outer(self, point: Point, y: Array) -> Point:
        """`point` at a `y` that differs only in outer unknowns, and so has the same simulation."""
        values, likelihood = self._fitted(point, y), self.likelihood
        means = values[: likelihood.count]
        beyond = np.abs(means - means.clip(likelihood.least, likelihood.most)).max()
        possible = np.isfinite(values).all() and beyond <= _OUT_OF_RANGE * (1 + np.abs(means).max())
        return replace(point, y=y, fitted=values, terms=likelihood(values) if possible else None)

    def jacobian(self, point: Point, moving: Mask) -> Array:
        """The derivatives of the means and the spreads, with a column for each moving unknown."""
        assert point.run is not None and point.fitted is not None
        (instance, rollout), unknowns = point.run, self.unknowns
        steps = np.where(point.y + self._step > unknowns.upper, -self._step, self._step)[moving]
        rows = point.y + np.eye(len(moving))[moving] * steps[:, None]
        outer, changes = unknowns.outer[moving], np.empty((len(rows), len(point.fitted)))
        changes[outer] = self._fitted(point, rows[outer]) - point.fitted
        if not outer.all():
            path, (statics, starts) = (
                rollout.path,
                unknowns.values(np.vstack([point.y, rows[~outer]])),
            )
            # The run's own times may have been moved a little, to put them in order.
            statics = statics + (path.statics - statics[0]) * instance.model.timeline.marks.timing
            policies = list(map(partial(Policy, path.controls), starts, statics))
            breaks = path.states.breaks
            place = self._anchors(instance) if point.anchored else lambda _, x: x
            changes[~outer] = differences_around(
                instance,
                rollout,
                policies,
                lambda other: fitted(instance, end_point(instance, other.path)),
                self._rtol,
                lambda k, x: place(breaks[k], x),
            )
        return np.asarray(nan_to_num(changes.T / steps, posinf=0, neginf=0))

    def policy(self, y: Array, anew: bool = False) -> tuple[Instance, Policy]:
        """The last timeline serves while its order holds, unless one is wanted `anew`."""
        (statics, start), instance = self.unknowns.values(y), self._instance
        if self.unknowns.timing.any():
            timeline, parameters = instance.model.timeline, instance.parameters
            statics = in_order(timeline.marks, statics, parameters)
            if anew or not (timeline.lengths(statics, parameters)[0] > 0).all():
                self._instance = instance = instance.arranged(statics)
                statics = np.where(timeline.marks.timing, instance.guessed, statics)
        controls = within_phases(instance, self.unknowns.guesses.constants)
        return instance, Policy(controls, start, statics)

    def _fitted(self, point: Point, y: Array) -> Array:
        assert point.run is not None and point.ends is not None
        unknowns, ends = self.unknowns, np.tile(point.ends, (*y.shape[:-1], 1))
        columns = np.flatnonzero(unknowns.free)[unknowns.outer] - unknowns.statics
        ends[..., columns] = unknowns.outward(y)[..., unknowns.outer]
        return fitted(point.run[0], ends)

    def _anchors(self, instance: Instance) -> Callable[[float, Array], Array]:
        times, states, values = self.unknowns.seen.T
        places = instance.model.timeline.instants(times)
        # The data at a jump are from before it.
        usable = (places > 0) & ~np.isin(places, instance.model.jump_points)

        def placed(begin: float, x: Array) -> Array:
            here, x = usable & (np.abs(places - begin) < MERGE_GAP), x.copy()
            x[..., states[here].astype(np.intp)] = values[here]
            return x

        return placed
