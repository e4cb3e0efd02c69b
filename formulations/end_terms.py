"""`EndTerms`: all that a model asks of single instants, at its ends and inside its horizon."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ..support.arrays import HAIR, Array
from ..support.errors import ProblemError
from ..support.symbolic import numbers_of, stack
from .declarations import Constraint, Declaration, Range, entry_names, numbers
from .describe import formulas
from .likelihood import costs, modelled
from .limits import Limits, Rows
from .timeline.order import SLIVER, Gap, Timeline


class EndTerms:
    """The terminal objective, the misfit to data, and the constraints at single instants.

    They are functions of `nodes`, which has a column for each of the normalised times `instants`:
    the states, the controls and the algebraic states just before that time. The first is at the
    start, and the last, at the end, holds the model's own symbols.
    """

    def __init__(
        self,
        declared: Declaration,
        timeline: Timeline,
        point: list[ca.SX],
        flat: Callable[[ca.SX], ca.SX],
        solved: Callable[[ca.SX], ca.SX],
    ) -> None:
        """`flat` puts an expression in terms of `point`. `solved` finds its algebraic states."""
        assert declared.objective is not None
        self._declared, self._timeline, self._flat, self._solved = declared, timeline, flat, solved
        self._tau, x, u, z, *_ = point
        self._sizes = x.numel(), u.numel()
        self.first = [
            stack(q.start for q in declared.of_kind("state")),
            ca.SX.sym("u_start", u.numel()),
            ca.SX.sym("z_start", z.numel()),
        ]
        self._node = stack([x, u, z])
        self._held = [q for q in declared.of_kind("control") if q.rate and q.grid is not None]
        times = [
            *(sample.times for sample in declared.samples),
            *(c.times for c in declared.constraints.values() if c.times is not None),
            *(np.append(o.data.times, o.data.since) for o in declared.observations.values()),
        ]
        grids = [timeline.grid(q.grid) for q in self._held if q.grid is not None]
        places = [*map(timeline.instants, times), *grids]
        self.instants = np.unique(np.concatenate([[0.0, 1.0], *places]))
        self.inner = ca.SX.sym("at", self._node.numel(), len(self.instants) - 2)
        self.nodes = ca.horzcat(stack(self.first), self.inner, self._node)
        self._samples = stack(ca.vec(sample.symbols) for sample in declared.samples)
        self._sampled = stack(ca.vec(self._at(s.body, s.times)) for s in declared.samples)

        series = [(o, *modelled(o, self._at)) for o in declared.observations.values()]
        #: The mean of each measurement that is no gap, and then the spread of each; and their cost.
        self.fitted = stack(one[k] for k in (1, 2) for one in series)
        self.misfit = ca.sum1(stack(costs(*one) for one in series)) if series else ca.SX(0)
        self.terminal = self.at_end(declared.objective.terminal)
        if series:
            self.terminal = self.terminal + self.misfit

    def constraints(self, limits: Limits) -> Rows:
        """Those at the end and at given times, those at the start, periodicity, and held rates."""
        declared = self._declared
        own = {c.name: self._rows(c, limits) for c in declared.constraints.values() if c.at}
        parts = [
            own[c.name]
            for at in ("end", "start")
            for c in declared.constraints.values()
            if c.at == at
        ]
        for q in (q for q in declared.of_kind("state") if q.periodic):
            labels = [f"the periodicity of '{name}'" for name in q.entries]
            zero = Range(numbers(0, q.size), numbers(0, q.size))
            names = [f"periodic {name}" for name in q.entries]
            parts.append(Rows(names, q.symbol - q.start, limits.add(zero, labels)))
        controls = [name for q in declared.of_kind("control") for name in q.entries]
        for q in self._held:
            assert q.rate is not None and q.grid is not None
            columns = np.searchsorted(self.instants, self._timeline.grid(q.grid)[1:]).tolist()
            began = q.grid[0] if q.held_since is None else q.held_since
            lengths = np.diff(np.append(began, q.grid[1:]))[: len(columns) - 1]
            for k, name in enumerate(q.entries if len(lengths) else []):
                values = self.nodes[self._sizes[0] + controls.index(name), columns].T
                allowed = Range(q.rate.lower[k] * lengths, q.rate.upper[k] * lengths)
                indices = limits.add(allowed, [f"the max_rate of '{name}'"] * len(lengths))
                parts.append(Rows([f"max_rate {name}"] * len(lengths), ca.diff(values), indices))
        return Rows.joined(parts)

    def _rows(self, c: Constraint, limits: Limits) -> Rows:
        names = entry_names(c.name, c.body.numel(), c.body.numel() > 1)
        labels = [f"constraint '{name}'" for name in names]
        if c.times is None:
            body = self.at_end(c.body) if c.at == "end" else self._at_start(c.body)
        else:
            body, when = ca.vec(self._at(c.body, c.times).T), formulas(c.times)
            labels = [label + f" at t = {t}" * (len(when) > 1) for label in labels for t in when]
            names = [name for name in names for _ in when]
        return Rows(names, self._resolved(body), limits.add(c.limits, labels))

    def at_end(self, body: ca.SX) -> ca.SX:
        """A declared expression at the final time, in terms of `nodes`."""
        return self._resolved(ca.substitute(self._flat(body), self._tau, 1))

    def _at_start(self, body: ca.SX) -> ca.SX:
        return ca.substitute(
            self._flat(body), stack([self._tau, self._node]), stack([0, *self.first])
        )

    def _at(self, body: ca.SX, times: ca.SX | Array) -> ca.SX:
        """A column for each time. Tables and windows have the values that begin at that time."""
        places, flat = self._timeline.instants(times), self._solved(self._flat(body))
        varying = stack([self._tau, self._node])
        others = stack(s for s in ca.symvar(flat) if not ca.depends_on(s, varying))
        function = ca.Function("at", [self._tau, self._node, others], [ca.densify(flat)])
        tau = np.where((places > 0) & (places < 1), places + HAIR, places)
        nodes = self.nodes[:, np.searchsorted(self.instants, places).tolist()]
        return ca.densify(function.map(len(places))(ca.SX(tau).T, nodes, others))

    def _resolved(self, body: ca.SX) -> ca.SX:
        return ca.substitute(body, self._samples, self._sampled) if self._declared.samples else body


def keep_order(timeline: Timeline, bounds: Range, limits: Limits) -> tuple[Range, Rows]:
    """Narrower `bounds` of the static variables, and further rows, that keep the timeline's order.

    A gap that depends on one variable alone becomes a bound, which the solver never breaks.
    """
    v, rows = timeline.marks.v, []
    lower, upper = ca.SX(bounds.lower), ca.SX(bounds.upper)
    for gap in timeline.gaps:
        least = 0.0 if gap.tied else SLIVER * timeline.duration
        length = gap.later - gap.earlier
        slopes = numbers_of(ca.densify(ca.jacobian(length, v)).T)
        if np.count_nonzero(slopes) == 1 and np.isfinite(slopes).all():
            k = int(np.flatnonzero(slopes)[0])
            edge = (least - ca.substitute(length, v, ca.SX.zeros(v.numel()))) / slopes[k]
            edge = ca.fmin(ca.fmax(edge, lower[k]), upper[k])
            for side in (lower, upper) if gap.tied else (lower if slopes[k] > 0 else upper,):
                side[k] = edge
        elif slopes.any():
            allowed = Range(ca.SX(least), ca.SX(0.0 if gap.tied else np.inf))
            label = f"the order of the times {_between(gap)}"
            rows.append(Rows([f"order {_between(gap)}"], length, limits.add(allowed, [label])))
    return Range(lower, upper), Rows.joined(rows)


def refuse_rising_peaks(declared: Declaration) -> None:
    """Raise if a higher peak is better. A peak is stated as a bound, which could then run away."""
    assert declared.objective is not None
    uses = [("the objective", declared.objective.terminal * (1 - 2 * declared.objective.maximize))]
    for c in declared.constraints.values():
        for side, way in ((c.limits.upper, 1), (c.limits.lower, -1)):
            limited = ~np.isinf(numbers_of(side)).reshape(c.body.numel(), -1).all(axis=1)
            uses += [
                (f"constraint '{c.name}'", way * c.body[int(k)]) for k in np.flatnonzero(limited)
            ]
    for name in declared.peaks:
        for where, body in uses:
            if numbers_of(ca.densify(ca.jacobian(body, declared.quantities[name].symbol)))[0] < 0:
                raise ProblemError(
                    f"In {where}, a higher {name} is better, but a peak can only be kept low. To "
                    "raise one, declare a free event, and use the value at() that event."
                )


def _between(gap: Gap) -> str:
    return " and ".join(formulas(stack([gap.earlier, gap.later])))
