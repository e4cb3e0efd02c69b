"""The worker process, which reads one task from each line and answers with a line of JSON."""

from __future__ import annotations

import json
import os
import queue
import signal
import threading
from typing import IO, Any

from ..formulations import catalogue
from ..solving.solve import solve
from ..transcriptions.collocation.lgr import LGR
from ..warmstarts.random_start import random_start
from .isolation import PROVISIONAL
from .store import code_digest
from .tasks import perform


def _listen(requests: IO[str], tasks: queue.SimpleQueue[str]) -> None:
    for line in requests:
        tasks.put(line)
    # The study is gone, so even a run that hangs has to end, with any solver that it has started.
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(0)


def main() -> None:
    # Tasks and answers travel on private copies of stdin and stdout, because the user's code and
    # the solver may read from or print to the usual ones.
    requests, answers = (
        os.fdopen(os.dup(0), encoding="ascii"),
        os.fdopen(os.dup(1), "w", encoding="ascii"),
    )
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, tasks), daemon=True).start()
    greeting = json.dumps({"code": code_digest()})
    # A first solve loads every library, so that no run's time includes that.
    problem = catalogue.load(catalogue.names()[0])
    solve(problem, LGR(4), warm_start=random_start(problem), throw=False, options={"max_iter": 1})
    print(greeting, file=answers, flush=True)

    def answer(record: dict[str, Any]) -> None:
        print(json.dumps(record, default=repr), file=answers, flush=True)

    while True:
        answer(perform(json.loads(tasks.get()), lambda record: answer({PROVISIONAL: record})))


if __name__ == "__main__":
    main()
