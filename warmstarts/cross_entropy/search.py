"""`cross_entropy`: the cross-entropy method on a control problem."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...simulation.piecewise import Piecewise
from ...support.arrays import Array, positive_number, whole_number
from ...support.errors import ProblemError, SimulationError, unknown
from ...transcriptions.initial_guess import InitialGuesses
from ...transcriptions.nlp.dynamics import Dynamics
from ...transcriptions.scaling.scales import measure_scales
from ..basis import DEGREES, Basis
from ..result import WarmStart, simulated
from . import ce
from .codegen import LANES
from .kernel import Batch
from .population import Population

MAX_KNOTS, MAX_STEPS = 1_025, 100_000
_MODES = ("joint", "one-at-a-time")
#: The relative accuracy of budgets and of the objective while searching.
_ACCURACY = 1e-4
#: Samples are scored in chunks of about this many coefficients, which bounds the memory.
_CHUNK = 2_000_000


class _Space:
    """Candidates as vectors: the controls' values, the free initial values, and the statics, each
    in units of its own size.
    """

    def __init__(
        self, guesses: InitialGuesses, population: Population, basis: Basis, steps: int
    ) -> None:
        self.basis, self.steps, self._population, self._guesser = basis, steps, population, guesses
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
        first = np.abs(guesses.controls() - guesses.rest[dynamics.controls])
        self._unit = self._pack(
            np.maximum(nominal[dynamics.controls], first), nominal, nominal[dynamics.statics]
        )
        self.first = self._pack(guesses.controls(), guesses.start, guesses.statics) / self._unit
        #: Each entry's control, and one more number for the initial values and statics together.
        self.owner = np.append(basis.owner, np.full(len(self._unit) - len(basis.owner), -1))

    def _pack(self, controls: Array, start: Array, statics: Array) -> Array:
        return np.concatenate([controls[self.basis.owner], start[self._free], statics])

    def batch(self, candidates: Array, steps: int) -> tuple[Batch, Array]:
        """The kernel's inputs and the initial states, padded to a whole number of vectors."""
        padded = np.pad(candidates, ((0, -len(candidates) % LANES), (0, 0)), mode="edge")
        values = np.clip(padded * self._unit, self._lower, self._upper)
        controls, free, statics = np.split(
            values, np.cumsum([len(self.basis.owner), len(self._free)]), axis=1
        )
        start = np.tile(self._guesser.start[:, None], len(values))
        start[self._free] = free.T
        each = np.ceil(np.diff(self.basis.breaks) * steps - 1e-9).astype(np.intp).clip(1)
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
                self._population.score(*self.batch(chunk, steps or self.steps), _ACCURACY / 10)
            )[:, : len(chunk)]
            for chunk in np.split(candidates, range(size, len(candidates), size))
        ]
        scores, violations = np.concatenate(parts, axis=1)
        return scores, violations

    def calibrate(self, candidates: Array, size: float) -> None:
        """Double the steps until doing so no longer changes the scores."""
        while self.steps < MAX_STEPS:
            coarse, fine = (self.score(candidates, factor * self.steps)[0] for factor in (1, 2))
            with np.errstate(invalid="ignore"):
                close = np.abs(coarse - fine) < _ACCURACY * np.maximum(np.abs(fine), 1e-2 * size)
            if close.mean() > 0.5 or (not np.isfinite(fine).any() and self.steps > 5_000):
                return
            self.steps *= 2

    def inherit(self, other: _Space, vector: Array) -> Array:
        """A coarser space's vector in this one."""
        split = len(other.basis.owner)
        return np.append(self.basis.transfer(other.basis, vector[:split]), vector[split:])

    def near_bounds(self, vector: Array) -> Array:
        """A value far beyond its bound would never be drawn inside again."""
        return np.clip(vector, self._lower / self._unit - 0.2, self._upper / self._unit + 0.2)

    def policy(self, candidate: Array) -> tuple[Piecewise, Array, Array]:
        """A candidate's controls, start and statics, repaired with much finer steps."""
        batch, start = self.batch(candidate[None], 16 * self.steps)
        self._population.score(batch, start, 1e-9)
        bounds = self._guesser.instance.bounds(self._guesser.instance.model.control_limits)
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
    """Search for a good policy by sampling. The same `seed` gives the same result on any `threads`.

    Controls are "linear", "constant" or "cubic" between `knots` evenly spaced times. With `refine`
    the search begins with three knots and doubles the intervals from stage to stage. `mode`
    "one-at-a-time" takes the controls in turn. Each stage draws `samples` at most `max_iterations`
    times, and ends when the better half differ by less than `tolerance`, relative. `steps` of RK4
    over the horizon are chosen if not given. `progress` gets the share done and the best objective.
    """
    began, instance = time.perf_counter(), Instance(problem, parameters)
    for what, value, options in (("basis", basis, DEGREES), ("mode", mode, _MODES)):
        if value not in tuple(options):
            raise ProblemError(unknown(what, value, options))
    random = np.random.default_rng(None if seed is None else whole_number(seed, "seed", least=0))
    stages = [whole_number(knots, "knots", least=2, most=MAX_KNOTS) - 1]
    while refine and stages[0] > 2:
        stages.insert(0, -(-stages[0] // 2))
    guesses = InitialGuesses(instance)
    controls = Piecewise.constant(guesses.controls())
    guess = guesses.attempt(controls, partial(guesses.simulated, controls))
    scales = measure_scales(instance, guess, guess.states.breaks, guesses.nominal, rough=True)
    population = Population(
        guesses, scales, whole_number(threads or os.cpu_count() or 1, "threads")
    )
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
            else 16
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
        # Repair leaves the values' overall scale free, so they may have drifted far above 1.
        deviation = np.full(len(centre), 0.5) if last is None else 0.15 * np.abs(centre).clip(1)
        if steps is None:
            space.calibrate(ce.Normal(centre, deviation).draw(random, 8), size)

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
            centre, size = best.best, max(abs(best.score), 1e-3 * scales.objective)
        last = space

    assert last is not None and best is not None
    notes = [
        f"No sample met every constraint; the best misses by {best.violation:.1e}, relative."
    ] * (best.violation > 0)
    if not best.converged and not notes:
        notes.append(f"The last stage had not settled after {max_iterations} iterations.")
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
