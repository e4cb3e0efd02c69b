"""`ocpkit run`: run a Pyomo script as Python would, with ocpkit answering for "ipopt"."""

from __future__ import annotations

import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from pyomo.environ import SolverFactory

from ..pyomo import PyomoSolver
from ..support.errors import InputError

#: Pyomo's names for its interfaces to the `ipopt` executable.
_NAMES = ("ipopt", "ipopt_v2", "appsi_ipopt")


def run(options: Namespace) -> bool:
    script = Path(options.script)
    if not script.is_file():
        raise InputError(f"Cannot read {script}: no such file.")
    with _as_main(script, options.arguments, not options.no_simulation):
        try:
            runpy.run_path(options.script, run_name="__main__")
        except Exception as error:
            frames = error.__traceback__
            while frames is not None and frames.tb_frame.f_code.co_filename != options.script:
                frames = frames.tb_next
            traceback.print_exception(type(error), error, frames)
            return False
    return True


@contextmanager
def _as_main(script: Path, arguments: list[str], simulate: bool) -> Iterator[None]:
    known = {name: SolverFactory.get_class(name) for name in _NAMES if name in SolverFactory}
    before = sys.argv, list(sys.path)
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    for name in known:
        SolverFactory.register(name, SolverFactory.doc(name))(
            partial(PyomoSolver, simulate=simulate)
        )
    try:
        yield
    finally:
        sys.argv, sys.path[:] = before
        for name, solver in known.items():
            SolverFactory.register(name, SolverFactory.doc(name))(solver)
