"""A solver that the user has written, as a function `(nlp, start, options) -> Iterate`."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ...support.cancellation import cancellable
from ...support.errors import OcpkitError, ProblemError
from ...transcriptions.nlp.scaled import ScaledNLP
from ..iterate import Iterate, iterate_of
from ..run import STOPPED, SUCCEEDED, Guard, PrimalDual, Run, crashed
from ..stationarity import KKT_TOLERANCE, completed, kkt_error

Function = Callable[[Any, Iterate, dict[str, Any]], Any]


class _TimeIsUp(BaseException):
    """Unwinds the function from one of the NLP's callbacks, past its own `except Exception`."""


def run(
    function: Function, nlp: ScaledNLP, start: PrimalDual, options: Mapping[str, Any], guard: Guard
) -> Run:
    """A function makes no claim about its answer, so the KKT test gives the status."""

    def check() -> None:
        if guard.stopping:
            raise _TimeIsUp

    given = Iterate(start.x, *((start.rows, start.bounds) if start.has_multipliers else ()))
    before = dict(nlp.evaluations)
    try:
        with cancellable(check):
            returned = function(nlp, given, dict(options))
    except _TimeIsUp:
        return Run(start, STOPPED, None, answered=False)
    except (Exception, SystemExit) as error:
        return crashed(start, _cause(error))
    # What it never asked the NLP for, it may have evaluated by other means.
    counts = {kind: count for kind, count in nlp.evaluated_since(before).items() if count}
    try:
        answer = iterate_of(nlp, returned, "Its answer")
    except ProblemError as error:
        return crashed(start, str(error))
    point = completed(nlp, answer.x, answer.y, answer.z)
    status = SUCCEEDED if kkt_error(nlp, point) <= KKT_TOLERANCE else "KKT_Test_Failed"
    if isinstance(returned, Run):
        status, counts = returned.status, returned.evaluations
    return Run(point, status, answer.iterations, evaluations=counts)


def _cause(error: BaseException) -> str:
    """The error, with the last place in the function's own file that it came through."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    text = str(error) if isinstance(error, OcpkitError) else f"{type(error).__name__}: {error}"
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f"{text} ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else text
