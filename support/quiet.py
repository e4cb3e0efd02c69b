"""Keep a library quiet, without silencing the rest of the user's program.

The standard streams and the filters of warnings belong to the whole process. `redirect_stdout` and
`catch_warnings` therefore act on every thread, and can restore the wrong state if threads overlap.
"""

from __future__ import annotations

import re
import sys
import threading
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

#: `print` does not hold on to the stream that it writes to, so Python can crash if a stand-in is
#: freed while another thread prints. This many are kept, far more than a program has in use.
_KEPT = 16

_LOCK = threading.Lock()
#: The threads that are inside `hushed`, each once for every block that it has entered.
_HUSHED: list[int] = []


class _Selective:
    """Stands in for a stream, which may be None, and drops what the hushed threads write."""

    def __init__(self, stream: Any) -> None:
        self.wrapped = stream

    def write(self, text: str) -> int:
        return self.wrapped.write(text) if self._open() else len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        if self._open():
            self.wrapped.writelines(lines)

    def flush(self) -> None:
        if self._open():
            self.wrapped.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.wrapped, name)

    def _open(self) -> bool:
        return self.wrapped is not None and threading.get_ident() not in _HUSHED


_STAND_INS: deque[_Selective] = deque(maxlen=_KEPT)


def _stand_in(stream: Any) -> _Selective:
    for known in _STAND_INS:
        if known.wrapped is stream:
            return known
    _STAND_INS.append(_Selective(stream))
    return _STAND_INS[-1]


@contextmanager
def hushed() -> Iterator[None]:
    """Drop what this thread writes to `sys.stdout` and `sys.stderr`, which is how CasADi prints."""
    with _LOCK:
        _HUSHED.append(threading.get_ident())
        for name in ("stdout", "stderr"):
            if not isinstance(stream := getattr(sys, name), _Selective):
                setattr(sys, name, _stand_in(stream))
    try:
        yield
    finally:
        with _LOCK:
            _HUSHED.remove(threading.get_ident())
            for name in ("stdout", "stderr"):
                # A stream that the program has set meanwhile stays in place.
                if not _HUSHED and isinstance(stream := getattr(sys, name), _Selective):
                    setattr(sys, name, stream.wrapped)


@contextmanager
def warnings_ignored(category: type[Warning], module: str) -> Iterator[None]:
    """Ignore the warnings of one category that are attributed to the module named `module`.

    One filter is added, and is taken out of the same list again. So the filters that other threads
    set meanwhile are kept, and a warning that is shown only once is not shown anew.
    """
    entry = ("ignore", None, category, re.compile(re.escape(module) + r"\Z"), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the program has reset its filters
            filters.remove(entry)
