"""`Sandbox`: a worker process that can hang or die and cost only the task that it had."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from typing import IO, Any

from ..support.errors import OcpkitError

#: A solve stops itself at its time limit, so a task that still runs `_GRACE` seconds after 105% of
#: that limit has hung, and is killed. A new process has `_STARTING` seconds to get ready.
_GRACE, _STARTING = 2.0, 300.0
#: The key of a record that a worker gives before it checks the run. The check may take as long as
#: the time limit, or this many seconds if that is more.
PROVISIONAL, _TO_CHECK = "provisional", 10.0
#: This variable is set in a worker's environment.
IN_WORKER = "OCPKIT_WORKER"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _kill(process: subprocess.Popen[str]) -> None:
    """End a worker, and any solver that it has started."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


class Sandbox:
    """Serves one task at a time. The process is started when needed, and kept while it lives."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._log: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self.closed = False
        #: The digest of the code that the process runs, once it has started.
        self.code: str | None = None

    def start(self) -> None:
        """Start the process, unless it is running."""
        if self._process is None or self._process.poll() is not None:
            self._start()

    def perform(self, task: dict[str, Any]) -> dict[str, Any]:
        self.start()
        began, limit = time.perf_counter(), task["time_limit"]
        answer = self._exchange(json.dumps(task) + "\n", 1.05 * limit + _GRACE)
        if answer is not None and PROVISIONAL in answer:
            if (final := self._exchange("", max(limit, _TO_CHECK))) is None:
                self._end()
            return dict(final or answer[PROVISIONAL])
        if answer is not None:
            return answer
        seconds, reason = time.perf_counter() - began, self._end()
        if seconds > 1.05 * limit + _GRACE:
            return {
                "status": "time limit",
                "message": f"It hung, and was killed after {seconds:.0f} s.",
                "seconds": seconds,
            }
        return {"status": "crashed", "message": f"Its process died: {reason}", "seconds": seconds}

    def close(self) -> None:
        """May be called from another thread, to end a task."""
        self.closed = True
        if (process := self._process) is not None:
            _kill(process)
            process.wait()

    def _start(self) -> None:
        for _ in range(2):
            if self.closed:
                raise OcpkitError("The study was stopped.")
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                text=True,
                env={**_ONE_THREAD, **os.environ, IN_WORKER: "1"},
                start_new_session=True,  # or Ctrl-C would be recorded as a crash
            )
            if self.closed:  # `close` came too early to see this process
                self._process.kill()
            if (greeting := self._exchange("", _STARTING)) is not None:
                self.code = greeting.get("code")
                return
            reason = self._end()
        raise OcpkitError(f"A worker process could not start: {reason}")

    def _exchange(self, request: str, seconds: float) -> Any:
        process = self._process
        assert process is not None and process.stdin is not None and process.stdout is not None
        self._log.seek(0)
        self._log.truncate()
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), _kill, [process])
        timer.daemon = True
        timer.start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return json.loads(process.stdout.readline())
        except (OSError, ValueError):
            return None
        finally:
            timer.cancel()

    def _end(self) -> str:
        """Clear the dead process away, and say what is known of its death."""
        assert self._process is not None
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        _kill(self._process)
        with suppress(OSError):
            self._process.communicate()
        code, self._process = self._process.returncode, None
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - 300, 0))
        words = self._log.read().decode(errors="replace").strip().split("\n")[-1]
        return f"{'signal' if code < 0 else 'exit code'} {abs(code)}. {words}".strip()
