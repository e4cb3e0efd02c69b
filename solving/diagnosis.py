"""Say why a solve has no verified result, in the user's names, and what to try."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..formulations.analysis.discontinuities import Discontinuities
from ..formulations.instance import Instance
from ..formulations.scenarios.chance import Chances
from ..formulations.scenarios.names import COMMON, description, mentioned, own
from ..simulation.trajectory import with_peaks
from ..solvers.attempts import CHECK
from ..solvers.candidate import Candidate
from ..solvers.deadline import Stopped
from ..solvers.plan import BRIEF
from ..solvers.run import CONVERGED, CRASHED, INFEASIBLE
from ..solvers.runner import Runner
from ..support.arrays import Index
from ..support.errors import ProblemError
from ..verification.finding import Verdict
from ..verification.nearby import Nearby
from ..verification.rivals import feasible_outcome
from .history import History
from .moves.infeasibility import MOST_MESHES, nearer_meshes
from .moves.orders import distant_orders
from .moves.scenarios import all_choices

#: At most this many limits are lifted one by one, at the cost of a solve each.
_MOST_SUSPECTS = 12

_ADVICE = {
    "Diverging_Iterates": (
        "The iterates grow without end, so the problem may be unbounded. Check the objective's "
        "sign, and bound the controls."
    ),
    "Not_Enough_Degrees_Of_Freedom": (
        "There are more equalities than decisions. Check the final values, and the constraints and "
        "budgets given with equals=."
    ),
}
_FINER = "Use more intervals, or leave intervals= out so that the mesh is refined."
_GENERAL = (
    "Check that the problem is bounded and its equations are smooth. Then try bounds on the "
    "controls, a warm start from ocpkit.cross_entropy, or the other method."
)
#: A scaled limit that is this near at the least infeasible point may be part of the conflict.
_TIGHT = 1e-4


def explain(
    verdict: Verdict, runner: Runner, history: History | None
) -> tuple[str, str, list[str]]:
    """A status, a message, and the names of the limits in conflict if there are any."""
    candidate, fixed = verdict.candidate, verdict.candidate.method.intervals is not None
    if history is not None and history.halt and history.halt.conflicts is not None:
        return "infeasible", history.halt.cause, history.halt.conflicts
    if candidate.solved:
        remedy = _loose_peak(candidate) or _blindness(verdict) or (_FINER if fixed else _GENERAL)
        failures = "; ".join(verdict.check.failures)
        return "failed check", f"The solver's result fails the check: {failures}. {remedy}", []
    if (message := _not_a_number(candidate)) is not None:
        return "not a number", message, []
    failure = candidate.guesses.failure
    simulation = f" Simulating the first guess failed too: {failure}" if failure else ""
    status = "Diverging_Iterates" if candidate.diverged else candidate.run.status
    if status != INFEASIBLE or history is None:
        message = f"The solver stopped with {status.replace('_', ' ').lower()}."
        if status.startswith(CRASHED):
            return "not converged", f"The solver crashed: {status.removeprefix(CRASHED)}", []
    elif objection := _against_infeasibility(candidate, history) or _other_choice(
        runner, candidate
    ):
        message = f"The solver found no feasible path, but {objection}." + f" {_FINER}" * fixed
    elif conflict := _conflict(runner, candidate):
        together, which = ("together ", "one of these") if len(conflict) > 1 else ("", "it")
        message = f"the dynamics cannot meet {together}{_listed(conflict)}. Loosen {which}."
        message += _scenarios_in(candidate.instance, conflict)
        return "infeasible", f"The problem appears infeasible: {message}{simulation}", conflict
    else:
        message = "The solver found no path that obeys the equations."
    advice = _ADVICE.get(status) or _blindness(verdict) or _GENERAL
    return "not converged", f"{message} {advice}{simulation}", []


def _against_infeasibility(failed: Candidate, history: History) -> str | None:
    """Why the solver's verdict of infeasibility is not to be believed, if it is not."""
    structure = failed.instance.model.derived(Discontinuities)
    for ending in history.endings:
        if ending.plan.auxiliary and ending.status in CONVERGED:
            same = ending.plan.method.name == failed.method.name
            return "a finer mesh has one" if same else "the other method has one"
    if any(map(feasible_outcome, history.rivals)):
        return "a simulated policy meets every limit"
    if jumps := structure.limiting_jumps:
        return f"it cannot see how to move the jump of {structure.text(jumps[0])}"
    if not history.infeasible:
        return "it may have one in other modes of its switches"
    if any(distant_orders(failed)):
        return "another order of its events may have one"
    if nearer_meshes(history) == MOST_MESHES:
        return "each finer mesh comes nearer to one"
    return history.halt.cause if history.halt else None


def _other_choice(runner: Runner, failed: Candidate) -> str | None:
    """Whether other scenarios might give up the limits that have a probability."""
    instance, chances = failed.instance, failed.instance.model.derived(Chances)
    if not chances.names:
        return None
    lifted = failed.statement.on(instance.without(np.flatnonzero(chances.flag_of >= 0)))
    statements = [lifted]
    values = failed.statement.written.parameters
    with suppress(ProblemError):
        each = all_choices(values[chances.weights], chances.spare)
        statements = [failed.statement.at(chances.with_flags(values, c)) for c in each] or [lifted]
    for statement in statements:
        plan = failed.next_plan("another choice", statement=statement, options={}, auxiliary=True)
        with suppress(Stopped), runner.stage(CHECK):
            if runner.solve(replace(plan, most_iterations=BRIEF)).infeasible:
                continue
        return (
            f"it has not tried every choice of the scenarios that give up "
            f"{_listed([repr(name) for name in chances.names])}. A lower probability may do"
        )
    return None


def _loose_peak(candidate: Candidate) -> str | None:
    """Say so if the solver has raised the bound that stands for a peak above the peak itself."""
    instance, path = candidate.nlp.instance, candidate.rollout.path
    above = path.statics - with_peaks(instance, path).statics > _TIGHT * candidate.scales.statics
    for k in np.flatnonzero(above):
        return (
            f"Here a higher {instance.model.names['variable'][k]} is better, but a peak can only "
            "be kept low. To raise one, declare a free event, and use the value at() that event."
        )
    return None


def _blindness(verdict: Verdict) -> str | None:
    """What to do about a jump that the decisions can move, if the model has one."""
    structure, nearby = (
        verdict.candidate.instance.model.derived(Discontinuities),
        verdict.found(Nearby),
    )
    if not structure.decided_jumps:
        return None
    jump = f"the jump of {structure.text(structure.decided_jumps[0])}"
    jump = nearby.jump.text if nearby and nearby.jump else jump
    return (
        f"No order of events was found that holds for {jump}, and the solver's derivatives cannot "
        "show how the decisions move it. The best policy may switch ever faster. Replace the jump "
        "by a smooth step, such as (1 + tanh(z / width)) / 2, or give its times as events."
    )


def _not_a_number(candidate: Candidate) -> str | None:
    instance = candidate.instance
    with np.errstate(all="ignore"):
        found = candidate.nlp.program.first_nan(candidate.point.x, instance.parameters)
    if found is None:
        return None
    label, tau = found
    if not candidate.guesses.failure and candidate.method.name == "shooting":
        return (
            f"Integrating {label} gave NaN, though it can be simulated. The model may be stiff: "
            "use more steps, or integrator='radau', or LGR."
        )
    time = instance.clock(candidate.rollout.path.statics)(tau)
    return (
        f"T{label[1:]} is NaN or infinite at t = {time:.6g}. Look there for a division by zero, or "
        "a root, power or logarithm of a number that is not positive; a bound or a guess= can "
        "keep the solver away from it."
    )


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _scenarios_in(instance: Instance, conflict: list[str]) -> str:
    """Say which scenarios the limits in `conflict` belong to, if any."""
    numbers = sorted(set(map(mentioned, conflict)) - {COMMON})
    if (scenarios := instance.model.declared.scenarios) is None or not numbers:
        return ""
    values = dict(zip(instance.model.names["parameter"], instance.parameters, strict=True))
    rows = {
        k: {n: values[own(k, n)] for n in scenarios.uncertain} for k in numbers[:_MOST_SUSPECTS]
    }
    named = [f"scenario {k} ({description(row)})" for k, row in rows.items()]
    named += [f"{len(numbers) - len(named)} more"] * (len(numbers) > len(named))
    together = "No one plan suits" if len(numbers) > 1 else "No plan suits"
    return f" {together} {_listed(named)}."


def _conflict(runner: Runner, failed: Candidate) -> list[str]:
    """The limits that cannot hold together, found by a deletion filter.

    Each suspect is lifted in turn. If the problem is still infeasible, that limit has no part in
    the conflict, and stays lifted.
    """
    instance, suspects = failed.instance, _suspects(failed)
    decisions = np.append(instance.model.control_limits, instance.model.static_limits)
    if all(np.isin(limits, decisions).all() for limits in suspects.values()):
        return []  # bounds on decisions alone cannot conflict
    lifted: list[Index] = []
    needed = list(suspects)
    for label, limits in list(suspects.items())[:_MOST_SUSPECTS]:
        relaxed = failed.statement.on(instance.without(np.concatenate([*lifted, limits])))
        plan = failed.next_plan(f"without {label}", statement=relaxed, options={}, auxiliary=True)
        try:
            with runner.stage(CHECK):
                trial = runner.solve(replace(plan, most_iterations=BRIEF))
        except Stopped:
            break
        if trial.infeasible:
            lifted.append(limits)
            needed.remove(label)
    return needed


def _suspects(failed: Candidate) -> dict[str, Index]:
    """The limits that are met exactly or broken at the least infeasible point, by name."""
    nlp, x, model = failed.nlp, failed.run.iterate.x, failed.nlp.instance.model
    values = nlp.constraints(x)
    tight_rows = np.append(False, np.minimum(values - nlp.cl, nlp.cu - values) < _TIGHT)
    tight = np.concatenate([
        nlp.program.variables.limits[:, np.minimum(x - nlp.lb, nlp.ub - x) < _TIGHT].ravel(),
        nlp.program.rows.limits[:, tight_rows].ravel(),
    ])  # fmt: skip
    limited = np.isfinite(nlp.instance.lower) | np.isfinite(nlp.instance.upper)
    lower, upper = nlp.instance.bounds(model.state_limits)
    limited[model.state_limits[nlp.instance.nonnegative & (lower <= 0) & np.isinf(upper)]] = False
    # A fixed start is part of the dynamics, unless a limit on the state is broken right there.
    starts = model.initial_limits[np.array(model.limits.fixed)[model.initial_limits]]
    labels = np.array(model.limits.labels)
    names = dict.fromkeys(labels[np.setdiff1d(tight[limited[tight]], [0, 1, *starts])].tolist())
    return {name: np.flatnonzero(labels == name) for name in names}
