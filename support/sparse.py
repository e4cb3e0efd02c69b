"""A sparse matrix that is only ever multiplied by vectors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .arrays import Array, Index, sum_by

#: With more entries than this, SciPy's quicker product repays the time to set it up.
_MANY = 10_000


class Sparse:
    """A small matrix in NumPy alone, as importing scipy.sparse takes longer than a small solve."""

    def __init__(self, rows: Index, columns: Index, values: Array, shape: tuple[int, int]) -> None:
        self._rows, self._columns, self._values, self._shape = rows, columns, values, shape

    def __matmul__(self, vector: Array) -> Array:
        return sum_by(self._rows, self._values * vector[self._columns], self._shape[0])

    @property
    def T(self) -> Sparse:
        return Sparse(self._columns, self._rows, self._values, self._shape[::-1])

    def tocsr(self) -> Any:
        return scipy.sparse.csr_array((self._values, (self._rows, self._columns)), self._shape)


def from_entries(rows: Index, columns: Index, values: Array, shape: tuple[int, int]) -> Any:
    """A matrix with `@`, `T` and `tocsr`. Entries at the same place add up."""
    matrix = Sparse(rows, columns, values, shape)
    return matrix.tocsr() if len(values) > _MANY else matrix


def from_rows(starts: Index, columns: Index, values: Array, width: int) -> Any:
    """The same from entries that are sorted by row. Row k has those from `starts[k]` on."""
    shape = (len(starts) - 1, width)
    if len(values) > _MANY:
        return scipy.sparse.csr_array((values, columns, starts), shape)
    return Sparse(np.repeat(np.arange(shape[0]), starts[1:] - starts[:-1]), columns, values, shape)
