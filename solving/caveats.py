"""What a user should know before relying on a converged result."""

from __future__ import annotations

import numpy as np

from ..reductions.pulses import Pulses
from ..verification.finding import Verdict
from ..verification.nearby import Nearby
from .prices import overlapping_budgets
from .refinement.junctions import chattering


def caveats(verdict: Verdict) -> list[str]:
    candidate, check, nearby = verdict.candidate, verdict.check, verdict.found(Nearby)
    instance, path, found = candidate.instance, candidate.path, candidate.estimate
    names, notes = (
        instance.model.names["control"],
        [w for f in verdict.findings for w in f.warnings],
    )
    undetermined, jump = (nearby.undetermined, nearby.jump) if nearby else ([], None)

    def stretch(*span: float) -> str:
        start, end = instance.clock(path.statics)(span)
        digits = 4 + int(np.log10(max(abs(end) / instance.duration(path.statics), 1)))
        return f"from t = {start:.{digits}g} to {end:.{digits}g}"

    for control, *span in undetermined:
        notes.append(
            f"The path is not determined by the objective {stretch(*span)}: '{names[control]}' "
            "can change there, and the states with it, at no cost that the solver can resolve. "
            "The objective is right, but do not rely on that part of the path."
        )
    for control, *span in chattering(instance, path, candidate.scales, found.tau, found.conditions):
        users = control < candidate.statement.written.model.u.numel()
        if (
            users
            and not candidate.statement.find(Pulses)
            and all(control != other for other, *_ in undetermined)
        ):
            notes.append(
                f"Control '{names[control]}' chatters {stretch(*span)}, on what looks like a "
                "singular arc: trust its average there, not its values. A small cost on its "
                "square would smooth it."
            )
    if check.passed and check.windows > 1:
        notes.append(
            f"The dynamics are unstable, so the check had to restart its simulation in "
            f"{check.windows} stretches. The controls alone will not reproduce the path, "
            "or keep its limits: apply them with feedback."
        )
    if check.passed and jump and jump.incomplete:
        notes.append(
            f"The costates and the shadow prices leave out {jump.text}, whose time "
            "depends on the decisions. The sensitivities include it."
        )
    if check.passed and (overlapping := overlapping_budgets(candidate)):
        notes.append(
            f"The budgets {', '.join(map(repr, overlapping))} bind together, so their shadow "
            "prices are not unique. Each price, and each sensitivity to their limits, lies between "
            "the gain from loosening that limit and the loss from tightening it."
        )
    tolerance = candidate.method.tolerance
    if candidate.method.intervals is None and check.passed and verdict.error > tolerance:
        notes.append(
            f"Refinement ended at a relative error of {verdict.error:.2e}, short of the "
            f"tolerance of {tolerance:g}."
        )
    return notes
