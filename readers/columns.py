"""`Column`: one named series of a file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError

#: The largest file and the most times that are read, which bounds the memory and the time that a
#: wrong file can take.
MAX_BYTES = 32 * 2**20
MAX_TIMES = 100_000


@dataclass(frozen=True)
class Column:
    """One named series of a file.

    `values()` returns a vector, or a matrix if the name stands for several entries. The numbers are
    parsed only then, so a column that is not needed cannot cause an error. `place(k)` says where
    value k is in the file, for error messages. `texts()` gives the cells as they are written, for
    names and dates. It is empty for a matrix.
    """

    name: str
    values: Callable[[], Array]
    place: Callable[[int], str] = field(default=lambda k: f"entry {k + 1}")
    texts: Callable[[], list[str]] = field(default=list)


def refuse_gaps(column: Column, values: Array) -> None:
    """Refuse any value that is not finite. Time runs along the last axis."""
    for place in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{column.place(int(place[-1]))}: '{column.name}' is missing, NaN or infinite"
        )
