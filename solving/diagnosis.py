"""Say why a solve has no verified result, in the user's names, and what to try."""

from __future__ import annotations

import numpy as np

from ..formulations.arrays import Index
from . import handover
from .run import INFEASIBLE
from .session import Candidate, Session
from .watch import Stopped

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
_GENERAL = (
    "Check that the problem is bounded and its equations are smooth. Then try bounds on the "
    "controls, a warm start from ocpkit.cross_entropy, or the other method."
)


def explain(session: Session, candidate: Candidate) -> tuple[str, str, list[str]]:
    """A status, a message, and the names of the limits in conflict if there are any."""
    case, status = (
        session.case,
        "Diverging_Iterates" if candidate.diverged else candidate.run.status,
    )
    if candidate.run.converged:
        fixed = session.method.intervals is not None
        remedy = (
            "Use more intervals, or leave intervals= out so that the mesh is refined."
            if fixed
            else _GENERAL
        )
        return (
            "failed check",
            f"The solver's result fails the check: {'; '.join(candidate.check.failures)}. {remedy}",
            [],
        )
    with np.errstate(all="ignore"):
        found = candidate.nlp.program.first_nan(candidate.point.x, case.parameters)
    if found is not None and not session.guesser.failure and candidate.method.name == "shooting":
        return (
            "not a number",
            (
                f"Integrating {found[0]} gave NaN, though it can be simulated. The model may be "
                f"stiff: "
                "use more steps, or integrator='cvodes', or LGR."
            ),
            [],
        )
    if found is not None:
        time = case.model.start + found[1] * case.duration(candidate.rollout.path.statics)
        return (
            "not a number",
            (
                f"T{found[0][1:]} is NaN or infinite at t = {time:.6g}. Look there for a division "
                f"by zero, "
                "or a root, power or logarithm of a number that is not positive; a bound or a "
                "guess= "
                "can keep the solver away from it."
            ),
            [],
        )
    simulation = f" Simulating the first guess failed too: {session.guesser.failure}" * bool(
        session.guesser.failure
    )
    if status == INFEASIBLE:
        conflict = _conflict(session, candidate)
        if conflict:
            together = "together " * (len(conflict) > 1)
            return (
                "infeasible",
                (
                    f"The problem appears infeasible: the dynamics cannot meet "
                    f"{together}{_listed(conflict)}. "
                    f"Loosen {'one of these' if together else 'it'}.{simulation}"
                ),
                conflict,
            )
        return (
            "not converged",
            f"The solver found no path that obeys the equations. {_GENERAL}{simulation}",
            [],
        )
    stopped = f"The solver stopped with {status.replace('_', ' ').lower()}."
    return "not converged", f"{stopped} {_ADVICE.get(status, _GENERAL)}{simulation}", []


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _conflict(session: Session, failed: Candidate) -> list[str]:
    """Limits that cannot hold together, by a deletion filter: a limit without which the problem is
    still infeasible has no part in the conflict, and stays lifted."""
    case, suspects = session.case, _suspects(failed)
    decisions = np.append(case.model.control_limits, case.model.static_limits)
    if all(np.isin(limits, decisions).all() for limits in suspects.values()):
        return []  # bounds on decisions alone cannot conflict
    lifted: list[Index] = []
    needed = list(suspects)
    for label, limits in list(suspects.items())[:_MOST_SUSPECTS]:
        relaxed = case.without(np.concatenate([*lifted, limits]))
        nlp = session.build(
            failed.method, failed.mesh, failed.rollout.path, rough=True, case=relaxed
        )
        try:
            trial = session.solve(
                failed.method, nlp, handover.cold(nlp), f"without {label}", {"max_iter": 150}
            )
        except Stopped:
            break
        if trial.run.status == INFEASIBLE:
            lifted.append(limits)
            needed.remove(label)
    return needed


def _suspects(failed: Candidate) -> dict[str, Index]:
    """The limits that are met exactly or broken at the least infeasible point, by name."""
    nlp, x, model = failed.nlp, failed.run.iterate.x, failed.nlp.case.model
    values = nlp.constraints(x)
    tight_rows = np.append(False, np.minimum(values - nlp.cl, nlp.cu - values) < 1e-4)
    tight = np.concatenate([
        nlp.program.variables.limits[:, np.minimum(x - nlp.lb, nlp.ub - x) < 1e-4].ravel(),
        nlp.program.rows.limits[:, tight_rows].ravel(),
    ])  # fmt: skip
    limited = np.isfinite(nlp.case.lower) | np.isfinite(nlp.case.upper)
    lower, upper = nlp.case.bounds(model.state_limits)
    limited[model.state_limits[nlp.case.nonnegative & (lower <= 0) & np.isinf(upper)]] = False
    # A fixed start is part of the dynamics, unless a limit on the state is broken right there.
    starts = model.initial_limits[np.array(model.limits.fixed)[model.initial_limits]]
    labels = np.array(model.limits.labels)
    names = dict.fromkeys(labels[np.setdiff1d(tight[limited[tight]], [0, 1, *starts])].tolist())
    return {name: np.flatnonzero(labels == name) for name in names}
