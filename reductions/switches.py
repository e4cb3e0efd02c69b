"""`Switches`: the kinks and jumps that decisions move, grouped by the threshold that they cross.

Each has an argument g, and a mode: the sign of g, or for `floor` and its like the whole number
below g. While its mode is known, a switch is a smooth function.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import COMPARISONS, KINKS, STAIRS, Discontinuities
from ..formulations.declarations import Declaration
from ..formulations.instance import Instance
from ..formulations.model import Model
from ..formulations.rewriting.operations import Expressions, function_of, is_line, rewritten
from ..support.arrays import GENERIC_RANGE, Array
from ..support.symbolic import evaluate, stack
from ..support.tape import with_numpy
from ..transcriptions.initial_guess import InitialGuesses
from ..transcriptions.scaling.scales import first_positive
from .expressions import probed
from .ranges import bounds_of, symbol_ranges

_OPERATIONS = (*COMPARISONS, *KINKS, *STAIRS, "sign")
#: What the logical operations become when a condition may be a fraction.
_LOGIC: dict[str, Callable[..., ca.SX]] = {
    "not": lambda a: 1 - a,
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "if_else_zero": lambda a, b: a * b,
}
#: Two arguments are multiples of each other if they agree to this share at this many random points.
_SAME, _POINTS = 1e-10, 4


@dataclass
class Threshold:
    """An `argument`, and the switches at which it or a multiple of it crosses zero.

    It is `running` if it is part of the dynamics, and else a term at the end. It is `steered` if it
    depends on a control that is not held, and `continuous` if it depends on states or time instead.
    If it is neither, it changes only when a held control does, or never.
    """

    argument: ca.SX
    stairs: bool
    running: bool
    steered: bool
    continuous: bool
    #: The one control or static variable in which the argument is a straight line, if there is one.
    linear_in: ca.SX | None
    #: Controls that the argument is zero with, at their bounds of zero, and that can only move it
    #: one way from there, as in u + v or |u|. Keeping it at zero then means keeping them there.
    resting: list[ca.SX]
    #: The mode on that one way.
    away: int
    #: Each switch's operation, and the sign of its own argument where this one is positive.
    members: list[tuple[str, int]] = field(default_factory=list)

    @property
    def jumps(self) -> bool:
        return any(operation not in KINKS for operation, _ in self.members)

    def same_at_zero(self, mode: int) -> bool:
        """Whether the switches have the same values on the threshold as in `mode`."""
        if self.stairs:
            return False
        pairs = (
            [_constant(operation, sign * side) for side in (0, mode)]
            for operation, sign in self.members
            if operation not in KINKS
        )
        return all(first == second for first, second in pairs)


#: Given a threshold's index, a switch's operation, its operands and its sign: what replaces it.
Replacement = Callable[[int, str, list[ca.SX], int], ca.SX]


def has_switches(source: Instance) -> bool:
    """Whether a decision moves a kink or a jump that can be restated."""
    structure = source.model.derived(Discontinuities)
    decided = structure.decided_jumps or structure.decided_kinks
    return bool(decided and source.model.derived(Switches).thresholds)


def argument_ranges(guesses: InitialGuesses) -> Array:
    """How far each threshold's argument may be from zero. That of stairs counts in steps."""
    thresholds = guesses.instance.model.derived(Switches).thresholds
    ranges = np.ones(len(thresholds))
    for running in (True, False):
        if own := [k for k, t in enumerate(thresholds) if t.running == running and not t.stairs]:
            arguments = stack(thresholds[k].argument for k in own)
            ranges[own] = np.abs(probed(guesses, arguments, running)).max(axis=0)
    return first_positive(ranges)


def argument_of(operation: str, operands: list[ca.SX]) -> ca.SX:
    if operation in ("fmod", "remainder"):
        return operands[0] / operands[1] + 0.5 * (operation == "remainder")
    if len(operands) == 2:
        return operands[0] - operands[1]
    return -operands[0] if operation == "ceil" else operands[0]


def in_mode(operation: str, operands: list[ca.SX], mode: ca.SX | int) -> ca.SX:
    """A switch's value in a mode of its own argument. For a jump, a fraction blends two modes."""
    if operation in ("fmod", "remainder"):
        return operands[0] - operands[1] * (mode + (mode < 0) * (operation == "fmod"))
    if operation in ("floor", "ceil", "sign"):
        return ca.SX(-mode if operation == "ceil" else mode)
    if operation == "fabs":
        return mode * operands[0]
    if operation in KINKS:
        return operands[(mode > 0) == (operation == "fmin")]
    if isinstance(mode, int):
        return ca.SX(_constant(operation, mode))
    return (
        (1 - mode) / 2
        if operation in ("lt", "le")
        else mode**2
        if operation == "ne"
        else 1 - mode**2
    )


def _constant(operation: str, mode: int) -> float:
    return float(mode if operation == "sign" else with_numpy(operation, mode, 0))


class Switches:
    """The `thresholds` of a model, and the way to put something in place of their switches."""

    def __init__(self, model: Model) -> None:
        self._model, self.thresholds = model, list[Threshold]()
        #: For each switch in turn, running ones first: its threshold and its sign, if it has one.
        self._found: list[tuple[int, int] | None] = []
        #: The thresholds that a switch could share: those of its kind, in the same symbols.
        self._similar: dict[Hashable, list[int]] = {}
        self._decisions = {s.element_hash() for s in ca.symvar(model.declared.decisions())}
        for running in (True, False):
            column = Expressions(model.declared, running).column
            rewritten(column, partial(self._note, running=running), _OPERATIONS)

    def replaced(
        self, declared: Declaration, replacement: Replacement, blended: bool = False
    ) -> None:
        """Change `declared`, a copy of the model's. If `blended`, a condition may be a fraction."""
        turn, blends = count(), set[int]()

        def rule(operation: str, operands: list[ca.SX]) -> ca.SX | None:
            if operation in _LOGIC:
                conditions = operands[:1] if operation == "if_else_zero" else operands
                value = (
                    _LOGIC[operation](*operands)
                    if any(e.element_hash() in blends for e in conditions)
                    else None
                )
            else:
                found = self._found[next(turn)]
                value = (
                    None if found is None else replacement(found[0], operation, operands, found[1])
                )
            if value is not None:
                blends.add(value.element_hash())
                kept.append(value)
            return value

        kept: list[ca.SX] = []  # a hash is an address, and stays its own only while the node lives
        for running in (True, False):
            expressions = Expressions(self._model.declared, running)
            expressions.store(
                rewritten(expressions.column, rule, (*_OPERATIONS, *(_LOGIC if blended else ()))),
                declared,
            )

    def _note(self, operation: str, operands: list[ca.SX], running: bool) -> None:
        argument, stairs = argument_of(operation, operands), operation in STAIRS
        symbols = frozenset(s.element_hash() for s in ca.symvar(argument))
        if symbols.isdisjoint(self._decisions):
            return self._found.append(None)
        similar = self._similar.setdefault((stairs, running, symbols), [])
        for k in similar:
            ratio = _ratio(argument, self.thresholds[k].argument)
            if ratio == 1 or (ratio and not stairs):
                break
        else:
            k, ratio = len(self.thresholds), 1
            similar.append(k)
            self.thresholds.append(self._threshold(argument, stairs, running))
        self.thresholds[k].members.append((operation, int(np.sign(ratio))))
        return self._found.append((k, int(np.sign(ratio))))

    def _threshold(self, argument: ca.SX, stairs: bool, running: bool) -> Threshold:
        model, declared = self._model, self._model.declared
        flat = model.flat([argument])
        free = stack(
            u for u, grid in zip(ca.vertsplit(model.u), model.holds, strict=False) if grid is None
        )
        implicit = ca.depends_on(flat, model.z) and ca.depends_on(model.residuals, free)
        steered = running and (ca.depends_on(flat, free) or implicit)
        continuous = (
            running and not steered and ca.depends_on(flat, stack([model.tau, model.x, model.z]))
        )
        symbols = [s for s in ca.symvar(argument) if not ca.depends_on(s, model.p)]
        alone = len(symbols) == 1 and ca.depends_on(
            symbols[0], declared.symbols("control", "variable")
        )
        linear = (
            alone
            and is_line(argument, symbols[0])
            and ca.jacobian(argument, symbols[0]).is_constant()
        )
        return Threshold(
            argument,
            stairs,
            running,
            steered,
            continuous,
            symbols[0] if linear else None,
            *(([], 0) if linear or stairs else _resting(model, argument)),
        )


@np.errstate(all="ignore")
def _ratio(first: ca.SX, second: ca.SX) -> float:
    """The number by which `second` must be multiplied to give `first`, or 0 if there is none."""
    function = function_of(stack([first, second]))
    points: Array = np.random.default_rng(0).uniform(*GENERIC_RANGE, (_POINTS, function.nnz_in(0)))
    ratios = np.divide(*evaluate(function, points)[0].T)
    return float(ratios[0].round(12)) if np.ptp(ratios) <= _SAME * abs(ratios[0]) else 0.0


def _resting(model: Model, argument: ca.SX) -> tuple[list[ca.SX], int]:
    controls = (
        [u for u in ca.vertsplit(model.u) if ca.depends_on(argument, u)] if model.u.numel() else []
    )
    if not controls:
        return [], 0
    ranges = symbol_ranges(Instance.of(model))
    low, high = bounds_of(argument, ranges)
    rests = all(ranges[u.element_hash()][0] <= 0 <= ranges[u.element_hash()][1] for u in controls)
    vanishes = ca.substitute(argument, stack(controls), ca.SX.zeros(len(controls))).is_zero()
    away = 1 if low >= 0 else -1 if high <= 0 else 0
    return (controls, away) if rests and vanishes and away else ([], 0)
