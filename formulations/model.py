"""`Model`: a finished problem in the flat form that every method works on.

Time is normalised here and in everything built on it: `tau` runs from 0 to 1, and rates are per
unit of `tau`. A free final time is then an ordinary static variable.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ..support.arrays import Array, Index, merge_points
from ..support.errors import ProblemError
from ..support.symbolic import stack
from .analysis.dae_index import eliminate, refuse_high_index
from .declarations import Budget, Declaration, Quantity, Range, entry_names
from .layout import Layout, Slot

T = TypeVar("T")
#: How many levels of two baselines' controls CasADi compares to tell that they are equal, so that
#: their budgets can share one path. A missed match only costs a second copy of the states.
_BASELINE_DEPTH = 8


class Limits:
    """Every pair of limits in a model. Variables and constraints refer to them by index."""

    #: The indices of two pairs that every model has: no limit at all, and equal to zero.
    FREE, ZERO = 0, 1

    def __init__(self) -> None:
        self.lower = [ca.SX([-np.inf, 0.0])]
        self.upper = [ca.SX([np.inf, 0.0])]
        self.labels = ["", ""]
        self.fixed = [False, True]

    def add(self, limits: Range, labels: list[str]) -> Index:
        first = len(self.labels)
        self.lower.append(limits.lower)
        self.upper.append(limits.upper)
        self.labels += labels
        self.fixed += limits.fixed()
        return np.arange(first, len(self.labels))

    def bounds(self, quantities: list[Quantity]) -> Index:
        parts = [
            self.add(q.bounds, [f"the bounds of '{n}'" for n in q.entries]) for q in quantities
        ]
        return _joined(parts)


@dataclass(frozen=True)
class Rows:
    """Named constraint expressions, with the index of each one's limits."""

    names: list[str]
    body: ca.SX
    limits: Index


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


class Model:
    """A problem as columns of symbols, and expressions in them.

    The symbols are the states `x`, the controls `u`, the static variables `v`, the parameters `p`,
    and those algebraic states `z` that could not be eliminated. The dynamics are dx/dtau = `ode`
    and 0 = `residuals`. `rates` holds the integrands: the running cost, signed for minimisation,
    and then the rate of each of `accounts`.
    """

    def __init__(self, problem: Declaration) -> None:
        _refuse_unfinished(problem)
        assert problem.objective is not None
        self.name = problem.name
        self.start = problem.start
        self.sign = -1.0 if problem.objective.maximize else 1.0
        self.limits = Limits()
        self._memo: dict[Any, Any] = {}
        self._quantities = list(problem.quantities.values())
        self.time = problem.time
        #: The expressions as the user wrote them, in terms of `time`, tables and algebraic states.
        self.declared = copy.copy(problem)
        for name in ("equations", "budgets", "constraints"):
            setattr(self.declared, name, dict(getattr(problem, name)))
        vars(self.declared).pop("_model", None)

        self._make_symbols(problem)
        self._resolve_definitions(problem)
        self.ode = self.duration * self._flat(problem.equations[n] for n in self.names["state"])
        self._make_bounds()
        self._make_accounts(problem)
        self._make_constraints(problem)
        self._make_layout(problem)

    def of_kind(self, kind: str) -> list[Quantity]:
        return [q for q in self._quantities if q.kind == kind]

    def derived(self, factory: Callable[..., T], *arguments: Hashable) -> T:
        """`factory(self, *arguments)`, built once for the life of the model."""
        key = (factory, *arguments)
        if key not in self._memo:
            self._memo[key] = factory(self, *arguments)
        result: T = self._memo[key]
        return result

    def changed(self, **expressions: Any) -> Model:
        """A copy with other expressions, from which nothing has been derived yet."""
        other = copy.copy(self)
        vars(other).update(expressions, _memo={})
        return other

    @property
    def point(self) -> list[ca.SX]:
        """The arguments of a function of one instant."""
        return [self.tau, self.x, self.u, self.z, self.v, self.p]

    @property
    def ends(self) -> list[ca.SX]:
        """The arguments of a function of both ends."""
        return [self.x_start, self.u_start, self.z_start, self.x, self.u, self.z, self.v, self.p]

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
        """The points that any mesh must contain: holds, periods, and the rows of tables."""
        held = [grid for grid in self.holds if grid is not None]
        return merge_points(self._knots, *held, *(account.grid for account in self.accounts))

    def _make_symbols(self, problem: Declaration) -> None:
        kinds = ("state", "control", "algebraic", "variable", "parameter")
        self.names = {k: [n for q in self.of_kind(k) for n in q.entries] for k in kinds}
        #: Defaults of the parameters, and the user's guesses (NaN where none) of the rest.
        self.values = {k: _joined([q.value for q in self.of_kind(k)], float) for k in kinds}
        self.x, self.u, self.z, self.v, self.p = (
            stack(q.symbol for q in self.of_kind(kind)) for kind in kinds
        )
        self.x_start = stack(q.start for q in self.of_kind("state"))
        self.tau = ca.SX.sym("tau")
        #: The length of the horizon, or None if it is free: then the final time is `v[0]`.
        self.length = None if problem.end is None else problem.end - problem.start
        self.duration = ca.SX(problem.final_time - problem.start)
        self.holds = [
            None if q.grid is None else self._normalised(q.grid)
            for q in self.of_kind("control")
            for _ in q.entries
        ]
        fixed = self.of_kind("table") if self.length else []
        self._knots = _joined([self._normalised(q.grid) for q in fixed], float)

    def _resolve_definitions(self, problem: Declaration) -> None:
        """Prepare to replace time, tables and explicit algebraic states by what they stand for."""
        tables = self.of_kind("table")
        time = self.start + self.tau * self.duration
        data = ca.substitute(stack(q.definition for q in tables), self.time, time)
        self._old = stack([self.time, *(q.symbol for q in tables)])
        self._new = stack([time, data])
        self._all_z = self.z
        self._implicit: list[int] = []
        self.residuals = self._flat(problem.equations[n] for n in self.names["algebraic"])
        if self.z.numel():
            refuse_high_index(self.residuals, self.z)
            values, self._implicit, left = eliminate(self.residuals, self.z)
            self._old, self._new = stack([self._old, self.z]), stack([self._new, values])
            self.z = stack(self.z[k] for k in self._implicit)
            self.residuals = self._flat(self.residuals[k] for k in left)
        self.names["implicit"] = [self.names["algebraic"][k] for k in self._implicit]
        self.values["implicit"] = self.values["algebraic"][self._implicit]

    def _make_bounds(self) -> None:
        states = self.of_kind("state")
        self.state_limits = self.limits.bounds(states)
        self.control_limits = self.limits.bounds(self.of_kind("control"))
        self.static_limits = self.limits.bounds(self.of_kind("variable"))
        self._algebraic_limits = self.limits.bounds(self.of_kind("algebraic"))
        self.implicit_limits = self._algebraic_limits[self._implicit]
        self.initial_limits, self.final_limits = (
            _joined(
                self.limits.add(getattr(q, end), [f"the {end} value of '{n}'" for n in q.entries])
                for q in states
            )
            for end in ("initial", "final")
        )

    def _make_accounts(self, problem: Declaration) -> None:
        assert problem.objective is not None
        self.accounts: list[Account] = []
        self.baselines: list[Baseline] = []
        rates = [self.sign * problem.objective.running]
        for budget in problem.budgets.values():
            grid = (
                np.array([0.0, 1.0]) if budget.periods is None else self._normalised(budget.periods)
            )
            baseline = self._baseline(budget, grid) if budget.over_baseline else None
            names = entry_names(budget.name, budget.rate.numel(), budget.rate.numel() > 1)
            labels = [f"budget '{name}'" for name in names for _ in grid[1:]]
            limits = self.limits.add(budget.limits, labels).reshape(len(names), -1)
            self.accounts += [Account(n, grid, limits[k], baseline) for k, n in enumerate(names)]
            rates.append(budget.rate)
        self.rates = self.duration * self._flat(rates)

    def _baseline(self, budget: Budget, grid: Array) -> int:
        controls = self._flat(
            budget.baseline.get(q.name, ca.SX.zeros(q.size)) for q in self.of_kind("control")
        )
        for k, other in enumerate(self.baselines):
            if np.array_equal(other.grid, grid) and ca.is_equal(
                other.controls, controls, _BASELINE_DEPTH
            ):
                return k
        self.baselines.append(Baseline(grid, controls))
        return len(self.baselines) - 1

    def _make_constraints(self, problem: Declaration) -> None:
        assert problem.objective is not None
        groups: dict[str | None, list[Rows]] = {None: [], "start": [], "end": []}
        for c in problem.constraints.values():
            names = entry_names(c.name, c.body.numel(), c.body.numel() > 1)
            limits = self.limits.add(c.limits, [f"constraint '{name}'" for name in names])
            groups[c.at].append(Rows(names, c.body, limits))
        free = [q.bounds.is_free(k) for q in self.of_kind("algebraic") for k in range(q.size)]
        for k, name in enumerate(self.names["algebraic"]):
            if not free[k] and k not in self._implicit:
                groups[None].append(Rows([name], self._all_z[k], self._algebraic_limits[[k]]))
        self.path, at_start, at_end = (
            Rows(
                [name for rows in group for name in rows.names],
                self._flat(rows.body for rows in group),
                _joined(rows.limits for rows in group),
            )
            for group in groups.values()
        )
        self.u_start = ca.SX.sym("u_start", self.u.numel())
        self.z_start = ca.SX.sym("z_start", self.z.numel())
        first = self.at_start(at_start.body)
        last = self.at_end(
            stack([self.sign * self._flat([problem.objective.terminal]), at_end.body])
        )
        #: The terminal cost, signed for minimisation, and the constraints at the ends. In them
        #: `x`, `u` and `z` are final values, and `x_start`, `u_start` and `z_start` initial ones.
        self.terminal = last[0]
        self.boundary = Rows(
            at_end.names + at_start.names,
            stack([last[1:, 0], first]),
            _joined([at_end.limits, at_start.limits]),
        )

    @cached_property
    def has_ends(self) -> bool:
        """Whether there is any terminal cost or boundary constraint."""
        return bool(self.boundary.names or not self.terminal.is_zero())

    def at_start(self, expression: ca.SX) -> ca.SX:
        old = stack([self.tau, self.x, self.u, self.z])
        return ca.substitute(expression, old, stack([0, self.x_start, self.u_start, self.z_start]))

    def at_end(self, expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, self.tau, 1)

    def _make_layout(self, problem: Declaration) -> None:
        slots: dict[str, Slot] = {}
        counts: dict[str, int] = {}
        reported = []
        for q in self._quantities:
            group = q.kind if q.kind in ("state", "control", "variable", "parameter") else "output"
            slots[q.name] = Slot(q.kind, group, counts.get(group, 0), q.size, q.vector, q.label)
            counts[group] = counts.get(group, 0) + q.size
            if group == "output":
                reported.append(q.definition if q.kind == "output" else q.symbol)
        #: Algebraic states, tables and named outputs, in the order of declaration.
        self.outputs = self._flat(reported)
        self.layout = Layout(problem.name, problem.time_unit, slots)
        self.budget_shapes = {
            b.name: (b.rate.numel(),) * (b.rate.numel() > 1)
            + (() if b.periods is None else (len(b.periods) - 1,))
            for b in problem.budgets.values()
        }

    def _flat(self, parts: Iterable[ca.SX]) -> ca.SX:
        whole = stack(parts)
        return whole if whole.is_empty() else ca.substitute(whole, self._old, self._new)

    def _normalised(self, times: Any) -> Array:
        assert self.length is not None
        return (np.asarray(times, dtype=float) - self.start) / self.length


def _joined(parts: Iterable[Any], dtype: type = np.intp) -> Any:
    return np.concatenate([np.zeros(0, dtype), *parts])


def _refuse_unfinished(problem: Declaration) -> None:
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
    if problem.objective is None:
        raise ProblemError(
            f"Problem '{problem.name}' has no objective. Call minimize() or maximize()."
        )
