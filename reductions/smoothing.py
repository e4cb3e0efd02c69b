"""`Smoothing`: round off a problem's kinks and jumps, so that the solver can see across them."""

from __future__ import annotations

from collections.abc import Hashable

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import KINKS
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..formulations.problem import Problem
from ..formulations.scenarios.names import name_for
from ..formulations.scenarios.siblings import owner_of, siblings
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array
from .reduction import Reduction
from .switches import Switches, argument_of, has_switches, in_mode

#: At a width of this share or more, stairs are a straight line.
_STRAIGHT = 0.5
#: A jump on a decision is moved this many widths off its threshold, towards the side that the
#: threshold does not belong to. A control on the threshold, as at u = 0 in u > 0, then has nearly
#: the value that was written.
_SHIFT = 2


class Smoothing(Reduction):
    """Each switch is rounded off over a `width`, which is a share of its argument's range."""

    exact = False
    applies = staticmethod(has_switches)

    def __init__(self, source: Instance, ranges: Array, width: float) -> None:
        self.source, self.ranges, self.width = source, ranges, width
        stairs = [threshold.stairs for threshold in source.model.derived(Switches).thresholds]
        widths = np.where(stairs, min(width / _STRAIGHT, 1), width * ranges)
        self.instance = source.restated(source.model.derived(_smoothed), widths)

    @property
    def key(self) -> Hashable:
        return Smoothing, self.width

    def forward(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        return self._placed(source, path)


def _smoothed(model: Model) -> Problem:
    """The problem with sign(g) as tanh(g / width), and |g| as sqrt(g^2 + width^2).

    The widths are its last parameters. Stairs are a straight line at a width of 1, and get flatter
    treads as it falls.
    """
    problem, switches = model.declared.copied(), model.derived(Switches)
    assert isinstance(problem, Problem)
    arguments = [threshold.argument for threshold in switches.thresholds]
    problem.alike = model.declared.alike and siblings(problem, arguments) is not None
    widths = [
        problem.parameter(problem.unused_name(name_for(owner_of(problem, argument), "width")), 1.0)
        for argument in arguments
    ]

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
