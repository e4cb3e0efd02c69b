"""The worker process, which reads one task from each line and answers with a line of JSON."""

from __future__ import annotations

import json
import os
import queue
import threading
from typing import IO

from ..formulations import catalogue
from ..solving.solve import solve
from ..transcriptions.collocation.lgr import LGR
from ..warmstarts.random_start import random_start
from .store import code_digest
from .tasks import perform


def _listen(requests: IO[str], tasks: queue.SimpleQueue[str]) -> None:
    for line in requests:
        tasks.put(line)
    os._exit(0)  # the study is gone, so even a run that hangs has to end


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
    while True:
        print(json.dumps(perform(json.loads(tasks.get()))), file=answers, flush=True)


if __name__ == "__main__":
    main()
