"""Simulate a population of policies, repairing each one to keep within the budgets."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...formulations.analysis.dae_index import uses
from ...simulation.budgets import budget_limits
from ...simulation.trajectory import after_jumps, observer
from ...support.arrays import Array, Index, locate, midpoints, nan_to_num
from ...support.symbolic import evaluate, stack
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.scales import Scales
from .kernel import PATH, SPENDING, Batch, Kernel, limited

#: A violation below this, relative to its scale, counts as none. Otherwise the error of RK4 could
#: make a sample on a limit look infeasible.
_TOLERATED = 1e-5
#: The most secant iterations in one period's repair. It ends the attempt on a budget that cannot be
#: met.
_MOST_TRIALS = 30
#: From this iteration on, a repair stops once less than this fraction of the samples miss a budget,
#: because every further iteration simulates all of them again.
_FEW_TRIALS, _FEW_SAMPLES = 6, 0.05
#: One secant step divides or multiplies a scale factor by at most these. The factor then stays
#: positive and finite where spending hardly responds to it.
_MOST_SHRINKAGE, _MOST_GROWTH = 1e3, 30
#: The first and the largest step of a shift, in the control's nominal values. The first is only a
#: probe that gives the secant method its second point.
_FIRST_SHIFT, _MOST_SHIFT = 0.1, 1e3
#: Budgets with different periods are repaired in turn this many times, because repairing one can
#: break another.
_REPAIR_PASSES = 2
#: A budget counts as violated only beyond this multiple of the repair's accuracy, so that the error
#: that a repair leaves does not affect the ranking.
_BUDGET_MARGIN = 2
#: The number of times that a few Newton steps are applied to the algebraic states at the initial
#: time. They start from their resting values, which may be far from the root.
_ROOT_PASSES = 8


@dataclass(frozen=True)
class _Group:
    """Budgets that have the same periods, and so are repaired together, period by period."""

    grid: Array
    accounts: Index
    #: Whether any of them depends on the states, and so needs a simulation to be known.
    dynamic: bool


class Population:
    """Scores batches of policies, after repairing them to meet the budgets.

    The violation of each limit is measured relative to its entry in `scales`.
    """

    def __init__(
        self, guesses: InitialGuesses, scales: Scales, threads: int, compiled: bool = True
    ) -> None:
        instance, rest = guesses.instance, guesses.rest
        self.instance, self._scales, self._threads = instance, scales, threads
        model, dynamics = instance.model, instance.model.derived(Dynamics)
        self._roots = rest[dynamics.algebraics][: model.z.numel()]
        self._bounds = [side[:, None] for side in instance.bounds(model.control_limits)]
        self._rest = rest[dynamics.controls, None]
        self._uses = uses(model.rates, model.u)[1:]
        dynamic = np.asarray(uses(model.rates, stack([model.x, model.z]))[1:].any(axis=1))
        # A budget whose rate contains no control is spent through the states, so any control may
        # affect it.
        self._uses[~self._uses.any(axis=1)] = True
        # If spending is linear in controls that take either sign, scaling them could only bring it
        # to zero by removing them altogether. Such controls are shifted instead.
        signed = ((self._bounds[0] < self._rest) & (self._rest < self._bounds[1]))[:, 0]
        self._shifted = np.array(
            [
                signed[uses].all() and ca.depends_on(rate, model.u) and ca.is_linear(rate, model.u)
                for uses, rate in zip(self._uses, ca.vertsplit(model.rates)[1:], strict=True)
            ],
            dtype=bool,
        )
        self._shifts = guesses.nominal[dynamics.controls]
        grids = {
            a.grid.tobytes(): a.grid for a in sorted(model.accounts, key=lambda a: len(a.grid))
        }
        members = [
            np.flatnonzero([a.grid.tobytes() == key for a in model.accounts]) for key in grids
        ]
        self._groups = [
            _Group(
                grid,
                k,
                bool(dynamic[k].any()) or any(model.accounts[j].baseline is not None for j in k),
            )
            for grid, k in zip(grids.values(), members, strict=True)
        ]
        self._limits = budget_limits(instance)
        self._firsts = np.cumsum([0, *(len(a.limits) for a in model.accounts)])

        count = model.x.numel()
        lower, upper = instance.bounds(limited(model)[1])
        size = np.concatenate(
            [
                scales.states.max(axis=0)[:count],
                scales.algebraics.max(axis=0)[: model.z.numel()],
                scales.path,
            ]
        )
        # A state may have to move far and come back to meet its final value, although it hardly
        # moves in the guess. Unless it is nonnegative, its scale is therefore at least its nominal
        # value.
        state_scales = np.maximum(size[:count], guesses.nominal[:count] * ~instance.nonnegative)
        self._end_scales = np.append(state_scales, scales.boundary)
        # A state that the dynamics keep nonnegative turns negative only when RK4 blows up. That
        # shows at the final time, so its lower bound is not checked along the path.
        lower[:count][instance.nonnegative & (lower[:count] <= 0)] = -np.inf
        checked = tuple(np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist())
        self.constants = np.concatenate([instance.parameters, lower, upper, size])
        kinds = [PATH, *range(len(model.baselines))] + [SPENDING] * any(
            not g.dynamic for g in self._groups
        )
        self.kernels = {kind: model.derived(Kernel, kind, checked, compiled) for kind in kinds}

    @np.errstate(all="ignore")
    def score(self, batch: Batch, start: Array, accuracy: float) -> tuple[Array, Array]:
        """The objective and the violation of each sample.

        `batch` is first repaired in place, until its budgets hold to the relative `accuracy`.
        """
        if self.instance.model.phases.on_controls.any():
            np.clip(batch.controls, *self._bounds_on(batch), out=batch.controls)
        state = self._consistent(batch, start)
        spent = np.zeros((self._firsts[-1], start.shape[1]))
        for group in self._groups * (_REPAIR_PASSES if len(self._groups) > 1 else 1):
            result = self._walk(batch, state, group, spent, accuracy)
        if len(self._groups) > 1:  # a later repair may have undone an earlier one
            for group in self._groups:
                result = self._walk(batch, state, group, spent, np.inf)
        inner: list[Array] = []
        if (
            not self._groups
            or not self._groups[-1].dynamic
            or len(self.instance.model.instants) > 2
        ):
            result = self._simulate(PATH, batch, state, inner)
        final, totals = result
        terminal, violation = self._ends(batch, state, inner, final)
        lower, upper = (side[:, None] for side in self._limits)
        over = (
            np.maximum(lower - spent, spent - upper).clip(0) / self._scales.budgets[:, None]
        ).max(axis=0, initial=0)
        violation += totals[-1] + np.maximum(over - _BUDGET_MARGIN * accuracy, 0)
        return totals[0] + terminal, np.maximum(violation - _TOLERATED, 0)

    def _bounds_on(self, batch: Batch) -> list[Array]:
        """The controls' bounds on each piece, in a shape that broadcasts against its controls."""
        return [
            side[:, None, :, None] for side in self.instance.control_bounds(midpoints(batch.breaks))
        ]

    def _simulate(
        self, kind: int, batch: Batch, state: Array, nodes: list[Array] | None = None
    ) -> tuple[Array, Array]:
        """Run a kernel from jump to jump. `nodes` collects the values at the inner instants."""
        model, count = self.instance.model, self.instance.model.x.numel()
        instants = model.instants[1:-1] if nodes is not None else np.zeros(0)
        if kind == SPENDING or not len(model.jump_points) + len(instants):
            return self.kernels[kind](batch, state, self._threads)
        middles, totals = midpoints(batch.breaks), np.zeros(1)
        read = np.searchsorted(middles, instants)
        edges = np.unique([0, len(middles), *read, *np.searchsorted(middles, model.jump_points)])
        for first, last in zip(edges, edges[1:], strict=False):
            x = after_jumps(self.instance, batch.breaks[first], state[:count].T, batch.statics.T)
            state = np.ascontiguousarray(np.vstack([x.T, state[count:]]))
            state, found = self.kernels[kind](batch.between(first, last), state, self._threads)
            totals = totals + found
            if nodes is not None and last in read:
                nodes += [state[:count], batch.controls[last - 1, -1], state[count:]]
        return state, totals

    def _consistent(self, batch: Batch, start: Array) -> Array:
        """The states at the start, with the algebraic states that go with them."""
        roots = np.tile(self._roots, (start.shape[1], 1))
        for _ in range(_ROOT_PASSES * bool(roots.size)):
            arguments = (
                np.zeros(1),
                start.T,
                batch.controls[0, 0].T,
                roots,
                batch.statics.T,
                self.instance.parameters,
            )
            roots = evaluate(self.instance.model.derived(observer), *arguments)[0]
        return np.ascontiguousarray(np.concatenate([start, roots.T]))

    def _ends(
        self, batch: Batch, first: Array, inner: list[Array], last: Array
    ) -> tuple[Array, Array]:
        """The terminal cost of each sample, and its violation of the conditions at instants."""
        instance, model, count = self.instance, self.instance.model, self.instance.model.x.numel()
        parts = [
            first[:count],
            batch.controls[0, 0],
            first[count:],
            *inner,
            last[:count],
            batch.controls[-1, -1],
            last[count:],
            batch.statics,
        ]
        values = model.derived(Dynamics).ends.at(
            np.concatenate(parts).T, np.zeros(0), instance.parameters
        )
        lower, upper = (
            np.concatenate(sides)
            for sides in zip(instance.final, instance.bounds(model.boundary.limits), strict=True)
        )
        lower[:count] = np.where(instance.nonnegative, np.maximum(lower[:count], 0), lower[:count])
        found = np.column_stack([last[:count].T, values[:, 1:]])
        # The 2-norm is used because the 1-norm has kinks wherever one condition is met, and a
        # search with independent draws stalls along those.
        misses = np.maximum(lower - found, found - upper).clip(0) / self._end_scales
        return values[:, 0], np.linalg.norm(misses, axis=1)

    def _walk(
        self, batch: Batch, state: Array, group: _Group, spent: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """Repair each period in turn, and record its spending in `spent`.

        For a dynamic group, the result is the final states and the integrals over the horizon.
        """
        edges = np.searchsorted(midpoints(batch.breaks), group.grid)
        held = [
            None if grid is None else locate(grid, midpoints(batch.breaks))
            for grid in self.instance.model.holds
        ]
        totals = np.zeros(1)
        for period, (first, last) in enumerate(zip(edges, edges[1:], strict=False)):
            rows = self._firsts[group.accounts] + period
            # A held control that began before this period cannot be changed in it.
            spans = [slice(first, last) if k is None else _own_pieces(k, first, last) for k in held]
            state, found, spent[rows] = self._repair(
                batch, (first, last), spans, state, group, rows, accuracy
            )
            totals = totals + found
        return state, totals

    def _repair(
        self,
        batch: Batch,
        pieces: tuple[int, int],
        spans: list[slice],
        state: Array,
        group: _Group,
        rows: Index,
        accuracy: float,
    ) -> tuple[Array, Array, Array]:
        """Adjust the controls in one period until its budgets hold, by the secant method.

        Each budget has a factor f for each sample. Its controls become ``rest + f * (u - rest)``,
        or ``u + (f - 1) * nominal`` if they are shifted, and are clipped to their bounds. The
        result is the states at the end of the period, its integrals, and its spending.
        """
        part, accounts = batch.between(*pieces), self.instance.model.accounts
        kind, bounds = PATH if group.dynamic else SPENDING, self._bounds_on(batch)
        credit = np.zeros((len(rows), state.shape[1]))
        for index in {accounts[k].baseline for k in group.accounts} - {None}:
            charged = np.array([accounts[k].baseline == index for k in group.accounts])
            credit[charged] = self._simulate(int(index or 0), part, state)[1][
                1 + group.accounts[charged]
            ]
        lower, upper = (side[rows, None] for side in self._limits)
        slack = accuracy * self._scales.budgets[rows, None]
        drawn = [batch.controls[span, :, k] - self._rest[k] for k, span in enumerate(spans)]
        factor, shifted = np.ones(credit.shape), self._shifted[group.accounts]
        before, earlier = np.zeros(credit.shape), np.zeros(credit.shape)
        for trial in range(_MOST_TRIALS):
            final, totals = self._simulate(kind, part, state)
            spent = totals[1 + group.accounts] - credit
            if trial == 0:
                aim = np.clip(spent, lower, upper)
                # The target lies just inside an inequality, so that the limit holds in spite of the
                # error that the secant method leaves.
                aim += (
                    np.sign(aim - spent) * np.where(np.isfinite(slack), slack, 0) * (lower < upper)
                )
            off = np.abs(spent - aim) > slack
            if not off.any() or trial == _MOST_TRIALS - 1:
                break
            # The first secant passes through the origin, as if spending were proportional to the
            # factor.
            step = nan_to_num(
                (aim - spent) * (factor - before) / (spent - earlier),
                nan=0,
                posinf=np.inf,
                neginf=-np.inf,
            )
            before, earlier = np.where(off, factor, before), np.where(off, spent, earlier)
            scaled = np.clip(factor + step, factor / _MOST_SHRINKAGE, _MOST_GROWTH * factor)
            moved = factor + (step.clip(-_MOST_SHIFT, _MOST_SHIFT) if trial else _FIRST_SHIFT)
            factor = np.where(off, np.where(shifted[:, None], moved, scaled), factor)
            for k, span in enumerate(spans):
                uses = self._uses[group.accounts, k]
                shift = self._shifts[k] * (factor[uses & shifted] - 1).sum(axis=0)
                repaired = self._rest[k] + drawn[k] * factor[uses & ~shifted].prod(axis=0) + shift
                np.clip(
                    repaired, *(side[span, :, k] for side in bounds), out=batch.controls[span, :, k]
                )
            if trial >= _FEW_TRIALS and off.any(axis=0).mean() < _FEW_SAMPLES:
                slack = np.full(slack.shape, np.inf)  # the few that are left will rank last
        return final, totals, spent


def _own_pieces(periods: Index, first: int, last: int) -> slice:
    """The pieces of those hold periods that begin among the pieces from `first` to `last`."""
    begun = first > 0 and periods[first - 1] == periods[first]
    return slice(*np.searchsorted(periods, [periods[first] + begun, periods[last - 1] + 1]))
