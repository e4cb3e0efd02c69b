"""Let a long computation be stopped from outside, wherever it has got to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CHECK: ContextVar[Callable[[], None] | None] = ContextVar("deadline", default=None)


def check_cancelled() -> None:
    """Call the check that `cancellable` set, which raises to stop. Long loops call this often."""
    if (check := _CHECK.get()) is not None:
        check()


@contextmanager
def cancellable(check: Callable[[], None] | None) -> Iterator[None]:
    """Within the block, make `check_cancelled` call `check`. None turns checking off."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)
