"""`Deadline`: the clock of a solve, with its time limit and Ctrl-C."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED, OUT_OF_TIME = "interrupted", "time limit"


class Stopped(Exception):
    """Unwinds a solve that has to stop. Its message is the reason."""


class Deadline:
    """Ctrl-C only raises a flag, which the solve reads at each iteration.

    An exception raised inside a solver's callback would be lost, or come back as another failure.
    A second Ctrl-C does raise, in case something is stuck.
    """

    def __init__(self, limit: float | None = None) -> None:
        self._began = time.perf_counter()
        self.limit = limit
        self._interrupted = False
        self._whole: Deadline | None = None
        self._seconds = {"build": 0.0, "solve": 0.0, "check": 0.0}
        self._stage, self._since = "build", 0.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def reason(self) -> str | None:
        """Why the solve must stop, if it must."""
        if self._interrupted or (self._whole is not None and self._whole.reason == INTERRUPTED):
            return INTERRUPTED
        return OUT_OF_TIME if self.limit is not None and self.elapsed > self.limit else None

    def gone(self) -> float:
        """The share of the limit that has passed."""
        return 0.0 if self.limit is None else self.elapsed / max(self.limit, self.elapsed, 1e-9)

    def part(self, share: float = 1.0) -> Deadline:
        """A clock for one part of the solve, which must end within a `share` of the whole limit."""
        part = Deadline(None if self.limit is None else share * self.limit - self.elapsed)
        part._whole = self
        return part

    def expire_after(self, share: float) -> None:
        """Let the time be up now, if more than a `share` of it is gone."""
        if self.limit is not None and (elapsed := self.elapsed) > share * self.limit:
            self.limit = min(self.limit, elapsed)

    def check(self) -> None:
        if self.reason:
            raise Stopped(self.reason)

    @property
    def seconds(self) -> dict[str, float]:
        """The time so far in each stage. What belongs to no other is counted as building."""
        self._enter(self._stage)
        return dict(self._seconds)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Count the block's time towards `stage`, but for any other stage inside it."""
        outer = self._enter(stage)
        try:
            yield
        finally:
            self._enter(outer)

    def _enter(self, stage: str) -> str:
        now, last = self.elapsed, self._stage
        self._seconds[last] += now - self._since
        self._stage, self._since = stage, now
        return last

    @contextmanager
    def catching_interrupts(self) -> Iterator[Deadline]:
        """Handle Ctrl-C, unless the program has its own handler or this is not its main thread."""
        default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not default or threading.current_thread() is not threading.main_thread():
            yield self
            return
        signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield self
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, _number: int, _frame: FrameType | None) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True
