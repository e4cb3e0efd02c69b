"""The values of the uncertain parameters in each scenario, from lists or from distributions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ...support.arrays import Array, finite_array, whole_number
from ...support.errors import ProblemError, UnknownName, unknown
from ..layout import Layout, Slot

#: Sobol's points are multiples of this. Half of it is added, as no quantile at zero is finite.
_SOBOL_STEP = 2.0**-30


@dataclass(frozen=True)
class Table:
    """`values` has a row for each scenario, and a column for each entry of the parameters.

    Only the `uncertain` entries have been given, and the `weights` add up to one. If all were
    drawn from distributions, `fresh` may have further draws of those entries.
    """

    values: Array
    uncertain: dict[str, int]
    weights: Array
    fresh: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def row(self, scenario: int) -> dict[str, float]:
        return {name: float(self.values[scenario, k]) for name, k in self.uncertain.items()}


def make_table(
    layout: Layout,
    defaults: Array,
    given: Any,
    weights: Any,
    count: int | None,
    seed: int,
    most: int,
) -> Table:
    """Check the `given` lists, and sample the distributions among them, for at `most` scenarios."""
    columns = _named(given)
    slots = {key: [_slot(layout, name) for name in _names(key)] for key in columns}
    count = _count({n: c for n, c in columns.items() if not _is_distribution(c)}, count, most)
    drawn = {
        key: sum(s.size for s in slots[key]) for key in columns if _is_distribution(columns[key])
    }
    seed = whole_number(seed, "seed", least=0)
    shares = np.split(_shares(count, sum(drawn.values()), seed), np.cumsum([*drawn.values()]), 1)
    random = np.random.default_rng(seed)
    for key, own in zip(drawn, shares, strict=False):
        columns[key] = _draws(key, columns[key], own, random)
    values, entries = np.tile(defaults, (count, 1)), layout.names("parameter")
    uncertain: dict[str, int] = {}
    for key, column in columns.items():
        places = [k for slot in slots[key] for k in range(slot.first, slot.first + slot.size)]
        values[:, places] = _rows(key, column, slots[key])
        for k in places:
            if entries[k] in uncertain:
                raise ProblemError(f"The scenarios give '{entries[k]}' twice.")
            uncertain[entries[k]] = k
    return Table(values, uncertain, _weights(weights, count))


def is_sampled(given: Any) -> bool:
    """Whether every uncertain parameter has a distribution."""
    return hasattr(given, "items") and all(_is_distribution(value) for _, value in given.items())


def _names(key: Any) -> tuple[Any, ...]:
    """A tuple of names shares one distribution, or one table of rows."""
    return key if isinstance(key, tuple) and key else (key,)


def _named(given: Any) -> dict[str, Any]:
    columns = dict(given.items()) if hasattr(given, "items") else None  # a data frame has items too
    if not columns:
        raise ProblemError(
            "Scenarios are a mapping from at least one parameter's name to its values, such as "
            f"{{'beta': [0.25, 0.3]}}, not {given!r:.60}."
        )
    return columns


def _slot(layout: Layout, name: str) -> Slot:
    slot = layout.slots.get(name) or layout.entries.get(name)
    if slot is None or slot.kind != "parameter":
        known = [n for n, s in layout.slots.items() if s.kind == "parameter"]
        hint = " Declare what is uncertain with parameter()." * (slot is not None or not known)
        raise UnknownName(unknown("parameter", name, known) + hint)
    return slot


def _is_distribution(value: Any) -> bool:
    return any(callable(getattr(value, name, None)) for name in ("ppf", "icdf", "rvs"))


def _count(lists: Mapping[str, Any], count: int | None, most: int) -> int:
    lengths = {} if count is None else {"count": whole_number(count, "count")}
    for name, column in lists.items():
        if isinstance(column, str | Mapping | set) or not hasattr(column, "__len__"):
            raise ProblemError(
                f"'{name}' needs a list with a value for each scenario, or a SciPy distribution, "
                f"not {column!r:.60}."
            )
        lengths[f"'{name}'"] = len(column) if getattr(column, "ndim", 1) else 0
    if not lengths:
        raise ProblemError("Give count=, the number of scenarios to sample from the distributions.")
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ProblemError(
            f"The lists are read side by side, one entry a scenario, but their lengths differ: "
            f"{listed.replace('count has', 'count is')}."
        )
    if not 0 < (count := max(lengths.values())) <= most:
        raise ProblemError(f"There must be from 1 to {most:,} scenarios, not {count:,}.")
    return count


def _shares(count: int, dimensions: int, seed: int) -> Array:
    """Scrambled Sobol points, which fill the unit cube more evenly than random ones do."""
    if not dimensions:
        return np.zeros((count, 0))
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimensions, seed=seed)
    # Drawing a power of two, and keeping the first points, avoids SciPy's warning about balance.
    return np.asarray(sampler.random_base2((count - 1).bit_length())[:count] + _SOBOL_STEP / 2)


def _draws(key: Any, distribution: Any, shares: Array, random: np.random.Generator) -> Any:
    """Quantiles at the `shares`, if the distribution has them or is normal; else random draws."""
    try:
        with np.errstate(all="ignore"):
            if quantile := getattr(distribution, "ppf", None) or getattr(
                distribution, "icdf", None
            ):
                return quantile(shares)
            if type(distribution).__name__ == "multivariate_normal_frozen":
                return _normal_draws(distribution.mean, distribution.cov, shares)
            draws = np.reshape(
                distribution.rvs(size=len(shares), random_state=random), (len(shares), -1)
            )
            if draws.shape != shares.shape:
                raise ValueError(f"it has {draws.shape[1]} variables, for {shares.shape[1]} values")
            return draws
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The distribution of {key!r} cannot be sampled ({error}). Give it its parameters, as "
            "in scipy.stats.norm(0.3, 0.02)."
        ) from None


def _normal_draws(mean: Array, covariance: Array, shares: Array) -> Array:
    """The first of Sobol's coordinates are the most even, so they get the widest directions."""
    if len(mean) != shares.shape[1]:
        raise ValueError(f"it has {len(mean)} variables, for {shares.shape[1]} values")
    sizes = np.sqrt(covariance.diagonal())
    units = np.where(sizes > 0, sizes, 1)
    variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
    factor = (directions * np.sqrt(variances.clip(0)))[:, ::-1]
    return np.asarray(mean + sizes * (scipy.special.ndtri(shares) @ factor.T))


def _rows(key: Any, column: Any, slots: list[Slot]) -> Array:
    """A number stands for all entries of one vector, as it does in `parameters=`."""
    values, size = finite_array(column, f"The values of {key!r}"), sum(s.size for s in slots)
    if values.ndim > 2 and values.shape[1:] != slots[0].shape:
        needed = slots[0].shape or (size,)
        raise ProblemError(
            f"Each value of {key!r} needs the shape {needed}, not {values.shape[1:]}."
        )
    values = values.reshape(len(values), -1)
    if values.shape[1] not in (size, 1 if len(slots) == 1 else size):
        raise ProblemError(
            f"{key!r} needs {size} value(s) in each scenario, but got {values.shape[1]}."
        )
    return values


def _weights(given: Any, count: int) -> Array:
    if given is None:
        return np.full(count, 1 / count)
    weights = finite_array(given, "The weights")
    if weights.shape != (count,):
        raise ProblemError(f"There are {count} scenarios, but {weights.size} weight(s).")
    for k in np.flatnonzero(weights < 0)[:1]:
        raise ProblemError(f"The weights cannot be negative, but scenario {k} has {weights[k]:g}.")
    if not weights.any():
        raise ProblemError("The weights cannot all be zero.")
    weights = weights / weights.max()
    return np.asarray(weights / weights.sum())
