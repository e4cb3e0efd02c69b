"""From a guess to IPOPT's first iterate, and the options that keep IPOPT near that iterate.

By default IPOPT pushes a start far from its bounds and opens with a large barrier parameter, which
suits a poor guess and throws a good one away.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, Index, nan_to_num
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.scaled import Point, ScaledNLP
from .carrying import PRESSING, Earlier
from .run import PrimalDual

Start = tuple[PrimalDual, dict[str, Any]]

#: A limit that has moved by this share of its scale changes which bounds are active.
_MOVED = 1e-2
#: On a restart, the mean error of the multipliers counts this many times as a move of the problem.
#: A change of parameters shows in only a few of them.
_DUAL_WEIGHT = 20
#: Costates that leave a mean scaled gradient above this are checked against an adjoint pass.
_BAD_COSTATES = 0.1
#: A path constraint binds if it is this near its limit, in scaled units.
_BINDING = 1e-6
#: A budget or an end condition is active if it is this near its limit, in scaled units.
_ACTIVE = 1e-3
#: A bound may take a multiplier if its variable is this near it, in scaled units.
_NEAR = 0.1
#: The start is pushed from its bounds by this share of its mean error, within these limits. The
#: largest is IPOPT's own default for a cold start.
_PUSH_BY_ERROR, _LEAST_PUSH, _MOST_PUSH = 0.05, 1e-12, 1e-2
#: If the problem has moved, the push is this share of the move, up to this much.
_PUSH_BY_MOVE, _MOST_MOVE_PUSH = 0.3, 0.03
#: The first barrier parameter is the square of the push, but no less than IPOPT would end with.
_LEAST_MU = 1e-9
#: Along a limit, a new mesh changes which nodes are active. The barrier lets them change many at a
#: time if its parameter is this share of the last mesh's error, up to this much. The push is then
#: this share of its root.
_MU_BY_ERROR, _MOST_MU, _PUSH_BY_MU = 0.1, 1e-2, 0.1
#: The parameter is then lowered only once its problem is solved to this many times itself, which is
#: IPOPT's default.
_STEADILY = 10.0
#: A run that has jammed goes on with this barrier parameter.
_UNJAMMING = 1e-6
#: An adjoint pass holds at most this many numbers, which is 160 MB.
MOST_ADJOINTS = 2e7
#: In the fit of the multipliers, a decision counts in full once it is this far from its bounds, and
#: singular values below this share of the largest count as zero.
_FREE, _RANK = 0.3, 1e-10


def cold(nlp: ScaledNLP) -> Start:
    """A primal start that is only a rough guess."""
    return PrimalDual(nlp.x0, np.zeros(nlp.m), np.zeros(nlp.n)), {}


def restart(nlp: ScaledNLP, point: Point) -> Start:
    """A primal-dual start from a solution of the same NLP, perhaps at other parameters."""
    iterate = PrimalDual(*nlp.scale(point))
    return iterate, options_for(nlp, iterate)


def options_for(nlp: ScaledNLP, iterate: PrimalDual) -> dict[str, Any]:
    bounds = _conflict(iterate.x, iterate.bounds, nlp.lb, nlp.ub).max()
    rows = _conflict(nlp.constraints(iterate.x), iterate.rows, nlp.cl, nlp.cu).max(initial=0)
    return _primal_dual(nlp, iterate, max(rows, bounds, _DUAL_WEIGHT * _dual_error(nlp, iterate)))[
        1
    ]


def primal_options(nlp: ScaledNLP) -> dict[str, Any]:
    return {}


def resumed(nlp: ScaledNLP, point: Point) -> Start:
    """A primal-dual start from an iterate of the same NLP that has jammed against its limits."""
    return _with_barrier(nlp, PrimalDual(*nlp.scale(point)), _UNJAMMING)


@np.errstate(all="ignore")
def warm(nlp: ScaledNLP, guess: Trajectory, earlier: Earlier | None = None) -> Start:
    """A primal-dual start from a good guess: from its costates, or else from an adjoint pass.

    If limits on the path bind in an `earlier` solution, it supplies their multipliers.
    """
    if earlier is not None and earlier.binds and (start := _along_limits(nlp, earlier)) is not None:
        return start
    if (iterate := with_multipliers(nlp, guess)) is None:
        return cold(nlp)
    whole = np.isin(nlp.program.rows.role[1:], (Role.BUDGET, Role.BOUNDARY))
    rows = _conflict(nlp.constraints(iterate.x), iterate.rows, nlp.cl, nlp.cu)
    moved = rows[whole].max(initial=0)
    # The guess has no multipliers for the path constraints, so those that bind need room too.
    values, on_path = nlp.constraints(iterate.x), nlp.program.rows.role[1:] == Role.PATH
    if (
        on_path & (np.minimum(values - nlp.cl, nlp.cu - values) < _BINDING) & (nlp.cl < nlp.cu)
    ).any():
        moved = max(moved, 2 * _MOVED)
    return _primal_dual(nlp, iterate, moved if moved > _MOVED else 0.0)


def with_multipliers(nlp: ScaledNLP, guess: Trajectory) -> PrimalDual | None:
    own = _from_costates(nlp, guess)
    iterate = None if own is None else _with_bounds(nlp, own)
    # Another program's costates may have another sign or scale.
    if iterate is None or _dual_error(nlp, iterate) > _BAD_COSTATES:
        rows = _adjoint_pass(nlp)
        other = None if rows is None else _with_bounds(nlp, rows)
        if iterate is None or (
            other is not None and _dual_error(nlp, other) < _dual_error(nlp, iterate)
        ):
            iterate = other
    return None if iterate is None or _dual_error(nlp, iterate) == np.inf else iterate


def _along_limits(nlp: ScaledNLP, earlier: Earlier) -> Start | None:
    """A start with the limits' multipliers of `earlier`, and the costates that they imply."""
    (rows, bounds), condensed = earlier.carried(nlp), Condensed(nlp, nlp.x0)
    found = condensed.reduced((nlp.lagrangian_gradient(nlp.x0, rows) + bounds)[:, None])
    if found is None or not np.isfinite(found[1]).all():
        return None
    rows[condensed.equations] = found[0][:, 0]
    return _with_barrier(nlp, _with_bounds(nlp, rows), _MU_BY_ERROR * earlier.error)


def _with_barrier(nlp: ScaledNLP, iterate: PrimalDual, wanted: float) -> Start:
    """A start whose barrier parameter begins near the `wanted` one, and falls steadily."""
    options = _primal_dual(nlp, iterate, 0.0)[1]
    mu = float(np.clip(wanted, options["mu_init"], _MOST_MU))
    push = max(options["warm_start_bound_push"], _PUSH_BY_MU * mu**0.5)
    return iterate, {**options, **_pushes(push), "mu_init": mu, "barrier_tol_factor": _STEADILY}


def _with_bounds(nlp: ScaledNLP, rows: Array) -> PrimalDual:
    """Give each nearby bound the multiplier that cancels the remaining gradient towards it."""
    pull = -nlp.lagrangian_gradient(nlp.x0, rows)
    room = np.where(pull > 0, nlp.ub - nlp.x0, nlp.x0 - nlp.lb)
    return PrimalDual(nlp.x0, rows, np.where(room < _NEAR, pull, 0.0))


def _dual_error(nlp: ScaledNLP, iterate: PrimalDual) -> float:
    left = np.abs(nlp.lagrangian_gradient(iterate.x, iterate.rows) + iterate.bounds)[
        nlp.lb < nlp.ub
    ]
    return float(nan_to_num(left.sum() / max(len(left), 1), nan=np.inf, posinf=np.inf))


def _conflict(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    """How far each value is beyond its limits, or from one that its multiplier says is active."""
    room = np.where(multipliers > 0, upper - values, values - lower)
    inactive = np.minimum(np.abs(multipliers), room) * (np.abs(multipliers) > PRESSING)
    return nan_to_num(np.maximum(np.abs(values - np.clip(values, lower, upper)), inactive), nan=1.0)


def _primal_dual(nlp: ScaledNLP, iterate: PrimalDual, moved: float) -> Start:
    """The further a start is from optimal, the more room it gets from its bounds.

    That goes by its mean error, and by how far the problem has `moved` from the one that it solved.
    With too little room, IPOPT frees the active bounds one an iteration.
    """
    values = nlp.constraints(iterate.x)
    primal = np.abs(values - np.clip(values, nlp.cl, nlp.cu))
    error = float(nan_to_num(primal.mean() + _dual_error(nlp, iterate), nan=1.0))
    push = float(
        max(
            np.clip(_PUSH_BY_ERROR * error, _LEAST_PUSH, _MOST_PUSH),
            min(_PUSH_BY_MOVE * moved, _MOST_MOVE_PUSH),
        )
    )
    options = {
        "warm_start_init_point": "yes",
        # The adaptive strategy would choose its own first barrier parameter.
        "mu_strategy": "adaptive" if moved > _MOVED else "monotone",
        "mu_init": max(push**2, _LEAST_MU),
        **_pushes(push),
    }
    return iterate, options


def _pushes(push: float) -> dict[str, float]:
    names = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
    return {f"warm_start_{name}": push for name in names}


def _from_costates(nlp: ScaledNLP, guess: Trajectory) -> Array | None:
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
    return (rows * nlp.row_sizes / nlp.row_sizes[0])[1:]


class Condensed:
    """The NLP at `x`, as a function of its decisions alone.

    The `driven` variables, which are the states, follow from the `equations`.
    """

    def __init__(self, nlp: ScaledNLP, x: Array) -> None:
        variables, role = nlp.program.variables, nlp.program.rows.role[1:]
        entries = (nlp.jacobian(x), nlp.jacobianstructure())
        self.jacobian = csc_array(entries, shape=(nlp.m, nlp.n)).tocsr()
        self.equations = np.flatnonzero(np.isin(role, (Role.DEFECT, Role.RESIDUAL, Role.JUMP)))
        state = (variables.role == Role.STATE) & (variables.tau > 0)
        self.driven = state | (variables.role == Role.ALGEBRAIC)

    def reduced(self, gradients: Array) -> tuple[Array, Array] | None:
        """For each column of `gradients`: the equations' multipliers, and the reduced gradient.

        This takes one sparse factorisation. It gives None if the equations are singular.
        """
        from scipy.sparse.linalg import splu

        if not np.isfinite(self.jacobian.data).all():
            return None
        transposed, driven = self.jacobian[self.equations].T.tocsr(), self.driven
        try:
            factors = splu(transposed[driven].tocsc(), permc_spec="NATURAL")
        except RuntimeError:
            return None
        adjoints = -factors.solve(gradients[driven])
        return adjoints, gradients[~driven] + transposed[~driven] @ adjoints

    def moves(self, decisions: Index) -> Array | None:
        """How the variables change with each of `decisions`; None for singular equations."""
        from scipy.sparse.linalg import splu

        equations, moves = (
            self.jacobian[self.equations].tocsc(),
            np.zeros((len(self.driven), len(decisions))),
        )
        moves[decisions, np.arange(len(decisions))] = 1
        try:
            moves[self.driven] = -splu(equations[:, self.driven]).solve(
                equations[:, decisions].toarray()
            )
        except RuntimeError:
            return None
        return moves


def _adjoint_pass(nlp: ScaledNLP) -> Array | None:
    """Multipliers that make the Lagrangian stationary in the states.

    Those of the active budgets and end conditions are then fitted to the free decisions.
    """
    x, role, condensed = nlp.x0, nlp.program.rows.role[1:], Condensed(nlp, nlp.x0)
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
    return rows
