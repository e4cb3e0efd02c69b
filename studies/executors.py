"""Where tasks run: in local processes, or on a Dask cluster."""

from __future__ import annotations

import queue
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from ..support.errors import InputError, OcpkitError, ProblemError
from .dask_task import OTHER_CODE, perform_for_study
from .isolation import Sandbox
from .store import code_digest

Task = dict[str, Any]
Result = dict[str, Any]
#: A Dask cluster is given up after this many seconds without a worker.
_NO_WORKERS = 60.0
_SAME_CODE = "Install the same ocpkit on the whole cluster. The same command resumes the study."


class Executor(Protocol):
    @property
    def capacity(self) -> int:
        """How many tasks to have submitted at once, so that no worker waits for its next."""

    def submit(self, tag: int, task: Task) -> None: ...

    def next_result(self) -> tuple[int, Result]:
        """Wait for any task to end."""

    def close(self) -> None: ...


class Local:
    def __init__(self, jobs: int) -> None:
        self.capacity = 2 * jobs
        self._sandboxes = [Sandbox() for _ in range(jobs)]
        self._idle: queue.LifoQueue[Sandbox] = queue.LifoQueue()
        for sandbox in self._sandboxes:
            self._idle.put(sandbox)
        self._threads = ThreadPoolExecutor(jobs)
        self._ended: queue.SimpleQueue[tuple[int, Callable[[], Result]]] = queue.SimpleQueue()

    def submit(self, tag: int, task: Task) -> None:
        self._threads.submit(self._perform, task).add_done_callback(
            lambda f: self._ended.put((tag, f.result))
        )

    def next_result(self) -> tuple[int, Result]:
        tag, result = self._ended.get()
        return tag, result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for sandbox in self._sandboxes:
            sandbox.close()

    def _perform(self, task: Task) -> Result:
        sandbox = self._idle.get()
        try:
            return sandbox.perform(task)
        finally:
            self._idle.put(sandbox)


class Dask:
    """Runs tasks on a Dask cluster.

    Each thread of a Dask worker hands its tasks to a `Sandbox`, so that a run can neither kill the
    worker nor block it. If a worker dies all the same, Dask gives its tasks to another. Every task
    checks the worker's code, because a worker may join at any time.
    """

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ProblemError(
                "--scheduler needs Dask. Install ocpkit with its extra: pip install '.[dask]'"
            ) from None
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
        self._futures: dict[int, Any] = {}
        self._ended: queue.SimpleQueue[int] = queue.SimpleQueue()
        self.capacity = max(2, 2 * self._threads())

    def submit(self, tag: int, task: Task) -> None:
        self._futures[tag] = self._client.submit(
            perform_for_study, _Opaque(task), code_digest(), pure=False
        )
        self._futures[tag].add_done_callback(lambda _: self._ended.put(tag))

    def next_result(self) -> tuple[int, Result]:
        tag, result = self._wait()
        if OTHER_CODE in result:
            raise OcpkitError(
                f"The Dask worker {result[OTHER_CODE]} has other ocpkit code than this process. "
                + _SAME_CODE
            )
        return tag, result

    def close(self) -> None:
        """The scheduler then cancels the tasks, and each worker ends the run that it has."""
        self._client.close()

    def _wait(self) -> tuple[int, Result]:
        from distributed import KilledWorker

        seen = time.monotonic()
        while True:
            try:
                tag = self._ended.get(timeout=2)
                return tag, self._futures.pop(tag).result(timeout=_NO_WORKERS)
            except queue.Empty:
                if threads := self._threads():
                    self.capacity, seen = 2 * threads, time.monotonic()
                if time.monotonic() - seen > _NO_WORKERS:
                    raise OcpkitError(
                        "The Dask cluster has no workers. The same command resumes the study."
                    ) from None
            except (KilledWorker, TimeoutError):
                return tag, {"status": "crashed", "message": "The Dask worker that had it died."}
            except ImportError as error:
                raise OcpkitError(
                    f"The Dask cluster has other ocpkit code, or none ({error}). {_SAME_CODE}"
                ) from error
            except Exception as error:  # the scheduler is gone, or cannot read a task
                raise OcpkitError(
                    f"The Dask cluster failed: {error!r}. The same command resumes the study."
                ) from error

    def _threads(self) -> int:
        return int(sum(self._client.nthreads().values()))


class _Opaque(dict[str, Any]):
    """A task that Dask passes on without looking inside.

    Dask searches a plain dict for keys and futures, which is slow if it holds a whole solution.
    """
