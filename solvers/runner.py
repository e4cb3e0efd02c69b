"""`Runner`: from a `Plan` to a `Candidate`, with the record of all that it has solved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from ..formulations.scenarios.chance import Chances
from ..support.arrays import Mask
from ..support.cancellation import cancellable, check_cancelled
from ..transcriptions.mesh import Mesh
from ..transcriptions.method import Method, Transcript
from ..transcriptions.nlp.scaled import ScaledNLP
from ..transcriptions.scaling.scales import Scales
from . import handover
from .attempts import CHECK, FIRST, Attempt, Attempts
from .candidate import Candidate
from .corrector import KKTMatrix, corrected
from .deadline import Deadline, Stopped
from .effort import Effort, looser_options
from .first_mesh import first_mesh
from .inactive_controls import without_inactive
from .nlp import PlainNLP
from .patience import History, is_on_plateau, stays_infeasible
from .plan import Plan
from .progress import StatusLine
from .run import CONVERGED, OUT_OF_ITERATIONS, PrimalDual, Run
from .solver import Solver, ordering

#: Where the user has set one of these options, reaching it ends the whole solve.
_LIMITS = {
    OUT_OF_ITERATIONS: "max_iter",
    "Maximum_CpuTime_Exceeded": "max_cpu_time",
    "Maximum_WallTime_Exceeded": "max_wall_time",
}
#: A control is fixed if its influence is below this many times the solver's tolerance, as the
#: solver could not determine it. On a refined mesh the second multiple holds: the coarser mesh has
#: already caught what little such a control does.
_INACTIVE, _INACTIVE_WHEN_REFINING = 10, 3e4
#: IPOPT's tolerance is its own default, or this share of the method's if that is tighter, so that
#: the solver's error stays well below the mesh's.
_LOOSEST_TOL, _TOL_SHARE = 1e-8, 1e-2
#: A refined mesh has nodes at junctions, where a control and its bound's multiplier both vanish.
#: The barrier leaves each at the root of their product, so that is held to this share of `tol`.
_AT_JUNCTIONS = 1e-2
#: The objective is scaled as if each interval had this many nodes. One node's share of it is then
#: of order one, like the barrier of that node's bounds.
_NODES = 4
#: What a scenario of so little weight has of its own, such as a peak, costs next to nothing. The
#: barrier would push it ever further from its limit. IPOPT's damping, which vanishes with the
#: barrier, then holds it at about its own size.
_WEIGHTLESS, _DAMPED = 1e-4, {"kappa_d": 1.0}
#: A first NLP that is not built within this share of the time limit is given up. There would be no
#: time to solve it, and the steps of building a model that large are long and cannot be cut short.
_BUILT_BY = 0.8


def objective_size(scales: Scales, mesh: Mesh) -> float:
    return scales.objective_scale / (_NODES * len(mesh))


def precision(method: Method) -> float:
    """The tolerance to which an NLP of this method is solved."""
    return min(_LOOSEST_TOL, _TOL_SHARE * method.tolerance)


def usual_options(method: Method, nlp: ScaledNLP) -> dict[str, Any]:
    """IPOPT's options that depend on the method and the NLP, but not on the start."""
    weights = nlp.instance.parameters[nlp.instance.model.derived(Chances).weights]
    damped = _DAMPED if (weights * len(weights) < _WEIGHTLESS).any() else {}
    return {"tol": precision(method), **ordering(nlp), **damped}


def build(plan: Plan, transcript: Transcript | None = None) -> ScaledNLP:
    """The plan's NLP, or that of another `transcript`, scaled by its guess and starting from it."""
    statement, guess = plan.statement, plan.guess
    if transcript is None:
        mesh = first_mesh(statement, plan.method, guess) if plan.mesh is None else plan.mesh
        transcript = plan.method.transcribe(statement.instance, mesh)
    scales = statement.scales(guess, transcript.mesh, rough=not plan.trusted)
    size = objective_size(scales, transcript.mesh)
    nlp = PlainNLP(statement.instance, transcript, scales, guess, size)
    for structure in (nlp.jacobianstructure, nlp.hessianstructure):
        check_cancelled()
        structure()
    return nlp


class Runner:
    """Solves plans by one `solver`, until the `deadline`. It judges none of the results."""

    def __init__(
        self,
        solver: Solver,
        deadline: Deadline,
        report: Callable[[Attempt], None] | None = None,
        line: StatusLine | None = None,
    ) -> None:
        self.solver, self.deadline, self.report = solver, deadline, report
        self.line = line or StatusLine()
        self.attempts, self.effort = Attempts(), Effort()
        self.history: list[tuple[float, float, float]] = []
        #: What each run has evaluated.
        self.evaluations: list[dict[str, int]] = []
        self._stage = FIRST
        self.first_options: dict[str, Any] = {}
        #: The latest iterate that could be returned, for when the solve has to stop.
        self.latest: Candidate | None = None
        self._has_run = False

    @property
    def iterations(self) -> int:
        """Those that are known, which is what the search goes by."""
        return sum(attempt.iterations or 0 for attempt in self.attempts)

    @property
    def hands_off(self) -> bool:
        """Whether each run has to be the one asked for: by another solver, or within a limit."""
        limited = any(option in self.solver.options for option in _LIMITS.values())
        return limited or not self.solver.is_ipopt

    def independent(self) -> Runner:
        """A runner in which IPOPT has ocpkit's options, and whose solves are not recorded here."""
        binding = self.solver.binding if self.solver.is_ipopt else None
        other = Runner(Solver(binding=binding), self.deadline, line=self.line)
        other.effort = self.effort
        return other

    @contextmanager
    def stage(self, name: str, within: str | None = None) -> Iterator[None]:
        """Count the block's solves towards a stage; or only if it is `within` the given one."""
        outer = self._stage
        self._stage = name if within in (None, outer) else outer
        try:
            yield
        finally:
            self._stage = outer

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Count the block's solves, and its time outside them, towards the check."""
        with self.stage(CHECK), self.deadline.timing("check"):
            yield

    def forget_effort(self) -> None:
        self.effort = Effort()

    def check_cancelled(self) -> None:
        self.line.tick()
        if not self._has_run and self.deadline.limit is not None:
            self.deadline.expire_after(_BUILT_BY)
        self.deadline.check()

    def solve(self, plan: Plan, nlp: ScaledNLP | None = None) -> Candidate:
        """One run of the solver, on the plan's own NLP unless one is given.

        Raises `Stopped` after keeping the last iterate, if time is up or a user's limit is reached.
        """
        if plan.made is not None:
            self.note(candidate := Candidate(plan, *plan.made), candidate.run.seconds)
            return candidate
        self.deadline.check()
        with self.deadline.timing("build"):
            nlp = nlp or build(plan)
            start, suited = _handed_over(plan, nlp)
            if plan.jammed:
                self.effort = self.effort.raised()
            options, enough, inactive = self._settings(plan, nlp, suited)
        self.line.text = f"{plan.reason}, {len(nlp.transcript.mesh)} intervals"
        if self.attempts and self.attempts[-1].status in CONVERGED:
            self.line.text += f"; so far {self.attempts[-1].objective:.7g}"
        self.deadline.check()
        self._has_run = True
        foreign = not self.solver.is_ipopt or bool(self.solver.options)
        self.first_options = self.first_options or options
        correctable = plan.correctable and not (foreign or plan.options or inactive.any())
        if correctable and (found := self._corrected(plan, nlp, start)) is not None:
            return found
        began = self.deadline.elapsed
        with self.deadline.timing("solve"):
            run = without_inactive(nlp, start, inactive, partial(self._run, options, enough))
        candidate = Candidate(plan, nlp, run, foreign)
        self.note(candidate, self.deadline.elapsed - began)
        self.deadline.check()
        if _LIMITS.get(run.status) in self.solver.options:
            raise Stopped(f"{_LIMITS[run.status]} reached")
        return candidate

    def _corrected(self, plan: Plan, nlp: ScaledNLP, start: PrimalDual) -> Candidate | None:
        """The result of Newton steps from `start`, if they settle."""
        began = self.deadline.elapsed
        with self.deadline.timing("solve"):
            if plan.statement.has_jumps or not (matrix := KKTMatrix(nlp)).knows_inertia:
                return None
            run = corrected(matrix, nlp, start, precision(plan.method))
        plan = replace(plan, reason=f"{plan.reason}, Newton steps")
        if not run.converged:
            plan = replace(plan, auxiliary=True, refining=False)
        self.note(candidate := Candidate(plan, nlp, run), self.deadline.elapsed - began)
        return candidate if run.converged else None

    def _settings(
        self, plan: Plan, nlp: ScaledNLP, suited: Mapping[str, Any]
    ) -> tuple[dict[str, Any], Callable[[History], bool] | None, Mask]:
        """The solver's options, when to end its run early, and which controls to fix."""
        usual = usual_options(plan.method, nlp)
        tol = usual["tol"]
        most = {} if plan.most_iterations is None else {"max_iter": plan.most_iterations}
        chosen = {**usual, **suited, **most, **plan.options}
        enough: Callable[[History], bool] | None = None
        if plan.patience is not None:
            enough = partial(stays_infeasible, patience=plan.patience)
        if self.effort.high:
            chosen |= looser_options(chosen, tol)
        elif plan.refining:
            enough, chosen["compl_inf_tol"] = is_on_plateau, _AT_JUNCTIONS * tol
        inactive = (
            nlp.scales.effects < (_INACTIVE_WHEN_REFINING if plan.refining else _INACTIVE) * tol
        )
        return self.solver.settings(chosen), None if self.hands_off else enough, inactive

    def _run(
        self,
        options: Mapping[str, Any],
        enough: Callable[[History], bool] | None,
        nlp: ScaledNLP,
        start: PrimalDual,
    ) -> Run:
        # The solver asks at each iteration, and stops in good order, with its iterate.
        with cancellable(None):
            return self.solver.run(nlp, start, options, self._each_iteration, enough)

    def _each_iteration(self) -> str | None:
        """Why the solver must stop, if it must."""
        self.line.tick()
        return self.deadline.reason

    def note(self, candidate: Candidate, seconds: float) -> None:
        """Add a run to the record."""
        self._has_run = True
        plan, nlp, run = candidate.plan, candidate.nlp, candidate.run
        sign, size = nlp.instance.model.sign, float(nlp.row_sizes[0])
        self.history += [(sign * size * value, primal, dual) for value, primal, dual in run.history]
        counted = (run.iterations or 0) * plan.refining
        self.effort = self.effort.after(counted, nlp.n, plan.method.tolerance)
        self.evaluations.append(run.evaluations)
        self.latest = self.latest if plan.auxiliary else candidate
        with cancellable(None):
            outcome = run.status, run.iterations, sign * candidate.objective, seconds
        self.attempts.append(
            Attempt(plan.reason, len(candidate.mesh), *outcome, run.linear_solver, self._stage)
        )
        if self.report is not None:
            with cancellable(None):  # the user's function may simulate, or solve
                self.report(self.attempts[-1])


def _handed_over(plan: Plan, nlp: ScaledNLP) -> handover.Start:
    if plan.point is not None and plan.jammed:
        return handover.resumed(nlp, plan.point)
    if plan.point is not None:
        return handover.restart(nlp, plan.point, plan.borrowed)
    if plan.trusted:
        return handover.warm(nlp, plan.guess, plan.earlier, plan.borrowed)
    return handover.cold(nlp)
