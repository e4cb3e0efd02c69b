"""What the benchmarks share: timing, memory, and tables."""

from __future__ import annotations

import platform
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def best_of(repeats: int, action: Callable[[], Any]) -> tuple[float, Any]:
    """The shortest time, which other load on the machine disturbs least, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - began)
    return min(times), result


def peak_megabytes() -> float:
    """Of this process alone. On Linux, `ru_maxrss` would start from its parent's peak."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [
            line.split(": ")[1]
            for line in info.read_text().splitlines()
            if line.startswith("model name")
        ]
        if info.exists()
        else []
    )
    return f"{len(names)} x {names[0]}" if names else platform.processor()
