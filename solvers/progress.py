"""Tell the user on a terminal what a solve is doing."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

#: A solve that ends within this many seconds shows nothing. After that, the line is drawn again at
#: this interval.
DELAY, _INTERVAL = 2.0, 0.2


class StatusLine:
    """One line on the terminal, which appears once a solve has taken a while."""

    def __init__(self, wanted: bool = False) -> None:
        self.text = "starting"
        self._bar: Any = None
        self._began = time.perf_counter()
        self._due = self._began + DELAY if wanted else math.inf

    def tick(self) -> None:
        """Draw the line if that is due. This is cheap enough to call at every iteration."""
        if self._due == math.inf or (now := time.perf_counter()) < self._due:
            return
        self._due = now + _INTERVAL
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True)
        self._bar.set_description_str(f"ocpkit, {now - self._began:.0f} s: {self.text}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def status_line(wanted: bool) -> Iterator[StatusLine]:
    """A line that is shown if it is `wanted` and standard error is a terminal, and then wiped."""
    terminal = False
    with suppress(AttributeError, ValueError):  # the stream may be None, or closed
        terminal = sys.stderr.isatty()
    line = StatusLine(wanted and terminal)
    try:
        yield line
    finally:
        line.close()
