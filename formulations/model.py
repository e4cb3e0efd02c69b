"""`Model`: a finished problem in the flat form that every method works on.

Time is normalised here and in everything built on it: `tau` runs from 0 to 1, and rates are per
unit of `tau`. A free final time, or a free event, is then an ordinary static variable. A problem
with such times has a model for each order that they can be in (see `timeline/order.py`).
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..support.arrays import HAIR, MERGE_GAP, Array, Index, merge_points
from ..support.cancellation import check_cancelled
from ..support.errors import ProblemError
from ..support.symbolic import stack
from .analysis.dae_index import eliminate, newton, refuse_high_index
from .declarations import Budget, Declaration, Objective, Quantity, Range, entry_names
from .end_terms import EndTerms, keep_order, refuse_rising_peaks
from .layout import Layout, Slot
from .limits import Limits, Rows, joined
from .path_limits import PathLimits
from .rewriting.disguised import reveal_events
from .rewriting.norms import guard_norms
from .timeline.marks import Marks
from .timeline.order import Timeline
from .timeline.placement import first_statics

T = TypeVar("T")
#: How many levels of two baselines' controls CasADi compares to tell that they are equal, so that
#: their budgets can share one path. A missed match only costs a second copy of the states.
_BASELINE_DEPTH = 8
#: The models of this many orders of one problem's events are remembered.
_KEPT = 8


@dataclass(frozen=True)
class Baseline:
    """A path that restarts from the controlled state at each period, under given controls."""

    grid: Array
    controls: ca.SX


@dataclass(frozen=True)
class Account:
    """One entry of a budget: a rate whose integral is limited in each period of `grid`."""

    name: str
    grid: Array
    limits: Index
    #: Which of the model's baselines is subtracted, if any.
    baseline: int | None


@dataclass
class _Family:
    """What the models of one problem share, whatever the order of its events."""

    layout: Layout
    memo: dict[Any, Any] = field(default_factory=dict)
    models: OrderedDict[bytes, Model] = field(default_factory=OrderedDict)


def first_model(problem: Declaration) -> Model:
    """The model of a finished problem, with its events where they are first guessed to be."""
    declared = problem.copied()
    declared.alike = problem.alike
    _finish(declared)
    reveal_events(declared)
    guard_norms(declared)
    marks = Marks(declared)
    parameters, guesses = (
        joined([q.value for q in declared.of_kind(kind)], float)
        for kind in ("parameter", "variable")
    )
    statics = first_statics(declared, marks, parameters, guesses)
    timeline = Timeline(marks, statics, parameters, np.zeros(0))
    return Model(declared, timeline, _Family(layout_of(declared)))


class Model:
    """A problem as columns of symbols, and expressions in them.

    The symbols are the states `x`, the controls `u`, the static variables `v`, the parameters `p`,
    and those algebraic states `z` that could not be eliminated. The dynamics are dx/dtau = `ode`
    and 0 = `residuals`, and at each of `jump_points` the states become `jumped`. `rates` holds the
    integrands: the running cost, signed for minimisation, and then the rate of each of `accounts`.
    """

    def __init__(self, declared: Declaration, timeline: Timeline, family: _Family) -> None:
        assert declared.objective is not None
        #: The expressions as the user wrote them, in terms of `time`, tables and algebraic states.
        self.declared, self.timeline, self._family = declared, timeline, family
        self.name, self.start, self.time = declared.name, declared.start, declared.time
        self.sign = -1.0 if declared.objective.maximize else 1.0
        self.limits, self.layout = Limits(), family.layout
        self._memo: dict[Any, Any] = {}
        self._make_symbols()
        self._resolve_definitions()
        #: The states' rates per unit of the user's time.
        self.slopes = self.flat(declared.equations[n] for n in self.names["state"])
        self.ode = self.speed * self.slopes
        self._make_jumps()
        self._make_bounds()
        self._make_accounts()
        self._make_path_constraints()
        self._make_end_terms()
        reported = (
            q for q in declared.quantities.values() if self.layout.slots[q.name].group == "output"
        )
        #: Algebraic states, tables and named outputs, in the order of declaration.
        self.outputs = self.flat(q.definition if q.kind == "output" else q.symbol for q in reported)
        family.models[timeline.key] = self
        if len(family.models) > _KEPT:
            family.models.popitem(last=False)

    def on(self, timeline: Timeline) -> Model:
        """The model of the same problem on another timeline."""
        known = self if timeline.key == self.timeline.key else self._family.models.get(timeline.key)
        return known or Model(self.declared, timeline, self._family)

    def like(self, part: Declaration) -> Model:
        """The model of a `part` of the same problem, on the same timeline."""
        return Model(part, self.timeline, _Family(layout_of(part)))

    def of_kind(self, kind: str) -> list[Quantity]:
        return self.declared.of_kind(kind)

    def derived(self, factory: Callable[..., T], *arguments: Hashable) -> T:
        """`factory(self, *arguments)`, built once for the life of the model.

        A factory with a true attribute `timeless` is built once for the models of all timelines.
        """
        key = (factory, *arguments)
        memo = self._family.memo if getattr(factory, "timeless", False) else self._memo
        if key not in memo:
            check_cancelled()
            memo[key] = factory(self, *arguments)
        result: T = memo[key]
        return result

    def flat(self, parts: Iterable[ca.SX]) -> ca.SX:
        """Declared expressions as one column in terms of `point`."""
        whole = stack(parts)
        return whole if whole.is_constant() else ca.substitute(whole, self._old, self._new)

    @property
    def point(self) -> list[ca.SX]:
        """The arguments of a function of one instant."""
        return [self.tau, self.x, self.u, self.z, self.v, self.p]

    @property
    def ends(self) -> list[ca.SX]:
        """The arguments of a function of single instants: a node for each, and then `v` and `p`."""
        inner = [ca.vec(self._ends.inner)] * (len(self.instants) > 2)
        return [*self._ends.first, *inner, self.x, self.u, self.z, self.v, self.p]

    @property
    def equation_labels(self) -> list[str]:
        """What to call each entry of `ode` and then of `rates` in a message."""
        return [
            *(f"the equation of '{name}'" for name in self.names["state"]),
            "the running objective",
            *(f"the rate of budget '{account.name}'" for account in self.accounts),
        ]

    @property
    def grid(self) -> Array:
        """The points that any mesh must contain: events, holds, periods, and the rows of tables."""
        return merge_points(self.timeline.points) if self.timeline.key else np.array([0.0, 1.0])

    @cached_property
    def has_ends(self) -> bool:
        """Whether there is any terminal cost, or any constraint at an instant."""
        return bool(self.boundary.names or not self.terminal.is_zero())

    def _make_symbols(self) -> None:
        problem = self.declared
        kinds = ("state", "control", "algebraic", "variable", "parameter")
        self.names = {k: [n for q in self.of_kind(k) for n in q.entries] for k in kinds}
        #: Defaults of the parameters, and the user's guesses (NaN where none) of the rest.
        self.values = {k: joined([q.value for q in self.of_kind(k)], float) for k in kinds}
        self.x, self.u, self.z, self.v, self.p = map(problem.symbols, kinds)
        self.tau = ca.SX.sym("tau")
        #: The length of the horizon, or None if it is free: then the final time is `v[0]`.
        self.length = None if problem.end is None else problem.end - problem.start
        self.holds = [
            None if q.grid is None else self.timeline.grid(q.grid)
            for q in self.of_kind("control")
            for _ in q.entries
        ]

    def _resolve_definitions(self) -> None:
        """Prepare to replace time, tables, windows and explicit algebraic states."""
        problem, tables, timeline = self.declared, self.of_kind("table"), self.timeline
        #: `speed` is the user's time that passes in a unit of `tau`.
        time, self.speed = timeline.time(self.tau)
        # A table's rows keep their places on a timeline, however the phases stretch.
        row_time = self.tau * (timeline.duration if timeline.key else self.speed)
        definitions = stack(q.definition for q in tables)
        data = ca.substitute(
            definitions, stack([self.time, problem.row_time]), stack([time, row_time])
        )
        ends = timeline.place(stack(t for w in problem.windows for t in (w.first, w.last)))
        self._windows = ends.reshape(-1, 2)
        opened = (
            (1 if first <= 0 else self.tau >= first) * (1 if last >= 1 else self.tau < last)
            for first, last in self._windows.tolist()
        )
        self._old = stack(
            [self.time, *(q.symbol for q in tables), *(w.symbol for w in problem.windows)]
        )
        self._new = stack([time, data, *opened])
        self._all_z = self.z
        self._implicit: list[int] = []
        self.residuals = self.flat(problem.equations[n] for n in self.names["algebraic"])
        if self.z.numel():
            refuse_high_index(self.residuals, self.z)
            values, self._implicit, left = eliminate(self.residuals, self.z)
            self._old, self._new = stack([self._old, self.z]), stack([self._new, values])
            self.z = stack(self.z[k] for k in self._implicit)
            self.residuals = self.flat(self.residuals[k] for k in left)
        self.names["implicit"] = [self.names["algebraic"][k] for k in self._implicit]
        self.values["implicit"] = self.values["algebraic"][self._implicit]

    def _make_jumps(self) -> None:
        """Jumps at one time start from the same states, unless they are jumps of the same state.

        Those follow one another in the order of their declaration.
        """
        jumps, jumped = self.declared.jumps, ca.vertsplit(self.x)
        if not jumps:
            self.jumped, self.jump_points = ca.SX(self.x), np.zeros(0)
            return
        # All jumps are placed and flattened at once, as there may be thousands.
        places = self.timeline.jumps(stack(jump.times for jump in jumps))
        afters, others = self.flat(jump.after for jump in jumps), stack([self.u, self.z])
        ends = np.cumsum([0, *(len(jump.names) for jump in jumps)]).tolist()
        if ca.depends_on(afters, others):
            name = next(j.names[0] for j in jumps if ca.depends_on(self.flat([j.after]), others))
            raise ProblemError(
                f"The jump of '{name}' uses an algebraic state that is implicit or "
                "depends on a control. State it in terms of the differential states."
            )
        hits = ca.vertsplit((self.tau > places - MERGE_GAP) * (self.tau < places + MERGE_GAP))
        index = {name: k for k, name in enumerate(self.names["state"])}
        earlier, first = set[tuple[int, float]](), 0
        for jump, after in zip(jumps, ca.vertsplit(afters, ends), strict=True):
            own, times = [index[n] for n in jump.names], range(first, first + jump.times.numel())
            repeats, first = len(set(places[times])) < len(times), times.stop
            for group in [[k] for k in times] if repeats else [times]:
                now = reduce(ca.logic_or, (hits[k] for k in group))
                moments, values = {(j, places[k]) for j in own for k in group}, after
                if not earlier.isdisjoint(moments):
                    values = ca.substitute(after, self.x[own], stack(jumped[j] for j in own))
                for j, value in zip(own, ca.vertsplit(values), strict=True):
                    jumped[j] = ca.if_else(now, value, jumped[j])
                earlier |= moments
        self.jumped, self.jump_points = stack(jumped), np.unique(places)

    def _make_bounds(self) -> None:
        states = self.of_kind("state")
        self.state_limits = self.limits.bounds(states)
        self.control_limits = self.limits.bounds(self.of_kind("control"))
        marks = self.timeline.marks
        bounds, self._order = keep_order(
            self.timeline, Range(marks.lower, marks.upper), self.limits
        )
        labels = [f"the bounds of '{name}'" for name in self.names["variable"]]
        self.static_limits = self.limits.add(bounds, labels) if labels else joined([])
        self._algebraic_limits = self.limits.bounds(self.of_kind("algebraic"))
        self.implicit_limits = self._algebraic_limits[self._implicit]
        self.initial_limits, self.final_limits = (
            joined(
                self.limits.add(getattr(q, end), [f"the {end} value of '{n}'" for n in q.entries])
                for q in states
            )
            for end in ("initial", "final")
        )

    def _make_accounts(self) -> None:
        problem = self.declared
        assert problem.objective is not None
        self.accounts: list[Account] = []
        self.baselines: list[Baseline] = []
        self.budget_shapes: dict[str, tuple[int, ...]] = {}
        rates = [self.sign * problem.objective.running]
        for budget in problem.budgets.values():
            edges, whole = budget.periods, budget.periods is None
            grid = np.array([0.0, 1.0]) if edges is None else self.timeline.grid(edges)
            baseline = self._baseline(budget, grid) if budget.over_baseline else None
            names = entry_names(budget.name, budget.rate.numel(), budget.rate.numel() > 1)
            labels = [f"budget '{name}'" for name in names for _ in grid[1:]]
            limits = self.limits.add(budget.first_limits(len(grid) - 1), labels).reshape(
                len(names), -1
            )
            entries, periods = (len(names),) * (len(names) > 1), (len(grid) - 1,) * (not whole)
            self.budget_shapes[budget.name] = entries + periods
            self.accounts += [Account(n, grid, limits[k], baseline) for k, n in enumerate(names)]
            rates.append(budget.rate)
        self.rates = self.speed * self.flat(rates)

    def _baseline(self, budget: Budget, grid: Array) -> int:
        controls = self.flat(
            budget.baseline.get(q.name, ca.SX.zeros(q.size)) for q in self.of_kind("control")
        )
        for k, other in enumerate(self.baselines):
            if np.array_equal(other.grid, grid) and ca.is_equal(
                other.controls, controls, _BASELINE_DEPTH
            ):
                return k
        self.baselines.append(Baseline(grid, controls))
        return len(self.baselines) - 1

    def _make_path_constraints(self) -> None:
        problem, more = self.declared, []
        for name, body in problem.peaks.items():
            below = self.limits.add(Range(ca.SX(-np.inf), ca.SX(0)), [name])
            more.append(Rows([name], body - problem.quantities[name].symbol, below))
        free = [q.bounds.is_free(k) for q in self.of_kind("algebraic") for k in range(q.size)]
        for k, name in enumerate(self.names["algebraic"]):
            if not free[k] and k not in self._implicit:
                more.append(Rows([name], self._all_z[k], self._algebraic_limits[[k]]))
        self.phases = PathLimits(
            problem, self.limits, self._windows, self.timeline.core, self.holds, more
        )
        body = self.phases.in_core(self.tau, self.flat([self.phases.rows.body]))
        self.path = replace(self.phases.rows, body=body)
        #: The static variables that stand for peaks, and the path constraints that define them.
        self.peaks = np.array([self.names["variable"].index(n) for n in problem.peaks], np.intp)
        self.peak_rows = np.array([self.path.names.index(n) for n in problem.peaks], np.intp)
        #: The static variables that the path determines: the peaks, and those that state a risk.
        implied = {*problem.peaks, *(problem.scenarios.implied if problem.scenarios else ())}
        self.implied = np.flatnonzero([name in implied for name in self.names["variable"]])

    def _make_end_terms(self) -> None:
        def solved(body: ca.SX) -> ca.SX:
            return (
                ca.substitute(body, self.z, newton(self.residuals, self.z))
                if self.z.numel()
                else body
            )

        self._ends = EndTerms(
            self.declared, self.timeline, self.point, lambda e: self.flat([e]), solved
        )
        self.at_end = self._ends.at_end
        self.x_start, inner = self._ends.first[0], self._ends.instants[1:-1]
        #: The normalised times at which the nodes of `ends` are read.
        self.instants = np.concatenate([[0.0], inner - HAIR, [1.0]])
        #: The terminal cost, signed for minimisation, which includes the `misfit` to any data.
        self.terminal, self.misfit = self.sign * self._ends.terminal, self._ends.misfit
        #: The mean of each measurement, and then the sigma, size or trials of each.
        self.fitted = self._ends.fitted
        #: The constraints at single instants.
        self.boundary = Rows.joined([self._ends.constraints(self.limits), self._order])


def layout_of(problem: Declaration) -> Layout:
    slots: dict[str, Slot] = {}
    counts: dict[str, int] = {}
    for q in problem.quantities.values():
        group = q.kind if q.kind in ("state", "control", "variable", "parameter") else "output"
        slots[q.name] = Slot(
            q.kind, group, counts.get(group, 0), q.size, q.vector, q.label, q.shape
        )
        counts[group] = counts.get(group, 0) + q.size
    return Layout(problem.name, problem.time_unit, slots)


def _finish(problem: Declaration) -> None:
    """Refuse what is missing, but give a fit to data the objective that it may leave out."""
    quantities = problem.quantities.values()
    if not any(q.kind == "state" for q in quantities):
        raise ProblemError(f"Problem '{problem.name}' has no state. Declare one with state().")
    for kind, method in (("state", "ode"), ("algebraic", "equation")):
        names = [n for q in quantities if q.kind == kind for n in q.entries]
        missing = [f"'{name}'" for name in names if name not in problem.equations]
        if missing:
            raise ProblemError(
                f"The {kind} {', '.join(missing)} has no equation. Give it one with {method}()."
            )
    if problem.objective is None and problem.observations:
        problem.objective = Objective(ca.SX(0), ca.SX(0), maximize=False)
    if problem.objective is None:
        raise ProblemError(
            f"Problem '{problem.name}' has no objective. Call minimize() or maximize()."
        )
    if problem.objective.maximize and problem.observations:
        raise ProblemError(
            f"Problem '{problem.name}' maximises, but its observations add a misfit to be "
            "minimised. Minimise the negative of its objective instead."
        )
    if problem.peaks:
        refuse_rising_peaks(problem)
