"""The tree's imports run one way, and the wheel is whole and works on its own."""

import ast
import configparser
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import ocpkit as ok

ROOT = Path(__file__).parents[1]
STAGES = ["data", "formulations", "transcriptions", "solving", "warmstarts", "studies", "cli"]


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_only_from_earlier_ones(stage):
    allowed = {*STAGES[: STAGES.index(stage) + 1], "__version__"}
    for path in (ROOT / stage).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if getattr(node, "module", None)
                    else [alias.name for alias in node.names]
                )
                tops = {name.split(".")[0] for name in names}
                assert "ocpkit" not in tops, path
                assert getattr(node, "level", 0) < depth or tops <= allowed, path


def test_the_version_is_stated_alike():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert setup["metadata"]["version"] == ok.__version__


def test_the_wheel_holds_every_file_and_runs_without_a_compiler_or_cyipopt(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in (*STAGES, "api"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    files = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "import sys, setuptools.build_meta as backend; backend.build_wheel(sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", build, tmp_path], cwd=source, check=True, capture_output=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        held = {name for name in wheel.namelist() if name.startswith("ocpkit/")}
        wheel.extractall(site)
    assert held == {"ocpkit/" + name.removeprefix("api/") for name in files}

    (site / "cyipopt.py").write_text("raise ImportError('not built')")
    shutil.copy(ROOT / "examples" / "pyomo_si.py", tmp_path)
    (tmp_path / "s.toml").write_text(
        'problems = ["pyomo_si.py"]\nwarm_starts = [{ name = "ce", knots = 3 }]'
    )
    environment = {
        **os.environ,
        "PYTHONPATH": str(site),
        "CC": "no-such-compiler",
        "OCPKIT_CACHE": str(tmp_path),
    }

    def run(*words):
        return subprocess.check_output(
            [sys.executable, *words], cwd=tmp_path, env=environment, text=True
        )

    assert run("-c", "import ocpkit; print(ocpkit.__file__)").startswith(str(site))
    result = json.loads(run("-m", "ocpkit.cli", "solve", "sica", "--json"))
    assert result["binding"] == "casadi" and result["objective"] == pytest.approx(
        3.2253504, rel=2e-6
    )
    assert "1 of 1 runs verified" in run("-m", "ocpkit.cli", "study", "s.toml", "--out", "out")
