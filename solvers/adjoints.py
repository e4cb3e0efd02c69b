"""Multipliers for a start that has none, and states for one whose own miss the equations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, Index
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.scaled import ScaledNLP
from .run import PrimalDual

#: The rows that determine the states.
EQUATIONS = (Role.DEFECT, Role.RESIDUAL, Role.JUMP)
#: An adjoint pass holds at most this many numbers, which is 160 MB.
MOST_ADJOINTS = 2e7
#: A budget or an end condition is active if it is this near its limit, in scaled units.
_ACTIVE = 1e-3
#: A bound may take a multiplier if its variable is this near it, in scaled units.
_NEAR = 0.1
#: In the fit of the multipliers, a decision counts in full once it is this far from its bounds, and
#: singular values below this share of the largest count as zero.
_FREE, _RANK = 0.3, 1e-10
#: States that nearly meet the equations are put on them by this many steps with one Jacobian.
_CHORD_STEPS = 3


def with_bounds(nlp: ScaledNLP, x: Array, rows: Array) -> PrimalDual:
    """Give each nearby bound the multiplier that cancels the remaining gradient towards it."""
    pull = -nlp.lagrangian_gradient(x, rows)
    room = np.where(pull > 0, nlp.ub - x, x - nlp.lb)
    return PrimalDual(x, rows, np.where(room < _NEAR, pull, 0.0))


def from_limits(condensed: Condensed, rows: Array, bounds: Array) -> PrimalDual | None:
    """A start that keeps the multipliers of the limits, with the costates that they imply."""
    nlp, x, rows = condensed.nlp, condensed.x, rows.copy()
    rows[condensed.equations] = 0
    found = condensed.reduced((nlp.lagrangian_gradient(x, rows) + bounds)[:, None])
    if found is None or not np.isfinite(found[1]).all():
        return None
    rows[condensed.equations] = found[0][:, 0]
    return with_bounds(nlp, x, rows)


def from_costates(nlp: ScaledNLP, x: Array, guess: Trajectory) -> PrimalDual | None:
    """`x` with the multipliers that the costates and the prices of `guess` stand for."""
    tags = nlp.program.rows
    unknown = (Role.RESIDUAL, Role.BOUNDARY) + ((Role.BUDGET,) if guess.prices is None else ())
    whole = guess.costates is not None and guess.costates.columns == guess.states.columns
    if guess.costates is None or not whole or np.isin(tags.role, unknown).any():
        return None
    rows = np.zeros(len(tags))
    rows[tags.of(Role.DEFECT)] = nlp.transcript.defect_multipliers(guess.costates)
    jumps = tags.of(Role.JUMP)
    rows[jumps] = -guess.costates(tags.tau[jumps])[np.arange(len(jumps)), tags.column[jumps]]
    if guess.prices is not None:
        rows[tags.of(Role.BUDGET)] = guess.prices
    return with_bounds(nlp, x, (rows * nlp.row_sizes / nlp.row_sizes[0])[1:])


class Condensed:
    """The NLP at `x`, as a function of its decisions alone.

    The `driven` variables, which are the states, follow from the `equations`.
    """

    def __init__(self, nlp: ScaledNLP, x: Array) -> None:
        variables, role = nlp.program.variables, nlp.program.rows.role[1:]
        self.nlp, self.x = nlp, x
        entries = (nlp.jacobian(x), nlp.jacobianstructure())
        self.jacobian = scipy.sparse.csc_array(entries, shape=(nlp.m, nlp.n)).tocsr()
        self.equations = np.flatnonzero(np.isin(role, EQUATIONS))
        state = (variables.role == Role.STATE) & (variables.tau > 0)
        self.driven = state | (variables.role == Role.ALGEBRAIC)

    @cached_property
    def _transposed(self) -> Any:
        return self.jacobian[self.equations].T.tocsr()

    @cached_property
    def _factors(self) -> Any:
        """Of the equations' transposed Jacobian by the driven variables; None if it is singular."""
        from scipy.sparse.linalg import splu

        if not np.isfinite(self.jacobian.data).all():
            return None
        try:
            return splu(self._transposed[self.driven].tocsc(), permc_spec="NATURAL")
        except RuntimeError:
            return None

    def reduced(self, gradients: Array) -> tuple[Array, Array] | None:
        """For each column of `gradients`: the equations' multipliers, and the reduced gradient."""
        if self._factors is None:
            return None
        adjoints = -self._factors.solve(gradients[self.driven])
        return adjoints, gradients[~self.driven] + self._transposed[~self.driven] @ adjoints

    def moves(self, decisions: Index) -> Array | None:
        """How the variables change with each of `decisions`."""
        if self._factors is None:
            return None
        moves = np.zeros((len(self.driven), len(decisions)))
        moves[decisions, np.arange(len(decisions))] = 1
        moves[self.driven] = -self._factors.solve(self._transposed[decisions].T.toarray(), "T")
        return moves

    def projected(self) -> Array | None:
        """`x` with the states that its decisions give, within their bounds."""
        if self._factors is None:
            return None
        x = self.x.copy()
        for _ in range(_CHORD_STEPS):
            x[self.driven] -= self._factors.solve(self.nlp.constraints(x)[self.equations], "T")
            if not np.isfinite(x).all():
                return None
        return np.clip(x, self.nlp.lb, self.nlp.ub)


def adjoint_pass(condensed: Condensed) -> PrimalDual | None:
    """Multipliers that make the Lagrangian stationary in the states.

    Those of the active budgets and end conditions are then fitted to the free decisions.
    """
    nlp, x, role = condensed.nlp, condensed.x, condensed.nlp.program.rows.role[1:]
    jacobian, equations, driven = condensed.jacobian, condensed.equations, condensed.driven
    values = nlp.constraints(x)
    tight = np.minimum(values - nlp.cl, nlp.cu - values) < _ACTIVE
    priced = np.flatnonzero(np.isin(role, (Role.BUDGET, Role.BOUNDARY)) & tight)
    pinned = np.flatnonzero(driven & (nlp.lb == nlp.ub))
    if (len(priced) + len(pinned)) * nlp.n > MOST_ADJOINTS:
        return None
    sources = np.zeros((nlp.n, 1 + len(priced) + len(pinned)))
    sources[:, 0], sources[:, 1 : 1 + len(priced)] = nlp.gradient(x), jacobian[priced].T.toarray()
    sources[pinned, 1 + len(priced) + np.arange(len(pinned))] = 1
    if (found := condensed.reduced(sources)) is None:
        return None
    freedom = np.minimum(np.minimum(x - nlp.lb, nlp.ub - x), _FREE)[~driven, None]
    adjoints, reduced = found[0], freedom * found[1]
    if not np.isfinite(reduced).all():
        return None
    weights = np.append(1.0, np.linalg.lstsq(reduced[:, 1:], -reduced[:, 0], rcond=_RANK)[0])
    prices = weights[1 : 1 + len(priced)]
    prices[:] = np.clip(
        prices,
        np.where(np.isinf(nlp.cl[priced]), 0, -np.inf),
        np.where(np.isinf(nlp.cu[priced]), 0, np.inf),
    )
    rows = np.zeros(nlp.m)
    rows[equations], rows[priced] = adjoints @ weights, prices
    return with_bounds(nlp, x, rows)
