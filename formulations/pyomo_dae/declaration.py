"""Declare what was read from a Pyomo model, through `Problem`'s public interface."""

from __future__ import annotations

import warnings
from statistics import median
from typing import Any

import casadi as ca
import pyomo.environ as pyo

from ...support.errors import OcpkitWarning, ProblemError
from ...support.symbolic import stack
from ..analysis.dae_index import incidence
from ..declarations import Free
from .bounds import Bounds, static_bounds
from .clock import refusal
from .relations import Relation
from .symbols import BOUND_DEPTH, Series, Symbols


def _hashes(symbols: Any) -> set[int]:
    return {symbol.element_hash() for symbol in symbols}


def _guess(elements: dict[float, Any]) -> float | None:
    """The middle one of the values that a variable has where it is not fixed."""
    values = [e.value for e in elements.values() if e.value is not None and not e.fixed]
    return float(median(values)) if values else None


class Declaration:
    """Replaces the reader's stand-ins by the problem's own symbols."""

    def __init__(
        self, symbols: Symbols, bounds: dict[Series, Bounds], matched: dict[Series, Relation]
    ) -> None:
        self.symbols, self.problem, self.clock = symbols, symbols.problem, symbols.clock
        self._bounds, self._matched = bounds, matched
        self._statics = [(e, symbol, static_bounds(symbols, e)) for e, symbol in symbols.statics]
        self._series = list(symbols.series.values())
        self._points = {p.element_hash(): (s, t) for s in self._series for t, p in s.points.items()}
        self._integrals = {
            symbol.element_hash(): (name, rate) for name, symbol, rate in symbols.integrals
        }
        self._parameters = _hashes(
            q.symbol for q in self.problem.quantities.values() if q.kind == "parameter"
        )
        #: Each state's limits at each end: lower and upper.
        self._ends: dict[tuple[Series, float], list[Any]] = {}
        #: What each stand-in stands for, by its hash.
        self._meaning: dict[int, ca.SX] = {}

    def declare(
        self, objective: Any, cost: ca.SX, running: list[Relation], once: list[Relation]
    ) -> None:
        once = [relation for relation in once if not self._absorbed(relation)]
        rates = self._explicit_rates()
        self._declare_variables(rates)
        self._declare_equations(rates)
        used = set(self._matched.values())
        path = [relation for relation in running if relation not in used]
        for relation in path:
            body, limits = self._normalised(relation)
            self.problem.constraint(
                self._fresh(relation.name),
                self._running([body], [relation.source])[0],
                during=relation.during,
                **limits,
            )
        for relation in once:
            self._declare_once(relation)
        self._declare_objective(objective, cost)

    def _is_known(self, expression: ca.SX) -> bool:
        return _hashes(ca.symvar(expression)) <= self._parameters

    def _normalised(self, relation: Relation) -> tuple[ca.SX, dict[str, ca.SX]]:
        if self._is_known(relation.right):
            return relation.left, {"equals" if relation.equal else "upper": relation.right}
        if self._is_known(relation.left):
            return relation.right, {"equals" if relation.equal else "lower": relation.left}
        return relation.residual, {"equals" if relation.equal else "upper": 0}

    def _is_control(self, series: Series) -> bool:
        return series.derivative is None and series not in self._matched

    def _absorbed(self, relation: Relation) -> bool:
        """Make a linear relation on one state at one end into its initial or final limit.

        Returns whether the relation is dealt with. That is also so for one on controls at single
        instants, which is dropped with a warning. The inner points of a mesh stand for more.
        """
        unknown = [
            s for s in ca.symvar(relation.residual) if s.element_hash() not in self._parameters
        ]
        places = [self._points.get(symbol.element_hash()) for symbol in unknown]
        ends = (self.clock.start, self.clock.end)
        if relation.spare and any(p and p[0].derivative is None for p in places):
            return True
        if places and all(
            p and self._is_control(p[0]) and (p[1] in ends or not self.clock.discretised)
            for p in places
        ):
            warnings.warn(
                f"'{relation.name}' limits a control at a single instant, which has no effect in "
                "continuous time. It is left out.",
                OcpkitWarning,
                stacklevel=5,
            )
            return True
        if (
            len(places) != 1
            or places[0] is None
            or places[0][0].derivative is None
            or places[0][1] not in ends
        ):
            return False
        slope = ca.jacobian(relation.residual, unknown[0])
        if not slope.is_constant() or float(slope) == 0:
            return False
        value = -ca.substitute(relation.residual, unknown[0], 0) / slope
        limits = self._ends.setdefault(places[0], [None, None])
        sides = (0, 1) if relation.equal else (int(float(slope) > 0),)
        for side in sides:
            tighter = ca.fmin if side else ca.fmax
            same = limits[side] is None or ca.is_equal(limits[side], value, BOUND_DEPTH)
            limits[side] = value if same else tighter(limits[side], value)
        return True

    def _explicit_rates(self) -> dict[Series, ca.SX]:
        """The highest derivatives whose equations can simply be solved for them."""
        highest = [series for series in self._matched if series.is_derivative]
        if not highest:
            return {}
        unknowns, residuals = (
            stack(s.now for s in highest),
            stack(self._matched[s].residual for s in highest),
        )
        slopes = ca.diag(ca.jacobian(residuals, unknowns))
        simple = (incidence(residuals, unknowns).sum(axis=1) == 1) & (
            incidence(ca.densify(slopes), unknowns).sum(axis=1) == 0
        )
        solved = ca.substitute(residuals, unknowns, ca.SX.zeros(len(highest))) / -slopes
        return {series: solved[k] for k, series in enumerate(highest) if simple[k]}

    def _declare_variables(self, rates: dict[Series, ca.SX]) -> None:
        p, clock = self.problem, self.clock
        for element, symbol, (lower, upper) in self._statics:
            self._meaning[symbol.element_hash()] = p.variable(
                element.name, lower=lower, upper=upper, guess=element.value or None
            )
        for series in self._series:
            (lower, upper), elements = self._bounds[series], self.symbols.elements(series.track)
            guess = _guess(elements)
            if series.derivative is not None:
                initial, final = (
                    Free(*self._ends.get((series, t), ())) for t in (clock.start, clock.end)
                )
                symbol = p.state(
                    series.name, initial, final=final, lower=lower, upper=upper, guess=guess
                )
            elif self._is_control(series):
                hold = self.symbols.suffixes.get("hold", *elements.values(), series.component)
                symbol = p.control(
                    series.name, lower=lower, upper=upper, hold=hold, guess=guess or None
                )
            elif series in rates:
                continue
            else:
                symbol = p.algebraic(series.name, lower=lower, upper=upper, guess=guess or None)
            self._meaning[series.now.element_hash()] = symbol

    def _declare_equations(self, rates: dict[Series, ca.SX]) -> None:
        p = self.problem
        others = [series for series in self._matched if series not in rates]
        values = self._running(list(rates.values()), [self._matched[s].source for s in rates])
        self._meaning.update(zip((s.now.element_hash() for s in rates), values, strict=True))
        states = [series for series in self._series if series.derivative is not None]
        if not states:
            raise ProblemError(
                f"Cannot read '{p.name}': no active constraint uses a DerivativeVar."
            )
        p.ode([self._own(s) for s in states], [self._own(s.derivative) for s in states])
        if others:
            relations = [self._matched[series] for series in others]
            p.equation(
                [self._own(s) for s in others],
                self._running([r.residual for r in relations], [r.source for r in relations]),
            )
        for series in rates:
            lower, upper = self._bounds[series]
            if not (lower.is_minus_inf() and upper.is_inf()):
                p.constraint(
                    self._fresh(f"{series.name} (bounds)"),
                    self._own(series),
                    lower=lower,
                    upper=upper,
                )

    def _own(self, series: Series | None) -> ca.SX:
        assert series is not None
        return self._meaning[series.now.element_hash()]

    def _running(self, expressions: list[ca.SX], sources: list[Any]) -> list[ca.SX]:
        """Expressions that hold at all times, in the problem's symbols."""
        whole = stack(expressions)
        old, new = [], []
        for symbol in ca.symvar(whole):
            key = symbol.element_hash()
            if key in self._points or key in self._integrals:
                lower, upper = self._ends.get(self._points.get(key), (None, None))  # type: ignore[arg-type]
                if lower is None or upper is None or not ca.is_equal(lower, upper, BOUND_DEPTH):
                    source = next(
                        s
                        for e, s in zip(expressions, sources, strict=True)
                        if ca.depends_on(e, symbol)
                    )
                    raise refusal(
                        source, f"it holds at all times, yet uses {symbol}, which is not fixed"
                    )
                old.append(symbol)
                new.append(lower)
            elif key in self._meaning:
                old.append(symbol)
                new.append(self._meaning[key])
        return (
            list(ca.vertsplit(ca.substitute(whole, stack(old), stack(new)))) if expressions else []
        )

    def _at_ends(self, expression: ca.SX, source: Any) -> tuple[ca.SX, str]:
        """An expression of single times in the problem's symbols, and the end it belongs to."""
        symbols = [s for s in ca.symvar(expression) if s.element_hash() not in self._parameters]
        places = [
            self._points[s.element_hash()] for s in symbols if s.element_hash() in self._points
        ]
        summed = any(symbol.element_hash() in self._integrals for symbol in symbols)
        first = bool(places) and not summed and all(time == self.clock.start for _, time in places)
        at = "start" if first and source.ctype is not pyo.Objective else "end"
        new = []
        for symbol in symbols:
            key = symbol.element_hash()
            if key not in self._points:
                new.append(self._meaning[key] if key in self._meaning else self._accumulated(key))
                continue
            series, time = self._points[key]
            value = self._own(series)
            kinds = {
                self.problem.quantities[s.name()].kind
                for s in ca.symvar(value)
                if s.name() in self.problem.quantities
            }
            if "control" in kinds:
                raise refusal(
                    source,
                    f"it uses '{series.name}' at the single instant t = {time:g}, where it has no "
                    f"value of its own",
                )
            if at == "start" or time == self.clock.end:
                new.append(value)
            elif time == self.clock.start and series.derivative is not None:
                new.append(self.problem.quantities[series.name].start)
            else:
                new.append(self.problem.at(time, value))
        return ca.substitute(expression, stack(symbols), stack(new)), at

    def _accumulated(self, key: int) -> ca.SX:
        """Declare a state that sums an Integral, which is needed where that enters nonlinearly."""
        name, rate = self._integrals[key]
        self._meaning[key] = state = self.problem.state(name, 0)
        self.problem.ode(state, self._running([rate], [pyo.Expression(name=name)])[0])
        return state

    def _integrand(self, expression: ca.SX, source: Any) -> tuple[ca.SX, ca.SX] | None:
        """An expression as one integrand plus a rest, if it is linear in its Integrals."""
        used = [s for s in ca.symvar(expression) if s.element_hash() in self._integrals]
        if not used:
            return None
        weights = ca.densify(ca.jacobian(expression, stack(used)).T)
        if _hashes(ca.symvar(weights)) & (self._integrals.keys() | self._points.keys()):
            return None
        rate = ca.dot(weights, stack(self._integrals[s.element_hash()][1] for s in used))
        return self._running([rate], [source])[0], ca.substitute(
            expression, stack(used), ca.SX.zeros(len(used))
        )

    def _declare_once(self, relation: Relation) -> None:
        body, limits = self._normalised(relation)
        split = self._integrand(body, relation.source)
        if split is None or not self._is_known(split[1]):
            value, at = self._at_ends(body, relation.source)
            self.problem.constraint(self._fresh(relation.name), value, at=at, **limits)
            return
        rate, rest = split
        element = relation.source
        every, given, baseline = (
            self.symbols.suffixes.get(name, element, element.parent_component())
            for name in ("every", "limits", "over_baseline")
        )
        words = {"equals": "equals", "upper": "at_most", "lower": "at_least"}
        if given is not None and relation.name != element.name:
            raise refusal(
                element, "it has two limits, so it is not clear which the Suffix 'limits' replaces"
            )
        chosen = (
            limits
            if given is None
            else dict.fromkeys(limits, stack(self.symbols.translate(g, element) for g in given))
        )
        levels = None
        if baseline not in (None, True, False):
            pairs = baseline.items() if hasattr(baseline, "items") else baseline
            levels = {
                series.name: self.symbols.translate(value, element)
                for key, value in pairs
                for series in self._series_of(key, element)
            }
        self.problem.budget(
            self._fresh(relation.name),
            rate,
            every=every,
            over_baseline=baseline not in (None, False),
            baseline=levels,
            **{words[word]: limit - rest for word, limit in chosen.items()},
        )

    def _series_of(self, key: Any, source: Any) -> list[Series]:
        name = getattr(key, "name", key)
        found = [s for s in self._series if name in (s.name, getattr(s.component, "name", None))]
        if not found:
            raise refusal(source, f"its baseline names '{name}', which is not a control")
        return found

    def _declare_objective(self, objective: Any, cost: ca.SX) -> None:
        rate, rest = self._integrand(cost, objective) or (None, cost)
        optimise = self.problem.minimize if objective.is_minimizing() else self.problem.maximize
        optimise(running=rate, terminal=self._at_ends(rest, objective)[0])

    def _fresh(self, name: str) -> str:
        while name in self.problem.constraints or name in self.problem.budgets:
            name += "'"
        return name
