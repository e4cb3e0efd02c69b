"""`Limits`: every pair of limits in a model, and the `Rows` of constraints that refer to them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..support.arrays import Index
from ..support.symbolic import stack
from .declarations import Quantity, Range


class Limits:
    """Every pair of limits in a model. Variables and constraints refer to them by index."""

    #: The indices of two pairs that every model has: no limit at all, and equal to zero.
    FREE, ZERO = 0, 1

    def __init__(self) -> None:
        self.lower = [ca.SX([-np.inf, 0.0])]
        self.upper = [ca.SX([np.inf, 0.0])]
        self.labels = ["", ""]
        self.fixed = [False, True]

    def add(self, limits: Range, labels: list[str]) -> Index:
        first = len(self.labels)
        self.lower.append(limits.lower)
        self.upper.append(limits.upper)
        self.labels += labels
        self.fixed += limits.fixed()
        return np.arange(first, len(self.labels))

    def bounds(self, quantities: list[Quantity]) -> Index:
        parts = [
            self.add(q.bounds, [f"the bounds of '{n}'" for n in q.entries]) for q in quantities
        ]
        return joined(parts)


@dataclass(frozen=True)
class Rows:
    """Named constraint expressions, with the index of each one's limits."""

    names: list[str]
    body: ca.SX
    limits: Index

    @staticmethod
    def joined(parts: list[Rows]) -> Rows:
        names = [name for rows in parts for name in rows.names]
        return Rows(
            names, stack(rows.body for rows in parts), joined(rows.limits for rows in parts)
        )


def joined(parts: Iterable[Any], dtype: type = np.intp) -> Any:
    """Arrays end to end, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts])
