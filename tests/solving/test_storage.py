import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from classics import everything
from phased import campaign

import ocpkit as ok
from ocpkit.solving import storage
from ocpkit.support import files

SAMPLE = Path(__file__).parents[1] / "samples" / "solution-v1.json"


def test_a_solution_comes_back_whole(tmp_path, method):
    s = ok.solve(everything(), method())
    s.save(tmp_path / "s.json")
    for back in (ok.load(tmp_path / "s.json"), pickle.loads(pickle.dumps(s))):
        assert (
            storage.to_data(back)["path"]["states"]["coefficients"]
            == s.path.states.coefficients.tolist()
        )
        assert all(np.array_equal(back.table()[key], column) for key, column in s.table().items())
        assert (str(back), back.attempts, back.sensitivities) == (
            str(s),
            s.attempts,
            s.sensitivities,
        )
        assert back.hamiltonian(1.5) == s.hamiltonian(1.5)
    assert "Infinity" not in (tmp_path / "s.json").read_text()


def test_the_sample_of_version_1_opens(tmp_path):
    s = ok.load(SAMPLE)
    assert s.verified and s.objective == pytest.approx(1.1675731, rel=1e-5)
    assert s.budgets["spend"].spent == pytest.approx(10)
    assert s["i"](0) == pytest.approx(0.1) and s.sensitivities["budget"] < 0
    assert ok.solve(ok.catalogue.load("si"), warm_start=s).verified
    s.plot(tmp_path / "s.png")


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: "{", "not valid JSON"),
        (lambda d: "[" * 100_000, "not valid JSON"),
        (lambda d: "[1]", "not a solution"),
        (lambda d: json.dumps({**d, "version": 5}), "version 5.*Upgrade"),
        (lambda d: json.dumps({**d, "path": {}}), "'path' is missing or malformed"),
        (lambda d: json.dumps({**d, "verified": "no"}), "'verified'"),
        (lambda d: json.dumps({**d, "parameter_values": []}), "fewer columns"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, change, message):
    (tmp_path / "s.json").write_text(change(json.loads(SAMPLE.read_text())))
    with pytest.raises(ok.InputError, match=message):
        ok.load(tmp_path / "s.json")


def test_missing_and_huge_files(tmp_path):
    with pytest.raises(ok.InputError, match="No such file"):
        ok.load(tmp_path / "s.json")
    with open(tmp_path / "s.json", "wb") as file:
        file.truncate(storage.MAX_BYTES + 1)
    with pytest.raises(ok.InputError, match="limit of 512 MiB"):
        ok.load(tmp_path / "s.json")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    files.write_text(tmp_path / "a.txt", "old")
    with pytest.raises(ZeroDivisionError):
        files.write_csv(tmp_path / "a.txt", ["x"], ([1 / k] for k in (1, 0)))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a.txt", "old")]


def test_names_stay_text_in_csv_and_figures(tmp_path):
    p = ok.Problem(r"$\broken{$", 2)
    x, u = p.state("=1+1", 1), p.control("_$u^$", hold=1)
    p.ode(x, u)
    p.minimize(running=x**2 + u**2)
    s = ok.solve(p)
    s.to_csv(tmp_path / "s.csv")
    s.plot(tmp_path / "s.pdf")
    header, *rows = csv.reader((tmp_path / "s.csv").read_text().splitlines())
    assert header == ["t", "_$u^$", "'=1+1", "costate_=1+1"]
    assert [float(row[1]) for row in rows if row[0] == "1.0"] == pytest.approx(
        s["_$u^$"]([0.5, 1.5])
    )
    assert (tmp_path / "s.pdf").read_bytes().startswith(b"%PDF")


def test_signals_take_any_time_within_the_horizon(si_solution):
    assert isinstance(si_solution["i"](3), float)
    assert si_solution["u"](np.ones((2, 3))).shape == (2, 3)
    with pytest.raises(ok.ProblemError, match="from 0 to 25"):
        si_solution["i"](26)
    with pytest.raises(KeyError, match="Did you mean 'i'"):
        si_solution["I"]


def test_the_sample_of_version_1_is_saved_again_as_it_was(tmp_path):
    ok.load(SAMPLE).save(tmp_path / "s.json")
    old, new = (json.loads(path.read_text()) for path in (SAMPLE, tmp_path / "s.json"))
    assert new["version"] == 4 and new["events"] == new["observations"] == {}
    for key in old.keys() - {"version", "layout", "path", "outputs", "optimality"}:
        assert new[key] == old[key]
    assert new["path"]["states"]["coefficients"] == old["path"]["states"]["coefficients"]


@pytest.mark.filterwarnings("ignore::ocpkit.OcpkitWarning")
def test_the_sample_of_version_2_opens(tmp_path):
    s, problem = ok.load(SAMPLE.with_name("solution-v2.json")), campaign()
    assert s.events["end"] == pytest.approx(s.events["begin"] + 10)
    assert s.parameters["contacts"].tolist() == [[0.4, 0.1], [0.05, 0.3]]
    assert s["S"](25) == pytest.approx(0.9 * s["S"](25 - 1e-9)) and s.jump_times == pytest.approx(
        [25]
    )
    assert np.isnan(s.observations["cases"].values[1, 0]) and "begin" in s.standard_errors
    assert ok.solve(problem, warm_start=s).objective == pytest.approx(s.objective, rel=1e-6)
    s.plot(tmp_path / "s.png")


def test_the_samples_of_version_4_open():
    s = ok.load(SAMPLE.with_name("solution-v4.json"))
    assert s.variables["rate"] == pytest.approx(9) and s.covariance[
        "rate", "rate"
    ] == pytest.approx(9)
    data = s.observations["events"]
    assert (data.noise, data.over.tolist(), data.size.max()) == ("negative binomial", [1, 1], 9)
    assert ok.load(SAMPLE.with_name("solution-4-chances.json")).chances["met"].given_up == [1]


def test_the_sample_of_version_3_opens():
    s = ok.load(SAMPLE.with_name("solution-v3.json"))
    assert s.objective == pytest.approx(np.tanh(2) / 2, rel=1e-4) and s.kkt_error < 1e-6
    assert s.iterations is None and [(a.stage, a.iterations) for a in s.attempts] == [
        ("first", None)
    ]
