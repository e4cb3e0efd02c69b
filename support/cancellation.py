"""Let a long computation be stopped from outside, wherever it has got to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CHECK: ContextVar[Callable[[], None] | None] = ContextVar("deadline", default=None)


def check_cancelled() -> None:
    """Long loops call this often. It raises whatever the check in force raises."""
    if (check := _CHECK.get()) is not None:
        check()


@contextmanager
def cancellable(check: Callable[[], None] | None) -> Iterator[None]:
    """Put `check` in force, or none at all."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)
