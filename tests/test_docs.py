"""The docs' code runs, their links lead somewhere, and they name every public thing."""

import re
from pathlib import Path

import pytest

import ocpkit as ok
from ocpkit.studies.design import read_design

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec("\n".join(blocks(page, "python")), names)
    assert capsys.readouterr().out or names["s"].verified
    if page.stem == "README":
        assert names["s"].objective == pytest.approx(1.1675731, rel=2e-6)


def test_the_study_file_is_valid(tmp_path):
    (tmp_path / "s.toml").write_text(blocks(ROOT / "docs" / "studies.md", "toml")[0])
    assert len(read_design(tmp_path / "s.toml").runs) == 36


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links(page):
    for file, anchor in re.findall(
        r"\]\(([\w./-]+\.(?:md|png))#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / file
        assert target.exists()
        if anchor:
            assert anchor in [
                h.lower().replace(" ", "-")
                for h in re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            ]


def test_every_public_name_exists_and_is_listed():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ok.__all__ if not (getattr(ok, name) and f"`{name}" in text)] == []
