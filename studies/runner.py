"""`study`: make every run of a study, and resume where an earlier call stopped."""

from __future__ import annotations

import json
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..analysis import plain
from ..formulations.sources import is_file
from ..support.arrays import whole_number
from ..support.cores import usable_cores
from ..support.errors import InputError, ProblemError
from ..support.files import PathLike
from . import functions
from .design import Design, Run, read_design
from .executors import Dask, Executor, Local, Result, Task
from .isolation import IN_WORKER
from .named_starts import NEIGHBOUR
from .page import Page
from .rows import Row, make_row, success, write_rows
from .store import Store, key_of

#: A user's file may take the time limit to run, or this many seconds if that is more.
_TO_LOAD = 5
#: And so may the search for the optimum of a raw study's NLP.
_TO_FIND = 10


@dataclass(frozen=True, repr=False)
class StudyResult:
    """The outcome of `study`.

    Attributes
    ----------
    title : str
        The study's title.
    folder : pathlib.Path
        The folder that holds ``runs.csv`` and the report, ``index.html``.
    rows : list of dict
        One row for each run, with the columns of ``runs.csv`` as keys and None for what is unknown.
        The further key "values" maps each swept or listed setting to its value.
    reused : int
        How many of the runs were read from `folder` instead of being run again.
    """

    title: str
    folder: Path
    rows: list[Row]
    reused: int

    def __repr__(self) -> str:
        solved, word = sum(row["solved"] for row in self.rows), success(self.rows)
        return f"{self.title}: {solved} of {len(self.rows)} runs {word}, {self.reused} reused"


def study(
    source: PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    progress: bool = True,
    page: Page | None = None,
) -> StudyResult:
    """Solve every combination of some problems, methods, warm starts, solvers and parameters.

    Each run is made in a worker process. One that fails, crashes or passes its time limit becomes a
    failed row, and the others go on. Each is saved as it ends, so the same call resumes a study
    that was interrupted. A run is a whole `solve`; or with ``raw = true``, one `NLP.solve`.

    Parameters
    ----------
    source : str, path-like or mapping
        A TOML study file, the name of one that ocpkit ships, such as "suite", or a mapping with
        the same keys. Only "problems" is required; ``docs/studies.md`` lists the others.
    out : str or path-like
        The folder for the table, the report and the runs' records. Runs that it already holds are
        not repeated.
    jobs : int, optional
        The number of local processes. The default is the number of cores that this process may use.
    scheduler : str, optional
        The address of a Dask scheduler, whose cluster is used instead of local processes.
    retry_failed : bool, default False
        Whether to repeat the runs in `out` that did not succeed.
    progress : bool, default True
        Whether to show a progress bar.
    page : Page, optional
        A larger HTML report, which gets the study's main tables and figures too.

    Returns
    -------
    StudyResult
        One row for each run.

    Raises
    ------
    ProblemError
        If the mapping or an argument is not valid, both `jobs` and `scheduler` are given, or
        `scheduler` is given and Dask is not installed.
    InputError
        If the study file cannot be read or has a mistake, a model file does not know a setting, a
        function cannot be loaded, or the scheduler cannot be reached.
    OcpkitError
        If a worker process cannot start, the cluster fails, or one of its workers has other ocpkit
        code.

    Examples
    --------
    >>> design = {"problems": ["si"], "parameters": {"budget": [8, 10]}}
    >>> ok.study(design, "budgets", jobs=1, progress=False)
    Study: 2 of 2 runs verified, 0 reused
    """
    from .report import write_report

    if os.environ.get(IN_WORKER):
        raise ProblemError(
            "A file that a study runs has started a study itself. Put that call under "
            '`if __name__ == "__main__":`.'
        )
    design = read_design(source)
    if jobs is not None and scheduler is not None:
        raise ProblemError("Give either jobs or a scheduler, not both.")
    count = whole_number(usable_cores() if jobs is None else jobs, "jobs", most=1_024)
    with closing(Local(count) if scheduler is None else Dask(scheduler)) as executor:
        _find_functions(design, executor)
        fingerprints = _fingerprints(design, executor)
        progression = _Progression(design, Store(Path(out)), fingerprints, retry_failed)
        progression.finish(executor, progress)
    result = StudyResult(design.title, Path(out), progression.rows, progression.reused)
    write_report(design, result.rows, progression.store, page)
    return result


def _results(
    executor: Executor, ready: deque[int], make: Callable[[int], Task]
) -> Iterator[tuple[int, Result]]:
    """Results as they come. The caller may add to `ready` meanwhile."""
    under_way = 0
    while ready or under_way:
        while ready and under_way < executor.capacity:
            index = ready.popleft()
            executor.submit(index, make(index))
            under_way += 1
        under_way -= 1
        yield executor.next_result()


def _instance(run: Run) -> str:
    return json.dumps([run.problem.name, run.settings, run.problem.scenarios])


def _find_functions(design: Design, executor: Executor) -> None:
    """Raise unless a worker can load each of the user's starts and solvers."""
    choices = (choice for run in design.runs for choice in (run.warm_start, run.solver))
    names = list(dict.fromkeys(c.name for c in choices if c.digest and functions.parts(c.name)))

    def make(index: int) -> Task:
        return {"function": names[index], "time_limit": max(design.time_limit, _TO_LOAD)}

    for index, result in _results(executor, deque(range(len(names))), make):
        if result["status"] != "found":
            raise InputError(f"Cannot load {names[index]}. {result['message']}")


def _fingerprints(design: Design, executor: Executor) -> dict[str, Result]:
    """The fingerprint of each problem that comes from a user's file.

    It is computed in a worker, because running the file may hang or crash.
    """
    wanted = list(
        {_instance(run): run for run in design.runs if is_file(run.problem.name)}.values()
    )

    def make(index: int) -> Task:
        return {
            "problem": wanted[index].problem.name,
            "settings": wanted[index].settings,
            "scenarios": wanted[index].problem.scenarios,
            "time_limit": max(design.time_limit, _TO_LOAD),
        }

    found = {}
    for index, result in _results(executor, deque(range(len(wanted))), make):
        if result.get("status") == "typo":
            raise InputError(result["message"])
        found[_instance(wanted[index])] = result
    return found


class _Progression:
    """Which runs are done, and which can start."""

    def __init__(
        self, design: Design, store: Store, fingerprints: dict[str, Result], retry: bool
    ) -> None:
        self._design, self.store, self._fingerprints = design, store, fingerprints
        self._keys: list[str] = []
        self._rows: dict[int, Row] = {}
        self.reused = 0
        for index, run in enumerate(design.runs):
            looked = fingerprints.get(_instance(run), {"fingerprint": None})
            after = None if run.after is None else self._keys[run.after]
            self._keys.append(key_of([self._identity(run), looked.get("fingerprint"), after]))
            if "fingerprint" not in looked:  # it could not be built; the next call looks again
                self._rows[index] = make_row(run, self._keys[-1], looked, design.raw)
            elif (record := store.read(self._keys[-1])) is not None and self._usable(
                index, record, retry
            ):
                self._rows[index] = make_row(run, self._keys[-1], record, design.raw)
                self.reused += 1

    @property
    def rows(self) -> list[Row]:
        return [self._rows[index] for index in sorted(self._rows)]

    def finish(self, executor: Executor, progress: bool) -> None:
        runs, table = self._design.runs, self.store.folder / "runs.csv"
        waiting = [k for k in range(len(runs)) if k not in self._rows]
        ready = deque(k for k in waiting if runs[k].after is None or runs[k].after in self._rows)
        followers = {runs[k].after: k for k in waiting if runs[k].after is not None}
        due, failed = 0.0, sum(not row["solved"] for row in self._rows.values())
        if self._design.raw:
            self._find_optima(waiting, executor, progress)
        interval = 0.1 if os.isatty(2) else 10.0
        bar = tqdm(
            total=len(runs),
            initial=len(self._rows),
            desc=self._design.title,
            unit="run",
            mininterval=interval,
            disable=not progress or sys.stderr is None,
        )
        try:
            for index, record in _results(executor, ready, self._task):
                self.store.write(self._keys[index], record)
                self._rows[index] = make_row(
                    runs[index], self._keys[index], record, self._design.raw
                )
                ready.extend([followers[index]] if index in followers else [])
                failed += not self._rows[index]["solved"]
                bar.set_postfix_str(f"{failed} failed" * bool(failed), refresh=False)
                bar.update()
                # Waiting 100 times as long as a write took keeps writing to 1% of the time.
                if (now := time.monotonic()) > due:
                    write_rows(table, self.rows)
                    due = now + 100 * (time.monotonic() - now)
        finally:
            bar.close()
            write_rows(table, self.rows)

    def _find_optima(self, waiting: list[int], executor: Executor, progress: bool) -> None:
        """Find the optimum of each NLP that is still to be run, unless the folder has it."""
        keys = {self._optimum_key(index): index for index in waiting}
        wanted = [(key, index) for key, index in keys.items() if not self._optima.read(key)]

        def make(k: int) -> Task:
            limit = max(self._design.time_limit, _TO_FIND)
            return {**self._problem_task(wanted[k][1]), "time_limit": limit}

        results = _results(executor, deque(range(len(wanted))), make)
        hidden = not (progress and wanted and os.isatty(2))
        for k, record in tqdm(results, "Optima", len(wanted), unit="NLP", disable=hidden):
            self._optima.write(wanted[k][0], record)

    @cached_property
    def _optima(self) -> Store:
        return Store(self.store.folder, "optima")

    def _optimum_key(self, index: int) -> str:
        run = self._design.runs[index]
        problem, settings, (method, *_), _, *more = self._identity(run)
        looked = self._fingerprints.get(_instance(run), {})
        return key_of([problem, settings, method, more, looked.get("fingerprint")])

    def _keeps(self, index: int) -> bool:
        return self._design.keep_solutions or self._design.runs[index].warm_start.name == NEIGHBOUR

    def _usable(self, index: int, record: Result, retry: bool) -> bool:
        if not record.get("solved", record.get("verified")):
            return not retry
        return not self._keeps(index) or self.store.solution(self._keys[index]).exists()

    def _identity(self, run: Run) -> list[Any]:
        """The settings that identify a run.

        They hold no resolved paths, so that a study's folder can be moved. A warm-start file is
        identified by its digest, and a model file by its label and, in the key, its fingerprint.
        """
        problem = run.problem.label if is_file(run.problem.name) else run.problem.name
        choices = [
            (c.digest or c.name, c.settings) for c in (run.method, run.warm_start, run.solver)
        ]
        more: list[Any] = (
            [] if run.problem.scenarios is None else [plain.identity(run.problem.scenarios)]
        )
        more += [self._design.kkt_tolerance] * self._design.raw
        return [problem, run.settings, choices, run.seed, self._design.time_limit, *more]

    def _problem_task(self, index: int) -> Task:
        run = self._design.runs[index]
        return {
            "problem": run.problem.name,
            "settings": run.settings,
            "scenarios": run.problem.scenarios,
            "fingerprint": self._fingerprints.get(_instance(run), {}).get("fingerprint"),
            "method": [run.method.name, run.method.settings],
            "kkt_tolerance": self._design.kkt_tolerance,
        }

    def _task(self, index: int) -> Task:
        run = self._design.runs[index]
        task = {
            **self._problem_task(index),
            "warm_start": [run.warm_start.name, run.warm_start.settings],
            "solver": [run.solver.name, run.solver.settings],
            "seed": run.seed,
            "time_limit": self._design.time_limit,
            "keep": self._keeps(index),
        }
        if run.after is not None and self._rows[run.after]["solved"]:
            with suppress(FileNotFoundError):  # its check did not end
                path = self.store.solution(self._keys[run.after])
                task["neighbour"] = json.loads(path.read_bytes())
        if self._design.raw:
            task["optimum"] = (self._optima.read(self._optimum_key(index)) or {}).get("optimum")
        return task
