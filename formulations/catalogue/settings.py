"""`Settings`: a catalogue problem's numbers, with the user's changes checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...support.arrays import finite_array, finite_number, whole_number
from ...support.errors import ProblemError, unknown
from ..problem import Problem


class Settings:
    """The default settings of a catalogue problem, with the user's changes.

    Every number in the catalogue is a rate, a count or an amount, so a negative one is refused.
    """

    def __init__(self, name: str, defaults: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
        for key, value in changes.items():
            if key not in defaults:
                raise ProblemError(unknown(f"setting of {name}:", key, defaults))
            if not isinstance(defaults[key], str) and (finite_array(value, f"'{key}'") < 0).any():
                raise ProblemError(f"'{key}' cannot be negative, but is {value!r}.")
        self._values = {**defaults, **changes}
        self._changed = {
            k for k, value in changes.items() if not np.array_equal(value, defaults[k])
        }

    def number(self, key: str) -> float:
        return finite_number(self._values[key], f"'{key}'")

    def count(self, key: str, most: int) -> int:
        number = self.number(key)
        return whole_number(int(number) if number.is_integer() else number, f"'{key}'", most=most)

    def choice(self, key: str, *options: str) -> str:
        if self._values[key] not in options:
            raise ProblemError(unknown(f"value of '{key}':", self._values[key], options))
        return str(self._values[key])

    def parameters(self, problem: Problem, keys: str) -> list[ca.SX]:
        """Declare the settings named in `keys` as scalar parameters."""
        return [problem.parameter(key, self.number(key)) for key in keys.split()]

    def vector(self, problem: Problem, key: str, size: int, *, repeat: bool = True) -> ca.SX:
        """Declare a vector parameter with `size` entries.

        A default list of another length is repeated, or padded with zeros if `repeat` is false. A
        list from the user must have the right length.
        """
        values = finite_array(self._values[key], f"'{key}'")
        if values.ndim and key not in self._changed and not repeat:
            values = np.append(values, np.zeros(size))
        elif values.ndim and key in self._changed and values.shape != (size,):
            raise ProblemError(f"'{key}' needs one value or {size}, but got {values.size}.")
        return problem.parameter(key, np.resize(values, size))
