"""Any executable that reads an .nl file and writes a .sol file, as AMPL's solvers do.

Gay describes both the call and the answer in "Hooking Your Solver to AMPL".
"""

from __future__ import annotations

import copy
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...support.files import PathLike
from ...transcriptions.nlp.ampl import write_nl
from ...transcriptions.nlp.scaled import ScaledNLP
from ..run import INFEASIBLE, STOPPED, SUCCEEDED, Guard, PrimalDual, Run, crashed
from ..stationarity import completed

#: The executable is looked at this often, in seconds. Once it is asked to stop, it has the second
#: number of seconds to write its last iterate.
_LOOK_EVERY, _TO_ANSWER = 0.01, 1.0
#: What each hundred of AMPL's result codes means. The second is a success in doubt.
_STATUS = (
    SUCCEEDED,
    "Solved_To_Acceptable_Level",
    INFEASIBLE,
    "Diverging_Iterates",
    "Limit_Reached",
)
#: Where IPOPT's log, and the messages of most other solvers, give their counts.
_ITERATIONS = re.compile(r"^Number of Iterations\.*: *(\d+)|(\d+) iterations", re.MULTILINE)
_EVALUATIONS = {
    "functions": "objective function",
    "jacobians": "objective gradient",
    "hessians": "Lagrangian Hessian",
}
#: So many characters from the end of the log are read.
_TAIL = 20_000


@dataclass(frozen=True)
class AMPL:
    """A solver for `solver=`: any executable that reads AMPL's .nl files, such as IPOPT or SCIP.

    Parameters
    ----------
    executable : str or path-like
        Its name on the PATH, or its path.
    auxiliaries : bool, default True
        Whether deep expressions are cut by more variables, as in `NLP.write_nl`. Only shooting has
        those. SCIP needs them, and without them the solver gets exactly the NLP that others get.
    """

    executable: PathLike
    auxiliaries: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.executable, str | os.PathLike):
            raise ProblemError(f"AMPL takes an executable's name or path, not {self.executable!r}.")

    @property
    def name(self) -> str:
        return Path(self.executable).stem

    def path(self) -> str:
        if (found := shutil.which(self.executable)) is None:
            raise ProblemError(f"There is no executable '{self.executable}', nor on the PATH.")
        return os.path.abspath(found)

    def settings(self) -> dict[str, Any]:
        """The solver as an entry of a study."""
        chosen = {} if self.auxiliaries else {"auxiliaries": False}
        return {"name": "ampl", "executable": os.fspath(self.executable), **chosen}


def run(
    solver: AMPL, nlp: ScaledNLP, start: PrimalDual, options: Mapping[str, Any], guard: Guard
) -> Run:
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.process_time()
        shifted = copy.copy(nlp)
        shifted.x0 = start.x
        added = write_nl(shifted, folder / "nlp.nl", solver.auxiliaries)
        if start.has_multipliers:
            with (folder / "nlp.nl").open("a", encoding="ascii") as file:
                file.writelines(f"{line}\n" for line in _multipliers(solver, nlp, start))
        setup = time.process_time() - began
        try:
            code, stopped = _execute(solver, folder, options, guard)
        except OSError as error:
            return crashed(start, f"{solver.name} could not be run: {error}")
        log = (folder / "log").read_bytes()[-_TAIL:].decode(errors="replace")
        try:
            text = (folder / "nlp.sol").read_text(encoding="ascii", errors="replace")
            message, duals, x, result = _answer(text, nlp.n + added, nlp.m + added)
        except (OSError, ValueError) as error:
            if stopped:
                return Run(start, STOPPED, None, answered=False, setup_seconds=setup)
            fault = "wrote no answer" if isinstance(error, OSError) else str(error)
            words = " ".join(log.split()[-30:])
            ending = f"{'signal' if code < 0 else 'exit code'} {abs(code)}"
            return crashed(
                start, f"{solver.name} ended with {ending}, and {fault}. {words}".strip()
            )
    status = _STATUS[result // 100] if 0 <= result < 100 * len(_STATUS) else message or "Failed"
    status = STOPPED if stopped and status != SUCCEEDED else status
    found = (
        _ITERATIONS.search(log) if "Number of Iterations" in log else _ITERATIONS.search(message)
    )
    counts = {
        kind: int(count[1])
        for kind, words in _EVALUATIONS.items()
        if (count := re.search(rf"^Number of {words} evaluations *= *(\d+)", log, re.MULTILINE))
    }
    # A solver without multipliers writes none, or zeros.
    rows = -nlp.instance.model.sign * duals[: nlp.m] if duals.any() else None
    return Run(
        completed(nlp, x[: nlp.n], rows) if x.size else start,
        status if x.size or status not in _STATUS[:2] else "No_Point_Returned",
        found and int(found[1] or found[2]),
        evaluations=counts,
        answered=bool(x.size),
        setup_seconds=setup,
    )


def _multipliers(solver: AMPL, nlp: ScaledNLP, start: PrimalDual) -> Iterator[str]:
    """More lines of the .nl file. AMPL's multipliers are the objective's slopes by the limits."""
    sign = -nlp.instance.model.sign
    segments = {"d{}": sign * start.rows}
    if solver.name == "ipopt":
        segments["S4 {} ipopt_zL_in"] = sign * np.minimum(start.bounds, 0)
        segments["S4 {} ipopt_zU_in"] = sign * np.maximum(start.bounds, 0)
    for heading, values in segments.items():
        yield heading.format(len(values))
        yield from (f"{k} {value!r}" for k, value in enumerate(values.tolist()))


def _execute(
    solver: AMPL, folder: Path, options: Mapping[str, Any], guard: Guard
) -> tuple[int, bool]:
    """Run the executable in `folder`. Give its exit code, and whether it had to be stopped."""
    words = [f"{key}={value}" for key, value in options.items()]
    if solver.name == "scip":  # it takes its options from this file alone
        lines = (f"{key} = {value}\n" for key, value in options.items())
        (folder / "scip.set").write_text("".join(lines), encoding="utf-8")
        words = []
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            [solver.path(), "nlp", "-AMPL", *words],
            cwd=folder,
            env={**os.environ, f"{solver.name}_options": " ".join(words)},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    try:
        while not guard.stopping:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(_LOOK_EVERY), False
        with suppress(subprocess.TimeoutExpired, ValueError):  # Windows has no such signal
            process.send_signal(signal.SIGINT)
            process.wait(_TO_ANSWER)
    finally:
        process.kill()
        process.wait()
    return process.returncode, True


def _answer(text: str, n: int, m: int) -> tuple[str, Array, Array, int]:
    """The message, the multipliers, the variables and the result code in a .sol file."""
    message, *rest = re.split(r"^Options\s*$", text, maxsplit=1, flags=re.MULTILINE)
    try:
        count, *words = rest[0].split()
        # If its second option is 3, the file has a tolerance that counts as two more options.
        more = int(words[1]) == 3
        first = int(count) - 2 * more
        _, duals, _, values = map(int, words[first : first + 4])
        words = words[first + 4 + more :]
        numbers = np.array(words[: duals + values], dtype=float)
        result = int(words[words.index("objno") + 2])
    except (IndexError, ValueError):
        raise ValueError("its answer is not a .sol file") from None
    if duals not in (0, m) or values not in (0, n):
        raise ValueError(
            f"its answer has the wrong shape: {values} variables and {duals} multipliers, for an "
            f"NLP of {n} and {m}"
        )
    return " ".join(message.split()), numbers[:duals], numbers[duals:], result
