"""An optimum of an NLP as a `Solution` that is not checked, and is worked out only when read."""

from __future__ import annotations

from typing import Any

from ..simulation.result import shown_path
from ..solvers.candidate import Candidate
from ..solvers.runner import Runner
from ..support.turns import one_at_a_time
from ..verification.finding import Verdict
from .conclusion import UNCHECKED, conclude
from .solution import Solution
from .unverified import effort_of

#: These need no more than the path, which a loop of re-solves may read at every step.
_OF_THE_PATH = ("__getitem__", "curve", "horizon", "named", "variables", "parameters")


class _Unread(Solution):
    """Has only the cheap fields, and becomes a plain `Solution` when any other is asked for."""

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in own or name in _OF_THE_PATH or name in ("__class__", "__dict__"):
            return object.__getattribute__(self, name)
        candidate: Candidate = own["origin"]
        if name == "path":
            written, path = candidate.statement.back(candidate.path)
            return own.setdefault(name, shown_path(written.instance, path))
        with one_at_a_time():
            whole = conclude(Verdict(candidate), own.pop("_runner"), checked=False)
        own.update(vars(whole) | own)
        object.__setattr__(self, "__class__", Solution)
        return getattr(self, name)


def unchecked(candidate: Candidate, runner: Runner) -> Solution:
    written = candidate.statement.written
    if written.model.declared.scenarios is not None:  # its objective is not just the NLP's
        return conclude(Verdict(candidate), runner, checked=False)
    solution, model = object.__new__(_Unread), written.model
    vars(solution).update(
        effort_of(runner),
        layout=model.layout,
        objective=model.sign * candidate.objective,
        maximize=model.sign < 0,
        start_time=model.start,
        final_time=model.start + written.duration(candidate.run.x * candidate.nlp.variable_sizes),
        parameter_values=written.parameters,
        verified=False,
        status=UNCHECKED,
        spread=None,
        origin=candidate,
        _runner=runner,
    )
    return solution
