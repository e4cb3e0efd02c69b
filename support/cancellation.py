"""Let a long computation be stopped from outside, wherever it has got to."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
#: So many steps of Python take a few milliseconds.
_STEPS = 500
_CHECK: ContextVar[Callable[[], None] | None] = ContextVar("deadline", default=None)
_GONE: ContextVar[Callable[[], float]] = ContextVar("share of the time limit", default=float)


def check_cancelled() -> None:
    """Call the check that `cancellable` set, which raises to stop. Long loops call this often."""
    if (check := _CHECK.get()) is not None:
        check()


def watched(items: Sequence[T]) -> Iterator[T]:
    """The `items` of a long loop of short steps, with `check_cancelled` every now and then."""
    for first in range(0, len(items), _STEPS):
        check_cancelled()
        yield from items[first : first + _STEPS]


@contextmanager
def cancellable(check: Callable[[], None] | None) -> Iterator[None]:
    """Within the block, make `check_cancelled` call `check`. None turns checking off."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)


def time_gone() -> float:
    """The share of any time limit that has passed, for work that can settle for less."""
    return _GONE.get()()


@contextmanager
def timed_by(gone: Callable[[], float]) -> Iterator[None]:
    token = _GONE.set(gone)
    try:
        yield
    finally:
        _GONE.reset(token)
