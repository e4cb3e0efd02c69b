"""The covariance of a fit's decisions, from Fisher's information.

With J the derivative of the measurements' means and spreads by the decisions, and W the information
of each, the covariance is the inverse of J'WJ. Any other term of the objective adds half its
curvature to that, as a prior would, and each limit that binds removes one direction. Where no sigma
was given, the covariance is multiplied by the sum of squares over the degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy

from ...formulations.likelihood import Likelihood, Terms
from ...formulations.model import Model
from ...solvers.adjoints import MOST_ADJOINTS, Condensed
from ...solvers.candidate import Candidate
from ...support.arrays import Array, Index, Mask, sum_by
from ...support.symbolic import evaluate, stack
from ...transcriptions.nlp.elements import Smooth

#: A scaled variable or row is on its limit if it is this near, and its multiplier is larger still.
_ON_LIMIT = 1e-5
#: A result is good to about this share, which is the accuracy of its mesh. A direction whose
#: singular value is below this share of the largest is undetermined, unless the data are so exact
#: that its error is small all the same. Below the second share it is rounding.
_ACCURACY, _ROUNDING = 1e-6, 1e-11
#: A variable takes part in such a direction if it has this share of it.
_INVOLVED = 1e-3
#: With more free decisions than this, the dense factorisations would take longer than the solve.
_MOST_DECISIONS = 2_000
_TOO_MANY = "Standard errors are not computed for {:,} free decisions. Give the controls a hold."


@dataclass(frozen=True)
class Errors:
    """Of some of the NLP's variables: their `covariance`, and which are `on_bounds`.

    An undetermined one has an infinite variance. `variance` is the factor by which the residuals
    have scaled the covariance, and `of_means` has the standard error of each measurement's mean.
    """

    covariance: Array
    on_bounds: Mask
    fitted: Array
    terms: Terms
    of_means: Array
    freedom: int
    variance: float = 1.0
    obstacle: str = ""


def _fitted(model: Model) -> Smooth:
    return Smooth(stack(model.ends[:-1]), ca.SX(0, 1), model.p, model.fitted)


def _misfit(model: Model) -> Smooth:
    return Smooth(stack(model.ends[:-1]), ca.SX(0, 1), model.p, model.misfit)


@np.errstate(all="ignore")
def errors_of(candidate: Candidate, wanted: Index, following: Index) -> Errors:
    """Those of the `wanted` variables. Equalities give the `following`, on a bound or not."""
    nlp, iterate, model = candidate.nlp, candidate.run.iterate, candidate.instance.model
    condensed, likelihood = Condensed(nlp, iterate.x), model.derived(Likelihood)
    bound = _binding(iterate.x, iterate.bounds, nlp.lb, nlp.ub)
    bound[following] = False
    ends = next(t.variables[0] for t in nlp.program.terms if not t.element.data.shape[1])
    arguments = candidate.point.x[ends], np.zeros(0), candidate.instance.parameters
    smooth, count = model.derived(_fitted), likelihood.count
    terms = likelihood(fitted := smooth.at(*arguments))
    free = np.flatnonzero(~condensed.driven & ~bound)
    many = len(free) > _MOST_DECISIONS or len(free) * nlp.n > MOST_ADJOINTS
    if many or not len(free) or (moves := condensed.moves(free)) is None:
        note = _TOO_MANY.format(len(free))
        unknown = np.full((len(wanted),) * 2, np.nan), bound[wanted], fitted, terms
        return Errors(*unknown, np.zeros(count), count, obstacle=note * many)

    rows = _binding(nlp.constraints(iterate.x), iterate.rows, nlp.cl, nlp.cu)
    rows[condensed.equations] = False
    limits = np.vstack([condensed.jacobian[rows] @ moves, moves[condensed.driven & bound]])
    basis, independent = _along(limits, np.isin(free, wanted) & ~np.isin(free, following))
    moves = moves @ basis
    unscaled = moves * nlp.variable_sizes[:, None]
    slopes = (evaluate(smooth.jacobian, *arguments)[0], smooth.jacobian_pattern)
    jacobian = scipy.sparse.csr_array(slopes, shape=(2 * count, len(ends))) @ unscaled[ends]
    fitting = np.count_nonzero(jacobian[:count].any(axis=0))
    weights = np.sqrt(_information(likelihood, terms, max(1 - fitting / count, 1 / count)))
    system = weights[:, None] * jacobian
    system = np.vstack([system, _priors(candidate, unscaled, ends, system)])

    squares = float(terms.residuals @ terms.residuals)
    noise = (squares / max(count - len(independent), 1)) ** 0.5 if likelihood.is_scaled else 1.0
    noise = max(noise, _ACCURACY * float(np.abs(weights * fitted)[:count].mean()))
    reach = np.maximum(np.abs(iterate.x[free[independent]]), 1) / noise
    factor, lost = _inverse_root(system, reach)
    freedom = count - factor.shape[1]
    variance = (squares / freedom if freedom > 0 else np.nan) if likelihood.is_scaled else 1.0
    root = unscaled[wanted] @ factor
    covariance = variance * root @ root.T
    # A value is open if an undetermined direction moves it by a good part of what any does.
    sizes = np.linalg.norm(moves[wanted] / _lengths(system), axis=1)
    is_open = np.linalg.norm(moves[wanted] @ lost, axis=1) > _INVOLVED * sizes
    unknown = is_open | bound[wanted]
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    covariance[is_open, is_open] = np.inf
    of_means = np.sqrt(variance) * np.linalg.norm(jacobian[:count] @ factor, axis=1)
    return Errors(covariance, bound[wanted], fitted, terms, of_means, freedom, variance)


def _binding(values: Array, multipliers: Array, lower: Array, upper: Array) -> Mask:
    room = np.minimum(values - lower, upper - values)
    return (lower == upper) | ((room < _ON_LIMIT) & (np.abs(multipliers) > room))


def _along(limits: Array, preferred: Mask) -> tuple[Array, Index]:
    """The directions that keep the `limits`, and the decision that each moves by 1.

    Each moves no other of those decisions, so that it has a unit of its own. The `preferred`
    decisions are the last to be eliminated.
    """
    lengths, count = np.linalg.norm(limits, axis=1), limits.shape[1]
    rows = limits[lengths > 0] / lengths[lengths > 0, None]
    if not len(rows):
        return np.eye(count), np.arange(count)
    _, singular, rows = np.linalg.svd(rows, full_matrices=False)
    rows = rows[singular > _ACCURACY**1.5 * singular[0]]
    order = scipy.linalg.qr(rows * np.where(preferred, _ACCURACY, 1), pivoting=True, mode="r")[1]
    following, independent = order[: len(rows)], np.sort(order[len(rows) :])
    basis = np.eye(count)[:, independent]
    basis[following] = -np.linalg.solve(rows[:, following], rows[:, independent])
    return basis, independent


def _information(likelihood: Likelihood, terms: Terms, unspent: float) -> Array:
    """That about a spread is only approximate, so each series' is scaled to its real curvature.

    The most likely spread is too small, as the means have fitted some noise. So they get only
    the share of their information that is `unspent`, as a sigma from the residuals gives them.
    """
    of_means, of_spreads = np.split(terms.information, 2)
    of_means = np.where(of_spreads > 0, unspent * of_means, of_means)
    real, rough = (
        sum_by(likelihood.series, values, likelihood.series.max() + 1)
        for values in (terms.curvature[likelihood.count :], of_spreads)
    )
    factors = np.where((real > rough / 3) & (real < 3 * rough), real / rough, 1)
    return np.append(of_means, of_spreads * factors[likelihood.series])


def _lengths(system: Array) -> Array:
    lengths = np.linalg.norm(system, axis=0)
    return np.where(lengths > 0, lengths, 1.0)


def _inverse_root(system: Array, reach: Array) -> tuple[Array, Array]:
    """F with F F' the inverse of `system`' `system`, and the directions that it leaves out.

    A change of each unknown by its own size is `reach` standard deviations for each unit of its
    column. One that cannot move the data by `_ACCURACY` of those has no effect.
    """
    lengths = _lengths(system)
    normal = system / lengths * (lengths * reach > _ACCURACY)
    # Rows of zeros make the matrix tall, so that every direction gets a singular value.
    tall = np.vstack([normal, np.zeros((normal.shape[1],) * 2)])
    _, singular, directions = np.linalg.svd(tall, full_matrices=False)
    directions, largest = directions.T / lengths[:, None], singular.max(initial=0)
    precise = (np.abs(directions) / reach[:, None]).max(axis=0, initial=0) < singular
    known = singular > np.where(precise, _ROUNDING, _ACCURACY) * largest
    return directions[:, known] / singular[known], directions[:, ~known]


def _priors(candidate: Candidate, moves: Array, ends: Index, system: Array) -> Array:
    """Rows whose squares add up to half the curvature of the objective's other terms."""
    nlp, x, instance = candidate.nlp, candidate.point.x, candidate.instance
    objective, smooth = instance.model.declared.objective, instance.model.derived(_misfit)
    assert objective is not None
    if objective.running.is_constant() and objective.terminal.is_constant():
        return np.zeros((0, moves.shape[1]))

    def along(entries: Array, pattern: tuple[Any, Any], directions: Array) -> Array:
        halved = entries * np.where(np.equal(*pattern), 0.5, 1)
        lower = scipy.sparse.csc_array((halved, pattern), shape=(len(directions),) * 2)
        half = directions.T @ (lower @ directions)
        return np.asarray(half + half.T)

    weights = 1.0 * (np.arange(nlp.m + 1) == 0)
    whole = nlp.program.hessian(x, instance.parameters, weights)
    own = evaluate(smooth.hessian, x[ends], np.zeros(0), instance.parameters, np.ones(1))[0]
    others = along(whole, nlp.program.hessian_pattern, moves)
    others = (others - along(own, smooth.hessian_pattern, moves[ends])) / 2
    units = _lengths(np.vstack([system, np.sqrt(np.abs(others.diagonal()))]))
    values, vectors = np.linalg.eigh(others / np.outer(units, units))
    kept = values > _ACCURACY**2
    return np.asarray(np.sqrt(values[kept])[:, None] * vectors.T[kept] * units)
