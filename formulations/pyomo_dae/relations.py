"""A model's constraints, sorted into those that hold at all times and those that hold once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes

from ...support.arrays import GENERIC_RANGE
from ...support.symbolic import stack
from .clock import Index, refusal, series_name
from .symbols import Symbols

#: How many levels of the two limits of `(low, body, high)` CasADi compares to tell that it is an
#: equation. A missed match gives two inequalities instead.
_RANGE_DEPTH = 4
#: A constraint agrees with its rule if their residuals match to this relative tolerance. It allows
#: for rounding, and for data that were fitted by a polynomial.
_SAME_RESIDUAL = 1e-6


@dataclass(eq=False)
class Relation:
    """`left <= right`, or `left == right`. `source` is the component to name and to look up."""

    name: str
    source: Any
    left: ca.SX
    right: ca.SX
    equal: bool

    @property
    def residual(self) -> ca.SX:
        return self.left - self.right


def relations(symbols: Symbols, name: str, source: Any, given: Any) -> list[Relation]:
    """What a rule returned, or a constraint holds, as no, one or two relations."""
    if given is pyo.Constraint.Skip or given is pyo.Constraint.Feasible or given is True:
        return []
    if isinstance(given, nodes.RangedExpression):
        given = tuple(given.args)
    if isinstance(given, tuple) and len(given) == 3:
        low, body, high = (
            None if part is None else symbols.translate(part, source) for part in given
        )
        if low is not None and high is not None and ca.is_equal(low, high, _RANGE_DEPTH):
            return [Relation(name, source, body, high, True)]
        sides = [(low, body)] * (low is not None and not low.is_minus_inf())
        sides += [(body, high)] * (high is not None and not high.is_inf())
        labels = [f"{name} (lower)", f"{name} (upper)"] if len(sides) == 2 else [name]
        return [
            Relation(label, source, *pair, False)
            for label, pair in zip(labels, sides, strict=False)
        ]
    equal = isinstance(given, tuple | nodes.EqualityExpression)
    if not equal and not isinstance(given, nodes.InequalityExpression):
        raise refusal(source, f"it gives {given!r}, which is not an equation or an inequality")
    left, right = (
        symbols.translate(part, source)
        for part in (given if isinstance(given, tuple) else given.args)
    )
    return [Relation(name, source, left, right, equal)]


@dataclass
class _Claim:
    """A claim to be checked: that the rule's `general` form gives the `actual` one at `time`.

    It fails where a rule treats an end specially, or a constraint was changed after it was built.
    """

    general: list[Relation]
    actual: list[Relation]
    time: float
    #: Whether the rule asked if it was at this point, and so may well differ there.
    special: bool


def read_constraints(model: Any, symbols: Symbols) -> tuple[list[Relation], list[Relation]]:
    """The relations that hold at all times, and those that hold once."""
    running: list[Relation] = []
    once: list[Relation] = []
    claims: list[_Claim] = []
    for component in model.component_objects(pyo.Constraint, active=True, descend_into=True):
        rule = component.rule
        if symbols.clock.place(component) is None or rule is None or rule.contains_indices():
            for element in component.values():
                once += (
                    relations(symbols, element.name, element, element.expr)
                    if element.active
                    else []
                )
            continue
        for others in symbols.clock.by_others(component):
            running += _over_time(symbols, component, others, claims)
    for claim, holds in zip(claims, _verdicts(symbols, claims), strict=True):
        if holds or (claim.time in symbols.clock.jumps and not claim.special):
            continue
        if not claim.special:
            source = claim.actual[0].source
            raise refusal(source, "it differs from what its rule gives at other times")
        once += claim.actual
    return running, once


def _over_time(
    symbols: Symbols, component: Any, others: Index, claims: list[_Claim]
) -> list[Relation]:
    clock = symbols.clock
    indices = {time: clock.join(component, others, time) for time in clock.points}
    elements = {time: component._data[i] for time, i in indices.items() if i in component._data}
    if len(elements) == len(indices) and not any(element.active for element in elements.values()):
        return []
    rule = partial(component.rule, component.parent_block())
    given, compared = clock.call(component, lambda t: rule(clock.join(component, others, t)))
    general = relations(symbols, series_name(component, others), component, given)
    for time in clock.points:
        element = elements.get(time)
        if element is not None and element.active:
            actual = relations(symbols, element.name, element, element.expr)
            claims.append(_Claim(general, actual, time, time in compared))
        elif general and clock.start < time < clock.end:
            raise refusal(component, f"it is skipped or deactivated at t = {time:g} alone")
    return general


def _verdicts(symbols: Symbols, claims: list[_Claim]) -> list[bool]:
    """Whether each claim holds, judged by comparing its two forms at random values."""
    clock, random = symbols.clock, np.random.default_rng(0)
    verdicts = [False] * len(claims)
    alike: dict[float, list[int]] = {}
    for k, claim in enumerate(claims):
        if [r.equal for r in claim.general] == [r.equal for r in claim.actual]:
            alike.setdefault(claim.time, []).append(k)
    for time, chosen in alike.items():
        general, actual = (
            stack(r.residual for k in chosen for r in getattr(claims[k], side))
            for side in ("general", "actual")
        )
        series, point = symbols.series.values(), clock.points.index(time)
        old = [
            symbols.problem.time,
            *(s.now for s in series),
            *(symbol for symbol, _ in symbols.tables),
        ]
        new = [
            time,
            *(s.at(time) for s in series),
            *(values[point] for _, values in symbols.tables),
        ]
        both = ca.horzcat(ca.substitute(general, stack(old), stack(new)), actual)
        free = stack(ca.symvar(both))
        values = random.uniform(*GENERIC_RANGE, free.numel())
        # Data made from a mutable Param hold the value that it had.
        own = {
            q.symbol.element_hash(): q.value[0]
            for q in symbols.problem.quantities.values()
            if q.kind == "parameter" and q.value is not None
        }
        for k, symbol in enumerate(ca.vertsplit(free)):
            values[k] = own.get(symbol.element_hash(), values[k])
        first, second = ca.Function("sides", [free], [both])(values).full().T
        equal = np.array([r.equal for k in chosen for r in claims[k].general], dtype=bool)
        same = np.isclose(
            np.where(equal, np.abs(first), first),
            np.where(equal, np.abs(second), second),
            rtol=_SAME_RESIDUAL,
            equal_nan=True,
        )
        ends = np.cumsum([len(claims[k].general) for k in chosen])
        for k, rows in zip(chosen, np.split(same, ends[:-1]), strict=True):
            verdicts[k] = bool(rows.all())
    return verdicts
