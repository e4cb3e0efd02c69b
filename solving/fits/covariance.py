"""`Covariance`: a matrix whose rows and columns have names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...support.errors import UnknownName, unknown


class Covariance(np.ndarray):
    """A NumPy matrix that can also be indexed by `names`, as in `c["beta", "gamma"]`.

    One name gives its row, as a dictionary. Any array that is computed from it is a plain one.
    """

    names: list[str]

    def __new__(cls, matrix: Any, names: Sequence[str]) -> Covariance:
        result = np.array(matrix, dtype=float).reshape(len(names), len(names)).view(cls)
        result.names = list(names)
        return result

    def __array_finalize__(self, source: Any) -> None:
        self.names = getattr(source, "names", [])

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        plain = np.asarray(self)
        if isinstance(key, str):
            return dict(zip(self.names, plain[self._place(key)].tolist(), strict=True))
        return plain[tuple(map(self._place, key)) if isinstance(key, tuple) else key]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (np.asarray(self), self.names)

    def __repr__(self) -> str:
        return f"Covariance of {', '.join(self.names)}\n{np.asarray(self)}"

    def __str__(self) -> str:
        return repr(self)

    def _place(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise UnknownName(unknown("fitted value", key, self.names))
        return self.names.index(key) if isinstance(key, str) else key
