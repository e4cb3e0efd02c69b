"""`PathLimits`: a model's path constraints, some of which hold in some phases only."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import casadi as ca
import numpy as np

from ..support.arrays import Array, Index, Mask, locate, merge_points, midpoints
from ..support.symbolic import numbers_of, stack
from .declarations import Constraint, Declaration, Range, entry_names
from .limits import Limits, Rows
from .rewriting.operations import is_line

#: A bound that a constraint puts on a control: its index, the limits, and the constraint's name.
_Bound = tuple[int, Range, str]


class PathLimits:
    """The path constraints as `rows`, and how the NLP is to impose them in each phase.

    Outside its window, a row has a constant value within its limits, and is left out of the NLP.
    One that limits a single control within a window becomes a bound on that control instead. A row
    would leave the NLP no interior where it meets the control's own bound, as in u <= 0 with u >=
    0.

    `breaks` cut normalised time into phases. For each phase, `imposed` says which rows the NLP has,
    and `on_controls` holds the index of the further limits of each control.
    """

    def __init__(
        self,
        declared: Declaration,
        limits: Limits,
        windows: Array,
        core: tuple[float, float],
        holds: list[Array | None],
        more: list[Rows],
    ) -> None:
        """`windows` has the normalised ends of each declared window. `more` rows always hold.

        Phases lie within the `core` of the horizon, which leaves out the states before a jump at
        its start and after a jump at its end.
        """
        self._limits, self._u = limits, declared.symbols("control")
        self._symbols, self._p = (
            stack(w.symbol for w in declared.windows),
            declared.symbols("parameter"),
        )
        constraints = [c for c in declared.constraints.values() if c.at is None]
        parts = [self._rows(c) for c in constraints]
        self.rows = Rows.joined([*parts, *more])
        self.breaks = merge_points(windows.ravel(), np.array(core))
        self._core, self._ranges = core, [c.limits for c in constraints]
        middles = midpoints(self.breaks)[:, None]
        open_now = 1.0 * ((windows[:, 0] <= middles) & (middles < windows[:, 1]))
        self.imposed: Mask = np.ones((len(middles), len(self.rows.names)), dtype=bool)
        #: Which rows differ between phases.
        self.phased: Mask = np.zeros(len(self.rows.names), dtype=bool)
        bounds: list[list[_Bound]] = [[] for _ in middles]
        entries = [(c, k) for c in constraints for k in range(c.body.numel())]
        for row, (c, k) in enumerate(entries if len(windows) else []):
            self.phased[row] = ca.depends_on(self.rows.body[row], self._symbols)
            for phase, values in enumerate(open_now if self.phased[row] else []):
                self.imposed[phase, row] = self._is_row(c, k, values, bounds[phase].append)
        self.imposed[((middles < core[0]) | (middles > core[1])) & self.phased] = False
        self._make_control_limits(bounds, holds)

    def in_core(self, tau: ca.SX, body: ca.SX) -> ca.SX:
        """The rows' `body`, with those that differ between phases left out beyond the core."""
        if self._core != (0, 1):
            inside, within = (
                (tau >= self._core[0]) * (tau <= self._core[1]),
                stack(map(_within, self._ranges)),
            )
            for row in np.flatnonzero(self.phased).tolist():
                body[row] = ca.if_else(inside, body[row], within[row])
        return body

    def imposed_at(self, tau: Array) -> Mask:
        return self.imposed[locate(self.breaks, tau)]

    def control_limits(self, tau: Array) -> Index:
        """The index of the further limits of each control, along a new last axis."""
        return self.on_controls[locate(self.breaks, tau)]

    def _rows(self, c: Constraint) -> Rows:
        names = entry_names(c.name, c.body.numel(), c.body.numel() > 1)
        limits = self._limits.add(c.limits, [f"constraint '{name}'" for name in names])
        return Rows(
            names,
            c.body if c.during is None else ca.if_else(c.during, c.body, _within(c.limits)),
            limits,
        )

    def _is_row(
        self, c: Constraint, k: int, windows: Array, keep: Callable[[_Bound], None]
    ) -> bool:
        """Whether entry `k` needs a row while the windows have these values. It may be a bound."""
        whole = stack([c.body[k], 1 if c.during is None else c.during])
        body, applies = ca.vertsplit(ca.substitute(whole, self._symbols, ca.SX(windows)))
        lower, upper = c.limits.lower[k], c.limits.upper[k]
        if applies.is_zero() or (numbers_of(stack([body - lower, upper - body])) >= 0).all():
            return False
        decisions = [s for s in ca.symvar(body) if not ca.depends_on(s, self._p)]
        if len(decisions) != 1 or not ca.depends_on(decisions[0], self._u):
            return True
        control, slope = decisions[0], numbers_of(ca.jacobian(body, decisions[0]))[0]
        offset = ca.substitute(body, control, 0)
        if not abs(slope) > 0 or not is_line(body, control):
            return True
        sides = [(side - offset) / slope for side in (lower, upper)]
        column = ca.jacobian_sparsity(control, self._u).get_col()[0]
        keep((column, Range(*sides[:: 1 if slope > 0 else -1]), c.name))
        return False

    def _make_control_limits(self, bounds: list[list[_Bound]], holds: list[Array | None]) -> None:
        """A held control takes the bounds of every phase that its period overlaps."""
        phases, bounded = self.breaks, sorted({bound[0] for phase in bounds for bound in phase})
        self.breaks = merge_points(phases, *(g for k in bounded if (g := holds[k]) is not None))
        middles = midpoints(self.breaks)
        phase = locate(phases, middles)
        self.imposed = self.imposed[phase]
        self.on_controls = np.full((len(middles), len(holds)), Limits.FREE)
        for k in bounded:
            grid, made = holds[k], dict[tuple[int, ...], int]()
            period = np.arange(len(middles)) if grid is None else locate(grid, middles)
            for j in np.unique(period):
                overlapped = tuple(np.unique(phase[period == j]).tolist())
                own = [bound for i in overlapped for bound in bounds[i] if bound[0] == k]
                if own and overlapped not in made:
                    made[overlapped] = self._intersection(own)
                self.on_controls[period == j, k] = made.get(overlapped, Limits.FREE)

    def _intersection(self, bounds: list[_Bound]) -> int:
        lower = reduce(ca.fmax, (bound[1].lower for bound in bounds))
        upper = reduce(ca.fmin, (bound[1].upper for bound in bounds))
        names = " and ".join(dict.fromkeys(f"constraint '{bound[2]}'" for bound in bounds))
        return int(self._limits.add(Range(lower, upper), [names])[0])


def _within(limits: Range) -> ca.SX:
    return ca.fmin(ca.fmax(0, limits.lower), limits.upper)
