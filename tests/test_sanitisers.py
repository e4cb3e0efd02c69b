"""The compiled code's tests, under the sanitisers of addresses and of undefined behaviour."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TESTS = {
    "solvers/kkt": ["tests/solvers/kkt/test_factorisation.py"],
    "support/native": ["tests/support/native", "tests/transcriptions/nlp/test_chains.py"],
}
PROGRAM = """
import importlib, pathlib, sys, pytest
module = importlib.import_module(sys.argv[1])
module.PATH = pathlib.Path(sys.argv[2])
assert module.library() is not None
sys.exit(pytest.main(["-q", "-x", "-s", "-p", "no:cacheprovider", *sys.argv[3:]]))
"""


def runtime(name):
    return subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()


@pytest.mark.parametrize("folder", TESTS)
def test_no_error_of_memory_and_no_undefined_behaviour(folder, tmp_path):
    if (
        sys.platform != "linux"
        or not shutil.which("gcc")
        or not os.path.isabs(runtime("libasan.so"))
    ):
        pytest.skip("needs GCC's address sanitiser")
    flags = ["-std=c11", "-O1", "-g", "-fopenmp-simd", "-Wall", "-Wextra", "-Werror", "-pthread"]
    flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-shared", "-fPIC"]
    built = tmp_path / "checked.so"
    subprocess.run(["gcc", *flags, *(ROOT / folder).glob("*.c"), "-lm", "-o", built], check=True)
    # Python itself leaves memory behind at its exit, so leaks are not counted.
    preload = f"{runtime('libasan.so')} {runtime('libstdc++.so')}"
    environment = {**os.environ, "LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}
    module = f"ocpkit.{folder.replace('/', '.')}.library"
    command = [sys.executable, "-c", PROGRAM, module, built, *TESTS[folder]]
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3_000:] + run.stderr[-3_000:]
    assert " passed" in run.stdout and "skipped" not in run.stdout
