"""How far a path of many scenarios is from the limits that hold with a probability."""

from __future__ import annotations

import numpy as np

from ..formulations.instance import Instance
from ..formulations.limits import joined
from ..formulations.scenarios.chance import Chances
from ..simulation.rollout import Rollout
from ..simulation.trajectory import SAMPLES, end_values, observe
from ..support.arrays import TINY, Array, Index, nan_to_num, spread


def keeping_all(instance: Instance) -> Instance:
    """The same instance, in which no scenario gives up a limit."""
    chances = instance.model.derived(Chances)
    return instance.at(chances.with_flags(instance.parameters, np.zeros(1, dtype=bool)))


@np.errstate(all="ignore")
def excesses(instance: Instance, rollout: Rollout) -> Array:
    """The most by which each scenario exceeds each such limit, with a row for each limit.

    It is negative where there is room. Its unit is the size of the limit or of what it limits,
    which is the same for all scenarios, so that they can be ranked.
    """
    whole, model, path = keeping_all(instance), instance.model, rollout.path
    chances, tau = model.derived(Chances), spread(path.states.breaks, SAMPLES).ravel()
    along = observe(whole, path, tau)[2]
    # Outside its window, a constraint has the value nearest zero that keeps it.
    unused = model.phases.phased & (along == np.clip(0, *whole.bounds(model.path.limits)))
    along = np.where(unused, np.nan, along)
    single = np.append(end_values(whole, path)[1:], rollout.spent(model))
    lowest, highest = (np.append(pick.reduce(along), single) for pick in (np.fmin, np.fmax))
    limits = joined([model.path.limits, model.boundary.limits, *(a.limits for a in model.accounts)])
    lower, upper = whole.bounds(limits)
    excess = nan_to_num(np.fmax(lower - lowest, highest - upper), nan=-np.inf, neginf=-np.inf)
    sizes = nan_to_num(np.abs([lower, upper, lowest, highest]), posinf=0).max(axis=0)
    flags, count = chances.flag_of[limits], len(chances.weights)
    found = np.empty(chances.flags.shape)
    for j, row in enumerate(found):
        own: Index = np.flatnonzero(flags // count == j)
        own = own[np.argsort(flags[own], kind="stable")].reshape(count, -1)
        units = np.median(sizes[own], axis=0) + TINY
        row[:] = (excess[own] / units).max(axis=1, initial=-np.inf)
    return found
