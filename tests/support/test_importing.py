"""A small solve loads little, and leaves the packages that it has skipped whole."""

import subprocess
import sys

import pytest

from ocpkit.solvers.kkt import library

SOLVE = "import sys, ocpkit as ok; ok.solve(ok.catalogue.load('si'))\n"


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    return done.stdout.split()


@pytest.mark.skipif(library.library() is None, reason="without the C, SciPy integrates")
def test_a_small_solve_imports_no_large_part_of_scipy():
    loaded = set(run(SOLVE + "print(*sys.modules)"))
    heavy = {"scipy.sparse", "scipy.optimize", "scipy.integrate", "scipy.linalg.lapack"}
    assert "casadi" in loaded and not loaded & (heavy | {"matplotlib", "pyomo"})


@pytest.mark.parametrize(
    "code",
    [
        "import scipy.linalg.cython_blas; print(scipy.linalg.det([[2.0]]))",
        "from scipy.linalg.lapack import dlange; print(dlange('M', [[2.0]]))",
        "from scipy.linalg import *; print(det([[2.0]]))",
        "from concurrent.futures import ThreadPoolExecutor as Pool; import scipy\n"
        "print(max(Pool(8).map(lambda _: scipy.linalg.det([[2.0]]), range(8))))",
    ],
)
def test_a_skipped_package_works_afterwards(code):
    assert run(SOLVE + code) == ["2.0"]
