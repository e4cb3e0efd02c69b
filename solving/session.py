"""`Session`: the NLP solves of one call to `solve`, and the record of them."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..formulations.arrays import Array, locate
from ..formulations.case import Case
from ..formulations.errors import SimulationError
from ..formulations.rollout import Rollout
from ..formulations.trajectory import Trajectory
from ..transcriptions.anchoring import Anchored
from ..transcriptions.assembly import Role
from ..transcriptions.dynamics import Dynamics
from ..transcriptions.guess import Guesser
from ..transcriptions.mesh import Mesh
from ..transcriptions.method import Method
from ..transcriptions.nlp import Point, ScaledNLP
from ..transcriptions.scaling import Sizes, measure
from .check import Check
from .estimate import Estimate, estimate
from .handover import Start
from .idle import without_idle
from .jumps import Jump
from .run import Iterate, Run
from .solver import Solver, ordering
from .watch import Stopped, Watch

#: Where the user has set one of these options, reaching it ends the whole solve.
_LIMITS = {
    "Maximum_Iterations_Exceeded": "max_iter",
    "Maximum_CpuTime_Exceeded": "max_cpu_time",
    "Maximum_WallTime_Exceeded": "max_wall_time",
}


#: In one solve, a free final time moves back past at most this many features.
_MOST_ANCHORS = 12
#: Influences, as multiples of the solver's tolerance, below which a control is fixed.
_IDLE, _IDLE_WHEN_REFINING = 10, 3e4


@dataclass(frozen=True)
class Attempt:
    """One NLP solve: why it was made, on how many intervals, and how it ended."""

    reason: str
    intervals: int
    status: str
    iterations: int
    objective: float
    seconds: float


@dataclass(eq=False)
class Candidate:
    """The result of one NLP solve, with what has been learnt about it."""

    method: Method
    nlp: ScaledNLP
    run: Run
    guesser: Guesser
    check: Check = Check()
    #: The largest error by the standard of the mesh tolerance, once it is known.
    error: float = np.inf
    #: A jump on its path whose time a decision sets.
    jump: Jump | None = None
    #: The weights of the Lagrangian by which it was tested.
    multipliers: Array | None = None
    #: Controls that the objective leaves open, each with a start and an end.
    undetermined: list[tuple[int, float, float]] = field(default_factory=list)

    @property
    def mesh(self) -> Mesh:
        return self.nlp.transcript.mesh

    @property
    def diverged(self) -> bool:
        """Whether the objective was falling, or the decisions growing, without end."""
        if self.run.converged:
            found, reach = self.sizes, self.guesser.reach
            dynamics = self.nlp.case.model.derived(Dynamics)
            usual = np.append(reach[dynamics.controls], reach[dynamics.statics])
            return self.outgrown and bool(
                (np.append(found.controls, found.statics) > 1e15 * usual).any()
            )
        fell = self.objective < -1e9 * self.nlp.sizes.objective
        return self.run.status == "Diverging_Iterates" or fell

    @cached_property
    def point(self) -> Point:
        iterate = self.run.iterate
        with np.errstate(all="ignore"):
            return self.nlp.unscale(iterate.x, iterate.rows, iterate.bounds)

    @cached_property
    def rollout(self) -> Rollout:
        with np.errstate(all="ignore"):
            return self.nlp.transcript.read(self.nlp.case, self.point.x, self.point.rows)

    def sketch(self) -> None:
        """Settle for a rough `rollout`, if reading it in full has not been paid for yet."""
        if "rollout" not in vars(self):
            with np.errstate(all="ignore"):
                self.rollout = self.nlp.transcript.sketch(
                    self.nlp.case, self.point.x, self.point.rows
                )

    @cached_property
    def objective(self) -> float:
        """Signed for minimisation."""
        return self.nlp.objective(self.run.iterate.x) * float(self.nlp.row_sizes[0])

    @cached_property
    def sizes(self) -> Sizes:
        path = self.rollout.path
        return measure(self.nlp.case, path, path.states.breaks, self.guesser.reach, rough=False)

    @cached_property
    def outgrown(self) -> bool:
        """Whether the result is so much larger than its scaling that no slope was left to see."""
        found, used = self.sizes, self.nlp.sizes
        return bool(
            (found.controls > 1e4 * used.controls).any()
            or (found.statics > 1e4 * used.statics).any()
        )

    @cached_property
    def estimate(self) -> Estimate:
        program, breaks = self.nlp.program, self.rollout.path.states.breaks
        count = program.model.x.numel()
        pressure = np.zeros((2, len(breaks) - 1, count + len(program.model.path.names)))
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
            inside = np.minimum(tau - breaks[piece], breaks[piece + 1] - tau) > 1e-12
            np.add.at(pressure, (1 * inside, piece, first + tags.column[k]), np.abs(multipliers[k]))
        return estimate(self.nlp.case, self.rollout, self.sizes, pressure.sum(axis=0), pressure[1])


class Session:
    """Builds and solves NLPs for one case, and counts the effort."""

    def __init__(self, case: Case, method: Method, solver: Solver, watch: Watch) -> None:
        self.case, self.method, self.solver, self.watch = case, method, solver, watch
        self.guesser = Guesser(case)
        self.attempts: list[Attempt] = []
        self.history: list[tuple[float, float, float]] = []
        self.evaluations: Counter[str] = Counter()
        self.first_options: dict[str, Any] = {}
        self.last: Candidate | None = None
        self._best: Candidate | None = None
        self._measured: tuple[Trajectory, Case, bytes, bool, Sizes] | None = None
        #: Why the solver's verdict of infeasibility is not to be believed, if it is not.
        self.doubt = ""
        self.report: Callable[[Attempt], None] | None = None

    @property
    def iterations(self) -> int:
        return sum(attempt.iterations for attempt in self.attempts)

    @property
    def best(self) -> Candidate | None:
        """Of the results so far that converged: one that has passed a check, with the least error,
        or else the one on the finest mesh."""
        known = (c for c in (self.last, self._best) if c is not None and c.run.converged)
        return min(
            known, key=lambda c: (c.error if c.check.passed else np.inf, -c.nlp.n), default=None
        )

    def check_deadline(self) -> None:
        """Stop if time is up. With no result yet to return, give up the simulation at hand."""
        if self.last is None and self.watch.reason:
            raise SimulationError("Time ran out.")
        self.watch.check()

    def independent(self) -> Session:
        """A session in which IPOPT runs with ocpkit's options, and whose effort is not counted."""
        other = copy.copy(self)
        other.solver, other.report = Solver(binding=self.solver.binding), None
        other.attempts, other.history, other.evaluations = [], [], Counter()
        return other

    @property
    def limited(self) -> bool:
        """Whether the user's options limit a run, which then has to be the one asked for."""
        return any(option in self.solver.options for option in _LIMITS.values())

    def sizes(self, guess: Trajectory, mesh: Mesh, rough: bool, case: Case | None = None) -> Sizes:
        """The sizes along `guess`. The last are kept, as choosing a mesh and building on it both
        need them."""
        case = case or self.case
        kept = self._measured
        if not (kept and kept[0] is guess and kept[1:4] == (case, mesh.key, rough)):
            sizes = measure(case, guess, mesh.points, self.guesser.reach, rough)
            self._measured = kept = guess, case, mesh.key, rough, sizes
        return kept[4]

    def build(
        self, method: Method, mesh: Mesh, guess: Trajectory, rough: bool, case: Case | None = None
    ) -> ScaledNLP:
        """The NLP on `mesh`, scaled by `guess` and starting from it."""
        case = case or self.case
        with self.watch.timing("build"):
            self._stop_if_late()
            transcript = method.transcribe(case, mesh)
            self._stop_if_late()
            sizes = self.sizes(guess, mesh, rough, case)
            # One node's share of the objective is then of order one, like its bounds' barrier.
            nlp = ScaledNLP(case, transcript, sizes, guess, sizes.swing / (4 * len(mesh)))
            nlp.jacobianstructure()
            if not self.watch.reason:
                nlp.hessianstructure()
        return nlp

    def solve(
        self,
        method: Method,
        nlp: ScaledNLP,
        start: Start,
        reason: str,
        extra: Mapping[str, Any] | None = None,
        refining: bool = False,
    ) -> Candidate:
        """One run of the solver. Raises `Stopped` after keeping its last iterate, if time is up.

        Controls that make no difference are fixed. When `refining`, so are those whose difference
        the mesh before has caught well enough.
        """
        self._stop_if_late()
        tol = min(1e-8, 1e-2 * self.method.tolerance)
        options = self.solver.settings({"tol": tol, **ordering(nlp), **start[1], **(extra or {})})
        idle = nlp.sizes.effects < (_IDLE_WHEN_REFINING if refining else _IDLE) * tol
        before = self.watch.seconds["solve"]
        with self.watch.timing("solve"):
            solver = partial(self._run, options)
            nlp, run = _anchored(
                method, nlp, start[0], partial(without_idle, idle=idle, solve=solver)
            )
        seconds = self.watch.seconds["solve"] - before
        candidate = Candidate(method, nlp, run, self.guesser)
        factor = nlp.case.model.sign * float(nlp.row_sizes[0])
        self.history += [
            (factor * objective, primal, dual) for objective, primal, dual in run.history
        ]
        self.evaluations.update(nlp.evaluations)
        nlp.evaluations = dict.fromkeys(nlp.evaluations, 0)
        self.first_options = self.first_options or options
        objective = nlp.case.model.sign * candidate.objective
        self.attempts.append(
            Attempt(reason, len(candidate.mesh), run.status, run.iterations, objective, seconds)
        )
        if self.report is not None:
            self.report(self.attempts[-1])
        if nlp.case is self.case:
            self._best, self.last = self.best, candidate
        self.watch.check()
        if _LIMITS.get(run.status) in self.solver.options:
            raise Stopped(f"{_LIMITS[run.status]} reached")
        return candidate

    def _run(self, options: Mapping[str, Any], nlp: ScaledNLP, start: Iterate) -> Run:
        if self.watch.reason:
            return Run(start, "User_Requested_Stop", 0)
        return self.solver.run(nlp, start, options, lambda: self.watch.reason)

    def _stop_if_late(self) -> None:
        if self.last is not None:
            self.watch.check()


def _anchored(
    method: Method, nlp: ScaledNLP, start: Iterate, solve: Callable[[ScaledNLP, Iterate], Run]
) -> tuple[ScaledNLP, Run]:
    """Solve, with the mesh anchored in real time where that is needed. The mesh may then move.

    While the final time presses on the anchor, the anchor goes back to the feature before.
    """
    before, iterations, history = 1.0, 0, list[tuple[float, float, float]]()
    for _ in range(_MOST_ANCHORS):
        anchored = Anchored.of(method, nlp, start.x, before)
        run = solve(anchored.nlp if anchored else nlp, start)
        iterations, history = iterations + run.iterations, history + run.history
        if anchored is None or not np.isfinite(run.iterate.x[0]):
            break
        nlp, anchor = anchored.moved(run.iterate.x)
        if not anchored.is_pressed(run.iterate.x):
            break
        # Each step back is longer than the last, so that a pulse's many points go at once.
        start, before = run.iterate, min(anchor - 1e-9, 1 - 4 * (1 - before) - 1e-3)
    return nlp, replace(run, iterations=iterations, history=history)
