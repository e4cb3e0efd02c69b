"""When to end a run of the solver early, judged by its objective and violation so far.

A run's `history` has a row for each iteration, which begins with its scaled objective and its
largest violation of a scaled constraint.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

History = Sequence[tuple[float, ...]]

#: A run is judged by this many of its last iterations.
RECENT = 20
#: A run whose violation is mostly below this follows the dynamics, and is only improving on them.
_ROUGHLY_FEASIBLE = 3e-2
#: A run is on a plateau if its objective moves by less than this share, which is far below what any
#: mesh is held to.
_LEVEL = 1e-7
#: A run has nearly arrived if its violation is mostly below this, and its objective mostly moves by
#: less than this share.
_FEASIBLE, _SETTLED = 1e-4, 1e-3


def stays_infeasible(history: History, patience: int) -> bool:
    """Whether a run has had its iterations, and is still far from obeying the dynamics."""
    return len(history) > patience and not np.median(_recent(history)[1]) < _ROUGHLY_FEASIBLE


def is_on_plateau(history: History) -> bool:
    """Whether a run goes on changing only what the objective does not depend on."""
    if len(history) <= RECENT:
        return False
    objectives = _recent(history)[0]
    return bool(np.ptp(objectives) < _LEVEL * abs(objectives[-1]))


def has_nearly_arrived(history: History, scale: float) -> bool:
    """Whether a run is creeping along a flat valley. `scale` is that of its scaled objective."""
    objectives, violations = _recent(history)
    drift = np.ptp(np.quantile(objectives, [0.2, 0.8]))
    return bool(np.median(violations) < _FEASIBLE and drift < _SETTLED * scale)


def _recent(history: History) -> np.ndarray:
    return np.array(history[-RECENT:]).T[:2]
