"""Build ocpkit's C where there is a compiler. setup.cfg has everything else."""

from pathlib import Path

from setuptools import Extension, setup

FLAGS = ["-std=c11", "-O3", "-pthread", "-fvisibility=hidden", "-fopenmp-simd"]
FLAGS += ["-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
# Processors predict branches better than jumps through a table, so the evaluator gains a third.
FLAGS += ["-fno-jump-tables"]


def library(folder: str) -> Extension:
    """A plain shared library, which uses nothing of Python and is loaded with ctypes."""
    return Extension(
        f"ocpkit.{folder.replace('/', '.')}._{Path(folder).name}",
        sorted(path.as_posix() for path in Path(folder).glob("*.c")),
        depends=[
            *(path.as_posix() for path in Path(folder).glob("*.h")),
            "support/native/compiler.h",
        ],
        extra_compile_args=FLAGS,
        extra_link_args=["-pthread", "-lm"],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[library("support/native"), library("solvers/kkt")],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
