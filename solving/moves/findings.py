"""Go on from the better policies that the tests of optimality have come upon."""

from __future__ import annotations

from collections.abc import Iterator

from ...solvers.plan import Plan
from ...verification.finding import Verdict
from ..history import History
from .modes import in_modes


def better_plans(lead: Verdict, history: History) -> Iterator[Plan]:
    """A plan that has left the result's modes is put into those that its own guess shows."""
    length = len(lead.candidate.statement.chain)
    for finding in lead.findings:
        for plan in finding.better():
            yield from in_modes(plan) if len(plan.statement.chain) < length else [plan]
