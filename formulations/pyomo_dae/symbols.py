"""`Symbols`: a CasADi stand-in for everything that a Pyomo model's expressions mention."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import GetAttrExpression, GetItemExpression
from pyomo.dae import DerivativeVar, Integral

from ...support.symbolic import stack
from ..problem import Problem
from .clock import Clock, Instant, NeedsNumber, as_tuple, refusal
from .data import ADVICE, Data, interpolant
from .expressions import translate
from .following import Course, follow
from .forms import Form, agree
from .probing import Probes
from .sampling import Sampler
from .suffixes import Suffixes
from .tracks import Track, track_in, track_of

#: Each translation of a bound builds a new CasADi expression. Two count as the same bound if they
#: agree to this many levels, which covers ordinary formulas in parameters.
BOUND_DEPTH = 6


@dataclass(eq=False)
class Series:
    """One variable as a function of time.

    `now` stands for its value at a general time, and `points` for its values at the particular
    times that the model mentions. A derivative that the model does not declare has no `track`.
    """

    name: str
    track: Track | None
    now: ca.SX
    points: dict[float, ca.SX] = field(default_factory=dict)
    derivative: Series | None = None
    is_derivative: bool = False

    @property
    def component(self) -> Any:
        return self.track and self.track.component

    def at(self, time: float) -> ca.SX:
        if time not in self.points:
            self.points[time] = ca.SX.sym(f"{self.name} at t = {time:g}")
        return self.points[time]


class Symbols:
    """Translates a model's expressions, and keeps a CasADi symbol for all that they mention.

    Parameters and tables are declared in `problem` as they are met. A variable gets a stand-in
    symbol, because it cannot be declared until it is known to be a state, a control or algebraic.
    """

    def __init__(self, model: Any, clock: Clock, probes: Probes, problem: Problem) -> None:
        self.clock, self.probes, self.problem = clock, probes, problem
        self.suffixes = Suffixes(model)
        self.series: dict[tuple[Any, int], Series] = {}
        self.statics: list[tuple[Any, ca.SX]] = []
        #: Each Integral's name, stand-in and integrand.
        self.integrals: list[tuple[str, ca.SX, ca.SX]] = []
        #: The value of each parameter, by its symbol's hash.
        self.parameters: dict[int, float] = {}
        self._known: dict[Any, Any] = {}
        self._tables: list[tuple[ca.SX, Callable[[float], float]]] = []
        #: The declared derivatives of each variable, by their order.
        self.derivatives: dict[Any, dict[int, Track]] = {}
        self._data: dict[Any, Data] = {}
        for component in model.component_objects((pyo.Var, DerivativeVar, pyo.Param)):
            if clock.place(component) is not None and not component.is_reference():
                self._note(component)
        probes.fill = self._fill
        probes.add(clock.between(clock.start, clock.end))

    def translate(self, expression: Any, owner: Any) -> ca.SX:
        return translate(expression, owner, partial(self._leaf, owner))

    def form(self, given: Any, owner: Any) -> Form:
        return Form.of(given).mapped(partial(self.translate, owner=owner))

    def find(self, track: Track) -> Series:
        """The series of a Var or a DerivativeVar, linked to those that it is a derivative of."""
        root, order = self._root(track)
        declared, below = {0: root, **self.derivatives.get(root.key, {})}, None
        for level in range(order + 1):
            if (root.key, level) not in self.series:
                own = declared.get(level)
                name = own.name if own else root.name + "'" * level
                self.series[root.key, level] = Series(
                    name, own, ca.SX.sym(name), is_derivative=level > 0
                )
            found = self.series[root.key, level]
            if below is not None:
                below.derivative = found
            below = found
        return found

    def elements(self, track: Track | None) -> dict[float, Any]:
        """The elements at the points of the time set, where the model has made them."""
        found = {time: track.existing(time) for time in self.clock.points} if track else {}
        return {time: element for time, element in found.items() if element is not None}

    def now(self, track: Track) -> ca.SX:
        """What stands for a track at a general time."""
        if track.key not in self._known:
            self._known[track.key] = self._now(track)
        return self._known[track.key]

    def at_time(self, expression: ca.SX, time: float) -> ca.SX:
        """`expression` at one time, with the variables' stand-ins for that time."""
        old, new = [self.problem.time], [time]
        for symbol, table in self._tables:
            old.append(symbol)
            new.append(table(time))
        for series in () if time in self.probes.times else self.series.values():
            old.append(series.now)
            new.append(series.at(time))
        return ca.substitute(expression, stack(old), stack(new))

    def _note(self, component: Any) -> None:
        for others in self.clock.by_others(component):
            track = Track(self.clock, component, others)
            if isinstance(component, DerivativeVar):
                root, order = self._root(track)
                self.derivatives.setdefault(root.key, {})[order] = track
            elif component.ctype is pyo.Param:
                self._data[track.key] = Data(track, self.suffixes.get("interpolation", component))

    def _fill(self, time: float) -> None:
        for data in self._data.values():
            data.fill(time)

    def _root(self, track: Track) -> tuple[Track, int]:
        order = 0
        while isinstance(track.component, DerivativeVar):
            order += len(track.component.get_continuousset_list())
            track = track_in(self.clock, track.component.get_state_var(), track.others)
        return track, order

    def _leaf(self, owner: Any, node: Any) -> ca.SX:
        if isinstance(node, Instant):
            return self.problem.time
        if isinstance(node, GetItemExpression | GetAttrExpression):
            component, index = node.args[0], tuple(node.args[1:])
            timed = (
                isinstance(component, pyo.Var | pyo.Param | pyo.Expression)
                and self.clock.place(component) is not None
            )
            others, time = self.clock.split(component, index) if timed else ((), None)
            if not isinstance(time, Instant) or any(hasattr(i, "is_fixed") for i in others):
                raise NeedsNumber
            return self.now(track_in(self.clock, component, others))
        if not hasattr(node, "parent_component") or getattr(node, "_pint_unit", None) is not None:
            plain = node.arg(0) if node.is_expression_type() else pyo.value(node)
            return self.translate(plain, owner)
        if id(node) not in self._known:
            # The node is kept alive, or its id could be used again.
            self._known[id(node)] = self._element(node, owner), node
        return self._known[id(node)][0]

    def _now(self, track: Track) -> ca.SX:
        if track.key in self._data:
            data = self._data[track.key]
            data.check()
            if data.source is None:
                return self._table(track, data.values)
            return follow(self, track, data.source).value(self, track)
        component, time = track.component, self.clock.between(self.clock.start, self.clock.end)
        if component.ctype is pyo.Expression and component._rule is not None:
            rule = partial(component._rule, component.parent_block())
            return follow(self, track, lambda t: rule(track.index(t))).value(self, track)
        elements = list(self.elements(track).values())
        element = track.built(time) if track.inside or isinstance(component, pyo.Var) else None
        if element is None or not hasattr(element, "is_variable_type"):
            reason = "only a Var, a Param or an Expression with a rule can vary in time"
            raise refusal(track, reason)
        if element.is_named_expression_type():
            return self._sampled(track, lambda t: track.built(t).expr)
        if not element.is_variable_type() or element.fixed:
            return self._sampled(track, lambda t: pyo.value(track.built(t)))
        if self._is_data(track, elements):
            return self._table(track, [pyo.value(element) for element in elements])
        return self.find(track).now

    def _sampled(self, track: Track, rule: Any) -> ca.SX:
        return Course(Sampler(self, track, rule).pieces()).value(self, track)

    def _is_data(self, track: Track, elements: list[Any]) -> bool:
        """Whether a Var is fixed at all times. Pyomo leaves it free at every new point."""
        clock = self.clock
        if track.key in self.derivatives or isinstance(track.component, DerivativeVar):
            return False
        if len(elements) < len(clock.points) or not all(e.fixed for e in elements):
            return False
        for element in elements:
            if element.value is None:
                raise refusal(element, "it is fixed, but has no value")
        named = self.suffixes.peek("interpolation", track.component) is not None
        if len(elements) > 2 and not (named or clock.discretised):
            raise refusal(
                track,
                "it is fixed at every point of the time set, but Pyomo leaves it free at each new "
                f"point. To keep it fixed, make it a Param, or {ADVICE}",
            )
        return named or clock.discretised

    def _table(self, track: Track, values: list[float]) -> ca.SX:
        interpolation = self.suffixes.get("interpolation", track.component) or "linear"
        if len(set(values)) == 1 and self.clock.discretised:
            return ca.SX(values[0])
        symbol = self.problem.table(track.name, self.clock.points, values, interpolation)
        self._tables.append((symbol, interpolant(self.clock, values, interpolation)))
        return symbol

    def _element(self, node: Any, owner: Any) -> ca.SX:
        located = track_of(self.clock, node)
        if located and located[1] in self.probes.times:
            raise refusal(owner, "it uses every point of the time set, and so has no one meaning")
        if isinstance(node.parent_component(), Integral):
            return self._integral(node)
        if node.is_named_expression_type():
            return self.translate(node.expr, node)
        if node.is_variable_type() and located:
            track, time = located
            self.now(track)
            root, order = self._root(track)
            if (root.key, order) in self.series:
                return self.find(track).at(time)
        elif node.is_variable_type() and not node.fixed:
            self.statics.append((node, ca.SX.sym(node.name)))
            return self.statics[-1][1]
        value = pyo.value(node, exception=False)
        if value is None:
            raise refusal(node, "it has no value")
        if located or (node.is_parameter_type() and not node.parent_component().mutable):
            return ca.SX(float(value))
        symbol = self.problem.parameter(node.name, value)
        self.parameters[symbol.element_hash()] = value
        return symbol

    def _integral(self, node: Any) -> ca.SX:
        """Pyomo keeps only a trapezoid sum, but the rule that made it holds the user's own."""
        component = node.parent_component()
        given = component._rule._fcn.__globals__["rule"]
        index, place = as_tuple(node.index()), component.loc

        def rule(time: Any) -> Any:
            return given(component.parent_block(), *index[:place], time, *index[place:])

        integrand = follow(self, node, rule).value(self, node)
        for time in self.clock.inside(set(self.clock.checked)):
            pair = Form.of(integrand), self.form(rule(time), node)
            if time not in self.clock.jumps and not agree(self, [pair], time)[0]:
                raise refusal(
                    node, f"its rule treats the point t = {time:g} unlike those beside it"
                )
        self.integrals.append((node.name, ca.SX.sym(node.name), integrand))
        return self.integrals[-1][1]
