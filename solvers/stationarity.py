"""The KKT error of a point, measured alike for every solver; and multipliers where it has none."""

from __future__ import annotations

import numpy as np
import scipy

from ..support.arrays import Array, nan_to_num
from ..transcriptions.nlp.scaled import ScaledNLP
from .run import PrimalDual

#: A point with a KKT error up to this solves its NLP. Most solvers aim at this or lower by default.
KKT_TOLERANCE = 1e-6
#: A fit of the multipliers pays this much for moving them, as constraints may depend on each other.
_REGULAR = 1e-12
#: It is repeated at most this often, while that cuts the sum of squares to this share.
_MOST_FITS, _PROGRESS = 100, 0.9999
#: Each goes one of these shares of its way, whichever is best.
_STEPS = 0.5 ** np.arange(20)


@np.errstate(all="ignore")
def kkt_error(nlp: ScaledNLP, point: PrimalDual) -> float:
    """max(violation, stationarity / s, complementarity / s), each in the maximum norm.

    The size s is the largest entry of the objective's gradient, but at least 1; or at least the
    objective's size, if that is below 1. So no change of the objective's unit can hide an error.
    A violation is relative to its limit, if that is above 1.
    """
    x, values = point.x, nlp.constraints(point.x)
    errors = [np.abs(nlp.lagrangian_gradient(x, point.rows) + point.bounds)[nlp.lb < nlp.ub]]
    violations = []
    for value, multipliers, lower, upper in (
        (x, point.bounds, nlp.lb, nlp.ub),
        (values, point.rows, nlp.cl, nlp.cu),
    ):
        within = np.clip(value, lower, upper)
        violations.append(np.abs(value - within) / np.maximum(np.abs(within), 1))
        errors.append(np.abs(multipliers) * np.minimum(_room(value, multipliers, lower, upper), 1))
    own = max(abs(nlp.objective(x)), nlp.scales.objective / nlp.row_sizes[0])
    size = max(np.abs(nlp.gradient(x)).max(), min(own, 1))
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

    That sum is convex, and quadratic for given signs, which say which limits count. So this is
    Newton's method with a line search, from the fit that takes the nearest limits.
    """
    from scipy.sparse.linalg import splu

    gradient, values, entries = nlp.gradient(x), nlp.constraints(x), nlp.jacobian(x)
    rows = np.zeros(nlp.m)
    if not all(np.isfinite(part).all() for part in (gradient, values, entries)):
        return rows
    transposed = scipy.sparse.csr_array(
        (entries, nlp.jacobianstructure()[::-1]), shape=(nlp.n, nlp.m)
    )

    def weights(pull: Array, rows: Array) -> tuple[Array, Array]:
        return _unbalanced(x, pull, nlp), np.minimum(_room(values, rows, nlp.cl, nlp.cu), 1)

    def squares(rows: Array) -> float:
        shares, room = weights(pull := -(gradient + transposed @ rows), rows)
        return float(np.sum((shares * pull) ** 2) + np.sum((room * rows) ** 2))

    shares, room = weights(
        np.where(x - nlp.lb > nlp.ub - x, 1.0, -1.0),
        np.where(values - nlp.cl > nlp.cu - values, 1.0, -1.0),
    )
    for count in range(_MOST_FITS):
        weighted = scipy.sparse.diags_array(shares) @ transposed
        corner = scipy.sparse.diags_array(-(room**2) - _REGULAR)
        matrix = scipy.sparse.block_array(
            [[scipy.sparse.eye_array(nlp.n), weighted], [weighted.T, corner]], format="csc"
        )
        try:
            fit = splu(matrix).solve(np.append(-shares * gradient, -_REGULAR * rows))[nlp.n :]
        except RuntimeError:
            break
        last = rows
        rows = min((rows + step * (fit - rows) for step in _STEPS), key=squares) if count else fit
        if count and not squares(rows) < _PROGRESS * squares(last):
            return min(last, rows, key=squares)
        shares, room = weights(-(gradient + transposed @ rows), rows)
    return nan_to_num(rows)
