"""Draws of a fit's unknowns from their covariance, each with the final states that it gives."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import cast

import numpy as np

from ...formulations.analysis.ties import Ties
from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...simulation.simulate import followed_plan
from ...support.arrays import Array, Index
from ...support.errors import OcpkitWarning, ProblemError, SimulationError
from ..records import SolutionData
from .report import unknowns_of

MAX_DRAWS = 100_000
#: A draw is simulated to this tolerance, on at least this many pieces.
_RTOL, _PIECES = 1e-7, 4
#: The scale is chosen by the fit of this many draws on each.
_TRIED = 16
#: Sampling is given up after this many draws in a row that pass a bound or cannot be simulated.
_MOST_REJECTED = 1_000
#: An unknown follows from others if they leave less than this share of its variance.
_FOLLOWS = 1e-11


@dataclass(frozen=True)
class _Draw:
    """The static variables and then the initial states, the final states, and the objective."""

    values: Array
    final: Array
    objective: float


def sampled(solution: SolutionData, written: Instance, count: int, seed: int) -> dict[str, Array]:
    names, _, _, sought = unknowns_of(written)
    variances, model = np.diagonal(np.asarray(solution.covariance)), written.model
    listed = np.array([f"'{name}'" for name in names])[sought]
    if np.isinf(variances).any():
        raise ProblemError(
            f"The data do not determine {', '.join(listed[np.isinf(variances)])}, so there is no "
            "distribution to draw from. Fix a value, or give it a prior."
        )
    if np.isnan(variances).any():
        warnings.warn(
            f"There is no standard error of {', '.join(listed[np.isnan(variances)])}, so every "
            "draw has the fitted value. profile() shows what else fits.",
            OcpkitWarning,
            stacklevel=3,
        )
    # A ridge of good fits may be straight in the values, or in their logarithms.
    fits = [
        np.mean([draw.objective for draw in islice(_draws(solution, written, 0, logs), _TRIED)])
        for logs in (False, True)
    ]
    draws = list(islice(_draws(solution, written, seed, bool(fits[1] < fits[0])), count))
    statics, starts = np.hsplit(np.array([draw.values for draw in draws]), [model.v.numel()])
    finals, result = np.array([draw.final for draw in draws]), {}
    for name, slot in model.layout.slots.items():
        columns = slot.columns if slot.vector else slot.first
        if slot.kind == "variable" and name not in model.declared.peaks:
            result[name] = statics[:, columns]
        elif slot.kind == "state":
            if f"initial({name})" in solution.standard_errors:
                result[f"initial({name})"] = starts[:, columns]
            result[f"final({name})"] = finals[:, columns]
    return result


def _draws(solution: SolutionData, written: Instance, seed: int, logs: bool) -> Iterator[_Draw]:
    """Normal draws of the independent unknowns, or of the `logs` of those that are positive."""
    model, (_, lower, upper, sought) = written.model, unknowns_of(written)
    count, tied, random = model.v.numel(), model.derived(Ties).tied, np.random.default_rng(seed)
    best = np.append(solution.path.statics, solution.path.states(0.0)[: len(tied)])
    covariance = np.zeros((len(best),) * 2)
    covariance[np.ix_(sought, sought)] = np.nan_to_num(np.asarray(solution.covariance))
    factor, own = _root(covariance)
    following = np.linalg.solve(factor[own].T, factor.T).T
    timing = np.append(model.timeline.marks.timing, tied)
    in_logs = (logs & (lower >= 0) & (best > 0) & ~timing)[own]
    problem, free = cast(Problem, model.declared), sought[count:] & ~tied
    bounded, rejected = np.append(np.ones(count, dtype=bool), ~tied), 0
    while (rejected := rejected + 1) <= _MOST_REJECTED:
        step = factor[own] @ random.standard_normal(len(own))
        step[in_logs] = best[own][in_logs] * np.expm1(step[in_logs] / best[own][in_logs])
        values = best + following @ step
        if ((values < lower) | (values > upper))[(values != best) & bounded].any():
            continue
        variables = dict(zip(model.names["variable"], values[:count], strict=True))
        initial = {model.names["state"][k]: values[count + k] for k in np.flatnonzero(free)}
        try:
            instance, rollout = followed_plan(
                problem, solution, solution.parameters, _RTOL, _PIECES, None, initial, variables
            )
        except (ProblemError, SimulationError):  # the dates may be out of order
            continue
        values[count:], final = rollout.path.states(np.array([0.0, 1.0]))[:, : len(tied)]
        if np.isfinite(objective := rollout.objective(instance)):
            rejected = 0
            yield _Draw(values, final, objective)
    raise ProblemError(
        "The errors are so large that hardly any draw is within the bounds and can be simulated. "
        "Fix some values, or give them priors."
    )


def _root(covariance: Array) -> tuple[Array, Index]:
    """F with F F' = `covariance`, and the first unknowns from which all the others follow."""
    left, columns, own = covariance.copy(), [np.zeros((len(covariance), 0))], []
    for k in range(len(covariance)):
        if left[k, k] > _FOLLOWS * covariance[k, k] > 0:
            columns.append(column := left[:, [k]] / np.sqrt(left[k, k]))
            left -= column @ column.T
            own.append(k)
    return np.hstack(columns), np.array(own, dtype=np.intp)
