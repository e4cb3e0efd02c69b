"""`scenarios`: a problem whose plan must hold for many values of its parameters."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.scenarios.expansion import MAX_SCENARIOS, expanded
from ..formulations.scenarios.risk import CVaR, level_of
from ..formulations.scenarios.table import Table, is_sampled, make_table
from ..support.errors import ProblemError
from .files import read_scenarios

#: A limit with a probability is tried on this many fresh samples, which give its share to about 1%.
_FRESH = 1_024


def scenarios(
    problem: Problem,
    values: Any,
    weights: Any = None,
    risk: str | CVaR = "mean",
    learn_at: Any = None,
    *,
    count: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
) -> Problem:
    """Make the problem of one plan for many values of the parameters.

    The controls, static decisions, free events and free initial values are common to all scenarios.
    Each scenario has its own copy of the states, and every limit and budget holds in each, unless
    it has a `probability`.

    Parameters
    ----------
    problem : Problem
        The problem for one set of values. It is not changed.
    values : mapping of str to sequence or distribution, or path
        For each uncertain parameter, or entry of one: a list with a value for each scenario, or a
        SciPy distribution to sample. The lists are read side by side. A vector, or a tuple of
        names, may have a multivariate distribution or a list of rows. A path names a CSV file with
        a column for each parameter, and perhaps one called "weight".
    weights : sequence of float, optional
        The scenarios' probabilities, which are scaled to add up to one. They are equal by default.
    risk : {"mean", "worst"} or CVaR, default "mean"
        What is made of the scenarios' objectives. The worst are the lowest when maximising.
    learn_at : float or event, optional
        The time at which the true scenario becomes known. From then on each has its own controls.
    count : int, optional
        The number of scenarios to sample. It is needed if `values` has no list.
    seed : int, default 0
        The seed of the quasi-random sampling.
    parameters : mapping of str to float or sequence of float, optional
        Values that replace the defaults of other parameters.

    Returns
    -------
    Problem
        Its results have `scenarios`, with the path, the objective and the spending of each.

    Raises
    ------
    ProblemError
        For an unknown parameter, lists of different lengths, bad weights, or over 5,000 scenarios.
    InputError
        If the file cannot be read.

    Examples
    --------
    >>> p = ok.Problem("aim", horizon=1)
    >>> x, u = p.state("x", initial=0), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=u**2, terminal=(x - p.parameter("target", 1)) ** 2)
    >>> s = ok.solve(ok.scenarios(p, {"target": [1, 3]}))
    >>> round(s["u"](0.5), 4), [round(one.objective, 4) for one in s.scenarios]
    (1.0, [1.0, 5.0])
    """
    level = level_of(risk)
    table = table_for(problem, values, weights, count, seed, parameters, MAX_SCENARIOS)
    limits: list[Any] = [*problem.budgets.values(), *problem.constraints.values()]
    if is_sampled(values) and weights is None and any(one.probability for one in limits):
        fresh = table_for(problem, values, None, _FRESH, seed + 1, parameters, _FRESH)
        table = replace(table, fresh=fresh.values[:, list(table.uncertain.values())])
    return expanded(problem, table, level, learn_at)


def table_for(
    problem: Problem,
    values: Any,
    weights: Any,
    count: int | None,
    seed: int,
    parameters: Mapping[str, Any] | None,
    most: int,
) -> Table:
    """The arguments that `scenarios` and `evaluate` share, as a table of at `most` so many rows."""
    instance = Instance(problem, parameters)
    if problem.scenarios is not None:
        raise ProblemError(
            f"Problem '{problem.name}' has scenarios already. Give the original one."
        )
    layout = instance.model.layout
    if isinstance(values, str | os.PathLike):
        path, (values, own) = values, read_scenarios(values, layout)
        if own is not None and weights is not None:
            raise ProblemError(f"{path} has a column of weights, so leave weights= out.")
        weights = weights if own is None else own
    return make_table(layout, instance.parameters, values, weights, count, seed, most)
