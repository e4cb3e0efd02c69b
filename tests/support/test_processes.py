"""A forked child can solve, and workers end with their parent."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")

FORK = """
import multiprocessing, threading
import ocpkit as ok

def work():
    return ok.solve(ok.catalogue.load("si")).objective

inside, done = threading.Event(), threading.Event()
wait = lambda attempt: (inside.set(), done.wait())
thread = threading.Thread(target=lambda: ok.solve(ok.catalogue.load("si"), progress=wait))
thread.start()
inside.wait()
with multiprocessing.get_context("fork").Pool(1) as pool:
    done.set()
    thread.join()
    print(pool.apply_async(work).get(100))
"""
WORKERS = """
import os, time
from ocpkit.support.workers import in_parallel

def work(index):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)

list(in_parallel(work, 2))
"""


def test_a_child_that_is_forked_during_a_solve_can_solve():
    printed = subprocess.check_output([sys.executable, "-c", FORK], text=True)
    assert float(printed) == pytest.approx(1.1675731, rel=1e-6)


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_workers_end_when_their_parent_is_killed():
    environment = {name: v for name, v in os.environ.items() if name != "OMP_NUM_THREADS"}
    command = [sys.executable, "-c", WORKERS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as parent:
        worker = int(parent.stdout.readline())
        parent.kill()
    if worker == parent.pid:
        pytest.skip("needs two cores")
    for _ in range(600):
        if not is_running(worker):
            return
        time.sleep(0.1)
    os.kill(worker, signal.SIGKILL)
    pytest.fail("The worker has outlived its parent.")
