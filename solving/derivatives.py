"""How an optimal plan moves with a parameter, from one factorisation of the KKT matrix.

While the same limits are active, the KKT equations F(w, p) = 0 give dw/dp = -F_w^-1 F_p. If a
control switches between its bounds, the times at which it does are among the variables w.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..reductions.reduction import at
from ..simulation.result import Result
from ..simulation.rollout import Rollout
from ..solvers.candidate import Candidate
from ..solvers.corrector import ActiveSet, KKTMatrix, corrected
from ..solvers.deadline import Deadline
from ..solvers.envelope import timing_parameters
from ..solvers.run import PrimalDual
from ..solvers.runner import Runner, precision
from ..solvers.solver import Solver
from ..support.arrays import Array
from ..support.errors import OcpkitWarning, ProblemError, unknown
from ..transcriptions.collocation.sliding import Sliding
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.dynamics import Dynamics
from ..transcriptions.nlp.scaled import ScaledNLP
from .refinement.switching_times import with_free_times

#: F_p is a central difference of exact functions, over this share of the parameter's value. The
#: paths are then read this far to either side.
_STEP = 1e-5
#: Where a limit on a state binds, the NLP is solved again at this share to either side, which lets
#: the nodes that bind change. The two sides differ if their moves do by this share of their sum.
_RESOLVED_STEP, _BENT = 5e-3, 0.5
#: A limit begins or ceases to bind at this very value if it does so within this share of it.
_AT_ONCE = 1e-4
#: A slack or a multiplier has to pass zero by this much, in scaled units, to count as doing so.
_CLEARLY = 1e-7
#: Single nodes change sides at any junction. The two sides differ only if this share of one
#: control's nodes do.
_MANY = 0.1
#: With its switches set free, a result is the same one if its objective moves by less than this.
_SAME = 1e-3
#: A scaled slack below this is the solver's rounding.
_NO_SLACK = 1e-12


class Derivatives:
    """The derivatives of one result. Its matrix is factorised when the first is asked for."""

    def __init__(self, candidate: Candidate) -> None:
        self._given, self._sides = candidate, dict[int, tuple[Result, Result, float]]()

    @cached_property
    def _candidate(self) -> Candidate:
        """On a fixed mesh a switch clings to a mesh point, and would seem not to move."""
        given = self._given
        free = with_free_times(Runner(Solver(), Deadline()), given)
        return free if free is not None and abs(free.gain_over(given)) < _SAME else given

    def of(self, name: str, parameter: str) -> Any:
        """A function of time, or numbers for what is constant; with a last axis for a vector."""
        written = self._given.statement.written
        layout, declared = written.model.layout, written.model.declared
        slots = {
            n: s for n, s in {**layout.slots, **layout.entries}.items() if s.kind == "parameter"
        }
        if not isinstance(parameter, str) or parameter not in slots:
            raise ProblemError(unknown("parameter", str(parameter), slots))
        slot, is_event = slots[parameter], isinstance(name, str) and name in declared.events
        constant = is_event or layout.find(name).group in ("variable", "parameter")
        shape = slot.shape or (slot.size,) * slot.vector
        sides = [self._either_side(k) for k in range(slot.first, slot.first + slot.size)]

        def derivative(read: Callable[[Result, Any], Any], t: Any = None) -> Any:
            parts = [(np.asarray(read(up, t)) - read(down, t)) / width for down, up, width in sides]
            found = np.stack(parts, axis=-1).reshape(parts[0].shape + shape)
            return found if found.ndim else float(found)

        if constant:
            return derivative(lambda r, _: r.events[name] if is_event else r[name](r.start_time))
        middle = self._read(self._candidate.run.x, written.parameters)

        def value(result: Result, t: Any) -> Any:
            middle[name](t)  # refuses a time outside the horizon
            return result[name](np.minimum(t, result.final_time))

        return lambda t: derivative(value, t)

    @cached_property
    def _point(self) -> PrimalDual:
        """The result, put exactly on its active limits if Newton's method can do so."""
        found, nlp = self._candidate, self._candidate.nlp
        run = corrected(self._matrix, nlp, found.run.iterate, precision(found.method))
        gain = (
            abs(nlp.objective(run.x) * nlp.row_sizes[0] - found.objective) / found.scales.objective
        )
        return run.iterate if run.converged and gain < found.method.tolerance else found.run.iterate

    @cached_property
    def _matrix(self) -> KKTMatrix:
        return KKTMatrix(self._candidate.nlp)

    @cached_property
    def _stiffness(self) -> Array:
        """For each limit, the slope of its multiplier by its value. This factorises the matrix.

        It is infinite where a limit is active, and zero where it is not. Where Newton's method
        cannot tell which are, the slope of the solver's barrier serves: multiplier / slack.
        """
        nlp, point, active = self._candidate.nlp, self._point, self._active
        stiffness = np.where(active.held, np.inf, 0.0)
        if point is self._candidate.run.iterate:
            values, multipliers = _stacked(nlp, point)
            lower, upper = np.append(nlp.lb, nlp.cl), np.append(nlp.ub, nlp.cu)
            slack = np.where(multipliers > 0, upper - values, values - lower)
            soft = (slack > _NO_SLACK) & (lower < upper)
            stiffness = np.where(soft, np.abs(multipliers) / slack, stiffness)
        bounds, rows = np.split(stiffness, [nlp.n])
        held, more = np.append(bounds == np.inf, rows > 0), np.append(bounds, -1 / rows)
        if not self._matrix.factorise(nlp, point, held, more):
            raise ProblemError(
                "The plan has no derivative, as the optimum is not unique: some decision makes no "
                "difference to the objective."
            )
        return stiffness

    @cached_property
    def _active(self) -> ActiveSet:
        nlp = self._candidate.nlp
        return ActiveSet.of(nlp, *_stacked(nlp, self._point))

    def _either_side(self, k: int) -> tuple[Result, Result, float]:
        """The results just below and above entry `k`, and the distance between them."""
        if k in self._sides:
            return self._sides[k]
        found, values = self._candidate, self._candidate.statement.written.parameters
        name = found.statement.written.model.names["parameter"][k]
        if timing_parameters(found.instance)[k]:
            raise ProblemError(
                f"The plan has no derivative by '{name}' here, as that moves a jump in time which "
                "no mesh point follows. Declare that time as an event."
            )
        step = (_RESOLVED_STEP if self._touches else _STEP) * (abs(values[k]) or 1.0)
        moves = [values + way * step * (np.arange(len(values)) == k) for way in (-1, 1)]
        sides, label = (self._solved if self._touches else self._linearised)(moves)
        if label:
            warnings.warn(
                f"The derivative by '{name}' differs on the two sides, as {label} begins or ceases "
                f"to bind at this value. It is given as NaN. Solve a little to one side.",
                OcpkitWarning,
                stacklevel=5,
            )
        down, up = map(self._read, sides, moves)
        self._sides[k] = down, up, np.nan if label else 2 * step
        return self._sides[k]

    @cached_property
    def _touches(self) -> bool:
        """Whether a limit on a state binds inside the horizon.

        The times at which it does move with a parameter, but the NLP's nodes stay. So the NLP's own
        derivative can be off by a fifth on any mesh.
        """
        nlp, point = self._candidate.nlp, self._candidate.run.iterate
        active = ActiveSet.of(nlp, *_stacked(nlp, point)).held
        variables, rows = nlp.program.variables, nlp.program.rows
        inside = (variables.role == Role.STATE) & (variables.tau > 0) & (variables.tau < 1)
        paths = rows.of(Role.PATH) - 1
        mixed = nlp.instance.model.derived(Dynamics).mixed[rows.column[paths + 1]]
        pressed = active[nlp.n + paths] & (nlp.cl < nlp.cu)[paths] & ~mixed
        return bool(pressed.any() or (active[: nlp.n] & inside & (nlp.lb < nlp.ub)).any())

    def _solved(self, moves: list[Array]) -> tuple[list[Array], str | None]:
        """The variables of the NLP's optimum at each of `moves`, and what makes a kink."""
        found, runner, sides = self._candidate, Runner(Solver(), Deadline()), []
        for statement in map(found.statement.at, moves):
            plan = found.next_plan("a side", statement=statement, trusted=True, point=found.point)
            other = runner.solve(plan, self._under(statement.instance))
            if not other.run.converged:
                raise ProblemError("The plan has no derivative here, as a solve beside it fails.")
            sides.append(other.run.x)
        bend, span = sides[0] + sides[1] - 2 * found.run.x, sides[1] - sides[0]
        kinked = np.abs(bend).mean() > _BENT * np.abs(span).mean() + _CLEARLY
        return sides, "some limit" if kinked else None

    def _linearised(self, moves: list[Array]) -> tuple[list[Array], str | None]:
        """The variables to first order at each of `moves`, and any limit that changes sides."""
        found, point, stiffness = self._candidate, self._point, self._stiffness
        nlp = found.nlp
        others = [self._under(at(found.instance, v)) for v in moves]
        upper = np.append(point.bounds, point.rows) > 0
        (low, below), (high, above) = (_equations(other, point, upper) for other in others)
        # Over `step`: the change of the equations, and that of the limits.
        change, shift, n = (high - low) / 2, (above - below) / 2, nlp.n
        fixed = stiffness[:n] == np.inf
        held = np.append(shift[:n] * fixed, np.zeros(nlp.m))
        pull = np.append(np.where(fixed, 0, stiffness[:n]) * shift[:n], shift[n:])
        move = held + self._matrix.solve(pull - change - self._matrix.times(held))
        label = self._changes_sides(move, self._matrix.times(move) + change, others)
        return [point.x - move[:n], point.x + move[:n]], label

    def _changes_sides(self, move: Array, effect: Array, others: list[ScaledNLP]) -> str | None:
        """The label of a limit that a small step either way makes or stops from being active.

        Over one step, `move` is the change of x and y, and `effect` that of -z and c.
        """
        nlp, n, steps = self._candidate.nlp, self._candidate.nlp.n, _AT_ONCE / _STEP
        values, multipliers = _stacked(nlp, self._point)
        slopes = np.append(move[:n] - effect[:n], effect[n:] + move[n:])
        own = np.array([np.append(nlp.lb, nlp.cl), np.append(nlp.ub, nlp.cu)])
        flips = np.zeros(len(values), dtype=bool)
        for way, other in zip((-1, 1), others, strict=True):
            new = np.array([np.append(other.lb, other.cl), np.append(other.ub, other.cu)])
            lower, upper = np.where(np.isfinite(own), own + steps * (new - own), own)
            aim = values + multipliers + way * steps * slopes
            beyond = np.maximum(aim - upper, lower - aim)
            flips |= np.where(self._active.held, beyond < -_CLEARLY, beyond > _CLEARLY)
        role, column, limits = (
            np.concatenate(
                [getattr(nlp.program.variables, tag).T, getattr(nlp.program.rows, tag).T[1:]]
            )
            for tag in ("role", "column", "limits")
        )
        holds = [k for k, grid in enumerate(nlp.instance.model.holds) if grid is not None]
        held = self._active.held
        for k in np.flatnonzero(flips & (own[0] < own[1])):
            alike = (role == role[k]) & (column == column[k]) & (own[0] < own[1])
            if role[k] == Role.CONTROL:
                differs = column[k] in holds or flips[alike].mean() >= _MANY
            else:  # which nodes of a limit on the path bind is an accident of the mesh
                differs = not (held & ~flips)[alike].any()
            if differs:
                return max((nlp.instance.model.limits.labels[j] for j in limits[k]), key=len)
        return None

    def _under(self, instance: Instance) -> ScaledNLP:
        """The NLP at other parameters. Between free switches, a control stays on its bound."""
        nlp = self._candidate.nlp
        other = nlp.under(instance)
        if isinstance(nlp.transcript, Sliding) and other.lb is not nlp.lb:
            role, rows = nlp.program.variables.role, nlp.program.rows.of(Role.SHIFT) - 1
            pinned = (nlp.lb == nlp.ub) & np.isin(role, (Role.CONTROL, Role.SHIFT))
            bounds = np.where(abs(other.ub - nlp.ub) < abs(other.lb - nlp.lb), other.ub, other.lb)
            other.lb[pinned] = other.ub[pinned] = np.where(role == Role.SHIFT, 0, bounds)[pinned]
            other.cl[rows], other.cu[rows] = nlp.cl[rows], nlp.cu[rows]
        return other

    def _read(self, x: Array, values: Array) -> Result:
        found = self._candidate
        statement = found.statement.at(values)
        unscaled = x * found.nlp.variable_sizes
        rollout = found.nlp.transcript.read(statement.instance, unscaled, found.point.rows)
        if isinstance(transcript := found.nlp.transcript, Sliding):
            path = rollout.path.retimed(transcript.joints, transcript.moved(unscaled))
            rollout = Rollout(
                path, np.zeros((len(path.states.breaks) - 1, rollout.integrals.shape[1]))
            )
        written, rollout = statement.rolled_back(rollout)
        return Result(**Result.fields(written.instance, rollout))


def _stacked(nlp: ScaledNLP, point: PrimalDual) -> tuple[Array, Array]:
    """The values and the multipliers, of the variables and then of the rows."""
    return np.append(point.x, nlp.constraints(point.x)), np.append(point.bounds, point.rows)


def _equations(nlp: ScaledNLP, point: PrimalDual, upper: Any) -> tuple[Array, Array]:
    """The Lagrangian's gradient and the rows; and each one's `upper` limit, or else lower."""
    limits = np.where(upper, np.append(nlp.ub, nlp.cu), np.append(nlp.lb, nlp.cl))
    values = np.append(nlp.lagrangian_gradient(point.x, point.rows), nlp.constraints(point.x))
    return values, np.where(np.isfinite(limits), limits, 0)
