"""`Slacks`: restate the kinks that are in a convex position, exactly and smoothly.

`fmax(a, b)` is in a convex position if a lower value of it is never worse: it can only lower the
cost, or leave more room in a limit. A slack variable s with s >= a and s >= b then takes its place,
and the solver presses s down onto the larger of the two. `fabs` and `fmin` are treated likewise.

The copies of one kink in all scenarios are restated together, so the scenarios stay alike.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ..formulations.analysis.discontinuities import KINKS, Discontinuities
from ..formulations.declarations import Constraint, Range, numbers
from ..formulations.describe import formulas
from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.rewriting.operations import Expressions, applied, rewritten
from ..formulations.scenarios.names import name_for
from ..formulations.scenarios.siblings import owner_of, siblings
from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import SAMPLES, Trajectory
from ..support.arrays import Array, merge_points, spread
from ..support.symbolic import numbers_of, stack
from ..transcriptions.initial_guess import InitialGuesses
from ..transcriptions.nlp.dynamics import Dynamics
from .expressions import along, probed
from .ranges import bounds_of, symbol_ranges
from .reduction import Reduction


@dataclass(frozen=True)
class _Kink:
    """A `symbol` that stands for an `operation`. Its operands hold the symbols of inner kinks."""

    symbol: ca.SX
    operation: str
    operands: list[ca.SX]
    #: The same operands in the user's symbols.
    written: list[ca.SX]

    @property
    def way(self) -> int:
        return -1 if self.operation == "fmin" else 1

    def sides(self, operands: list[ca.SX]) -> list[ca.SX]:
        """The kink is `way` times the larger of these."""
        both = operands if len(operands) == 2 else [operands[0], -operands[0]]
        return [self.way * side for side in both]


class Slacks(Reduction):
    """`instance` is the source itself if no kink is in a convex position."""

    @staticmethod
    def applies(source: Instance) -> bool:
        return bool(source.model.derived(Discontinuities).decided_kinks)

    def __init__(self, guesses: InitialGuesses) -> None:
        self.source = source = guesses.instance
        assert isinstance(source.model.declared, Problem)
        self._guesses, self._problem = guesses, source.model.declared.copied()
        self._problem.alike, self._ranges = source.model.declared.alike, symbol_ranges(source)
        #: Each slack as an expression of the user's symbols: the controls, and the static ones.
        self._definitions: dict[str, list[ca.SX]] = {"control": [], "variable": []}
        self._kinks: dict[int, _Kink] = {}
        #: What the restatement rests on: each slope that must not be negative, with whether it must
        #: be positive; and between them each slack with its kink, whose bounds later ones need.
        self._grounds: list[tuple[ca.SX, ca.SX | bool]] = []
        changed = False
        for running in (True, False):
            changed |= self._open_magnitudes(running)
            changed |= self._lift_kinks(running)
        self.instance = source.restated(self._problem) if changed else source

    def holds(self) -> bool:
        if all(isinstance(role, ca.SX) for _, role in self._grounds):
            return True
        ranges = symbol_ranges(self.source)
        for expression, role in self._grounds:
            low, high = bounds_of(expression, ranges)
            if isinstance(role, ca.SX):
                ranges[role.element_hash()] = low, high
            elif not (low > 0 if role else low >= 0):
                return False
        return True

    @np.errstate(all="ignore")
    def forward(self, source: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        """Each slack starts on its kink."""
        controls, statics = path.controls, path.statics
        if slacks := self._definitions["control"]:
            breaks = merge_points(path.states.breaks, controls.breaks)
            tau = spread(breaks, SAMPLES)
            values = np.dstack([controls(tau), along(source, path, stack(slacks), tau)])
            controls = Piecewise.through(breaks, SAMPLES, values)
            controls = controls.clipped(*self.instance.bounds(self.instance.model.control_limits))
        if slacks := self._definitions["variable"]:
            statics = np.append(statics, along(source, path, stack(slacks), None))
        return self._placed(source, replace(path, controls=controls, statics=statics))

    def back(self, instance: Instance, path: Trajectory) -> tuple[Instance, Trajectory]:
        source, path = super().back(instance, path)
        return source, _with_true_totals(source, path)

    def _open_magnitudes(self, running: bool) -> bool:
        """Turn each condition on `fabs(a)` into conditions on `a`. Whether there was any."""
        expressions, found = Expressions(self._problem, running), []

        def rule(operation: str, operands: list[ca.SX]) -> ca.SX | None:
            left, right = operands
            if left.is_op(ca.OP_FABS):
                sides = [applied(operation, [way * left.dep(0), right]) for way in (1, -1)]
                found.append(ca.logic_and(*sides))
            elif right.is_op(ca.OP_FABS):
                sides = [applied(operation, [left, way * right.dep(0)]) for way in (1, -1)]
                either = right.dep(0) != 0 if left.is_zero() and operation == "lt" else None
                found.append(ca.logic_or(*sides) if either is None else either)
            else:
                return None
            return found[-1]

        column = rewritten(expressions.column, rule, ("lt", "le"))
        if found:
            expressions.store(column, self._problem)
        return bool(found)

    def _lift_kinks(self, running: bool) -> bool:
        """Whether any was lifted. Outer ones go first, as that may make others convex."""
        problem, kinks = self._problem, list[_Kink]()
        decisions = {symbol.element_hash() for symbol in ca.symvar(problem.decisions())}

        def extract(operation: str, operands: list[ca.SX]) -> ca.SX | None:
            written = [self._restored(operand) for operand in operands]
            if decisions.isdisjoint(s.element_hash() for s in ca.symvar(stack(written))):
                return None
            kinks.append(_Kink(ca.SX.sym("kink"), operation, operands, written))
            self._kinks[kinks[-1].symbol.element_hash()] = kinks[-1]
            return kinks[-1].symbol

        expressions, count = Expressions(problem, running), len(problem.quantities)
        expressions.store(rewritten(expressions.column, extract, KINKS), problem)
        families = siblings(problem, [stack(kink.written) for kink in kinks])
        problem.alike &= families is not None
        for places in reversed(families or [[k] for k in range(len(kinks))]):
            family = [kinks[k] for k in places]
            symbols, forces = stack(kink.symbol for kink in family), self._forces(family, running)
            values = [applied(kink.operation, kink.operands) for kink in family]
            if forces is not None:
                sides = stack(side for kink in family for side in kink.sides(kink.written))
                size = float(np.abs(probed(self._guesses, sides, running)).max()) or 1.0
                values = [self._slack(kink, size, running, min(forces) == 0) for kink in family]
            expressions = Expressions(problem, running)
            expressions.store(ca.substitute(expressions.column, symbols, stack(values)), problem)
        return len(problem.quantities) > count

    def _restored(self, expression: ca.SX) -> ca.SX:
        """`expression` with each kink in place of its symbol."""
        hashes = (symbol.element_hash() for symbol in ca.symvar(expression))
        if not (inner := [self._kinks[key] for key in hashes if key in self._kinks]):
            return expression
        values = stack(applied(kink.operation, kink.written) for kink in inner)
        return ca.substitute(expression, stack(kink.symbol for kink in inner), values)

    def _forces(self, family: list[_Kink], running: bool) -> list[float] | None:
        """The least force that presses each slack onto its kink; None if one is pressed away."""
        expressions, forces, grounds = Expressions(self._problem, running), [], []
        # A kink inside another one that stays a kink is found there, as that has been put back.
        jacobian = ca.jacobian(expressions.column, stack(kink.symbol for kink in family))
        for kink, slopes in zip(family, ca.horzsplit(jacobian), strict=True):
            constants = [e for e in kink.operands if e.is_constant()]
            if ca.substitute(slopes, kink.symbol, (constants or [ca.SX(0)])[0]).is_zero():
                return None  # as in fmax(x, 0)^2, which has no kink
            least = []
            for row in slopes.sparsity().row():
                kind, name = expressions.owners[row]
                sense = self._sense(kind, name, stack(kink.written))
                slope = self._restored(kink.way * sense * slopes[row])
                low, _ = bounds_of(slope, self._ranges)
                grounds += [(slope, bool(low > 0))] * (not slope.is_constant())
                if not sense or not low >= 0:
                    return None
                windowed = (
                    kind == "constraint" and self._problem.constraints[name].during is not None
                )
                least.append(0.0 if windowed else float(low))
            forces.append(max(least))
        self._grounds += grounds
        return forces

    def _sense(self, kind: str, name: str, operands: ca.SX) -> int:
        """1 if a lower value of an expression is never worse, -1 if a higher one, and else 0."""
        problem = self._problem
        assert problem.objective is not None
        if kind in ("objective", "peak"):
            return -1 if kind == "objective" and problem.objective.maximize else 1
        if kind == "equation":
            return (-1 if problem.objective.maximize else 1) * (name in problem.running_totals)
        item = problem.budgets[name] if kind == "budget" else problem.constraints[name]
        on_states = self._kinds(operands) & {"state", "algebraic", "variable"}
        if getattr(item, "over_baseline", False) and on_states:
            return 0
        free = [np.isinf(numbers_of(side)).all() for side in (item.limits.lower, item.limits.upper)]
        return 1 if free[0] else -1 if free[1] else 0

    def _kinds(self, expression: ca.SX) -> set[str | None]:
        return {self._problem.known_symbols.get(s.element_hash()) for s in ca.symvar(expression)}

    def _slack(self, kink: _Kink, size: float, running: bool, loose: bool) -> ca.SX:
        """Declare a slack with its constraints. A `loose` one may at times have no force on it."""
        problem, sides = self._problem, kink.sides(kink.operands)
        first, second = kink.sides(kink.written)
        exact, text = ca.fmax(first, second), formulas(applied(kink.operation, kink.written))[0]
        name = problem.unused_name(name_for(owner_of(problem, exact), text))
        varying = [s for s in ca.symvar(exact) if not self._kinds(s) <= {"variable", "parameter"}]
        lower = next((side for side in sides if side.is_constant()), None)
        at = None if running and varying else "end"
        if at is None:
            hold = _common_hold(problem, varying)
            slack = problem.hidden(name, "control", lower, None, size, grid=hold)
        else:
            slack = problem.hidden(name, "variable", lower, None, size)
        self._definitions["control" if at is None else "variable"].append(exact)
        self._ranges[slack.element_hash()] = bounds_of(exact, self._ranges)
        self._grounds.append((exact, slack))
        rows = [side - slack for side in sides if side is not lower]
        if loose:
            # This roof is always above the kink. It keeps the solver's barrier from lifting the
            # slack without end.
            rows.append(slack - (first + second) / 2 - ca.sqrt((first - second) ** 2 + 4 * size**2))
        for row in rows:
            label, limits = problem.unused_name(name), Range(numbers(-np.inf, 1), numbers(0, 1))
            problem.constraints[label] = Constraint(label, row, limits, "end" if at else None)
        if "control" in self._kinds(exact):
            self._extend_baselines(name, exact)
        return kink.way * slack

    def _extend_baselines(self, name: str, exact: ca.SX) -> None:
        """On a baseline, a slack of the controls is on its kink."""
        problem, controls = self._problem, self.source.model.of_kind("control")
        for budget in [budget for budget in problem.budgets.values() if budget.over_baseline]:
            resting = stack(budget.baseline.get(q.name, ca.SX.zeros(q.size)) for q in controls)
            value = ca.substitute(exact, self.source.model.u, resting)
            if not ca.depends_on(value, problem.decisions()):
                baseline = {**budget.baseline, name: value}
                problem.budgets[budget.name] = replace(budget, baseline=baseline)


def _common_hold(problem: Problem, symbols: list[ca.SX]) -> Array | None:
    """The periods over which all of `symbols` are held, if there are any."""
    held = [q for q in problem.of_kind("control") if q.grid is not None]
    if not held or not all(ca.depends_on(s, stack(q.symbol for q in held)) for s in symbols):
        return None
    grids = [q.grid for q in held if q.grid is not None and ca.depends_on(stack(symbols), q.symbol)]
    return grids[0] if all(np.array_equal(grids[0], grid) for grid in grids) else None


def _with_true_totals(instance: Instance, path: Trajectory) -> Trajectory:
    """A slack in the objective of a scenario that does not bind need not be tight either."""
    model, dynamics = instance.model, instance.model.derived(Dynamics)
    totals = np.flatnonzero(
        [name in model.declared.running_totals for name in model.names["state"]]
    )
    if not len(totals):
        return path
    breaks, tau = path.states.breaks, spread(path.states.breaks, SAMPLES)
    rates = dynamics.reduced.at(dynamics.sample(path, tau), tau[..., None], instance.parameters)
    series = Piecewise.through(breaks, SAMPLES, rates[..., totals]).coefficients
    series = (
        np.polynomial.legendre.legint(series, lbnd=-1, axis=1) * np.diff(breaks)[:, None, None] / 2
    )
    gained, values = Piecewise(breaks, series).on_pieces(SAMPLES), path.states.on_pieces(SAMPLES)
    values[..., totals] = gained + (gained[:, -1:].cumsum(axis=0) - gained[:, -1:])
    return replace(path, states=Piecewise.through(breaks, SAMPLES, values))
