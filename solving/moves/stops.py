"""When further starts would be in vain."""

from __future__ import annotations

import numpy as np

from ...transcriptions.accuracy.pontryagin import enters_linearly
from ..history import Halt, History

#: No new start is tried once the solver has taken this many iterations.
_MOST_ITERATIONS = 3_000
#: An error above this on a fixed mesh points to controls that oscillate between the nodes.
_FAR_OFF = 0.1


def converged(history: History) -> Halt | None:
    return Halt("the solver has converged") if history.converged else None


def out_of_iterations(history: History) -> Halt | None:
    if history.iterations > _MOST_ITERATIONS:
        return Halt(f"its search was cut short after {history.iterations:,} iterations")
    return None


def mesh_too_coarse(history: History) -> Halt | None:
    """No other start can mend a fixed mesh on which a converged result fails its check.

    Controls of a lower degree may still help, if they enter linearly or the result is far off.
    """
    best, method = history.best, history.task.method
    if best is None or method.intervals is None or not history.converged or best.error == np.inf:
        return None
    ringing = best.error > _FAR_OFF or best.candidate.instance.model.derived(enters_linearly)
    untried = method.steadier() not in (None, *(ending.plan.method for ending in history.endings))
    return None if ringing and untried else Halt("its mesh is too coarse")
