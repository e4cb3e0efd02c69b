"""What a solution says of its limits that hold with a probability."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.scenarios.chance import Chances
from ..formulations.scenarios.table import Table
from ..simulation.result import Result
from ..simulation.rollout import Rollout
from ..support.errors import OcpkitError
from ..support.turns import one_at_a_time
from ..verification.chances import excesses
from ..verification.check import LIMIT
from ..verification.samples import simulated_samples


@dataclass(frozen=True)
class Chance:
    """How a plan keeps a limit that has a probability.

    Attributes
    ----------
    probability : float
        The weight of the scenarios that must keep it.
    given_up : list of int
        The scenarios that break it.
    share : float
        The weight of those that keep it.
    fresh_share : float
        The share of 1,024 fresh samples that keep it. It is NaN unless the result is verified and
        all the scenarios were drawn from distributions.
    """

    probability: float
    given_up: list[int]
    share: float
    fresh_share: float = math.nan


def chances_of(written: Instance, rollout: Rollout, verified: bool) -> dict[str, Chance]:
    scenarios, chances = written.model.declared.scenarios, written.model.derived(Chances)
    if scenarios is None or not chances.names:
        return {}
    with one_at_a_time():
        weights, broken = written.parameters[chances.weights], excesses(written, rollout) > LIMIT
        found = {
            name: Chance(probability, np.flatnonzero(row).tolist(), float(weights[~row].sum()))
            for (name, probability), row in zip(scenarios.chances.items(), broken, strict=True)
        }
        if scenarios.fresh is None or not verified:
            return found
        plan, original = (
            Result(**Result.fields(written, rollout)),
            cast(Problem, scenarios.original),
        )
        count, first = len(scenarios.fresh), plan.scenarios[0]
        columns = {name: first.layout.names("parameter").index(name) for name in first.uncertain}
        values = np.tile(first.parameter_values, (count, 1))
        values[:, list(columns.values())] = scenarios.fresh
        try:
            breaches = simulated_samples(original, plan, Table(values, columns, np.ones(count)))[1]
        except OcpkitError:  # a draw may be so extreme that some limits cross
            return found
    for name, chance in found.items():
        own = [row for key, row in breaches.items() if name in (key, key.rpartition("[")[0])]
        kept = np.max([np.zeros(count), *own], axis=0) <= LIMIT
        found[name] = replace(chance, fresh_share=float(kept.mean()))
    return found
