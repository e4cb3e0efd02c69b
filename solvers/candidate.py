"""`Candidate`: the result of one NLP solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..formulations.instance import Instance
from ..reductions.statement import Statement
from ..simulation.piecewise import Piecewise
from ..simulation.rollout import Rollout
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, locate, midpoints
from ..transcriptions.accuracy.estimate import Estimate, estimate
from ..transcriptions.initial_guess import InitialGuesses
from ..transcriptions.mesh import Mesh
from ..transcriptions.method import Method
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.dynamics import Dynamics
from ..transcriptions.nlp.scaled import Point, ScaledNLP
from ..transcriptions.scaling.measure import measure_scales
from ..transcriptions.scaling.scales import Scales
from .carrying import Earlier
from .plan import BRIEF, Plan
from .run import INFEASIBLE, Run
from .solver import IPOPT

#: A result this many times larger than its scaling has a scaled gradient too small for the solver's
#: tolerance to mean anything.
_OUTGROWN = 1e4
#: A problem counts as unbounded once a decision is this many times its nominal value, or its
#: objective has fallen by this many times its scale.
_RUNAWAY_DECISION, _RUNAWAY_OBJECTIVE = 1e15, 1e9
#: States that err by this share of their size meet their limits by accident, so the multipliers
#: there are no guide to the next mesh.
_FAR_OFF = 0.3
#: A solve on a finer mesh may take this many times the iterations of the one before, within the
#: usual limits.
_SLOWER = 5
#: A node this near the end of its piece is on it.
_AT_BREAK = 1e-12


@dataclass(frozen=True, eq=False)
class Candidate:
    """The result of one NLP solve. All else about it is worked out when it is first asked for."""

    plan: Plan
    nlp: ScaledNLP
    run: Run
    #: Whether it came from anything but IPOPT with ocpkit's own options.
    foreign: bool = False
    #: Whether its path may be rough between the nodes, because there is no time to read it in full.
    sketched: bool = False
    #: Whether its vectors were carried over from a restatement, and so hold only roughly here.
    carried: ClassVar[bool] = False

    def next_plan(self, reason: str, **changes: Any) -> Plan:
        """A plan for the same problem, method and mesh, from this path, but for `changes`."""
        own = self.plan
        kept = {"options": own.options, "auxiliary": own.auxiliary, "watched": own.watched}
        parts = {"statement": own.statement, "method": own.method, "mesh": self.mesh}
        return Plan(reason, **{"guess": self.path, **parts, **kept, **changes})

    def finer_plan(self, reason: str, mesh: Mesh, gap: float = np.inf) -> Plan:
        """A plan that goes on from this result on `mesh`, where at most `gap` is left to gain."""
        earlier = self.earlier
        earlier = replace(earlier, error=min(earlier.error, gap))
        most = min(max(_SLOWER * (self.run.iterations or 0), BRIEF), IPOPT["max_iter"])
        plan = self.next_plan(reason, mesh=mesh, trusted=True, earlier=earlier, refining=True)
        # Along a limit on a state, or under a control that switches, Newton steps seldom settle.
        switching = self.instance.model.derived(Dynamics).switching_controls.any()
        return replace(plan, most_iterations=most, correctable=not (earlier.binds or switching))

    def gain_over(self, other: Candidate) -> float:
        """How much lower the objective is than that of `other`, as a share of its size."""
        return (other.objective - self.objective) / other.scales.objective

    @property
    def statement(self) -> Statement:
        return self.plan.statement

    @property
    def instance(self) -> Instance:
        return self.nlp.instance

    @property
    def method(self) -> Method:
        return self.plan.method

    @property
    def guesses(self) -> InitialGuesses:
        return self.statement.guesses

    @property
    def path(self) -> Trajectory:
        return self.rollout.path

    @property
    def statics(self) -> Array:
        return self.point.x[: self.instance.model.v.numel()]

    @property
    def solved(self) -> bool:
        """Whether the solver has converged, and not on its way to infinity."""
        return self.run.converged and not self.diverged

    @property
    def infeasible(self) -> bool:
        """Whether the solver has ended at a local minimum of the violation."""
        return self.run.status == INFEASIBLE

    @cached_property
    def violation(self) -> Array:
        """How far each scaled constraint is beyond its limits."""
        values = self.nlp.constraints(self.run.iterate.x)
        return np.abs(values - np.clip(values, self.nlp.cl, self.nlp.cu))

    @property
    def mesh(self) -> Mesh:
        return self.nlp.transcript.mesh

    @property
    def diverged(self) -> bool:
        """Whether the objective was falling, or the decisions growing, without end."""
        if self.run.converged:
            found, nominal = self.scales, self.guesses.nominal
            dynamics = self.instance.model.derived(Dynamics)
            usual = np.append(nominal[dynamics.controls], nominal[dynamics.statics])
            return self.outgrown and bool(
                (np.append(found.controls, found.statics) > _RUNAWAY_DECISION * usual).any()
            )
        fell = self.objective < -_RUNAWAY_OBJECTIVE * self.nlp.scales.objective
        return self.run.status == "Diverging_Iterates" or fell

    @cached_property
    def point(self) -> Point:
        iterate = self.run.iterate
        with np.errstate(all="ignore"):
            return self.nlp.unscale(iterate.x, iterate.rows, iterate.bounds)

    @cached_property
    def rollout(self) -> Rollout:
        with np.errstate(all="ignore"):
            read = self.nlp.transcript.sketch if self.sketched else self.nlp.transcript.read
            rollout = read(self.instance, self.point.x, self.point.rows)
        costates = rollout.path.costates
        if costates is None or costates.degree > 0:
            return rollout
        # Under a costate that is constant on an interval, a constant control there looks optimal
        # however coarse the mesh. So such costates are joined by straight lines.
        breaks = costates.breaks
        joined = [np.interp(breaks, midpoints(breaks), c) for c in costates.coefficients[:, 0].T]
        lines = Piecewise.linear(breaks, np.column_stack(joined))
        return replace(rollout, path=replace(rollout.path, costates=lines))

    @property
    def earlier(self) -> Earlier:
        """What a solve on another mesh can start from, beside the path."""
        error = float(self.estimate.gap.sum()) + self.estimate.bought
        earlier = Earlier.of(self.nlp, self.run.iterate, self.point, error)
        return replace(earlier, binds=False) if self.misses_states else earlier

    @property
    def misses_states(self) -> bool:
        """Whether the mesh has failed to follow the states at all."""
        return self.estimate.within.max() > _FAR_OFF

    @cached_property
    def objective(self) -> float:
        """Signed for minimisation."""
        return self.nlp.objective(self.run.iterate.x) * float(self.nlp.row_sizes[0])

    @cached_property
    def scales(self) -> Scales:
        path = self.path
        return measure_scales(
            self.instance, path, path.states.breaks, self.guesses.nominal, rough=False
        )

    @cached_property
    def outgrown(self) -> bool:
        """Whether the result is so much larger than its scaling that no slope was left to see."""
        found, used = self.scales, self.nlp.scales
        return bool(
            (found.controls > _OUTGROWN * used.controls).any()
            or (found.statics > _OUTGROWN * used.statics).any()
        )

    @cached_property
    def estimate(self) -> Estimate:
        program, breaks = self.nlp.program, self.path.states.breaks
        count = program.model.x.numel()
        totals = np.zeros((2, len(breaks) - 1, count + len(program.model.path.names)))
        states, rows = program.variables, program.rows
        bounded = (
            (states.role == Role.STATE) & (states.column < count) & (self.nlp.lb < self.nlp.ub)
        )
        for tags, k, multipliers, first in (
            (states, np.flatnonzero(bounded), self.point.bounds, 0),
            (rows, rows.of(Role.PATH), self.point.rows, count),
        ):
            tau = tags.tau[k]
            piece = locate(breaks, tau)
            inside = np.minimum(tau - breaks[piece], breaks[piece + 1] - tau) > _AT_BREAK
            np.add.at(totals, (1 * inside, piece, first + tags.column[k]), np.abs(multipliers[k]))
        return estimate(self.instance, self.rollout, self.scales, totals.sum(axis=0), totals[1])
