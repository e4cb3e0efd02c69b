"""Results as data frames, and as a notebook shows them."""

import base64
import re
import sys

import numpy as np
import pytest

import ocpkit as ok

MARKUP = "<script>alert('$a & b$')</script>"


def problem(name="plain", **state):
    p = ok.Problem(name, 1, time_unit=name)
    x, u = p.state("x", 1, **state), p.control("u", lower=-1, upper=1)
    p.ode(x, u)
    p.minimize(running=x**2 + u**2)
    return p


def test_a_data_frame_holds_the_table_and_reads_back_wide_or_long(tmp_path):
    pytest.importorskip("pandas")
    p = ok.catalogue.load("si")
    s = ok.solve(p)
    frame = s.to_dataframe()
    assert list(frame) == list(s.table())
    assert np.array_equal(frame["u"], s.table()["u"])
    assert s.to_dataframe([0, 5])["t"].tolist() == [0, 5]
    frame.to_csv(tmp_path / "wide.csv")
    frame.melt("t").to_csv(tmp_path / "long.csv")
    frame.melt("t").to_json(tmp_path / "long.json")
    for name in ("wide.csv", "long.csv", "long.json"):
        start = ok.read_warm_start(tmp_path / name, p)
        assert start.objective == pytest.approx(s.objective, rel=1e-4)


def test_without_pandas_the_error_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        ok.simulate(problem()).to_dataframe()


def test_each_kind_of_result_shows_its_figures_and_keeps_text_as_text(tmp_path):
    from matplotlib import pyplot

    p, open_figures = problem(MARKUP), pyplot.get_fignums()
    (tmp_path / "start.csv").write_text("t,u,<script>\n0,0,0\n1,0,0\n")
    s = ok.solve(p)
    s.save(tmp_path / "s.json")
    start = ok.read_warm_start(tmp_path / "start.csv", p)
    for result in (s, ok.load(tmp_path / "s.json"), ok.simulate(p), start):
        page = result._repr_html_()
        assert "<script" not in page and "&lt;script&gt;" in page
        assert f"{result.objective:.8g}" in page
        assert base64.b64decode(re.search('base64,(.*?)"', page)[1]).startswith(b"\x89PNG")
    assert "Not used: &lt;script&gt;" in page
    assert pyplot.get_fignums() == open_figures


def test_a_failed_solve_says_so_first():
    page = ok.solve(problem(final=5), throw=False)._repr_html_()
    assert page.index("NOT VERIFIED") < page.index("why") < page.index("objective")


def test_budgets_are_shown():
    page = ok.simulate(ok.catalogue.load("si", horizon=10, budget=5), {"u": 0.2})._repr_html_()
    assert "spent 2, limit 5<" in page
