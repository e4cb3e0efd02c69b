"""`Column`: one named series of a file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ...support.arrays import Array

MAX_BYTES = 32 * 2**20
MAX_TIMES = 100_000


@dataclass(frozen=True)
class Column:
    """`values` reads the numbers, so that a column that is not needed cannot cause an error. They
    are a vector, or a matrix for several entries. `place` says where value k is in the file.
    """

    name: str
    values: Callable[[], Array]
    place: Callable[[int], str] = field(default=lambda k: f"entry {k + 1}")
