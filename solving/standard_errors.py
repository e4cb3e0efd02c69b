"""The standard errors of a fit's static variables, by the Gauss-Newton approximation.

With J the derivative of the misfits by the decisions, their covariance is the inverse of J'J. Any
other term of the objective adds half its curvature to J'J, as a prior would, and each limit that
binds removes one direction. Where no sigma was given, the covariance is multiplied by the sum of
squares over the degrees of freedom.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import scipy

from ..formulations.instance import Instance
from ..formulations.model import Model
from ..simulation.budgets import plain
from ..simulation.trajectory import misfits
from ..solvers.adjoints import MOST_ADJOINTS, Condensed
from ..solvers.candidate import Candidate
from ..support.arrays import Array, Mask
from ..support.symbolic import evaluate, stack
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.elements import Smooth
from ..warmstarts.first_fit import is_poor

#: A scaled variable or row is on its limit if it is this near, and its multiplier is larger still.
_ON_LIMIT = 1e-5
#: A direction is undetermined if its singular value is below this share of the largest, once each
#: decision's column has length 1. That is the accuracy of the mesh.
_RANK = 1e-6
#: A variable takes part in such a direction if it has this share of it.
_INVOLVED = 1e-3
#: A column this much shorter than the longest is taken for rounding, and is not scaled up.
_NEGLIGIBLE = 1e-7
#: With more free decisions than this, the dense factorisations would take longer than the solve.
_MOST_DECISIONS = 2_000

_UNDETERMINED = (
    "The data do not determine {}: other values fit as well. Fix a value, or observe more."
)
_NO_SPARE_DATA = "There are no more data than unknowns, so {} has no standard error without sigma=."


def standard_errors(
    candidate: Candidate, written: Instance, verified: bool
) -> tuple[dict[str, Any], list[str]]:
    """The standard errors by name, and what to warn of.

    They are those of the static variables and the free initial values of the problem as `written`.
    An error is infinite if the data leave its unknown open, and NaN if that is on a bound.
    """
    nlp, model = candidate.nlp, written.model
    own = np.append(
        np.arange(model.v.numel()), nlp.program.variables.of(Role.STATE)[: model.x.numel()]
    )
    lower, upper = np.hstack([model.timeline.marks.bounds(written.parameters), written.initial])
    fitted, errors, notes = lower < upper, np.full(len(own), np.nan), list[str]()
    if verified:
        found, bound, spare, notes = _errors(candidate)
        errors = np.where(fitted, found[own], 0.0)
        notes = notes or _notes(
            written, candidate.point.x[own], errors, bound[own], spare, (lower, upper)
        )
        notes += _poor_fit(candidate, spare)
        if len({o.data.scaled for o in model.declared.observations.values()}) > 1:
            notes.append(
                "Only some series have a sigma, so the standard errors take the others' to be 1."
            )
    result = {}
    for name, slot in model.layout.slots.items():
        columns = np.arange(len(own))[model.v.numel() * (slot.kind == "state") :][slot.columns]
        if slot.kind == "variable" or (slot.kind == "state" and fitted[columns].any()):
            key = name if slot.kind == "variable" else f"initial({name})"
            result[key] = plain(errors[columns if slot.vector else columns[0]])
    return result, notes


def _misfits(model: Model) -> Smooth:
    return Smooth(stack(model.ends[:-1]), ca.SX(0, 1), model.p, model.misfits)


@np.errstate(all="ignore")
def _errors(candidate: Candidate) -> tuple[Array, Mask, int, list[str]]:
    """Each NLP variable's error, which are on a bound, the degrees of freedom, and any obstacle."""
    nlp, iterate, model = candidate.nlp, candidate.run.iterate, candidate.nlp.instance.model
    condensed, errors = Condensed(nlp, iterate.x), np.full(nlp.n, np.nan)
    bound = _binding(iterate.x, iterate.bounds, nlp.lb, nlp.ub)
    free = np.flatnonzero(~condensed.driven & ~bound)
    if len(free) > _MOST_DECISIONS or len(free) * nlp.n > MOST_ADJOINTS:
        note = (
            f"Standard errors are not computed for {len(free):,} free decisions. "
            "Give the controls a hold."
        )
        return errors, bound, model.misfits.numel(), [note]
    moves = condensed.moves(free) if len(free) else None
    if moves is None:
        return errors, bound, model.misfits.numel(), []
    jacobian, residuals, others = _curvatures(candidate, moves)
    rows = _binding(nlp.constraints(iterate.x), iterate.rows, nlp.cl, nlp.cu)
    rows[condensed.equations] = False
    limits = np.vstack([condensed.jacobian[rows] @ moves, moves[condensed.driven & bound]])
    values, vectors = np.linalg.eigh(others)
    priors = values > _RANK**2 * np.square(jacobian).sum(axis=0).max()
    system = np.vstack([jacobian, np.sqrt(values[priors])[:, None] * vectors.T[priors]])
    lengths = np.linalg.norm(system, axis=0)
    lengths = np.where(lengths > _NEGLIGIBLE * lengths.max(), lengths, lengths.max() / _RANK or 1.0)
    allowed = _null_space(limits / lengths)
    # Rows of zeros make the matrix tall, so that every direction gets a singular value.
    tall = np.vstack([system / lengths @ allowed, np.zeros((allowed.shape[1],) * 2)])
    _, singular, directions = np.linalg.svd(tall, full_matrices=False)
    directions, known = allowed @ directions.T, singular > _RANK * singular.max(initial=0)
    variances = np.square(directions[:, known] / singular[known]).sum(axis=1) / lengths**2
    spare = len(residuals) - int(known.sum())
    if all(o.data.scaled for o in model.declared.observations.values()):
        variances *= residuals @ residuals / spare if spare > 0 else np.nan
    variances[np.linalg.norm(directions[:, ~known], axis=1) > _INVOLVED] = np.inf
    errors[free] = np.sqrt(variances) * nlp.variable_sizes[free]
    return errors, bound, spare, []


def _binding(values: Array, multipliers: Array, lower: Array, upper: Array) -> Mask:
    room = np.minimum(values - lower, upper - values)
    return (lower == upper) | ((room < _ON_LIMIT) & (np.abs(multipliers) > room))


def _null_space(matrix: Array) -> Array:
    from scipy.linalg import null_space

    lengths = np.linalg.norm(matrix, axis=1)
    rows = matrix[lengths > 0] / lengths[lengths > 0, None]
    return np.asarray(null_space(rows, _RANK)) if len(rows) else np.eye(matrix.shape[1])


def _curvatures(candidate: Candidate, moves: Array) -> tuple[Array, Array, Array]:
    """Along `moves`: the misfits' Jacobian, the misfits, and half the other terms' curvature."""
    nlp, x, instance = candidate.nlp, candidate.point.x, candidate.nlp.instance
    smooth = instance.model.derived(_misfits)
    variables = next(t.variables[0] for t in nlp.program.terms if not t.element.data.shape[1])
    arguments = x[variables], np.zeros(0), instance.parameters
    unscaled = moves * nlp.variable_sizes[:, None]
    residuals, local = smooth.at(*arguments), unscaled[variables]
    slopes = (evaluate(smooth.jacobian, *arguments)[0], smooth.jacobian_pattern)
    jacobian = scipy.sparse.csr_array(slopes, shape=(len(residuals), len(variables))) @ local
    objective = instance.model.declared.objective
    assert objective is not None
    if objective.running.is_constant() and objective.terminal.is_constant():
        return jacobian, residuals, np.zeros((moves.shape[1],) * 2)

    def along(entries: Array, pattern: tuple[Any, Any], directions: Array) -> Array:
        lower = scipy.sparse.csc_array(
            (entries * np.where(np.equal(*pattern), 0.5, 1), pattern), shape=(len(directions),) * 2
        )
        half = directions.T @ (lower @ directions)
        return np.asarray(half + half.T)

    weights = 1.0 * (np.arange(nlp.m + 1) == 0)
    whole = along(
        nlp.program.hessian(x, instance.parameters, weights), nlp.program.hessian_pattern, unscaled
    )
    bends = along(evaluate(smooth.hessian, *arguments, residuals)[0], smooth.hessian_pattern, local)
    return jacobian, residuals, whole / 2 - bends - jacobian.T @ jacobian


def _poor_fit(candidate: Candidate, spare: int) -> list[str]:
    instance = candidate.nlp.instance
    squares = float(np.square(misfits(instance, candidate.rollout.path)).sum())
    if not is_poor(instance.model, squares, spare):
        return []
    return [
        f"The fit is far worse than sigma allows: its sum of squares is {squares:.4g}, for {spare} "
        "degrees of freedom. The model or sigma is wrong, or this is a poor local optimum, which "
        "a guess= can avoid. The standard errors are then too small."
    ]


def _notes(
    instance: Instance,
    values: Array,
    errors: Array,
    bound: Mask,
    spare: int,
    bounds: tuple[Array, Array],
) -> list[str]:
    model, (lower, upper) = instance.model, bounds
    names = [*model.names["variable"], *(f"initial({name})" for name in model.names["state"])]
    fitted = (lower < upper) & ~np.isin(np.arange(len(errors)), model.peaks)
    # An unknown that cannot change its sign says little once its error exceeds its value.
    width = np.minimum(upper - lower, np.where((lower < 0) & (upper > 0), np.inf, np.abs(values)))
    width[np.flatnonzero(model.timeline.marks.timing)] = instance.duration(values)

    def listed(which: Mask) -> str:
        return ", ".join(f"'{names[k]}'" for k in np.flatnonzero(which & fitted))

    missing, wide = np.isnan(errors) & ~bound & (spare <= 0), np.isfinite(errors) & (errors > width)
    findings = {
        _UNDETERMINED: np.isinf(errors),
        "The data hardly determine {}: the standard error is above the value or the range.": wide,
        "The fit ends with {} on a bound or on a kink, where there is no standard error.": bound,
        _NO_SPARE_DATA: missing,
    }
    return [text.format(found) for text, which in findings.items() if (found := listed(which))]
