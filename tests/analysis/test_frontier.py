"""`vary`: the optimum along a parameter or a limit."""

import csv
import json

import numpy as np
import pytest

import ocpkit as ok
from ocpkit.cli.main import main


def logistic():
    """With an effort of E up to 25, the least i(25) is 1 / (1 + 99 exp(2.5 sqrt(E) - 12.5))."""
    p = ok.Problem("logistic", horizon=25)
    i, u = p.state("i", 0.01), p.control("u", lower=0, upper=1)
    p.ode(i, 0.5 * (1 - u) * i * (1 - i))
    p.minimize(terminal=i)
    p.budget("effort", u**2, at_most=5)
    return p


def test_a_frontier_that_is_not_convex_with_its_slope_and_its_change(method, tmp_path):
    values = np.array([28, 1, 4, 8, 13, 20, -1.0])
    f = ok.vary(logistic(), "effort", values, method())
    effort = values[:-1].clip(0, 25)
    least = 1 / (1 + 99 * np.exp(2.5 * np.sqrt(effort) - 12.5))
    assert f.objectives[:-1] == pytest.approx(least, rel=1e-6) and np.isnan(f.objectives[-1])
    slopes = -least * (1 - least) * 1.25 / np.sqrt(effort) * (effort < 25)
    assert f.slopes[:-1] == pytest.approx(slopes, rel=1e-4, abs=1e-9)
    assert f.changes == pytest.approx([25], abs=1e-2) and "'effort' ceases" in f.changes[0].text
    f.to_csv(tmp_path / "f.csv")
    with open(tmp_path / "f.csv", encoding="utf-8") as file:
        assert list(csv.reader(file))[-1] == ["-1.0", "", "", "infeasible"]
    assert len(f.plot(tmp_path / "f.png").axes) == 4


def test_each_value_has_the_better_of_two_branches():
    p = ok.Problem("tilted", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=-2, upper=2, hold=1)
    p.ode(x, u)
    p.minimize(terminal=(x**2 - 1) ** 2 + (p.parameter("tilt", 10) - 10) * x + 1)
    f, grid = ok.vary(p, "tilt", np.linspace(9.7, 10.3, 8)), np.linspace(-2, 2, 400_001)
    least = [((grid**2 - 1) ** 2 + (tilt - 10) * grid + 1).min() for tilt in f.values]
    assert f.objectives == pytest.approx(least, rel=1e-6)


def test_a_constraint_and_values_that_cross_a_bound():
    p = ok.Problem("reach", horizon=1)
    x, u = p.state("x", 0), p.control("u", lower=0, upper=p.parameter("most", 2))
    p.ode(x, u)
    p.minimize(running=u**2)
    p.constraint("goal", x, equals=1, at="end")
    assert ok.vary(p, "goal", [0.5, 1.5, 3]).objectives == pytest.approx(
        [0.25, 2.25, np.nan], nan_ok=True
    )
    assert ok.vary(p, "most", [-1, 0.5, 2]).statuses == ["infeasible", "infeasible", "verified"]
    assert ok.solve(p).objective == pytest.approx(1)


def test_a_limit_of_every_scenario():
    p = ok.Problem("reach", horizon=1)
    x, u = p.state("x", 0), p.control("u")
    p.ode(x, p.parameter("gain", 1) * u)
    p.minimize(running=u**2)
    p.constraint("goal", x, lower=1, at="end")
    f = ok.vary(ok.scenarios(p, {"gain": [0.5, 2]}), "goal", [1, 2])
    assert f.objectives == pytest.approx([4, 16], rel=1e-6)


@pytest.mark.parametrize(
    "name, values, message",
    [
        ("efort", [1], "Did you mean 'effort'"),
        ("effort", [], "list of 1 to"),
        ("effort", [np.nan], "finite"),
        ("band", [1], "lower and an upper"),
    ],
)
def test_bad_input_is_refused(name, values, message):
    p = logistic()
    p.constraint("band", p.quantities["i"].symbol, lower=0, upper=1)
    with pytest.raises(ok.ProblemError, match=message):
        ok.vary(p, name, values)


def test_the_command(tmp_path, capsys):
    assert main(["solve", "si", "--vary", "budget=8:10:3", "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["values"] == [8, 9, 10] and (tmp_path / "si-budget.png").exists()
    assert found["objectives"][-1] == pytest.approx(ok.catalogue.reference("si"), rel=2e-6)
    for flags in (["--vary", "budget=8:10"], ["--vary", "budget=8:10:3", "--starts", "2"]):
        assert main(["solve", "si", *flags]) == 2
