"""A study's workers run its code, and stop when it does."""

import subprocess
import sys
import time

import pytest

import ocpkit as ok
from ocpkit.studies import executors

#: Building this problem notes the process, and never ends.
ENDLESS = """
import os, pathlib, time
def build():
    (pathlib.Path(__file__).parent / f"{os.getpid()}.pid").touch()
    time.sleep(1000)
"""


@pytest.fixture(scope="module")
def address():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ocpkit.studies.report.write_report", lambda *_: None)


def eventually(condition):
    """Wait for `condition`. The limit only keeps a failing test from hanging."""
    for _ in range(2400):
        if found := condition():
            return found
        time.sleep(0.05)
    pytest.fail("It never happened.")


def test_a_worker_with_other_code_is_refused(address, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "code_digest", lambda: "another release")
    with pytest.raises(ok.OcpkitError, match=r"worker tcp://127.0.0.1:\d+ has other ocpkit code"):
        ok.study({"problems": ["si"]}, tmp_path, scheduler=address, progress=False)
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.parametrize("where", ["local", "dask"])
def test_an_interrupted_study_ends_its_run(where, request, tmp_path, monkeypatch):
    psutil = pytest.importorskip("psutil")
    place = {"jobs": 1} if where == "local" else {"scheduler": request.getfixturevalue("address")}
    (tmp_path / "m.py").write_text(ENDLESS)

    def interrupt(_):
        eventually(lambda: list(tmp_path.glob("*.pid")))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(executors.Local, "next_result", interrupt)
        patch.setattr(executors.Dask, "next_result", interrupt)
        design = {"problems": [str(tmp_path / "m.py")], "time_limit": 900}
        ok.study(design, tmp_path / "out", progress=False, **place)
    (noted,) = tmp_path.glob("*.pid")
    eventually(lambda: not psutil.pid_exists(int(noted.stem)))
    if where == "dask":  # the worker serves the next study
        assert ok.study({"problems": ["si"]}, tmp_path, progress=False, **place).rows[0]["verified"]


def test_a_study_needs_no_stream_for_its_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert ok.study({"problems": ["si"]}, tmp_path, jobs=1).rows[0]["verified"]


def test_a_killed_study_ends_its_run_on_the_cluster(address, tmp_path):
    psutil = pytest.importorskip("psutil")
    (tmp_path / "m.py").write_text(ENDLESS)
    design = {"problems": [str(tmp_path / "m.py")], "time_limit": 900}
    code = f"import ocpkit; ocpkit.study({design!r}, 'out', scheduler={address!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as study:
        try:
            eventually(lambda: list(tmp_path.glob("*.pid")) or study.poll() is not None)
        finally:
            study.kill()
    (noted,) = tmp_path.glob("*.pid")
    eventually(lambda: not psutil.pid_exists(int(noted.stem)))
