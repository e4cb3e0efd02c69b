"""`Marks`: the times at which a problem does something particular, in no order yet."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ...support.arrays import GENERIC_RANGE, Array, Mask
from ...support.symbolic import evaluate, make_function, numbers_of, stack
from ..declarations import Declaration
from ..describe import formulas

#: Two expressions are the same time if they agree to this many digits at two random points.
_DIGITS = 12


class Marks:
    """The times of events, windows, jumps, conditions, data, holds, periods and tables' rows.

    `fixed` has those that are plain numbers. `symbolic` has each of the others once, as an
    expression of the static variables `v` and the parameters `p`, with a free final time first.
    `conditions` are expressions that must not be negative, because events keep their order and lie
    within the horizon. `demands` says each of them in words.
    """

    def __init__(self, declared: Declaration) -> None:
        self.start, self.end = declared.start, declared.end
        self.v, self.p = declared.symbols("variable"), declared.symbols("parameter")
        variables = declared.of_kind("variable")
        self.lower, self.upper = (
            stack(getattr(q.bounds, side) for q in variables) for side in ("lower", "upper")
        )
        #: A variable whose bounds are equal decides nothing, so its value stands for it here.
        self._known = np.flatnonzero([same for q in variables for same in q.bounds.fixed()])
        self.final_time = ca.SX(declared.final_time)
        self.jumps = stack(jump.times for jump in declared.jumps)
        required = stack([
            *(event.time for event in declared.events.values()),
            self.jumps,
            *(sample.times for sample in declared.samples),
            *(c.times for c in declared.constraints.values() if c.times is not None),
        ])  # fmt: skip
        every = stack([required, *(t for w in declared.windows for t in (w.first, w.last))])
        measured = _joined(
            np.union1d(o.data.times, o.data.since) for o in declared.observations.values()
        )
        self._collect_numbers(declared, np.append(numbers_of(every), measured))
        self._collect_symbols(stack([self.final_time, self.settled(every)]))
        self._make_conditions(declared, self.settled(required), measured)

    @cached_property
    def _function(self) -> ca.Function:
        slopes = [ca.vec(ca.jacobian(e, self.v).T) for e in (self.symbolic, self.conditions)]
        outputs = [self.symbolic, self.conditions, *slopes, self.lower, self.upper]
        return make_function("marks", [self.v, self.p], outputs)

    @property
    def trivial(self) -> bool:
        """Whether all that matters is the length of the horizon."""
        others = len(self.fixed) + self.jumps.numel() + self.symbolic.numel()
        return bool(others == (self.end is None))

    def settled(self, times: ca.SX) -> ca.SX:
        """`times`, with each variable that has only one value replaced by it."""
        known = self._known[self._known >= (self.end is None)].tolist()
        return ca.substitute(times, self.v[known], self.lower[known]) if known else times

    def values(self, times: ca.SX, statics: Array, parameters: Array) -> Array:
        """Any expressions of times, at the given decisions."""
        if times.is_constant():
            return numbers_of(times)
        function = make_function("times", [self.v, self.p], [self.settled(times)])
        return evaluate(function, statics, parameters)[0]

    def times(self, statics: Array, parameters: Array) -> tuple[Array, Array]:
        """The `symbolic` times, and their derivatives by the static variables."""
        found = evaluate(self._function, statics, parameters)
        return found[0], found[2].reshape(len(found[0]), len(statics))

    def room(self, statics: Array, parameters: Array) -> tuple[Array, Array]:
        """The `conditions`, and their derivatives by the static variables."""
        found = evaluate(self._function, statics, parameters)
        return found[1], found[3].reshape(len(found[1]), len(statics))

    def bounds(self, parameters: Array) -> tuple[Array, Array]:
        """The declared bounds of the static variables."""
        lower, upper = evaluate(self._function, np.zeros(self.v.numel()), parameters)[4:]
        return lower, upper

    def _collect_numbers(self, declared: Declaration, given: Array) -> None:
        tables = declared.of_kind("table")
        grids = [q.grid for q in declared.of_kind("control") if q.grid is not None]
        grids += [b.periods for b in declared.budgets.values() if b.periods is not None]
        #: The last time that all holds and budget periods reach.
        self.last_period = min((float(grid[-1]) for grid in grids), default=np.inf)
        abrupt = _joined([given, *grids, *(q.grid for q in tables if q.stepwise)])
        fixed = np.unique(_joined([abrupt, *(q.grid for q in tables)]))
        self.fixed = fixed[fixed > self.start]
        #: Which of them are more than a row of a continuous table.
        self.abrupt: Mask = np.isin(self.fixed, abrupt)

    def _collect_symbols(self, times: ca.SX) -> None:
        numbers = numbers_of(times)
        late = numbers[1:][(numbers[1:] > self.start) & ~np.isin(numbers[1:], self.fixed)]
        self.fixed, self.abrupt = (
            np.append(self.fixed, late),
            np.append(self.abrupt, late > -np.inf),
        )
        symbolic = stack(times[int(k)] for k in np.flatnonzero(np.isnan(numbers)))
        self.symbolic, self.moving = symbolic, np.zeros(0, dtype=bool)
        #: Which static variables set a time.
        self.timing = np.zeros(self.v.numel(), dtype=bool)
        if symbolic.is_empty():
            return
        random = np.random.default_rng(0)
        points = (random.uniform(*GENERIC_RANGE, (2, s.numel())) for s in (self.v, self.p))
        probes = evaluate(make_function("probe", [self.v, self.p], [symbolic]), *points)[0]
        unlike = np.where(np.isfinite(probes), probes, np.arange(probes.shape[1]) * np.pi)
        firsts = np.unique(unlike.round(_DIGITS), axis=1, return_index=True)[1]
        self.symbolic = symbolic[np.sort(firsts).tolist()]
        #: Which of the symbolic times a decision moves.
        self.moving = np.array(
            [ca.depends_on(t, self.v) for t in ca.vertsplit(self.symbolic)], bool
        )
        self.timing = np.array(
            [ca.depends_on(self.symbolic, v) for v in ca.vertsplit(self.v)], bool
        )

    def _make_conditions(self, declared: Declaration, required: ca.SX, measured: Array) -> None:
        events, found = declared.events.values(), dict[str, ca.SX]()
        names = {formulas(self.settled(e.time))[0]: f"event '{e.name}'" for e in events}
        numbers = numbers_of(required)
        for time in (required[int(k)] for k in np.flatnonzero(np.isnan(numbers))):
            text = formulas(time)[0]
            name = names.get(text, f"the time {text}")
            found[f"{name} must not come before the start of the horizon"] = time - self.start
            if text != "final_time":
                found[f"{name} must not come after the end of the horizon"] = self.final_time - time
        #: The last fixed time that the horizon must contain.
        self.needed_until = latest = float(np.nanmax([self.start, *numbers, *measured]))
        if self.end is None or latest > self.end:
            found[f"the horizon must last until t = {latest:g}"] = self.final_time - latest
        if self.end is None and self.last_period < np.inf:
            text = f"the horizon must end by t = {self.last_period:g}, with the last period"
            found[text] = self.last_period - self.final_time
        free = [event for event in events if event.free]
        for first, second in zip(free, free[1:], strict=False):
            text = (
                f"event '{second.name}' must not come before '{first.name}', "
                "which is declared first"
            )
            found[text] = self.settled(second.time - first.time)
        for pair in declared.ordered:
            found["{} must not come after {}".format(*formulas(stack(pair)))] = self.settled(
                pair[1] - pair[0]
            )
        self.demands, self.conditions = list(found), stack(found.values())


def _joined(parts: object) -> Array:
    return np.concatenate([np.zeros(0), *parts])  # type: ignore[misc]
