"""`sweep`: the forward-backward sweep.

See Campos, Silva and Torres, "Numerical Optimal Control of HIV Transmission in Octave/MATLAB",
section 4.2.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...formulations.analysis.dae_index import incidence
from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...simulation.budgets import budget_limits
from ...simulation.piecewise import Piecewise
from ...simulation.rollout import Rollout, by_period
from ...simulation.trajectory import SAMPLES
from ...support.arrays import Array, locate, midpoints, nan_to_num, positive_number, whole_number
from ...support.errors import OcpkitWarning, ProblemError
from ...transcriptions.accuracy.breaches import violation
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.mesh import Mesh
from ...transcriptions.scaling.measure import measure_scales
from ..result import WarmStart, simulated
from .best_response import BestResponse, at_ends
from .passes import Passes

#: The most RK4 steps and budget periods. Each period has its own Hamiltonian at every step, so the
#: work grows with their product.
MAX_STEPS, MAX_BUDGET_ROWS = 50_000, 200
#: By default the steps start at this number, and are doubled until RK4's relative error in the
#: states, under the first controls, is below this. A start needs no more accuracy.
_FIRST_STEPS, _STATE_ERROR = 400, 1e-3
#: The weight of the new controls in the first update. It is the plain average that Campos, Silva
#: and Torres use throughout.
_FIRST_DAMPING = 0.5
#: The least weight that Aitken's rule may choose, so that one poor estimate cannot stall the
#: iteration.
_LEAST_DAMPING = 0.02
#: The weight is halved at most this many times in one update. By then the step is about 1e-9 of
#: what it was, and the controls are left as they are.
_MOST_HALVINGS = 30
#: The merit function charges this multiple of a budget's multiplier for violating it. An exact
#: penalty needs a factor above 1.
_PENALTY_FACTOR = 2
#: An update may worsen the merit by this fraction of the objective's scale, because near the
#: optimum the discretisation error outweighs the gain.
_MERIT_SLACK = 1e-6
#: The change of the controls is relative to their mean size, but to at least this fraction of their
#: scales, so that controls that tend to zero can converge.
_CONTROL_FLOOR = 1e-3
#: The final simulation is never held to a tighter tolerance than this. A small `tolerance` makes
#: the iteration settle further, but does not reduce the error of RK4.
_LEAST_CHECK_TOLERANCE = 1e-4
#: This keeps the logarithm of a change of zero finite.
_TINY = 1e-300


@dataclass(frozen=True)
class _State:
    """Controls, and all that the forward pass gives for them."""

    controls: Array
    states: Array
    objective: float
    spent: Array
    final_costate: Array


class _Sweep:
    """The passes and the control update of a sweep, on one grid of RK4 steps."""

    def __init__(self, instance: Instance, guesses: InitialGuesses, steps: int) -> None:
        self.instance, self.start = instance, guesses.start
        first = Piecewise.constant(guesses.constants)
        guess = guesses.simulated(first)
        self.scales = measure_scales(
            instance, guess, guess.states.breaks, guesses.nominal, rough=True
        )
        self.breaks = Mesh.even(instance.grid, steps, 1).points
        self._passes, self._respond = (
            Passes(instance, self.breaks),
            BestResponse(instance, self.breaks, self.scales),
        )
        self.first = self.forward(np.tile(first(0.0), (len(self.breaks) - 1, 2, 1)))
        #: The relative error of RK4 under the first controls.
        self.error = (
            np.abs(self.first.states - guess.states(self.breaks))
            / self.scales.states[locate(self.scales.breaks, self.breaks)]
        )
        model, middles = instance.model, midpoints(self.breaks)
        rows = [(0, np.ones(len(middles)))]
        rows += [
            (k, 1.0 * (locate(a.grid, middles) == j))
            for k, a in enumerate(model.accounts, 1)
            for j in range(len(a.limits))
        ]
        self._weights = np.array([np.outer(on, np.eye(model.rates.numel())[k]) for k, on in rows])
        self._dynamic = (incidence(model.rates, model.x).sum(axis=1) > 0)[[k for k, _ in rows]]
        self._dynamic[0] = True

    def forward(self, controls: Array) -> _State:
        states, integrals, terminal, gradient = self._passes.forward(self.start, controls)
        spent = by_period(self.instance.model, self.breaks, integrals)
        return _State(controls, states, float(integrals[:, 0].sum() + terminal), spent, gradient)

    def respond(self, now: _State, prices: Array) -> tuple[Array, Array, Array]:
        """The best controls, the budgets' multipliers, and the costates that go with those."""
        costates = np.zeros((len(self._weights), *now.states.shape))
        for k in np.flatnonzero(self._dynamic):
            costates[k] = self._passes.backward(
                now.final_costate * (k == 0), now.states, now.controls, self._weights[k]
            )
        weights = np.array(
            [
                np.concatenate([at_ends(c), np.stack([w, w], axis=1)], axis=2)
                for c, w in zip(costates, self._weights, strict=True)
            ]
        )
        controls, prices = self._respond(now.states, now.controls, weights, now.spent, prices)
        return controls, prices, costates[0] + np.tensordot(prices, costates[1:], 1)

    def merit(self, state: _State, prices: Array) -> float:
        """The objective plus a penalty on the budgets' violations, which an update must lower."""
        return state.objective + _PENALTY_FACTOR * float(
            np.abs(prices) @ violation(state.spent, *budget_limits(self.instance))
        )


def sweep(
    problem: Problem,
    *,
    steps: int | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 500,
    parameters: Mapping[str, Any] | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> WarmStart:
    """Solve Pontryagin's conditions by the forward-backward sweep.

    Each iteration integrates the states forward and the costates backward by RK4. It then finds the
    controls that optimise the Hamiltonian within their bounds and the budgets, and takes a weighted
    average of those and the old controls.

    Parameters
    ----------
    problem : Problem
        The problem to find a start for.
    steps : int, optional
        The number of RK4 steps over the horizon, at most 50,000. By default it starts at 400, and
        is doubled until the states under the first controls are accurate to 1e-3, relative.
    tolerance : float, default 1e-4
        The iteration ends when an undamped update would change the controls, the states and the
        costates by less than this, relative. It must lie between 0 and 1.
    max_iterations : int, default 500
        The most iterations to make.
    parameters : mapping, optional
        Values, by name, that replace those of the problem's parameters.
    progress : callable, optional
        Called after each iteration with an estimate of the fraction done, and the objective.

    Returns
    -------
    WarmStart
        The last iterate, with its costates. It has `converged` if it met `tolerance` and an
        accurate simulation confirms its objective, its budgets and the states' bounds. Its
        `history` has the keys "objective", "change" and "damping" (the weight proposed for the new
        controls).

    Raises
    ------
    ProblemError
        If an argument is not valid, if RK4 blows up, or if the problem has no control or has what a
        sweep cannot handle: a budget over a baseline, more than 200 budget periods, a constraint, a
        final condition, a free initial value, a static decision, an implicit algebraic state, a
        jump of a state, a value at an inner time, or a limit on a control's rate.
    SimulationError
        If the first or the last controls cannot be simulated.

    Warns
    -----
    OcpkitWarning
        If it has not converged. The result can still serve as a start.

    References
    ----------
    Campos, Silva and Torres, "Numerical Optimal Control of HIV Transmission in Octave/MATLAB",
    section 4.2.

    Examples
    --------
    >>> start = ok.sweep(ok.catalogue.load("sica"))
    >>> print(start.converged, f"{start.objective:.3f}")
    True 3.225
    """
    began, instance = time.perf_counter(), Instance(problem, parameters)
    positive_number(tolerance, "tolerance", below=1)
    _refuse_unsupported(instance)
    guesses = InitialGuesses(instance)
    history: dict[str, list[float]] = {"objective": [], "change": [], "damping": []}
    with np.errstate(all="ignore"):
        run = _Sweep(
            instance,
            guesses,
            whole_number(_FIRST_STEPS if steps is None else steps, "steps", most=MAX_STEPS),
        )
        while (
            steps is None and not run.error.max() < _STATE_ERROR and 2 * len(run.breaks) < MAX_STEPS
        ):
            run = _Sweep(instance, guesses, 2 * (len(run.breaks) - 1))
        if not np.isfinite(run.first.objective):
            raise ProblemError(
                f"RK4 blows up on '{problem.name}' with {len(run.breaks) - 1} steps. The model "
                f"may be stiff: use more steps, or solve it by LGR."
            )
        now, prices, costates = _iterate(
            run, tolerance, whole_number(max_iterations, "max_iterations"), history, progress
        )

    controls = Piecewise.lines(run.breaks, now.controls).clipped(
        *instance.bounds(instance.model.control_limits)
    )
    rollout = simulated(instance, controls, run.start, np.zeros(0))
    notes = _doubts(run, now, rollout, history["change"][-1], tolerance)
    for note in notes:
        warnings.warn(f"The sweep has not converged. {note}", OcpkitWarning, stacklevel=2)
    path = replace(rollout.path, costates=Piecewise.linear(run.breaks, costates), prices=prices)
    return WarmStart.of(
        instance,
        replace(rollout, path=path),
        source="sweep",
        converged=not notes,
        iterations=len(history["change"]),
        seconds=time.perf_counter() - began,
        history=history,
        notes=notes,
    )


def _change(new: Array, old: Array) -> float:
    """The largest relative change of any column: 2 |new - old| / (|new| + |old|), in 1-norms."""
    new, old = (a.reshape(-1, a.shape[-1]) for a in (new, old))
    return float(
        nan_to_num(np.abs(new - old).sum(axis=0) / (np.abs(new) + np.abs(old)).sum(axis=0)).max()
        * 2
    )


def _iterate(
    run: _Sweep,
    tolerance: float,
    most: int,
    history: dict[str, list[float]],
    progress: Callable[[float, float], None] | None,
) -> tuple[_State, Array, Array]:
    """Sweep until the change is below `tolerance`. Gives the iterate, multipliers and costates."""
    now, prices, damping = run.first, np.zeros(len(run.first.spent)), _FIRST_DAMPING
    earlier: tuple[Array, Array, Array] | None = None
    for iteration in range(most):
        target, prices, costates = run.respond(now, prices)
        residual = (target - now.controls) / run.scales.controls
        change = float(
            np.abs(residual).sum()
            / max(np.abs(target / run.scales.controls).sum(), _CONTROL_FLOOR * residual.size)
        )
        if earlier is not None:
            # The states and costates moved by a damped step. Dividing by the damping estimates the
            # undamped change, so that small steps cannot pass for convergence.
            change = max(
                change,
                _change(now.states, earlier[1]) / damping,
                _change(costates, earlier[2]) / damping,
            )
            # Aitken's rule, with r the residual of the controls and w the damping: w_new = -w r_old
            # . (r - r_old) / |r - r_old|^2.
            difference = residual - earlier[0]
            aitken = -damping * np.vdot(earlier[0], difference) / np.vdot(difference, difference)
            damping = float(
                np.clip(aitken, _LEAST_DAMPING, 1) if aitken > 0 else min(1, 2 * damping)
            )
        objective = run.instance.model.sign * now.objective
        for values, value in zip(history.values(), (objective, change, damping), strict=True):
            values.append(value)
        if progress is not None:
            progress(
                float(np.clip(np.log(change + _TINY) / np.log(tolerance), iteration / most, 1)),
                objective,
            )
        if (earlier is not None and change < tolerance) or iteration == most - 1:
            break
        earlier, worst = (
            (residual, now.states, costates),
            run.merit(now, prices) + _MERIT_SLACK * run.scales.objective,
        )
        for _ in range(_MOST_HALVINGS):
            trial = run.forward(now.controls + damping * (target - now.controls))
            if run.merit(trial, prices) <= worst:
                now = trial
                break
            damping /= 2
    return now, prices, costates


def _doubts(
    run: _Sweep, now: _State, rollout: Rollout, change: float, tolerance: float
) -> list[str]:
    """The reasons, if any, not to call the result converged."""
    instance, scales, notes = run.instance, run.scales, []
    if not change < tolerance:
        notes.append(
            f"Its last relative change was {change:.1e}, above the tolerance of {tolerance:g}. "
            "Controls that enter linearly, long horizons and unstable dynamics often keep it from "
            "settling."
        )
    allowed = max(tolerance, _LEAST_CHECK_TOLERANCE)
    if not abs(rollout.objective(instance) - now.objective) <= allowed * scales.objective:
        notes.append("An accurate simulation gives another objective: use more steps.")
    if (
        violation(rollout.spent(instance.model), *budget_limits(instance))
        > allowed * scales.budgets
    ).any():
        notes.append("It does not keep the budgets.")
    beyond = violation(
        rollout.path.states.on_pieces(SAMPLES), *instance.bounds(instance.model.state_limits)
    )
    for k in np.flatnonzero(beyond.max(axis=(0, 1)) > allowed * scales.states.max(axis=0)):
        notes.append(
            f"It breaks the bounds of '{instance.model.names['state'][k]}', which a sweep cannot "
            f"impose."
        )
    return notes


def _refuse_unsupported(instance: Instance) -> None:
    model, states = instance.model, np.array(instance.model.names["state"])
    ends = np.isfinite(instance.bounds(model.final_limits)).any(axis=0)
    obstacles = {
        "'{}' is a free event or a peak, and a sweep updates only controls": [
            *(event.name for event in model.declared.events.values() if event.free),
            *model.declared.peaks,
        ],
        "state '{}' is periodic, so neither pass has an end to start from": [
            q.name for q in model.of_kind("state") if q.periodic
        ],
        "budget '{}' is measured over a baseline, which ties each instant to a second path": [
            a.name for a in model.accounts if a.baseline is not None
        ],
        "state '{}' jumps, and the backward pass has no jump conditions": [
            jump.names[0] for jump in model.declared.jumps
        ],
        "'{}' is a value inside the horizon, at which the costates would have to jump": [
            *model.declared.observations,
            *(str(sample.symbols[0]) for sample in model.declared.samples),
        ],
        "control '{}' has a max_rate, which ties each instant to the next": [
            q.name for q in model.of_kind("control") if q.rate is not None
        ],
        "constraint '{}' needs a multiplier that two passes cannot find": model.path.names
        + model.boundary.names,
        "state '{}' has a final condition, so its costate has none to start from": states[
            ends
        ].tolist(),
        "state '{}' has no fixed initial value to start from": states[
            instance.initial[0] < instance.initial[1]
        ].tolist(),
        "'{}' is a static decision, and a sweep updates only controls": model.names["variable"],
        "'{}' is an algebraic state with no explicit form": model.names["implicit"],
        "it has no control": [] if model.u.numel() else [""],
        f"it has more than {MAX_BUDGET_ROWS} budget periods": [""]
        * (len(budget_limits(instance)[0]) > MAX_BUDGET_ROWS),
    }
    for reason, names in obstacles.items():
        if names:
            raise ProblemError(
                f"The sweep cannot solve '{model.name}': {reason.format(names[0])}. "
                "Solve it with no warm start, or from cross_entropy."
            )
