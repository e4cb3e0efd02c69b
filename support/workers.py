"""Run independent tasks on every core, in copies of this process.

A fork inherits the problem and all that has been built from it, which could not be sent cheaply to
a new process. Where forking is not safe, the tasks run here in turn, to the same results.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from .cores import usable_threads
from .turns import alone

T = TypeVar("T")

#: While it waits for a result, the caller is given a turn after this many seconds.
_TURN = 0.2
#: The request to Linux, PR_SET_PDEATHSIG, by which a worker ends even if its parent is killed.
_SIGNAL_ON_PARENTS_DEATH = 1
_task: list[Callable[[int], Any]] = []


def _adopt(task: Callable[[int], Any], parent: int) -> None:
    ctypes.CDLL(None).prctl(_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)
    if os.getppid() != parent:  # it has died already
        os._exit(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # the processes use all the cores already
    _task.append(task)


def _run(index: int) -> Any:
    return _task[-1](index)


def in_parallel(
    task: Callable[[int], T], count: int, waiting: Callable[[], None] = lambda: None
) -> Generator[T, None, None]:
    """The results of `task(0)` to `task(count - 1)`, in that order."""
    workers, done = min(usable_threads(), count), 0
    safe = sys.platform == "linux" and alone() and not multiprocessing.current_process().daemon
    if workers > 1 and safe:
        context = multiprocessing.get_context("fork")
        pool = ProcessPoolExecutor(workers, context, _adopt, (task, os.getpid()))
        try:
            for future in [pool.submit(_run, index) for index in range(count)]:
                while wait([future], _TURN).not_done:
                    waiting()
                yield future.result()
                done += 1
        except BrokenProcessPool:  # one was killed, perhaps for its memory
            pass
        finally:
            pool.shutdown(cancel_futures=True)
    yield from map(task, range(done, count))
