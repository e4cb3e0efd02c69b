"""`WarmStart`: what cross-entropy, the sweep and the file reader all return."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..simulation.rollout import Accuracy, Rollout, resolved, roll_out
from ..support.arrays import Array, merge_points

#: The integrator's relative tolerance. It is tight so that a start's objective can be compared with
#: that of a solution.
_INTEGRATION_TOLERANCE = 1e-10
#: Pieces are split until their polynomials follow the states to this relative error, which is also
#: the default tolerance of the adaptive mesh.
_INTERPOLATION_TOLERANCE = 1e-6
#: Controls with fewer breakpoints than this are simulated on this many evenly spaced points too,
#: because the states may vary much faster than the controls do.
_EVEN_POINTS = 33


@dataclass(repr=False, eq=False)
class WarmStart(Result):
    """An approximate solution, to pass to `solve` as its `warm_start`.

    `cross_entropy`, `sweep`, `random_start`, `warm_start` and `read_warm_start` return one. It is
    read like a solution: ``start["u"](t)`` is the value of ``u`` at time ``t``, and `table`,
    `to_csv` and `plot` work in the same way.

    Attributes
    ----------
    objective : float
        The objective from an accurate simulation of the controls. It is NaN for a file whose
        controls cannot be simulated.
    budgets : dict of str to BudgetUse
        What that simulation spends of each budget.
    source : str
        What made it: "ce", "sweep", "random", "arrays" or "file".
    converged : bool
        Whether the method met its own stopping rule, which does not prove that the result is
        optimal. It is always true for a method that does not iterate.
    iterations : int
        The number of iterations, or 0 for a method that does not iterate.
    seconds : float
        The wall-clock time that it took to make.
    history : dict of str to list of float
        One value for each iteration under each key. `cross_entropy` and `sweep` list their keys.
    notes : list of str
        What was changed or assumed on the way, and why the method did not converge if it did not.
    """

    source: str
    converged: bool
    iterations: int
    seconds: float
    history: dict[str, list[float]]
    notes: list[str]

    @staticmethod
    def of(instance: Instance, rollout: Rollout, **record: Any) -> WarmStart:
        """Make a warm start from a simulation.

        Parameters
        ----------
        instance : Instance
            The problem, at the parameter values that were simulated.
        rollout : Rollout
            The simulation.
        **record
            `source` and `seconds`. A method that iterates also gives `converged`, `iterations` and
            `history`, and any method may give `notes`.

        Returns
        -------
        WarmStart
            The simulation, under the user's names.
        """
        direct = {"converged": True, "iterations": 0, "history": {}, "notes": []}
        return WarmStart(**Result.fields(instance, rollout), **{**direct, **record})


def simulated(instance: Instance, controls: Piecewise, start: Array, statics: Array) -> Rollout:
    """Simulate `controls` accurately, from the initial states `start`."""
    run = partial(
        roll_out, instance, controls, start, statics, accuracy=Accuracy(_INTEGRATION_TOLERANCE)
    )
    even = np.linspace(0, 1, _EVEN_POINTS if len(controls.breaks) < _EVEN_POINTS else 2)
    return resolved(
        run, merge_points(instance.grid, controls.breaks, even), _INTERPOLATION_TOLERANCE
    )
