"""The plain starts: the user's, the first guess, and that guess again in other ways."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...reductions.statement import Statement
from ...reductions.switches import has_switches
from ...simulation.result import Result
from ...simulation.trajectory import Trajectory
from ...solvers.first_mesh import first_mesh, resolving
from ...solvers.plan import BRIEF, Plan
from ...solvers.run import OUT_OF_ITERATIONS
from ...support.arrays import merge_points, spread
from ...support.polynomials import gauss
from ...transcriptions.mesh import NARROWEST, Mesh
from ...transcriptions.method import Method
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.nlp.scaled import Point
from ...transcriptions.scaling.measure import measure_scales
from ..history import History
from ..solution import Solution
from ..task import Task
from .modes import both_ways, has_jumps, in_modes

#: The first guess gets this many iterations to become nearly feasible. One that is any good seldom
#: needs more.
_PATIENCE = 120
#: With kinks left in the problem it gets this many in all, as the starts after it resolve those.
_ON_KINKS = 80
#: A warm start's states are set aside if their defects, summed over the horizon, exceed this many
#: times their scale.
_INCONSISTENT = 3
#: Those defects are integrated over this many pieces, each with this many Gauss points.
_PIECES, _POINTS = 40, 6
#: The first mesh of a fit follows its states to this share, so that it has nearly the same optimum.
_OF_A_FIT = 1e-4
#: If the solver needs more iterations than this from a fit, it is lost in a flat, curved valley.
_NEAR_A_FIT = 60
#: There it stops at slopes that are still far below what the check allows. The barrier that is left
#: damps its steps.
_IN_A_VALLEY = {
    **dict.fromkeys(("mu_init", "mu_target"), 1e-5),
    **dict.fromkeys(("tol", "compl_inf_tol"), 1e-3),
    "mu_strategy": "monotone",
    "constr_viol_tol": 1e-7,
}
#: Slower, but surer. Bounds get a little room, for constraints that leave no interior.
_CAREFUL = {
    "mu_strategy": "monotone",
    "bound_relax_factor": 1e-10,
    "mumps_scaling": 77,
    "max_iter": 600,
}


def warm_start(history: History) -> Iterator[Plan]:
    if history.task.warm_start is not None:
        yield from both_ways(_warm_plan(history.task, history.task.first_method))


def first_fit(history: History) -> Iterator[Plan]:
    """A fit by simulation is all but optimal, so the solver stays near it, on an accurate mesh."""
    task = history.task
    if task.written.instance.is_fitted and not has_jumps(task.statement.instance):
        plan, method = task.cold_plan, task.cold_plan.method
        mesh = first_mesh(plan.statement, method, plan.guess)
        if method.intervals is None:
            mesh = resolving(plan.statement, method, plan.guess, mesh, _OF_A_FIT)
        guess = plan.statement.guesses.resimulated(plan.guess, mesh.points)
        plan = replace(plan, guess=guess, mesh=mesh, trusted=True, most_iterations=BRIEF)
        yield replace(plan, reason="first fit", most_iterations=_NEAR_A_FIT)
        if not history.hands_off:
            yield replace(plan, reason="first fit, in a flat valley", options=_IN_A_VALLEY)


def simulated_guess(history: History) -> Iterator[Plan]:
    """The solver cannot see a jump. It takes a kink in its stride, or else cycles around it."""
    instance, plan = history.task.statement.instance, _impatient(history.task.cold_plan)
    if not has_jumps(instance):
        brief = has_switches(instance) and plan.method.intervals is None
        yield replace(plan, most_iterations=_ON_KINKS if brief else None)


def guess_in_modes(history: History) -> Iterator[Plan]:
    """The first guess in the modes that it shows; and with jumps, also as it stands."""
    plan, instance = _impatient(history.task.cold_plan), history.task.statement.instance
    if has_switches(instance):
        yield from both_ways(plan) if has_jumps(instance) else in_modes(plan)


def from_lead_in(history: History) -> Iterator[Plan]:
    """Go on by the user's method, if the last start gave a result that can only be a start."""
    task, found = history.task, history.lead_in
    if found is None:
        return
    statement, path = found.statement.back(found.path, len(task.statement.chain))
    statement = statement.on(statement.instance.arranged(path.statics))
    exact = found.statement.exact
    reason = "from the other method's result" if exact else "from the smoothed result"
    plan = Plan(reason, statement, task.first_method, path, trusted=exact)
    # A solver that has cycled around the kinks from one start is likely to do so from the next.
    cycled = any(e.plan.statement.exact and e.status == OUT_OF_ITERATIONS for e in history.endings)
    yield from both_ways(plan, modes_first=cycled and not exact)


def steadier_method(history: History) -> Iterator[Plan]:
    """Controls that cannot oscillate between the nodes, or an implicit integrator."""
    task = history.task
    method, holds = task.cold_plan.method, task.statement.instance.model.holds
    if (steady := method.steadier()) is None or (
        method.rings and all(h is not None for h in holds)
    ):
        return
    plans = [] if task.warm_start is None else [_warm_plan(task, steady)]
    for plan in (*plans, replace(task.cold_plan, method=steady)):
        reason = "straight-line controls" if method.rings else "implicit integrator"
        yield _impatient(replace(plan, reason=reason))


def guess_by_other_method(history: History) -> Iterator[Plan]:
    """If the solver runs out of iterations on a smooth model, the method may be the cause."""
    task, best, instance = history.task, history.best, history.task.statement.instance
    if best is None or best.candidate.run.status != OUT_OF_ITERATIONS or has_switches(instance):
        return
    method, reason = task.other_method, f"simulated guess, by {task.other_method.name}"
    if not method.too_large(instance.model, method.first_mesh(instance)):
        yield replace(task.cold_plan, reason=reason, method=method, auxiliary=True)


def careful_options(history: History) -> Iterator[Plan]:
    plan = history.task.cold_plan
    method = (plan.method.steadier() if plan.method.rings else None) or plan.method
    mesh = method.first_mesh(plan.statement.instance).split(1 + (method.intervals is None))
    mesh, reason = (
        first_mesh(plan.statement, method, plan.guess, mesh),
        "finer mesh, careful options",
    )
    yield replace(plan, reason=reason, method=method, mesh=mesh, options=_CAREFUL)


def _impatient(plan: Plan) -> Plan:
    """A run on a fixed mesh is the one that the user has asked for, and is not given up."""
    return replace(plan, patience=_PATIENCE if plan.method.intervals is None else None)


def _warm_plan(task: Task, method: Method) -> Plan:
    """Start from an earlier result: on its own mesh, with its multipliers, where they fit."""
    assert task.warm_path is not None
    source, (statement, guess) = task.warm_start, task.statement.forward(task.warm_path)
    instance = statement.instance
    mesh = method.first_mesh(instance)
    if isinstance(source, Solution) and source.layout.slots == statement.written.model.layout.slots:
        earlier = source.restart
        on_grid = np.abs(earlier.mesh.points[:, None] - instance.grid).min(axis=0).max() < NARROWEST
        if method.intervals is None and source.verified and on_grid:
            for variant in (method, method.steadier()):
                if variant is not None and variant.resembles(source.method):
                    method, mesh = variant, earlier.mesh
    if (point := same_vectors(source, method, statement, mesh)) is not None:
        plan = Plan("restart", statement, method, guess, mesh, trusted=True, point=point)
        return replace(plan, borrowed=True, correctable=True)
    return replace(near("warm start", statement, method, guess, mesh), borrowed=True)


def same_vectors(
    source: Result | None, method: Method, statement: Statement, mesh: Mesh
) -> Point | None:
    """The variables and multipliers of `source`, if it has solved an NLP of this very shape."""
    if (
        not isinstance(source, Solution)
        or source.layout.slots != statement.written.model.layout.slots
    ):
        return None
    if not method.resembles(source.method) or mesh.key != source.restart.mesh.key:
        return None
    program, point = method.transcribe(statement.instance, mesh).program, source.restart.point
    fits = (len(program.variables), len(program.rows)) == (len(point.x), len(point.rows))
    return point if fits else None


def near(
    reason: str, statement: Statement, method: Method, guess: Trajectory, mesh: Mesh | None = None
) -> Plan:
    """A plan that stays near `guess`; or starts from its controls, if its states are no guide."""
    mesh = method.first_mesh(statement.instance) if mesh is None else mesh
    if not (trusted := _is_consistent(statement, guess)):
        reason, guess = f"{reason}'s controls", statement.guesses.resimulated(guess, mesh.points)
    return Plan(
        reason, statement, method, guess, first_mesh(statement, method, guess, mesh), trusted
    )


@np.errstate(all="ignore")
def _is_consistent(statement: Statement, guess: Trajectory) -> bool:
    """Whether a start's states roughly obey the equations."""
    instance, dynamics = statement.instance, statement.instance.model.derived(Dynamics)
    breaks, (unit, weights) = (
        merge_points(np.linspace(0, 1, _PIECES + 1), instance.grid),
        gauss(_POINTS),
    )
    scales = measure_scales(instance, guess, breaks, statement.guesses.nominal, rough=True)
    tau, widths = spread(breaks, unit), np.diff(breaks)[:, None]
    rates = dynamics.reduced.at(dynamics.sample(guess, tau), tau[..., None], instance.parameters)
    change = np.diff(guess.states(spread(breaks, np.array([0.0, 1.0]))), axis=1)[:, 0]
    drift = (change - widths * (weights @ rates[..., dynamics.ode])) / scales.states
    drift /= np.maximum(1, widths * scales.decay)
    return bool(np.abs(drift[:, : instance.model.x.numel()]).sum(axis=0).max() < _INCONSISTENT)
