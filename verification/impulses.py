"""What true impulses would gain over the pulses that stand for them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..reductions.pulses import Pulses
from ..solvers.envelope import sensitivities
from ..solvers.runner import Runner
from ..support.arrays import nan_to_num
from ..transcriptions.nlp.assembly import Role
from .finding import Finding, Verdict


def sharper_impulses(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """The gain of pulses of no length, and of lifting the caps between them, to first order."""
    candidate = verdict.candidate
    if (pulses := candidate.statement.find(Pulses)) is None:
        return
    source, point, tags = pulses.source, candidate.point, candidate.nlp.program.variables
    slope = sensitivities(candidate.instance, candidate.nlp.program, point)[len(source.parameters)]
    own = tags.of(Role.CONTROL)
    own = own[np.isin(tags.column[own], np.flatnonzero(pulses.controls))]
    lower, upper = source.bounds(source.model.control_limits[tags.column[own]])
    capped = own[np.isinf(np.where(point.bounds[own] > 0, upper, lower))]
    gain = abs(nan_to_num(slope)) * pulses.length + np.abs(point.bounds * point.x)[capped].sum()
    names = " and ".join(f"'{n}'" for n in np.array(source.model.names["control"])[pulses.controls])
    warning = (
        f"The best {names} acts in impulses, which are given as pulses of length "
        f"{pulses.length:.3g}. Their integrals mean something, and their heights do not. "
        "A bound on the control, or a jump() of the state, would say what you intend."
    )
    where = f"sharper impulses of {names} would be better: give it a bound, or use jump()"
    yield Finding("impulses", float(gain / candidate.scales.objective), where, warnings=(warning,))
