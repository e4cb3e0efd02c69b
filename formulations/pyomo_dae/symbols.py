"""`Symbols`: a CasADi stand-in for everything that a Pyomo model's expressions mention."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import GetItemExpression
from pyomo.dae import DerivativeVar, Integral

from ...support.arrays import Array
from ..problem import Problem
from . import data
from .clock import Clock, Index, Instant, as_tuple, refusal, series_name
from .expressions import translate
from .suffixes import Suffixes

#: Each translation of a bound builds a new CasADi expression. Two count as the same bound if they
#: agree to this many levels, which covers ordinary formulas in parameters.
BOUND_DEPTH = 6


@dataclass(eq=False)
class Series:
    """One variable as a function of time.

    `now` stands for its value at a general time, and `points` for its values at the particular
    times that the model mentions. `others` are its indices other than time.
    """

    name: str
    component: Any
    others: Index
    now: ca.SX
    points: dict[float, ca.SX] = field(default_factory=dict)
    derivative: Series | None = None
    is_derivative: bool = False

    def at(self, time: float) -> ca.SX:
        if time not in self.points:
            self.points[time] = ca.SX.sym(f"{self.name} at t = {time:g}")
        return self.points[time]


class Symbols:
    """Translates a model's expressions, and keeps a CasADi symbol for all that they mention.

    Parameters and tables are declared in `problem` as they are met. A variable gets a stand-in
    symbol, because it cannot be declared until it is known to be a state, a control or algebraic.
    """

    def __init__(self, clock: Clock, suffixes: Suffixes, problem: Problem) -> None:
        self.clock, self.suffixes, self.problem = clock, suffixes, problem
        self.series: dict[tuple[int, Index, int], Series] = {}
        self.statics: list[tuple[Any, ca.SX]] = []
        #: Each Integral's name, stand-in and integrand.
        self.integrals: list[tuple[str, ca.SX, ca.SX]] = []
        #: Each table's symbol, and its values at the points of the time set.
        self.tables: list[tuple[ca.SX, Array]] = []
        self._known: dict[Any, ca.SX] = {}

    def translate(self, expression: Any, owner: Any) -> ca.SX:
        return translate(expression, owner, partial(self._leaf, owner))

    def find(self, component: Any, others: Index) -> Series:
        """The series of a Var or a DerivativeVar, linked to those that it is a derivative of."""
        root, order = component, 0
        while isinstance(root, DerivativeVar):
            root, order = root.get_state_var(), order + len(root.get_continuousset_list())
        below = None
        for level in range(order + 1):
            if (id(root), others, level) not in self.series:
                name = series_name(root, others) + "'" * level
                self.series[id(root), others, level] = Series(
                    name, None, others, ca.SX.sym(name), is_derivative=level > 0
                )
            found = self.series[id(root), others, level]
            if below is not None:
                below.derivative = found
            below = found
        if found.component is None:
            found.component, found.name = component, series_name(component, others)
        if order and self.series[id(root), others, 0].component is None:
            self.find(root, others)
        if isinstance(component, DerivativeVar) and order > 1:
            for reference in root._derivative.values():
                if len(reference().get_continuousset_list()) < order:
                    self.find(reference(), others)
        return found

    def elements(self, series: Series) -> dict[float, Any]:
        """The Var's data at the points of the time set, where the model has made them."""
        if series.component is None:
            return {}
        indices = {
            t: self.clock.join(series.component, series.others, t) for t in self.clock.points
        }
        return {
            t: series.component._data[i] for t, i in indices.items() if i in series.component._data
        }

    def _leaf(self, owner: Any, node: Any) -> ca.SX:
        if isinstance(node, Instant):
            return self.problem.time
        if isinstance(node, GetItemExpression):
            component, index = node.args[0], tuple(node.args[1:])
            timed = hasattr(component, "index_set") and self.clock.place(component) is not None
            others, time = self.clock.split(component, index) if timed else ((), None)
            if not isinstance(time, Instant):
                raise refusal(owner, f"it looks '{component}' up at a shifted or computed time")
            return self._remembered((id(component), others), partial(self._now, component, others))
        if not hasattr(node, "parent_component") or getattr(node, "_pint_unit", None) is not None:
            return self.translate(
                node.arg(0) if node.is_expression_type() else pyo.value(node), owner
            )
        return self._remembered(id(node), partial(self._element, node), node)

    def _remembered(self, key: Any, make: Any, *alive: Any) -> ca.SX:
        if key not in self._known:
            self._known[key] = make()
            self._known[key, "alive"] = alive  # or a temporary's id could be used again
        return self._known[key]

    def _now(self, component: Any, others: Index) -> ca.SX:
        if isinstance(component, pyo.Var):
            series = self.find(component, others)
            elements = self.elements(series).values()
            alone = not series.is_derivative and not getattr(component, "_derivative", None)
            if alone and len(elements) == len(self.clock.points) and all(e.fixed for e in elements):
                del self.series[id(component), others, 0]
                return self._table(component, others)
            return series.now
        if isinstance(component, pyo.Param):
            formula = None
            if self.suffixes.get("interpolation", component) is None:
                formula = data.from_rule(
                    self.clock,
                    component,
                    others,
                    self.problem.time,
                    partial(self.translate, owner=component),
                )
            return self._table(component, others) if formula is None else formula
        if not isinstance(component, pyo.Expression) or component._rule is None:
            raise refusal(
                component, "only a Var, a Param or an Expression with a rule can vary in time"
            )
        block = component.parent_block()
        result, _ = self.clock.call(
            component, lambda t: component._rule(block, self.clock.join(component, others, t))
        )
        return self.translate(result, component)

    def _table(self, component: Any, others: Index) -> ca.SX:
        values = data.values_at_points(self.clock, component, others)
        interpolation = self.suffixes.get("interpolation", component) or "linear"
        symbol = self.problem.table(
            series_name(component, others), self.clock.points, values, interpolation
        )
        self.tables.append((symbol, values))
        return symbol

    def _element(self, node: Any) -> ca.SX:
        component = node.parent_component()
        timed = self.clock.place(component) is not None
        if isinstance(component, Integral):
            return self._integral(node)
        if node.is_named_expression_type():
            return self.translate(node.expr, node)
        if node.is_variable_type() and timed:
            others, time = self.clock.split(component, node.index())
            self._remembered((id(component), others), partial(self._now, component, others))
            is_data = (id(component), others, 0) not in self.series and not isinstance(
                component, DerivativeVar
            )
            return ca.SX(float(node.value)) if is_data else self.find(component, others).at(time)
        if node.is_variable_type() and not node.fixed:
            self.statics.append((node, ca.SX.sym(node.name)))
            return self.statics[-1][1]
        value = pyo.value(node, exception=False)
        if value is None:
            raise refusal(node, "it has no value")
        constant = timed or (node.is_parameter_type() and not component.mutable)
        return ca.SX(float(value)) if constant else self.problem.parameter(node.name, value)

    def _integral(self, node: Any) -> ca.SX:
        """Pyomo keeps only a trapezoid sum, but the rule that made it holds the user's own."""
        component = node.parent_component()
        rule = component._rule._fcn.__globals__["rule"]
        index, place = as_tuple(node.index()), component.loc
        result, _ = self.clock.call(
            node, lambda t: rule(component.parent_block(), *index[:place], t, *index[place:])
        )
        integrand = self.translate(result, node)
        self.integrals.append((node.name, ca.SX.sym(node.name), integrand))
        return self.integrals[-1][1]
