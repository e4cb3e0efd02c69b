"""What a Dask worker runs: one task in a sandbox, for as long as its study wants the result."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from .isolation import Sandbox

#: A worker looks this often, in seconds, whether its task was cancelled. A look costs nothing, and
#: the next study hardly waits.
_LOOK_EVERY = 0.2
#: The key of the answer of a worker that has other code. Its value is the worker's address.
OTHER_CODE = "other_code"

_local = threading.local()


def perform_for_study(task: dict[str, Any], code: str) -> dict[str, Any]:
    """Perform a task in the calling thread's sandbox, if that runs the code with digest `code`."""
    from distributed import get_worker

    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    sandbox: Sandbox | None = getattr(_local, "sandbox", None)
    # A process that is left from an earlier study may have loaded code that was since replaced.
    if sandbox is None or sandbox.closed or sandbox.code != code:
        if sandbox is not None:
            sandbox.close()
        sandbox = _local.sandbox = Sandbox()
    done = threading.Event()
    watcher = threading.Thread(
        target=_watch, args=(sandbox, lambda: state.state == "cancelled", done), daemon=True
    )
    watcher.start()
    try:
        sandbox.start()
        return sandbox.perform(task) if sandbox.code == code else {OTHER_CODE: worker.address}
    finally:
        done.set()
        watcher.join()


def _watch(sandbox: Sandbox, cancelled: Callable[[], bool], done: threading.Event) -> None:
    """End the run of a cancelled task, which Dask itself only marks.

    The scheduler cancels a study's tasks when its client closes, and also when it is killed.
    """
    while not done.wait(_LOOK_EVERY):
        if cancelled():
            sandbox.close()
            return
