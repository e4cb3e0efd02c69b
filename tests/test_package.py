"""The tree's imports run one way, and the wheel is whole and works on its own."""

import ast
import configparser
import json
import os
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import ocpkit as ok
from ocpkit.support.moved import MOVED

ROOT = Path(__file__).parents[1]
STAGES = [
    "data",
    "support",
    "formulations",
    "simulation",
    "transcriptions",
    "reductions",
    "solvers",
    "verification",
    "warmstarts",
    "solving",
    "readers",
    "analysis",
    "pyomo_solver",
    "studies",
    "cli",
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for stage in STAGES
    for path in (ROOT / stage).rglob("*.py")
}


def imports(module):
    """The modules of the project that `module` imports: at its top, in functions, or for types."""
    path, found = MODULES[module], set()
    package = list(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*package[: len(package) - node.level + 1], *filter(None, [node.module])]
            for alias in node.names:
                whole = ".".join([*base, alias.name])
                found.add(whole if whole in MODULES else ".".join(base))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [getattr(node, "module", None) or alias.name for alias in node.names]
            assert not any(name.split(".")[0] == "ocpkit" for name in names), path
    return found & set(MODULES)


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_only_from_earlier_ones(stage):
    allowed = STAGES[: STAGES.index(stage) + 1]
    own = [module for module in MODULES if module.split(".")[0] == stage]
    assert own
    assert [
        (m, other) for m in own for other in imports(m) if other.split(".")[0] not in allowed
    ] == []


def test_the_tests_of_optimality_cannot_import_the_search():
    assert STAGES.index("verification") < STAGES.index("solving")
    assert "verification.optimality" in imports("solving.strategy") & imports("solving.export")


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in MODULES}
    assert "formulations.model" in graph["formulations.problem"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_every_folder_says_what_it_is_for():
    for folder in {path.parent for path in MODULES.values()}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))


def test_the_extension_example_of_the_first_release_still_runs():
    example = ROOT / "tests" / "samples" / "extension-v1.txt"
    code = f"{example.read_text(encoding='utf-8')}\nprint(s.verified)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_gives_the_very_objects_of_its_new_home(old):
    homes, renamed = MOVED[old]
    module, home = import_module(f"ocpkit.{old}"), import_module(f"ocpkit.{homes[0]}")
    own = [n for n, v in vars(home).items() if getattr(v, "__module__", "") == home.__name__]
    classes = [name for name in own if name[0].isupper()] or own
    for before, now in {**dict(zip(classes, classes, strict=True)), **renamed}.items():
        assert getattr(module, before) is getattr(home, now)
    assert not hasattr(module, "Nothing")


def test_the_version_is_stated_alike():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert setup["metadata"]["version"] == ok.__version__


@pytest.mark.parametrize("compiler", ["no-such-compiler", "cc"])
def test_the_wheel_holds_every_file_and_runs_without_a_compiler_or_cyipopt(compiler, tmp_path):
    """It is built with the `compiler`, and then runs with none."""
    if compiler == "cc" and not shutil.which(compiler):
        pytest.skip("needs a C compiler")
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in (*STAGES, "api"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", "*.so")
        )
    files = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "import sys, setuptools.build_meta as backend; backend.build_wheel(sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", build, tmp_path],
        cwd=source,
        check=True,
        capture_output=True,
        env={**os.environ, "CC": compiler},
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        held = {name for name in wheel.namelist() if name.startswith("ocpkit/")}
        wheel.extractall(site)
    if compiler == "cc":
        files += ["support/native/_native.abi3.so", "solvers/kkt/_kkt.abi3.so"]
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
    assert result["linear_solver"] == ("stagewise" if compiler == "cc" else "mumps")
    assert "1 of 1 runs verified" in run("-m", "ocpkit.cli", "study", "s.toml", "--out", "out")
