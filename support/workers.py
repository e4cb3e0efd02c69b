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
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from .cores import usable_threads
from .turns import alone

T = TypeVar("T")

#: While it waits for a result, the caller is given a turn after this many seconds.
_TURN = 0.2
#: A child that may have to be stopped is looked at this often, in seconds.
_LOOK_EVERY = 0.01
#: The request to Linux, PR_SET_PDEATHSIG, by which a worker ends even if its parent is killed.
_SIGNAL_ON_PARENTS_DEATH = 1
_task: list[Callable[[int], Any]] = []


def _end_with(parent: int) -> None:
    ctypes.CDLL(None).prctl(_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)
    if os.getppid() != parent:  # it has died already
        os._exit(1)


def _adopt(task: Callable[[int], Any], parent: int) -> None:
    _end_with(parent)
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


def in_child(
    task: Callable[[Callable[[Any], None]], None],
    receive: Callable[[Any], None],
    stop: Callable[[], object],
) -> str | None:
    """Run compiled code that may crash or never end, until it does end or is told to `stop`.

    What `task` passes to its argument comes to `receive`. The result says what went wrong, if
    anything did. Anywhere but on Linux, the task runs in this process and cannot be stopped.
    """
    if sys.platform != "linux":
        return _fault_of(task, receive)
    (reading, writing), parent = multiprocessing.Pipe(duplex=False), os.getpid()
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", DeprecationWarning
        )  # the child takes no other thread's lock
        child = os.fork()
    if not child:
        try:
            _end_with(parent)
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            writing.send((True, _fault_of(task, lambda message: writing.send((False, message)))))
        finally:
            os._exit(0)
    writing.close()
    try:
        while not stop():
            if reading.poll(_LOOK_EVERY):
                last, message = reading.recv()
                if last:
                    return str(message) if message else None
                receive(message)
        return None
    except (EOFError, OSError):
        pass
    finally:
        reading.close()
        os.kill(child, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return f"{'signal' if code < 0 else 'exit code'} {abs(code)}"


def _fault_of(
    task: Callable[[Callable[[Any], None]], None], send: Callable[[Any], None]
) -> str | None:
    try:
        task(send)
    except Exception as error:
        return f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}"
    return None
