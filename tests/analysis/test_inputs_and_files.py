"""Scenarios from lists, distributions, files, the command and studies; and their results' files."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ocpkit as ok
from ocpkit.cli.main import main
from ocpkit.studies.outputs import Outputs
from ocpkit.studies.page import Page
from ocpkit.studies.papers import uncertain_prep

SAMPLE = Path(__file__).parents[1] / "samples" / "solution-2-scenarios.json"
MODEL = """
import ocpkit as ok
p = ok.Problem("aim", 1)
x, u = p.state("x", 0), p.control("u")
p.ode(x, u + p.parameter("beta", 0))
p.budget("effort", x**2, at_most=100)
p.minimize(running=u**2, terminal=p.parameter("gamma", 1) * x**2 + p.parameter("c", [0, 0])[1])
"""


def aim():
    names = {}
    exec(MODEL, names)
    return names["p"]


def table(values, *arguments, **more):
    """Each scenario's parameters, and its weight."""
    run = ok.simulate(ok.scenarios(aim(), values, *arguments, **more))
    return np.array([[*one.parameter_values, one.weight] for one in run.scenarios])


def test_sampling_is_seeded_and_even():
    wanted = {"beta": stats.uniform(0, 1), "c": stats.norm([0, 10], 1)}
    first = table(wanted, count=32)
    assert (first == table(wanted, count=32)).all()
    assert (first != table(wanted, count=32, seed=1))[:, 0].all()
    assert sorted((first[:, 0] * 32).astype(int)) == list(range(32))
    assert first[:, 2:4].mean(axis=0) == pytest.approx([0, 10], abs=0.1)
    assert abs(np.corrcoef(first[:, 2:4].T)[0, 1]) < 0.3


def test_entries_lists_and_other_parameters_mix():
    found = table({"c[1]": [5, 6], "beta": stats.uniform(2, 1)}, [3, 1], parameters={"gamma": 7})
    assert found[:, 1:].tolist() == [[7, 0, 5, 0.75], [7, 0, 6, 0.25]]
    assert (np.floor(found[:, 0]) == 2).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"values": {"betta": [1]}}, "'beta'"),
        ({"values": {"x": [1]}}, "parameter()"),
        ({"values": {}}, "at least one"),
        ({"values": [1, 2]}, "mapping"),
        ({"values": {"beta": 0.3}}, "needs a list"),
        ({"values": {"beta": []}}, "from 1 to"),
        ({"values": {"beta": [1, 2], "gamma": [1]}}, "'beta' has 2, 'gamma' has 1"),
        ({"values": {"beta": [1, 2]}, "count": 3}, "count is 3"),
        ({"values": {"beta": [1, np.nan]}}, "'beta'"),
        ({"values": {"c": [[1, 2, 3]]}}, "needs 2 value"),
        ({"values": {"c": [1], "c[0]": [1]}}, "twice"),
        ({"values": {"beta": range(10**9)}}, "5,000"),
        ({"values": {"beta": stats.norm()}}, "count="),
        ({"values": {"beta": stats.norm()}, "count": 10**9}, "5,000"),
        ({"values": {"beta": stats.gamma}, "count": 2}, "its parameters"),
        ({"values": {"beta": stats.norm(0, -1)}, "count": 2}, "'beta'"),
        ({"weights": [1]}, "2 scenarios, but 1"),
        ({"weights": [1, -1]}, "negative"),
        ({"weights": [0, 0]}, "zero"),
        ({"weights": [1, np.inf]}, "weights"),
        ({"risk": "best"}, "risk"),
        ({"risk": 0.9}, "risk"),
        ({"risk": "cvar:90"}, "below 1"),
        ({"learn_at": 2}, "outside the horizon"),
        ({"learn_at": "soon"}, "learn_at"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ok.ProblemError) as error:
        ok.scenarios(aim(), **{"values": {"beta": [1, 2]}, **arguments})
    assert words in str(error.value)


def test_other_misuses_are_named():
    q = ok.scenarios(aim(), {"beta": [1, 2]}, learn_at=0.5)
    with pytest.raises(ok.ProblemError, match="has scenarios already"):
        ok.scenarios(q, {"gamma": [1, 2]})
    with pytest.raises(ok.ProblemError, match="limit of 20,000"):
        ok.scenarios(ok.catalogue.load("msm-prep"), {"dA": stats.uniform(0.2, 0.1)}, count=4_000)
    with pytest.raises(ok.ProblemError, match="scenarios has made"):
        ok.worth(aim())
    with pytest.raises(ok.ProblemError, match=r"scenarios\[k\]\['x'\]"):
        ok.simulate(q)["x"]
    with pytest.raises(ok.ProblemError, match="plan of its own"):
        ok.simulate(aim(), ok.simulate(q))


@pytest.mark.parametrize(
    "text",
    [
        "beta,weight\n0.25,1\n0.5,3\n",
        "\ufeff# survey\r\nScenario;Beta (1/day);Probability\r\nlow;0,25;25%\r\nhigh;0,5;75%\r\n",
        ",beta,weight\n0,0.25,1\n1,0.5,3\n",
        "beta\tweight\tnote\n0.25\t1\tmild\n0.5\t3\tsevere\n",
        "beta weight\n2.5e-1 1\n.5 3",
        "beta,0.25,0.5\nweight,1,3\n",
        "case,beta,weight\nlow,0.25,1\nhigh,0.5,3\nTotal,,4\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_in_any_dialect(tmp_path, text, encoding):
    (path := tmp_path / "s.csv").write_bytes(text.encode(encoding))
    assert table(path)[:, [0, -1]].tolist() == [[0.25, 0.25], [0.5, 0.75]]


@pytest.mark.parametrize(
    "text",
    [
        "beta\n0.25\n0.5\n",
        '"beta"\r\n0,25\r\n0,5',
        "beta,0.25,0.5",
        "Survey of 2026\nbeta\nper day\n0.25\n0.5",
        "# note\nbeta,\n0.25,\n\n0.5,\n",
    ],
)
def test_a_table_of_one_parameter(tmp_path, text):
    (path := tmp_path / "s.csv").write_text(text)
    assert table(path)[:, 0].tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("beta,gama\n1,2\n", "'gamma'"),
        ("betta\n1\n2\n", "'beta'"),
        ("beta,gamma\n1,2\n3,\n", "line 3"),
        ("beta,gamma\n1,2\n3,x\n", "line 3"),
        ("beta,gamma\n1,2\nlow,high\n3,4\n", "line 3"),
        ("beta,1,2\ngamma,1\n", "different numbers"),
        ("beta\nabout 1\n2\n", "line 2"),
        ("beta,beta\n1,2\n", "twice"),
        ("beta,weight\n1,1\n2,-1\n", "line 3"),
        ("1,2\n3,4\n", "no heading"),
        ("beta,gamma\n", "no rows"),
        ("", "Cannot read"),
        ('{"beta": [1, 2]}', "CSV"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, words):
    (path := tmp_path / "s.csv").write_text(text)
    with pytest.raises(ok.InputError) as error:
        table(path)
    assert words in str(error.value)


@pytest.fixture(scope="module")
def solved():
    return ok.solve(ok.scenarios(aim(), {"beta": [3, 4, 6]}, [1, 1, 2], ok.CVaR(0.25), 0.5))


def test_a_result_is_saved_whole(solved, tmp_path):
    solved.save(tmp_path / "s.json")
    loaded = ok.load(tmp_path / "s.json")
    assert str(loaded) == str(solved) and "CVaR(0.25) of 3" in str(loaded)
    for one, other in zip(loaded.scenarios, solved.scenarios, strict=True):
        np.testing.assert_equal(one.table(), other.table())
        assert (one.objective, one.weight) == (other.objective, other.weight)
        assert one.budgets["effort"].shadow_price == other.budgets["effort"].shadow_price


def test_the_saved_sample_opens():
    """Its drifts are 1 and 3, and are learnt at t = 1/2."""
    s = ok.load(SAMPLE)
    assert [one.objective for one in s.scenarios] == pytest.approx([2 / 3, 14 / 3])
    assert s.scenarios[1]["u"]([0.25, 0.75]) == pytest.approx([-1, -5 / 3])


@pytest.mark.parametrize(
    "change",
    [
        {"objectives": [1]},
        {"level": 7},
        {"learning": {"v": 1}},
        {"uncertain": ["x"]},
        {"layout": 1},
    ],
)
def test_damaged_scenarios_are_refused(tmp_path, change):
    data = json.loads(SAMPLE.read_text())
    data["scenarios"] |= change
    (path := tmp_path / "s.json").write_text(json.dumps(data))
    with pytest.raises(ok.InputError, match="scenarios"):
        ok.load(path)


@pytest.mark.parametrize(("count", "lines", "bands"), [(3, 3, 0), (30, 1, 3)])
def test_the_plot_is_a_fan(count, lines, bands):
    figure = ok.simulate(ok.scenarios(aim(), {"beta": np.linspace(1, 2, count)})).figure()
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["control u", "state x", "budget effort", "spread of the objective"]
    assert (len(figure.axes[1].lines), len(figure.axes[1].collections)) == (lines, bands)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("aim.py").write_text(MODEL)
    Path("s.csv").write_text("beta\n1\n3\n")
    command = ["solve", "aim.py", "--scenarios", "s.csv", "--set", "c=0,10"]
    assert main([*command, "--risk", "worst", "--json", "--out", "out"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [one["objective"] for one in found["scenarios"]] == pytest.approx([12.5, 14.5])
    assert ok.load("out/aim.json").objective == pytest.approx(14.5) and Path("out/aim.png").exists()
    assert main([*command, "--learn-at", "1/2"]) == 0
    assert "12.666667" in capsys.readouterr().out
    assert main(["export", *command[1:], "--method", "shooting", "aim.nl"]) == 0
    assert main(["solve", "aim.py", "--risk", "worst"]) == main([*command, "--risk", "x"]) == 2


def test_a_study_takes_lists_files_and_distributions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("aim.py").write_text(MODEL)
    Path("s.csv").write_text("beta\n1\n3\n")
    uniform = {"beta": {"distribution": "uniform", "loc": 2, "scale": 1e-9}}
    problems = [
        {"name": "aim.py", "scenarios": "s.csv"},
        {"name": "aim.py", "scenarios": {"beta": [1, 3]}, "risk": "worst"},
        {"name": "aim.py", "scenarios": uniform, "count": 4},
    ]
    rows = ok.study({"problems": problems}, "out", jobs=1).rows
    assert [row["objective"] for row in rows] == pytest.approx([3, 4.5, 2])
    Path("s.csv").write_text("beta\n2\n2\n")
    again = ok.study({"problems": problems}, "out", jobs=1)
    assert (again.reused, again.rows[0]["objective"]) == (2, pytest.approx(2))


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"risk": "worst"}, "needs 'scenarios'"),
        ({"scenarios": {"betta": [1]}}, "'beta'"),
        ({"scenarios": {"beta": {"distribution": "describe"}}, "count": 2}, "scipy.stats"),
        ({"scenarios": {"beta": {"distribution": "norm", "mean": 1}}, "count": 2}, "loc, scale"),
        ({"scenarios": "missing.csv"}, "missing.csv"),
    ],
)
def test_a_study_is_refused_before_it_runs(tmp_path, entry, words):
    with pytest.raises(ok.OcpkitError) as error:
        ok.study({"problems": [{"name": "si", **entry}]}, tmp_path / "out")
    assert words in str(error.value)


def test_the_report_sets_the_robust_plan_beside_the_nominal(tmp_path):
    page = Page("report")
    assert uncertain_prep.reproduce(Outputs(tmp_path, page), years=8, count=8, samples=32)
    rows = (tmp_path / "tables" / "overspending.tex").read_text().splitlines()[4:6]
    nominal, robust = (float(row.split(" & ")[2].rstrip("\\%")) for row in rows)
    assert robust < nominal
