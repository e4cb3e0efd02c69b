"""What a solution says of its fit: the errors by name, the fitted values, and what to warn of."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...formulations.analysis.ties import Ties
from ...formulations.declarations import Measurements
from ...formulations.instance import Instance
from ...formulations.likelihood import Likelihood
from ...formulations.model import Model
from ...simulation.budgets import plain
from ...solvers.candidate import Candidate
from ...support.arrays import Array, Mask
from ...transcriptions.nlp.assembly import Role
from ...warmstarts.fitting.search import FINEST
from .covariance import Covariance
from .errors import Errors, errors_of

_UNDETERMINED = (
    "The data do not determine {}: other values fit as well. Fix a value, or observe more."
)
_HARDLY = "The data hardly determine {}: the standard error is above the value or the range."
_ON_BOUND = "The fit ends with {} on a bound or on a kink, where there is no standard error."
_NO_SPARE_DATA = "There are no more data than unknowns, so {} has no standard error without sigma=."
_MIXED = "Only some series have a sigma, so the standard errors take the others' to be 1."
_PATTERN = (
    "The residuals of {} follow a pattern in time, so the model misses something there, or this is "
    "a poor local optimum. The standard errors are then too small."
)
IN_DOUBT = (
    "The fit's starts ended at several optima, and few of them reached this one. A better one may "
    "exist: try a guess=, tighter bounds, or fewer unknowns."
)


def unknowns_of(written: Instance) -> tuple[list[str], Array, Array, Mask]:
    """The names and bounds of the static variables and initial values, and which are unknowns."""
    model = written.model
    names = [*model.names["variable"], *(f"initial({name})" for name in model.names["state"])]
    lower, upper = np.hstack([model.timeline.marks.bounds(written.parameters), written.initial])
    sought = lower < upper
    sought[model.peaks] = False
    for name in model.declared.given_starts:
        sought[model.v.numel() :][model.layout.slots[name].columns] = False
    return names, lower, upper, sought


def fit_report(
    candidate: Candidate, written: Instance, verified: bool
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a solution that describe its fit, and the warnings."""
    model, (names, lower, upper, sought) = written.model, unknowns_of(written)
    starts = candidate.nlp.program.variables.of(Role.STATE)[: model.x.numel()]
    own, tied = np.append(np.arange(model.v.numel()), starts), model.derived(Ties).tied
    covariance, fields, notes = np.full((len(own),) * 2, np.nan), dict[str, Any](), list[str]()
    if verified:
        found = errors_of(candidate, own, starts[tied])
        covariance = np.where(np.outer(lower < upper, lower < upper), found.covariance, 0.0)
        fields = {
            "observations": _with_fitted(model, found),
            "residual_variance": (found.variance, found.freedom),
        }
        values, errors = candidate.point.x[own], np.sqrt(covariance.diagonal())
        # An unknown that cannot change its sign says little once its error exceeds its value.
        width = np.where((lower < 0) & (upper > 0), np.inf, np.abs(values))
        width = np.minimum(upper - lower, width)
        width[np.flatnonzero(model.timeline.marks.timing)] = written.duration(values)
        findings = {
            _UNDETERMINED: np.isinf(errors),
            _HARDLY: np.isfinite(errors) & (errors > width) & ~np.isin(own, starts[tied]),
            _ON_BOUND: found.on_bounds,
            _NO_SPARE_DATA: np.isnan(errors) & ~found.on_bounds & (found.freedom <= 0),
        }
        notes = [
            text.format(", ".join(f"'{names[k]}'" for k in np.flatnonzero(which & sought)))
            for text, which in findings.items()
            if (which & sought).any()
        ]
        notes = ([found.obstacle] if found.obstacle else notes) + _of_residuals(model, found)
    fields["covariance"] = Covariance(
        covariance[np.ix_(sought, sought)], np.array(names)[sought].tolist()
    )
    fields["standard_errors"] = _by_name(model, np.sqrt(covariance.diagonal()), sought)
    return fields, notes


def _by_name(model: Model, errors: Array, sought: Mask) -> dict[str, Any]:
    result = {}
    for name, slot in model.layout.slots.items():
        columns = np.arange(len(errors))[model.v.numel() * (slot.kind == "state") :][slot.columns]
        if slot.kind == "variable" or (slot.kind == "state" and sought[columns].any()):
            key = name if slot.kind == "variable" else f"initial({name})"
            result[key] = plain(errors[columns if slot.vector else columns[0]])
    return result


def _with_fitted(model: Model, found: Errors) -> dict[str, Measurements]:
    (means, spreads), result, first = np.split(found.fitted, 2), {}, 0
    for name, observation in model.declared.observations.items():
        data = observation.data
        own, tables = (
            slice(first, first + data.known.sum()),
            np.full((3, *data.known.shape), np.nan),
        )
        factor = np.sqrt(found.variance) if data.scaled else 1.0
        tables[:, data.known] = means[own], found.of_means[own], factor * spreads[own]
        result[name], first = replace(data, fitted=tables), own.stop
    return result


def _of_residuals(model: Model, found: Errors) -> list[str]:
    likelihood, terms, observations = (
        model.derived(Likelihood),
        found.terms,
        model.declared.observations,
    )
    notes = [_MIXED] * (len({o.data.scaled for o in observations.values()}) > 1)
    if likelihood.is_poor(terms.residuals, found.freedom):
        counts = any(o.data.noise != "normal" for o in observations.values())
        word = "its noise" if counts else "sigma"
        return [
            *notes,
            f"The fit is far worse than {word} allows: its sum of squares is "
            f"{terms.residuals @ terms.residuals:.4g}, for {found.freedom} degrees of freedom. The "
            f"model or {word} is wrong, or this is a poor local optimum, which a guess= can avoid. "
            "The standard errors are then too small.",
        ]
    floor = FINEST * (found.fitted * np.sqrt(terms.information))[: likelihood.count]
    series = [name for name, o in observations.items() for _ in range(o.body.numel())]
    patterned = np.flatnonzero(likelihood.patterned(terms.residuals, floor))
    listed = ", ".join(dict.fromkeys(f"'{series[k]}'" for k in patterned))
    return notes + [_PATTERN.format(listed)] * bool(listed)
