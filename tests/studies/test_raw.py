"""Raw studies, instances, users' own functions, and how approaches are compared."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ocpkit as ok
from ocpkit.cli.main import main
from ocpkit.studies import figures
from ocpkit.studies.design import read_design
from ocpkit.studies.profiles import charges, performance_ratios, shifted_mean
from ocpkit.studies.report import write_report
from ocpkit.studies.rows import add_gaps, make_row
from ocpkit.studies.store import Store

OWN = """
import os, time
import ocpkit as ok

def even(problem, parameters, seed, share=1.0):
    level = share * parameters["budget"] / 25
    return ok.warm_start(problem, [0, 25], {"u": level}, parameters=parameters)

def bare(nlp, start, options):
    return ok.Iterate(nlp.solve(start).x)

def idle(nlp, start, options):
    return start

def short(nlp, start, options):
    return ok.Iterate(start.x[1:])

def dies(nlp, start, options):
    os.abort()

def hangs(nlp, start, options):
    time.sleep(1000)

def fails(*arguments):
    raise RuntimeError("no such luck")
"""
RAW = {"problems": "si", "intervals": 20, "raw": True}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("ocpkit.studies.report.write_report", lambda *_: None)


def rows_of(design, out="out", **more):
    return ok.study(design, out, progress=False, **(more or {"jobs": 1})).rows


def test_each_row_is_the_one_run_that_it_names():
    starts = ["cold", {"name": "sweep", "multipliers": [False, True]}]
    starts += [{"name": "optimum", "noise": [0, 1e-3]}, {"name": "coarse", "intervals": 5}]
    solvers = [{"name": "ipopt", "options": {"mu_init": 1e-6}}, "fatrop", "own.py:bare"]
    rows = rows_of({**RAW, "warm_starts": starts, "solvers": solvers})
    p = ok.catalogue.load("si")
    nlp, sweep = ok.transcribe(p, ok.LGR(20)), ok.sweep(p)
    given = None, nlp.start(sweep), nlp.start(sweep, multipliers=True)
    for row, start in zip(rows[::3], given, strict=False):
        run = nlp.solve(start, options={"mu_init": 1e-6})
        assert (row["iterations"], row["solves"]) == (run.iterations, 1)
    assert all(row["solved"] and row["kkt_error"] < 1e-6 and row["cpu_seconds"] > 0 for row in rows)
    assert {row["method_used"] for row in rows} == {"lgr (degree=4, scheme=radau)"}
    assert {row["iterations"] for row in rows[2::3]} == {None}
    cold, _, _, exact, noisy, _ = (row["distance"] for row in rows[::3])
    assert cold == pytest.approx(np.sqrt(np.mean((nlp.x0 - nlp.solve().x) ** 2)), rel=1e-3)
    assert exact == 0 and noisy == pytest.approx(1e-3, rel=0.2)
    page = Path("out/index.html").read_text()
    assert "as their iterations are not known: own.py:bare" in page
    for name in ("profiles", "data-profiles", "distance", "convergence"):
        assert Path("out/figures", f"{name}.png").exists()


def test_a_coarse_mesh_is_solved_but_not_verified(no_report):
    coarse, fine = rows_of({**RAW, "intervals": [2, 40]})
    assert coarse["solved"] and not coarse["verified"] and fine["verified"]
    assert coarse["mesh_error"] > 1e-4 > fine["mesh_error"]
    assert coarse["gap"] == fine["gap"] == 0


def test_each_kind_of_failure_is_a_row_with_its_cause(folder, no_report):
    names = [f"own.py:{name}" for name in ("idle", "short", "dies", "hangs", "fails", "bare")]
    rows = rows_of({**RAW, "solvers": names, "time_limit": 2})
    statuses = ["not converged", "crashed", "crashed", "time limit", "crashed", "solved"]
    assert [row["status"] for row in rows] == statuses
    causes = "KKT error", "wrong shape", "signal 6", "hung", "no such luck (own.py, line"
    assert all(cause in row["message"] for cause, row in zip(causes, rows, strict=False))
    assert {row["iterations"] for row in rows} == {None}


def test_instances_and_a_users_start_locally_and_on_dask(folder, no_report):
    distributed = pytest.importorskip("distributed")
    (folder / "cases.csv").write_text("id;Budget;mu\na;8;0,02\nb;10;0,03\n")
    starts = [{"name": "own.py:even", "share": 0.5}, "neighbour", "own.py:fails"]
    design = {**RAW, "instances": "cases.csv", "warm_starts": starts, "solvers": "own.py:bare"}
    rows = rows_of(design)
    assert [row["values"] for row in rows[:2]] == [
        {"budget": 8, "mu": 0.02},
        {"budget": 10, "mu": 0.03},
    ]
    p = ok.catalogue.load("si", budget=8)
    halved = ok.simulate(p, {"u": 4 / 25}).objective
    assert rows[0]["warm_start_objective"] == pytest.approx(halved, rel=1e-6)
    assert rows[0]["objective"] == pytest.approx(ok.solve(p).objective, rel=1e-5)
    assert rows[3]["distance"] < rows[1]["distance"]
    assert rows[4]["status"] == "error" and "own.py, line" in rows[4]["message"]
    settings = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(1, threads_per_worker=1, protocol="tcp", **settings) as cluster:
        again = rows_of(design, "dask", scheduler=cluster.scheduler_address)
    for key in ("objective", "distance", "status"):
        assert [row[key] for row in again] == [row[key] for row in rows]


def test_a_changed_function_makes_new_runs(folder, no_report):
    design = {**RAW, "solvers": "own.py:bare"}
    assert [ok.study(design, "out", jobs=1, progress=False).reused for _ in range(2)] == [0, 1]
    (folder / "own.py").write_text(OWN + "\n")
    assert ok.study(design, "out", jobs=1, progress=False).reused == 0


def test_a_search_says_where_its_iterations_went(no_report):
    starts = ["cold", "coarse", {"name": "optimum", "noise": 1e-3}]
    rows = rows_of({"problems": ["luus-cstr", "fuller"], "warm_starts": starts})
    stages = "first", "refinement", "search", "rescue", "check"
    for row in rows:
        assert sum(row[f"{stage}_iterations"] for stage in stages) == row["iterations"]
        assert row["kkt_error"] < 1e-5 and row["cpu_seconds"] > 0
    cold, _, noisy, fuller, *_ = rows
    assert cold["search_iterations"] > 0 == noisy["search_iterations"]
    assert noisy["distance"] < 0.1 * cold["distance"]
    assert fuller["refinement_iterations"] > 0 and "control_degree" in fuller["method_used"]


@pytest.mark.parametrize(
    "more, message",
    [
        ({"solvers": "own.py:bar"}, "Did you mean 'bare'"),
        ({"solvers": "other.py:bare"}, "no file"),
        ({"solvers": lambda *_: None}, "top level"),
        ({"solvers": ok.AMPL("no-such-solver")}, "no executable"),
        ({"solvers": {"name": "slsqp", "handover": True}}, "options of IPOPT"),
        ({"raw": False, "solvers": {"name": "ipopt", "handover": True}}, "needs raw"),
        ({"raw": False, "warm_starts": {"name": "ce", "multipliers": True}}, "needs raw"),
        ({"raw": False, "kkt_tolerance": 1e-4}, "needs raw"),
        ({"raw": "yes"}, "true or false"),
        ({"warm_starts": {"name": "optimum", "noise": -1}}, "negative"),
        ({"warm_starts": {"name": "coarse", "interval": 3}}, "Did you mean 'intervals'"),
        ({"instances": [3]}, "list of tables"),
        ({"instances": [{"mu": 1}, {"muu": 1}]}, "Did you mean 'mu'"),
        ({"instances": [{"mu": 1}], "parameters": {"mu": [2]}}, "both in 'instances'"),
        ({"instances": "missing.csv"}, "missing.csv"),
    ],
)
def test_a_mistake_is_reported_before_anything_runs(more, message, folder):
    with pytest.raises(ok.OcpkitError, match=message):
        rows_of({**RAW, **more})
    assert not (folder / "out").exists()


def test_a_file_that_would_start_the_study_again_is_refused(folder):
    (folder / "own.py").write_text(f"{OWN}\nok.study({RAW}, 'inner')")
    with pytest.raises(ok.InputError, match="__main__"):
        rows_of({**RAW, "solvers": "own.py:bare"})


@pytest.mark.parametrize(
    "text, instances",
    [
        ("budget\n8\n9.5\n", [{"budget": 8.0}, {"budget": 9.5}]),
        (
            ",goal,kind,on\n0,1,slow,true\n1,2,fast,false\n",
            [{"goal": 1, "kind": "slow", "on": True}, {"goal": 2, "kind": "fast", "on": False}],
        ),
        ("w[1],w[0]\n1,2\n3,4\n", [{"w": [2, 1]}, {"w": [4, 3]}]),
    ],
)
def test_the_instances_in_a_table(text, instances, folder):
    (folder / "cases.csv").write_text(text)
    runs = read_design({"problems": "own.py", "instances": "cases.csv"}).runs
    assert [run.parameters for run in runs] == instances


def invented(design, *records):
    """Rows for the runs of a design, each with its iterations, or None for a failure."""
    design = read_design(design)
    rows = [
        make_row(
            run, "key", {"solved": n is not None, "iterations": n, "objective": 1.0}, design.raw
        )
        for run, n in zip(design.runs, records, strict=True)
    ]
    add_gaps(rows)
    return rows


def test_a_failure_is_charged_so_that_giving_up_does_not_win():
    design = {**RAW, "problems": ["si", "sica"], "solvers": ["ipopt", "uno"]}
    rows = invented(design, 10, 5, 30, None)
    charge = charges(rows, 600)["iterations"]
    assert charge == 60
    assert shifted_mean(rows[::2], "iterations", charge) == pytest.approx(np.sqrt(20 * 40) - 10)
    assert shifted_mean(rows[1::2], "iterations", charge) == pytest.approx(np.sqrt(15 * 70) - 10)
    ratios = performance_ratios(rows, "iterations")
    assert {k: v.tolist() for k, v in ratios.items()} == {"ipopt": [2, 1], "uno": [1, np.inf]}


@pytest.mark.parametrize("raw", [False, True])
def test_meshes_do_not_compete(raw):
    rows = invented(
        {**RAW, "raw": raw, "intervals": [10, 99], "solvers": ["ipopt", "uno"]}, 1, 2, 8, 4
    )
    ratios = performance_ratios(rows, "iterations")
    assert {k: v.tolist() for k, v in ratios.items()} == {"ipopt": [1, 2], "uno": [2, 1]}


def test_a_caption_names_each_approach_that_there_is_no_room_for():
    starts = {"name": "optimum", "noise": list(range(22))}
    caption = figures.profiles(invented({**RAW, "warm_starts": starts}, *range(22)))[1]
    assert "for lack of room: optimum (noise=20); optimum (noise=21)." in caption


def test_a_record_of_the_first_release_still_makes_a_report(folder):
    store, design = Store(folder), read_design({"problems": "si"})
    shutil.copy(Path(__file__).parents[1] / "samples" / "run-v1.json", folder / "runs" / "a.json")
    rows = [make_row(design.runs[0], "a", store.read("a"))]
    add_gaps(rows)
    write_report(design, rows, store, None)
    assert rows[0]["solved"] and rows[0]["cpu_seconds"] is None
    assert "1 of 1 runs are verified" in (folder / "index.html").read_text()


def test_the_suite_is_exported_with_its_best_known_values(folder, monkeypatch, capsys):
    monkeypatch.setattr(ok.suite, "names", lambda: ["fuller", "goddard-rocket"])
    assert main(["export", "suite", "nl", "--intervals", "3,6"]) == 0
    with open("nl/index.csv", encoding="utf-8") as file:
        index = list(csv.DictReader(file))
    assert [(row["file"], row["sense"]) for row in index[1:3]] == [
        ("fuller-6.nl", "min"),
        ("goddard-rocket-3.nl", "max"),
    ]
    for row in index:
        sizes = Path("nl", row["file"]).read_text().splitlines()[1].split()[:2]
        assert sizes == [row["variables"], row["constraints"]]
        assert float(row["best_known"]) == ok.suite.reference(row["problem"])
    assert main(["export", "fuller", "one.nl", "--intervals", "3,6"]) == 2


def test_the_learned_start_of_the_example_beats_a_cold_one(folder):
    example = Path(__file__).parents[2] / "examples" / "learned_start.py"
    subprocess.run([sys.executable, example], check=True, capture_output=True)
    with open("learned-start/runs.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 60 and {row["solved"] for row in rows} == {"True"}
    far, count = (
        np.reshape([float(row[k]) for row in rows], (3, 20)).mean(axis=1)
        for k in ("distance", "iterations")
    )
    assert far[2] < far[1] < far[0] and count[2] < count[0] / 2


def test_without_a_success_no_iterations_are_charged():
    rows = invented({**RAW, "solvers": ["ipopt", "uno"]}, None, None)
    assert shifted_mean(rows, "iterations", charges(rows, 600)["iterations"]) is None


def test_instances_that_differ_in_a_late_digit_stay_apart():
    rows = invented({**RAW, "instances": [{"mu": 0.02}, {"mu": 0.020000001}]}, 1, 2)
    assert [row["parameters"] for row in rows] == ["mu=0.02", "mu=0.020000001"]
