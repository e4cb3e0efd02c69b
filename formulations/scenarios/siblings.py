"""Match up the copies of one expression in the scenarios, so that all are restated alike."""

from __future__ import annotations

import casadi as ca

from ..problem import Problem
from .names import COMMON, owner


def owner_of(problem: Problem, expression: ca.SX) -> int:
    """The one scenario whose symbols `expression` uses; `COMMON` if there is none, or several."""
    if problem.scenarios is None:
        return COMMON
    owners = {owner(symbol.name()) for symbol in ca.symvar(expression)} - {COMMON}
    return owners.pop() if len(owners) == 1 else COMMON


def siblings(problem: Problem, expressions: list[ca.SX]) -> list[list[int]] | None:
    """The indices of `expressions` in families: a common one alone, or one from each scenario.

    Each scenario's expressions must come in the same order. This is None if their numbers differ.
    """
    families: list[list[int]] = []
    shared: list[list[int]] = []
    counts = dict.fromkeys(range(len(problem.scenarios or ())), 0)
    for k, expression in enumerate(expressions):
        if (scenario := owner_of(problem, expression)) == COMMON:
            families.append([k])
            continue
        if counts[scenario] == len(shared):
            shared.append([])
            families.append(shared[-1])
        shared[counts[scenario]].append(k)
        counts[scenario] += 1
    # An expression that holds another comes after it, and so must its whole family.
    return sorted(families, key=max) if len(set(counts.values())) <= 1 else None
