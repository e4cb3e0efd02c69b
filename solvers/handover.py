"""From a guess to IPOPT's first iterate, and the options that keep IPOPT near that iterate.

By default IPOPT pushes a start far from its bounds and opens with a large barrier parameter, which
suits a poor guess and throws a good one away.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, nan_to_num
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.scaled import Point, ScaledNLP
from .adjoints import EQUATIONS, Condensed, adjoint_pass, from_costates, from_limits
from .carrying import PRESSING, Earlier
from .run import PrimalDual

Start = tuple[PrimalDual, dict[str, Any]]

#: A limit that has moved by this share of its scale changes which bounds are active.
_MOVED = 2e-2
#: A start with a mean error below this is as good as a solver's own result.
_SOLVED = 1e-7
#: Costates that leave a mean scaled gradient above this are checked against an adjoint pass.
_BAD_COSTATES = 0.1
#: A path constraint binds if it is this near its limit, in scaled units.
_BINDING = 1e-6
#: The start is pushed from its bounds by this share of its mean error, within these limits. The
#: largest is IPOPT's own default for a cold start.
_PUSH_BY_ERROR, _LEAST_PUSH, _MOST_PUSH = 0.05, 1e-12, 1e-2
#: If the problem has moved, the push is this share of the move, up to this much.
_PUSH_BY_MOVE, _MOST_MOVE_PUSH = 0.3, 0.03
#: The first barrier parameter is the square of the push, but no less than IPOPT would end with.
_LEAST_MU = 1e-9
#: A variable and its bound's multiplier may both be wrongly near zero, which the mean error hides.
#: So the push is at least the largest error, up to where their product is that parameter.
#: A finer mesh of the same problem has the right bounds active already, and does better without.
_CENTRED = _LEAST_MU**0.5
#: Along a limit, a new mesh changes which nodes are active. The barrier lets them change many at a
#: time if its parameter is this share of the last mesh's error, up to this much. The push is then
#: this share of its root.
_MU_BY_ERROR, _MOST_MU, _PUSH_BY_MU = 0.1, 1e-2, 0.1
#: The parameter is then lowered only once its problem is solved to this many times itself, which is
#: IPOPT's default.
_STEADILY = 10.0
#: A run that has jammed goes on with this barrier parameter.
_UNJAMMING = 1e-6


def cold(nlp: ScaledNLP) -> Start:
    """A primal start that is only a rough guess."""
    return PrimalDual(nlp.x0, np.zeros(nlp.m), np.zeros(nlp.n)), {}


def restart(nlp: ScaledNLP, point: Point, borrowed: bool) -> Start:
    """A primal-dual start from a solution of the same NLP, `borrowed` if at other parameters."""
    iterate = PrimalDual(*nlp.scale(point))
    iterate = _or_its_decisions(nlp, iterate) if borrowed else iterate
    return iterate, options_for(nlp, iterate)


def resumed(nlp: ScaledNLP, point: Point) -> Start:
    """A primal-dual start from an iterate of the same NLP that has jammed against its limits."""
    return _with_barrier(nlp, PrimalDual(*nlp.scale(point)), _UNJAMMING)


@np.errstate(all="ignore")
def warm(nlp: ScaledNLP, guess: Trajectory, earlier: Earlier | None, borrowed: bool) -> Start:
    """A primal-dual start from a good guess, which is at `nlp.x0`.

    If limits on the path bind in an `earlier` solution, it supplies their multipliers.
    """
    if earlier is not None and earlier.binds:
        along = from_limits(Condensed(nlp, nlp.x0), *earlier.carried(nlp))
        if along is not None:
            return _with_barrier(nlp, along, _MU_BY_ERROR * earlier.error)
    if (iterate := with_multipliers(nlp, nlp.x0, guess)) is None:
        return cold(nlp)
    if borrowed and guess.costates is not None:
        iterate = _or_its_decisions(nlp, iterate)
    return iterate, options_for(nlp, iterate, refining=earlier is not None)


def with_multipliers(nlp: ScaledNLP, x: Array, guess: Trajectory) -> PrimalDual | None:
    """`x` with the multipliers of the costates of `guess`, or else of an adjoint pass."""
    own = from_costates(nlp, x, guess)
    # Another program's costates may have another sign or scale.
    if own is not None and _mean(_gradient_left(nlp, own)) <= _BAD_COSTATES:
        return own
    return _best(nlp, own, adjoint_pass(Condensed(nlp, x)))


def options_for(nlp: ScaledNLP, iterate: PrimalDual, refining: bool = False) -> dict[str, Any]:
    """The options for a start with multipliers, by its errors and by how its limits have moved."""
    values, role = nlp.constraints(iterate.x), nlp.program.rows.role[1:]
    moved = _conflict(values, iterate.rows, nlp.cl, nlp.cu)[~np.isin(role, EQUATIONS)].max(
        initial=0
    )
    # A path constraint that binds but has been given no multiplier needs room too.
    binding = (np.minimum(values - nlp.cl, nlp.cu - values) < _BINDING) & (nlp.cl < nlp.cu)
    if (binding & (role == Role.PATH) & (iterate.rows == 0)).any():
        moved = max(moved, _MOVED)
    return _with_room(nlp, iterate, moved if moved >= _MOVED else 0.0, refining)


@np.errstate(all="ignore")
def _or_its_decisions(nlp: ScaledNLP, iterate: PrimalDual) -> PrimalDual:
    """`iterate`, or what its decisions alone give if that is nearer to optimal.

    So a start is never the worse for having states and multipliers. The decisions give new states,
    and new costates, under the old multipliers of the limits or under fitted ones.
    """
    if (error := _error(nlp, iterate)) < _SOLVED or (
        x := Condensed(nlp, iterate.x).projected()
    ) is None:
        return iterate
    condensed = Condensed(nlp, x)
    kept = from_limits(condensed, iterate.rows, iterate.bounds * condensed.driven)
    return _best(nlp, kept, adjoint_pass(condensed), below=error) or iterate


def _best(nlp: ScaledNLP, *iterates: PrimalDual | None, below: float = np.inf) -> PrimalDual | None:
    errors = [np.inf if one is None else _error(nlp, one) for one in iterates]
    return iterates[int(np.argmin(errors))] if min(errors) < below else None


def _with_barrier(nlp: ScaledNLP, iterate: PrimalDual, wanted: float) -> Start:
    """A start whose barrier parameter begins near the `wanted` one, and falls steadily."""
    options = _with_room(nlp, iterate, 0.0, refining=True)
    mu = float(np.clip(wanted, options["mu_init"], _MOST_MU))
    push = max(options["warm_start_bound_push"], _PUSH_BY_MU * mu**0.5)
    return iterate, {**options, **_pushes(push), "mu_init": mu, "barrier_tol_factor": _STEADILY}


def _violation(nlp: ScaledNLP, iterate: PrimalDual) -> Array:
    values = nlp.constraints(iterate.x)
    return np.abs(values - np.clip(values, nlp.cl, nlp.cu))


def _gradient_left(nlp: ScaledNLP, iterate: PrimalDual) -> Array:
    left = np.abs(nlp.lagrangian_gradient(iterate.x, iterate.rows) + iterate.bounds)
    return np.asarray(left[nlp.lb < nlp.ub])


def _mean(*errors: Array) -> float:
    """The sum of their means, which is infinite if any is not a number."""
    total = sum(float(part.sum()) / max(len(part), 1) for part in errors)
    return total if total < np.inf else np.inf


def _error(nlp: ScaledNLP, iterate: PrimalDual) -> float:
    return _mean(_gradient_left(nlp, iterate), _violation(nlp, iterate))


def _conflict(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    """How far each value is beyond its limits, or from one that its multiplier says is active."""
    room = np.where(multipliers > 0, upper - values, values - lower)
    inactive = np.minimum(np.abs(multipliers), room) * (np.abs(multipliers) > PRESSING)
    return nan_to_num(np.maximum(np.abs(values - np.clip(values, lower, upper)), inactive), nan=1.0)


def _with_room(nlp: ScaledNLP, iterate: PrimalDual, moved: float, refining: bool) -> dict[str, Any]:
    """The further a start is from optimal, the more room it gets from its bounds.

    That goes by its mean error, and by how far the problem has `moved` from the one that it solved.
    With too little room, IPOPT frees the active bounds one an iteration.
    """
    errors = _gradient_left(nlp, iterate), _violation(nlp, iterate)
    largest = np.concatenate(errors).max()
    push = max(
        float(np.clip(_PUSH_BY_ERROR * _mean(*errors), _LEAST_PUSH, _MOST_PUSH)),
        min(_PUSH_BY_MOVE * float(moved), _MOST_MOVE_PUSH),
        0.0 if refining else min(_CENTRED, float(largest)),
    )
    return {
        "warm_start_init_point": "yes",
        # The adaptive strategy would choose its own first barrier parameter.
        "mu_strategy": "adaptive" if moved else "monotone",
        "mu_init": max(push**2, _LEAST_MU),
        **_pushes(push),
    }


def _pushes(push: float) -> dict[str, float]:
    names = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
    return {f"warm_start_{name}": push for name in names}
