"""How many cores this process may use."""

from __future__ import annotations

import os


def usable_cores() -> int:
    """The cores in the process's affinity, which a batch system or `taskset` may have narrowed."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
