"""Round off a problem's kinks and jumps, so that the solver can see across them."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..analysis.discontinuities import KINKS
from ..model import Model
from ..problem import Problem
from .switches import Switches, argument_of, in_mode

#: A jump on a decision is moved this many widths off its threshold, towards the side that the
#: threshold does not belong to. A control on the threshold, as at u = 0 in u > 0, then has nearly
#: the value that was written.
_SHIFT = 2


def smoothed(model: Model) -> Problem:
    """The problem with sign(g) as tanh(g / width), and |g| as sqrt(g^2 + width^2).

    The widths are its last parameter. Stairs are a straight line at a width of 1, and get flatter
    treads as it falls.
    """
    problem, switches = model.declared.copied(), model.derived(Switches)
    assert isinstance(problem, Problem)
    widths = ca.vertsplit(
        problem.parameter(problem.unused_name("widths"), np.ones(len(switches.thresholds)))
    )

    def replacement(k: int, operation: str, operands: list[ca.SX], sign: int) -> ca.SX:
        threshold, argument = switches.thresholds[k], argument_of(operation, operands)
        if threshold.stairs:
            level = argument + (1 - widths[k]) * ca.sin(2 * np.pi * argument) / (2 * np.pi)
            return in_mode(operation, operands, level - 0.5)
        side = sum(mode * threshold.same_at_zero(mode) for mode in (-1, 1)) * (
            not threshold.continuous
        )
        ratio = argument / widths[k] + _SHIFT * side * sign
        if operation not in KINKS:
            return in_mode(operation, operands, ca.tanh(ratio))
        magnitude = ca.sqrt(argument**2 + widths[k] ** 2)
        if operation == "fabs":
            return magnitude
        return (operands[0] + operands[1] + (magnitude if operation == "fmax" else -magnitude)) / 2

    switches.replaced(problem, replacement, blended=True)
    return problem
