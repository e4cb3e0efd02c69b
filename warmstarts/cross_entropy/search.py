"""`cross_entropy`: the cross-entropy method on a control problem."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...simulation.piecewise import Piecewise
from ...support.arrays import Array, positive_number, whole_number
from ...support.cores import usable_cores
from ...support.errors import ProblemError, SimulationError, unknown
from ...transcriptions.initial_guess import InitialGuesses, within_phases
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.measure import measure_scales
from ..basis import DEGREES, Basis
from ..first_statics import at_first_guess
from ..result import WarmStart, simulated
from . import ce
from .codegen import LANES
from .kernel import Batch
from .population import Population

#: The most knots and RK4 steps that can be asked for, which bounds memory and time.
MAX_KNOTS, MAX_STEPS = 1_025, 100_000
_MODES = ("joint", "one-at-a-time")
#: The relative accuracy of budgets and of the objective while searching.
_ACCURACY = 1e-4
#: Samples are scored in chunks of about this many coefficients, which bounds the memory.
_CHUNK = 2_000_000
#: Budgets are repaired ten times more accurately than the objective is computed, so that the
#: repair's error does not decide the ranking.
_SEARCH_REPAIR = _ACCURACY / 10
#: The best candidate is repaired once more, to this accuracy and with this many times the steps, so
#: that its budgets also hold in an accurate simulation.
_FINAL_REPAIR, _FINAL_STEP_FACTOR = 1e-9, 16
#: The RK4 steps over the horizon that calibration starts from. It only ever doubles them, so they
#: start low.
_FIRST_STEPS = 16
#: The steps are calibrated on this many draws, of which more than this fraction must be accurate.
#: Asking it of all would let one wild draw slow down the whole search.
_CALIBRATION_SAMPLES, _CALIBRATED_FRACTION = 8, 0.5
#: In calibration a score counts as at least this fraction of the objective's scale, because a
#: relative error means nothing near zero.
_CALIBRATION_FLOOR = 1e-2
#: If every draw still blows up with more steps than this, the step size is taken not to be the
#: cause, and calibration stops.
_HOPELESS_STEPS = 5_000
#: This is subtracted before a piece's number of steps is rounded up, so that a rounding error does
#: not add a step.
_STEP_ROUNDING = 1e-9
#: The standard deviation at the start of the first stage, which explores widely, and of a later
#: one, which refines the best candidate so far. Both are in the entries' own scales.
_FIRST_DEVIATION, _LATER_DEVIATION = 0.5, 0.15
#: A stage starts with its mean at most this far beyond a bound, in scaled units. That is little
#: more than one deviation, so some draws still fall inside.
_BOUND_MARGIN = 0.2
#: `tolerance` is relative to the best objective, but to at least this fraction of the objective's
#: scale, so that it can be met when the optimum is zero.
_OBJECTIVE_FLOOR = 1e-3
#: With `refine`, the first stage has at most this many intervals. Two are the fewest on which a
#: linear spline can rise and fall.
_COARSEST_INTERVALS = 2


class _Space:
    """The search space of one stage, in which a candidate is a vector.

    The vector holds the controls' spline values, the free initial values and the static decisions,
    each divided by its own scale.
    """

    def __init__(
        self, guesses: InitialGuesses, population: Population, basis: Basis, steps: int
    ) -> None:
        self.basis, self.steps, self._population, self._guesses = basis, steps, population, guesses
        instance, dynamics = guesses.instance, guesses.instance.model.derived(Dynamics)
        self._free = np.flatnonzero(instance.initial[0] < instance.initial[1])
        controls, statics = (
            instance.bounds(instance.model.control_limits),
            instance.bounds(instance.model.static_limits),
        )
        self._lower, self._upper = (
            self._pack(*sides) for sides in zip(controls, instance.initial, statics, strict=True)
        )
        nominal = guesses.nominal
        first = np.abs(guesses.constants - guesses.rest[dynamics.controls])
        self._unit = self._pack(
            np.maximum(nominal[dynamics.controls], first), nominal, nominal[dynamics.statics]
        )
        self.first = self._pack(guesses.constants, guesses.start, guesses.statics) / self._unit
        #: The index of the control that each entry belongs to, or -1 for an initial value or a
        #: static decision.
        self.owner = np.append(basis.owner, np.full(len(self._unit) - len(basis.owner), -1))

    def _pack(self, controls: Array, start: Array, statics: Array) -> Array:
        return np.concatenate([controls[self.basis.owner], start[self._free], statics])

    def batch(self, candidates: Array, steps: int) -> tuple[Batch, Array]:
        """The kernel's inputs and the initial states, padded to a multiple of `LANES` samples."""
        padded = np.pad(candidates, ((0, -len(candidates) % LANES), (0, 0)), mode="edge")
        values = np.clip(padded * self._unit, self._lower, self._upper)
        controls, free, statics = np.split(
            values, np.cumsum([len(self.basis.owner), len(self._free)]), axis=1
        )
        start = np.tile(self._guesses.start[:, None], len(values))
        start[self._free] = free.T
        each = np.ceil(np.diff(self.basis.breaks) * steps - _STEP_ROUNDING).astype(np.intp).clip(1)
        return Batch(
            self.basis.breaks,
            each,
            self.basis.coefficients(controls),
            statics.T.copy(),
            self._population.constants,
        ), start

    def score(self, candidates: Array, steps: int | None = None) -> tuple[Array, Array]:
        size = max(LANES, _CHUNK // (4 * len(self.basis.breaks) * (2 + self.owner.max(initial=0))))
        parts = [
            np.array(
                self._population.score(*self.batch(chunk, steps or self.steps), _SEARCH_REPAIR)
            )[:, : len(chunk)]
            for chunk in np.split(candidates, range(size, len(candidates), size))
        ]
        scores, violations = np.concatenate(parts, axis=1)
        return scores, violations

    def calibrate(self, candidates: Array, size: float) -> None:
        """Double the RK4 steps until doing so leaves most scores unchanged, to `_ACCURACY`."""
        while self.steps < MAX_STEPS:
            coarse, fine = (self.score(candidates, factor * self.steps)[0] for factor in (1, 2))
            with np.errstate(invalid="ignore"):
                close = np.abs(coarse - fine) < _ACCURACY * np.maximum(
                    np.abs(fine), _CALIBRATION_FLOOR * size
                )
            if close.mean() > _CALIBRATED_FRACTION or (
                not np.isfinite(fine).any() and self.steps > _HOPELESS_STEPS
            ):
                return
            self.steps *= 2

    def inherit(self, other: _Space, vector: Array) -> Array:
        """Express a candidate of the coarser space `other` in this one."""
        split = len(other.basis.owner)
        return np.append(self.basis.transfer(other.basis, vector[:split]), vector[split:])

    def near_bounds(self, vector: Array) -> Array:
        """Pull entries back towards their bounds, so that some draws about them fall inside."""
        return np.clip(
            vector,
            self._lower / self._unit - _BOUND_MARGIN,
            self._upper / self._unit + _BOUND_MARGIN,
        )

    def policy(self, candidate: Array) -> tuple[Piecewise, Array, Array]:
        """A candidate's controls, initial states and static decisions, accurately repaired."""
        batch, start = self.batch(candidate[None], _FINAL_STEP_FACTOR * self.steps)
        self._population.score(batch, start, _FINAL_REPAIR)
        bounds = self._guesses.instance.bounds(self._guesses.instance.model.control_limits)
        return (
            self.basis.curve(batch.controls[..., 0]).clipped(*bounds),
            start[:, 0],
            batch.statics[:, 0],
        )


def cross_entropy(
    problem: Problem,
    *,
    seed: int | None = 0,
    basis: str = "linear",
    knots: int = 17,
    refine: bool = True,
    mode: str = "joint",
    samples: int = 256,
    elite: float = 0.1,
    smoothing: float = 0.7,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    steps: int | None = None,
    threads: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> WarmStart:
    """Search for good controls by the cross-entropy method.

    The controls are splines. Each iteration draws their values from independent normal
    distributions, simulates the samples by RK4, and moves the distributions towards the best
    samples. Static decisions and free initial values are drawn too. Each sample is clipped to its
    bounds and rescaled to meet the budgets. Other constraints only affect its rank.

    Parameters
    ----------
    problem : Problem
        The problem to find a start for.
    seed : int or None, default 0
        The seed of the random numbers. The same seed gives the same result on any number of
        threads. With None, each call draws different numbers.
    basis : {"linear", "constant", "cubic"}, default "linear"
        The kind of spline.
    knots : int, default 17
        The number of evenly spaced knots, including both ends of the horizon, from 2 to 1,025.
    refine : bool, default True
        Whether to search in stages. The first has at most three knots, and each later one starts
        from the best result of the one before, on about twice as many intervals.
    mode : {"joint", "one-at-a-time"}, default "joint"
        Whether a stage searches over all the controls together, or over each in turn.
    samples : int, default 256
        The number of samples in each iteration.
    elite : float, default 0.1
        The fraction of the samples that the distributions are fitted to.
    smoothing : float, default 0.7
        The weight of each new fit, above 0 and at most 1: ``new = old + smoothing * (fit - old)``.
    tolerance : float, default 1e-4
        A stage ends when the objectives of the better half of the samples differ by less than this,
        relative. It also ends when every standard deviation is below 1e-3 of its variable's scale.
    max_iterations : int, default 100
        The most iterations in a stage, or in each control's turn with "one-at-a-time".
    steps : int, optional
        The number of RK4 steps over the horizon, at most 100,000. By default it is doubled until
        that changes most of a few trial objectives by less than 1e-4, relative.
    threads : int, optional
        The most threads to simulate on. The default is the number of cores that this process may
        use.
    parameters : mapping, optional
        Values, by name, that replace those of the problem's parameters.
    progress : callable, optional
        Called after each iteration with the fraction of the work done and the best objective.

    Returns
    -------
    WarmStart
        The best sample of the last stage. It has `converged` if that stage settled and the sample
        meets the constraints. Its `history` has the keys "objective" (of the best sample), "elite"
        (the objective of the last elite sample), "deviation" (the largest, scaled) and "knots".

    Raises
    ------
    ProblemError
        If an argument is not valid, the problem has nothing to decide, or it uses a function that
        the rollouts do not support.
    SimulationError
        If every sample of a stage blows up or gives NaN, or the accurate simulation of the best one
        does.

    References
    ----------
    Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population", section 3.1.

    Stachowiak and Szajowski, "Cross-Entropy Method in Application to the SIRC Model", which
    compares the two modes.

    Examples
    --------
    >>> problem = ok.catalogue.load("si")
    >>> start = ok.cross_entropy(problem, seed=1)
    >>> print(f"{start.objective:.2f}")
    1.17
    >>> ok.solve(problem, warm_start=start).verified
    True
    """
    began, instance = time.perf_counter(), at_first_guess(Instance(problem, parameters))
    for what, value, options in (("basis", basis, DEGREES), ("mode", mode, _MODES)):
        if value not in tuple(options):
            raise ProblemError(unknown(what, value, options))
    random = np.random.default_rng(None if seed is None else whole_number(seed, "seed", least=0))
    stages = [whole_number(knots, "knots", least=2, most=MAX_KNOTS) - 1]
    while refine and stages[0] > _COARSEST_INTERVALS:
        stages.insert(0, -(-stages[0] // 2))
    guesses = InitialGuesses(instance)
    controls = within_phases(instance, guesses.constants)
    guess = guesses.attempt(controls, partial(guesses.simulated, controls))
    scales = measure_scales(instance, guess, guess.states.breaks, guesses.nominal, rough=True)
    population = Population(guesses, scales, whole_number(threads or usable_cores(), "threads"))
    history: dict[str, list[float]] = {
        key: [] for key in ("objective", "elite", "deviation", "knots")
    }
    settings: dict[str, Any] = {
        "samples": samples,
        "elite": elite,
        "smoothing": smoothing,
        "max_iterations": max_iterations,
        "seed": random,
    }
    size, last, best = scales.objective, None, None

    for stage, intervals in enumerate(stages):
        count = (
            last.steps
            if last
            else _FIRST_STEPS
            if steps is None
            else whole_number(steps, "steps", most=MAX_STEPS)
        )
        space = _Space(guesses, population, Basis(instance, DEGREES[basis], intervals), count)
        centre = (
            space.first
            if last is None or best is None
            else space.near_bounds(space.inherit(last, best.best))
        )
        if not centre.size:
            raise ProblemError(f"Problem '{problem.name}' has nothing to decide.")
        # The repair rescales the controls, so nothing keeps a candidate's entries near 1. A later
        # stage's deviation therefore grows with the entries.
        deviation = (
            np.full(len(centre), _FIRST_DEVIATION)
            if last is None
            else _LATER_DEVIATION * np.abs(centre).clip(1)
        )
        if steps is None:
            space.calibrate(ce.Normal(centre, deviation).draw(random, _CALIBRATION_SAMPLES), size)

        def record(step: ce.Step, stage: int = stage, intervals: int = intervals) -> None:
            sign = instance.model.sign
            for values, value in zip(
                history.values(),
                (sign * step.best, sign * step.level, step.spread, intervals + 1),
                strict=True,
            ):
                values.append(value)
            if progress is not None:
                done = history["knots"].count(intervals + 1) / max_iterations
                progress((stage + min(done, 1)) / len(stages), sign * step.best)

        owners = np.unique(space.owner)
        for part in (
            [np.ones(len(centre), dtype=bool)]
            if mode == "joint"
            else [space.owner == k for k in owners]
        ):
            flat = positive_number(tolerance, "tolerance") * size
            best = ce.minimize(
                space.score,
                ce.Normal(centre, deviation * part),
                flat=flat,
                progress=record,
                **settings,
            )
            if not np.isfinite(best.score):
                raise SimulationError(
                    f"Every sampled policy of '{problem.name}' blows up or gives NaN. "
                    f"{guesses.failure}"
                )
            centre, size = best.best, max(abs(best.score), _OBJECTIVE_FLOOR * scales.objective)
        last = space

    assert last is not None and best is not None
    notes = [
        f"No sample met every constraint; the best misses by {best.violation:.1e}, relative."
    ] * (best.violation > 0)
    if not best.converged and not notes:
        notes.append(f"The last stage had not settled after {max_iterations} iterations.")
    notes += [
        f"The max_rate of '{q.name}' was not imposed."
        for q in instance.model.of_kind("control")
        if q.rate and q.grid is None
    ]
    if not all(kernel.compiled for kernel in population.kernels.values()):
        notes.append(
            "No C compiler could be used, so the rollouts ran in NumPy, which is much slower."
        )
    return WarmStart.of(
        instance,
        simulated(instance, *last.policy(best.best)),
        source="ce",
        converged=best.converged and best.violation == 0,
        iterations=len(history["knots"]),
        seconds=time.perf_counter() - began,
        history=history,
        notes=notes,
    )
