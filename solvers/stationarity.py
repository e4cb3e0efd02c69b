"""The KKT error of a point, measured alike for every solver; and multipliers where it has none."""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from ..support.arrays import Array, nan_to_num
from ..transcriptions.nlp.scaled import ScaledNLP
from .run import PrimalDual

#: A point with a KKT error up to this solves its NLP. Most solvers aim at this or lower by default.
KKT_TOLERANCE = 1e-6
#: In the fit of the multipliers, one that points to a limit which does not exist is held to zero as
#: if that limit were this far away.
_NO_LIMIT = 1e6
#: This much on the diagonal keeps that fit regular where constraints depend on each other.
_REGULAR = 1e-20
#: The fit is repeated at most this often, until no multiplier changes its sign.
_MOST_FITS = 12


@np.errstate(all="ignore")
def kkt_error(nlp: ScaledNLP, point: PrimalDual) -> float:
    """max(violation, stationarity / s, complementarity / s), each in the maximum norm.

    The size s is the largest entry of the objective's gradient, but at least 1, or at least the
    objective's scale if that is below 1. So no change of the objective's unit can hide an error.
    """
    x, values = point.x, nlp.constraints(point.x)
    errors = [np.abs(nlp.lagrangian_gradient(x, point.rows) + point.bounds)[nlp.lb < nlp.ub]]
    violations = []
    for value, multipliers, lower, upper in (
        (x, point.bounds, nlp.lb, nlp.ub),
        (values, point.rows, nlp.cl, nlp.cu),
    ):
        violations.append(np.abs(value - np.clip(value, lower, upper)))
        errors.append(np.abs(multipliers) * np.minimum(_room(value, multipliers, lower, upper), 1))
    size = max(np.abs(nlp.gradient(x)).max(), min(1, nlp.scales.objective / nlp.row_sizes[0]))
    worst = np.concatenate([*violations, np.concatenate(errors) / size]).max()
    return float(nan_to_num(worst, nan=np.inf, posinf=np.inf))


@np.errstate(all="ignore")
def completed(
    nlp: ScaledNLP, x: Array, rows: Array | None = None, bounds: Array | None = None
) -> PrimalDual:
    """`x` with the given multipliers, and with those of least squares for any that are missing."""
    rows = _fitted(nlp, x) if rows is None else rows
    pull = nan_to_num(-nlp.lagrangian_gradient(x, rows))
    if bounds is None:
        bounds = pull * (1 - _unbalanced(x, pull, nlp) ** 2)
    # Solvers differ on the multipliers of fixed variables, which stationarity alone determines.
    return PrimalDual(x, rows, np.where(nlp.lb == nlp.ub, pull, bounds))


def _room(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    """How far each value is from the limit that its multiplier says is active."""
    room = np.maximum(np.where(multipliers > 0, upper - values, values - lower), 0)
    return np.where(lower == upper, 0.0, room)


def _unbalanced(x: Array, pull: Array, nlp: ScaledNLP) -> Array:
    """The share of a `pull` on each variable that remains as an error, under its best multiplier.

    With room d to the bound, the least of (pull - z)^2 + (d z)^2 is pull^2 d^2 / (1 + d^2).
    """
    return np.asarray(1 / np.sqrt(1 + _room(x, pull, nlp.lb, nlp.ub) ** -2.0))


def _fitted(nlp: ScaledNLP, x: Array) -> Array:
    """The rows' multipliers with the least sum of squares of stationarity and complementarity.

    That sum is quadratic for given signs, as they say which limits count. The first fit takes the
    nearest limits, and each later one the signs of the one before.
    """
    from scipy.sparse.linalg import splu

    gradient, values, entries = nlp.gradient(x), nlp.constraints(x), nlp.jacobian(x)
    best, least = np.zeros(nlp.m), np.inf
    if not all(np.isfinite(part).all() for part in (gradient, values, entries)):
        return best
    transposed = csr_array((entries, nlp.jacobianstructure()[::-1]), shape=(nlp.n, nlp.m))

    def weights(pull: Array, rows: Array) -> tuple[Array, Array]:
        room = np.minimum(_room(values, rows, nlp.cl, nlp.cu), _NO_LIMIT)
        return _unbalanced(x, pull, nlp), room

    shares, room = weights(
        np.where(x - nlp.lb > nlp.ub - x, 1.0, -1.0),
        np.where(values - nlp.cl > nlp.cu - values, 1.0, -1.0),
    )
    for _ in range(_MOST_FITS):
        weighted = diags_array(shares) @ transposed
        corner = diags_array(-(room**2) - _REGULAR)
        matrix = block_array([[eye_array(nlp.n), weighted], [weighted.T, corner]], format="csc")
        try:
            rows = splu(matrix).solve(np.append(-shares * gradient, np.zeros(nlp.m)))[nlp.n :]
        except RuntimeError:
            break
        pull, used = -(gradient + transposed @ rows), np.append(shares, room)
        shares, room = weights(pull, rows)
        if (squares := np.sum((shares * pull) ** 2) + np.sum((room * rows) ** 2)) < least:
            best, least = rows, squares
        if np.array_equal(used, np.append(shares, room)):
            break
    return best
