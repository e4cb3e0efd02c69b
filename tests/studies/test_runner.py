import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ocpkit as ok
from ocpkit.cli.main import main
from ocpkit.studies.design import read_design
from ocpkit.studies.store import Store

#: Its optimum is goal^2 / 2. Each build of the problem leaves a line in a log.
MODEL = """
import os, signal, time, pathlib
import ocpkit as ok
here = pathlib.Path(__file__).parent
def build(goal=1):
    with open(here / "log", "a") as log:
        print(goal, file=log)
    again = (here / "log").read_text().split().count(str(goal)) > 1
    if again and goal == 66:
        os.kill(os.getpid(), signal.SIGKILL)
    if again and goal == 77:
        time.sleep(1000)
    if again and goal == 55 and not (here / "struck").exists():
        (here / "struck").touch()
        os.kill(os.getppid(), signal.SIGKILL)
    if goal == 88:
        raise RuntimeError("no such luck")
    time.sleep(0.1 * again)
    p = ok.Problem("mine", 2)
    x, u = p.state("x", 0, final=goal * float((here / "factor").read_text())), p.control("u")
    p.ode(x, u)
    p.minimize(running=u**2)
    return p
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "factor").write_text("1")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("ocpkit.studies.report.write_report", lambda *_: None)


def goals(*values, **more):
    return {"problems": ["m.py"], "parameters": {"goal": list(values)}, **more}


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_command_writes_every_output(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(
        'problems = ["si"]\nmethods = ["lgr", "shooting"]\nwarm_starts = ["cold", "sweep"]\n'
        'intervals = 30\nsolvers = ["ipopt", "sqpmethod"]\nkeep_solutions = true\n'
    )
    out = tmp_path / "out"
    assert main(["study", str(tmp_path / "s.toml"), "--out", str(out), "--jobs", "1"]) == 0
    rows = table(out / "runs.csv")
    assert len(rows) == 8 and {row["verified"] for row in rows} == {"True"}
    assert [float(row["objective"]) for row in rows] == pytest.approx([1.1675731] * 8, rel=1e-5)
    assert min(float(row["gap"]) for row in rows) == 0
    for row in rows:
        parts = sum(
            float(row[f"{part}_seconds"]) for part in ("warm_start", "build", "solve", "check")
        )
        assert 0 < parts <= float(row["seconds"]) and float(row["peak_memory_mb"]) > 10
        assert int(row["hessian_evaluations"]) > 0 and "casadi" in row["versions"]
    for name in ("profiles", "convergence", "work-precision", "controls"):
        assert (out / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert r"\begin{tabular}" in (out / "tables" / "summary.tex").read_text()
    page = (out / "index.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 6


def test_a_killed_study_resumes_with_no_row_lost_or_repeated(folder, no_report):
    (folder / "s.toml").write_text(
        'problems = ["m.py"]\n[parameters]\ngoal = [1, 2, 3, 4, 5, 6, 7, 8, 9]\n'
    )
    command = [sys.executable, "-m", "ocpkit.cli", "study", "s.toml", "--out", "out", "--jobs", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while len(list(folder.glob("out/runs/*.json"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    done = {path: path.read_bytes() for path in folder.glob("out/runs/*.json")}
    result = ok.study("s.toml", "out", jobs=2, progress=False)
    assert 3 <= result.reused == len(done) < 9
    assert all(path.read_bytes() == content for path, content in done.items())
    assert [float(row["objective"]) for row in table("out/runs.csv")] == pytest.approx(
        np.arange(1, 10) ** 2 / 2
    )


def test_a_row_is_not_reused_once_anything_has_changed(folder, no_report):
    def run(**more):
        result = ok.study(goals(2, **more), "out", jobs=1, progress=False)
        return result.reused, round(result.rows[0]["objective"], 6)

    assert [run(), run(), run(solvers=[{"name": "ipopt", "options": {"tol": 1e-9}}])] == [
        (0, 2),
        (1, 2),
        (0, 2),
    ]
    (folder / "factor").write_text("3")
    assert run() == (0, 18)


def test_a_crash_a_hang_and_an_error_each_cost_one_row(folder, no_report):
    rows = ok.study(goals(1, 66, 77, 88, 2, time_limit=1.5), "out", jobs=2, progress=False).rows
    assert [row["status"] for row in rows] == [
        "verified",
        "crashed",
        "time limit",
        "error",
        "verified",
    ]
    assert "signal 9" in rows[1]["message"] and "no such luck" in rows[3]["message"]


def test_serial_process_and_dask_runs_agree_though_a_dask_worker_dies(folder, no_report):
    pytest.importorskip("distributed")
    design = goals(1, 2, 55, 3, 4, warm_starts=["neighbour"], methods=["lgr", "shooting"])
    dask, quiet = (
        [sys.executable, "-m", "dask"],
        {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL},
    )
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "scheduler.json",
    ]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *local], **quiet)]
    processes += [
        subprocess.Popen([*dask, "worker", "--nthreads", "1", "--no-nanny", *local], **quiet)
        for _ in range(2)
    ]
    try:
        from distributed import Client

        with Client(scheduler_file="scheduler.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        results = [ok.study(design, "dask", scheduler=address, progress=False)]
        assert (folder / "struck").exists() and sum(p.poll() is not None for p in processes) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    results += [ok.study(design, f"local{jobs}", jobs=jobs, progress=False) for jobs in (1, 2)]
    first, *others = ([row["objective"] for row in result.rows] for result in results)
    assert others == [first, first] and first == pytest.approx([0.5, 2, 1512.5, 4.5, 8] * 2)


def test_a_sweep_starts_each_solve_from_its_neighbour(tmp_path, no_report):
    design = {
        "problems": "si",
        "methods": [ok.LGR(30)],
        "warm_starts": ["cold", "neighbour"],
        "parameters": {"budget": np.linspace(10, 10.3, 4)},
    }
    rows = ok.study(design, tmp_path, jobs=1, progress=False).rows
    assert all(
        warm["iterations"] < cold["iterations"]
        for cold, warm in zip(rows[1:4], rows[5:], strict=True)
    )
    assert rows[6]["warm_start_objective"] == rows[5]["objective"]


def test_multistart_finds_both_wells_and_names_stay_text(folder):
    (folder / "=1+1.py").write_text(
        "import ocpkit as ok\np = ok.Problem('<script>alert(1)</script>', 1)\n"
        "x, u = p.state('x', 0), p.control('u', lower=-2, upper=2, hold=1)\n"
        "p.ode(x, u)\np.minimize(terminal=(x**2 - 1) ** 2 + 0.2 * x + 1)\n"
    )
    problems = ["=1+1.py", {"name": "=1+1.py", "label": r"<script>$\x$ & 100%"}]
    ok.study(
        {"title": "</title><b>", "problems": problems, "warm_starts": "random", "seeds": range(8)},
        "out",
        jobs=1,
        progress=False,
    )
    assert table("out/runs.csv")[0]["problem"] == "'=1+1.py"
    page, optima = Path("out/index.html").read_text(), Path("out/tables/optima.tex").read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert optima.count("=1+1.py &") == 2 and r"\$\textbackslash{}x\$ \& 100\%" in optima


@pytest.mark.parametrize(
    "text, message",
    [
        ('problems = ["si"]\nwarm_start = ["ce"]', "Did you mean 'warm_starts'"),
        ('problems = ["sika"]', "Did you mean 'sica'"),
        ('problems = ["si"]\nmethods = ["shoting"]', "Did you mean 'shooting'"),
        (
            'problems = ["si"]\nmethods = [{ name = "lgr", intervls = 9 }]',
            "Did you mean 'intervals'",
        ),
        ('problems = ["si"]\nwarm_starts = ["swep"]', "Did you mean 'sweep'"),
        (
            'problems = ["si"]\nwarm_starts = [{ name = "ce", sample = 9 }]',
            "Did you mean 'samples'",
        ),
        ('problems = ["si"]\nsolvers = [{ name = "ipopt", options = { tool = 1 } }]', "tool"),
        ('problems = ["si"]\n[parameters]\nbudgett = [1]', "Did you mean 'budget'"),
        ('problems = ["si"]\n[parameters]\nseeds = [1]', "before that heading"),
        ('problems = ["m.py"]\n[parameters]\ngaol = [1]', "Did you mean 'goal'"),
        ('problems = ["si"]\nwarm_starts = [{ name = "ce", basis = "cubik" }]', "mean 'cubic'"),
        (
            'problems = ["si"]\nsolvers = [{ name = "ipopt", options = { tol = [1] } }]',
            "one number",
        ),
        ('problems = [{ name = "si", set = { mu = 1 } }]\n[parameters]\nmu = [2]', "both in 'set'"),
        ('problems = ["si", "si"]', "si is listed twice"),
        ('problems = ["si"]\nversion = 2', "version 1, not 2"),
        ("problems = [", "not valid TOML"),
        ("", "'problems' must list"),
        (
            f'problems = ["si"]\nseeds = {list(range(999))}\n[parameters]\nmu = {list(range(999))}',
            "more than 100,000 runs",
        ),
    ],
    ids=lambda value: value[:40],
)
def test_a_mistake_is_reported_before_anything_runs(text, message, folder, capsys):
    (folder / "s.toml").write_text(text)
    assert main(["study", "s.toml", "--out", "out"]) == 2
    assert message in capsys.readouterr().err and not (folder / "out").exists()


def test_a_run_of_version_1_opens(tmp_path):
    store = Store(tmp_path)
    shutil.copy(Path(__file__).parents[1] / "samples" / "run-v1.json", tmp_path / "runs" / "a.json")
    assert store.read("a")["objective"] == pytest.approx(1.1675731, rel=1e-5)
    (tmp_path / "runs" / "b.json").write_text(json.dumps({"format": "ocpkit-run", "version": 2}))
    with pytest.raises(ok.InputError, match="Upgrade"):
        store.read("b")


def test_a_study_file_in_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    path, text = tmp_path / "study.toml", 'problems = ["si"]\r\ntitle = "Étude"\r\n'
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        assert read_design(path).title == "Étude"
    path.write_bytes(text.encode("cp1252"))
    with pytest.warns(ok.OcpkitWarning, match="not UTF-8 at line 2"):
        assert read_design(path).title == "Étude"
