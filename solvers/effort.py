"""`Effort`: how hard the refinement has been, and what that allows it to leave undone.

On a singular or constrained arc, each finer mesh lets a control oscillate faster, for a gain far
below what the check asks. That takes many iterations, and spoils the states' accuracy again. Effort
is counted in iterations and not in seconds, so that a result does not depend on the machine.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

#: A smooth problem takes at most this many iterations on a refined mesh, which count for nothing.
_USUAL_ITERATIONS = 15
#: The other iterations count once for each variable. These totals take about one second and three.
_HIGH, _SPENT = 2e5, 5e5
#: A solve below this is cheap, so another like it is always worth while.
_CHEAP = 2e4
#: They hold at the default tolerance, and grow with the square root of a tighter one.
_USUAL_TOLERANCE = 1e-6
#: Where the objective hardly depends on a control, the last decades of the barrier parameter take
#: most of the iterations, and only make that control erratic. So at high effort a solve ends with
#: the parameter at the first multiple of the usual precision, and with errors below the second.
_LAST_MU, _LAST_ERROR = 10, 100
#: In a flat and curved valley, the line search cuts every step to nothing. Near the optimum it is
#: safe to take the step after this many cuts.
_MOST_CUTS = 3


@dataclass(frozen=True)
class Effort:
    """The effort of all the refined meshes of one solve, and that of the `last` of them."""

    total: float = 0.0
    last: float = 0.0

    def after(self, iterations: int, variables: int, tolerance: float) -> Effort:
        unit = max(_USUAL_TOLERANCE / tolerance, 1) ** 0.5
        last = max(iterations - _USUAL_ITERATIONS, 0) * variables / unit
        return Effort(self.total + last, last)

    def raised(self) -> Effort:
        """An effort that is `high`, for when a run has shown that the problem is hard."""
        return Effort(max(self.total, _HIGH), self.last)

    @property
    def high(self) -> bool:
        """Whether to pursue only those gains of the objective that could fail the check."""
        return self.total >= _HIGH

    @property
    def spent(self) -> bool:
        """Whether to keep a result that passes the check, though it is short of the tolerance."""
        return self.total > _SPENT and self.last > _CHEAP


def looser_options(options: Mapping[str, Any], precision: float) -> dict[str, Any]:
    """What changes in IPOPT's `options` once the effort is high. The equations stay as precise."""
    mu = _LAST_MU * precision
    changes = {"mu_target": mu, "tol": _LAST_ERROR * precision, "constr_viol_tol": precision}
    if "mu_init" not in options:  # the start is cold
        return changes
    return {**changes, "mu_init": max(options["mu_init"], mu), "accept_after_max_steps": _MOST_CUTS}
