"""Find out whether a result is a saddle, or is not even stationary.

IPOPT tests first-order conditions only, and symmetry can lead it straight to a saddle. The sign of
one is that it still had to make the Hessian convex at its last step. Another solver, or IPOPT under
other options, is not taken at its word at all: IPOPT goes on from its result with ocpkit's options.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import SAMPLES, Trajectory
from ..solvers.candidate import Candidate
from ..solvers.plan import BRIEF, Plan
from ..solvers.runner import Runner
from ..support.arrays import Array, spread
from ..support.polynomials import legendre
from ..transcriptions.nlp.dynamics import Dynamics
from ..transcriptions.scaling.nominal import nominal_values, rests_on_rounding
from .finding import Finding, Verdict

#: The decisions are moved by this share of their sizes, to start a solve beside a saddle.
_NUDGE = 0.1
#: IPOPT's first shift of the Hessian, which is enough where the objective is merely flat.
_FLAT = 1e-4
#: No start meets this tolerance, so IPOPT has to factorise the Hessian once.
_ONE_STEP = {"tol": 1e-30, "max_iter": 1}
#: A state is at rest if it stays below this share of its scale.
_RESTING = 0.1
#: The controls are nudged by a random polynomial of this degree, which no symmetry is likely to
#: share.
_DEGREE = 4
#: A result is lower if it gains this many times the tolerance, which two meshes' errors could not.
_CLEARLY = 10
#: A decision that is scaled this many times too small shows a ten-thousandth of its curvature.
_FAR = 100


def stationarity(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """What IPOPT gains from a foreign result, and from beside any result that may be a saddle."""
    candidate = stationary = verdict.candidate
    if candidate.foreign:
        runner = runner.independent()
        other = runner.solve(_restart(candidate), candidate.nlp)
        if other.run.converged or other.diverged:
            where = "IPOPT, started from it with ocpkit's options, finds another objective"
            yield Finding("stationarity", abs(other.gain_over(candidate)), where)
        unknown = replace(candidate, run=replace(candidate.run, iterations=0))
        stationary = other if other.run.converged else unknown
    sized = _missing_sizes(stationary)
    if not sized.any() and _is_convex(stationary, runner):
        return
    guess = stationary.guesses.resimulated(_nudged(stationary, sized), stationary.mesh.points)
    reason, settings = "a nudge, to rule out a saddle", {"most_iterations": BRIEF, "options": {}}
    trial = runner.solve(candidate.next_plan(reason, guess=guess, auxiliary=True, **settings))
    if trial.diverged:
        where = "it is a saddle, and a solve from beside it shows that the problem may be unbounded"
        yield Finding("stationarity", np.inf, where)
    elif trial.run.converged and trial.gain_over(stationary) > _CLEARLY * trial.method.tolerance:
        gain, where = (
            trial.gain_over(candidate),
            "it is a saddle: a solve from beside it does better",
        )
        plan = candidate.next_plan(
            "off a saddle", guess=trial.path, trusted=True, point=trial.point
        )
        worthwhile = gain > verdict.check.tolerances["objective"] or not runner.effort.high
        yield Finding("stationarity", gain, where, better=lambda: [plan] * worthwhile)


def _restart(candidate: Candidate, **changes: Any) -> Plan:
    return candidate.next_plan("checking", point=candidate.point, **{"options": {}, **changes})


def _is_convex(candidate: Candidate, runner: Runner) -> bool:
    """Whether the NLP is convex along its constraints there, by the inertia of IPOPT's matrix."""
    run = candidate.run
    if not run.iterations:
        run = runner.independent().solve(_restart(candidate, options=_ONE_STEP), candidate.nlp).run
    # A state at rest is scaled far below where a move would take it, so any shift hides much.
    peaks = np.abs(candidate.path.states.coefficients).max(axis=(0, 1))
    resting = (peaks < candidate.nlp.scales.states.max(axis=0) * _RESTING).any()
    return bool(run.iterations) and run.shift <= _FLAT * (not resting)


def _missing_sizes(candidate: Candidate) -> Array:
    """The size that the objective gives each of a node's variables that was scaled far below it.

    Before the solve, nothing may have shown how large a decision is. If it then stays near zero, it
    is scaled by its unit, and its curvature may be too slight for the solver to see.
    """
    instance, scales = candidate.instance, candidate.scales
    dynamics, count = instance.model.derived(Dynamics), instance.model.x.numel()
    used, ranges = np.full((2, len(scales.nominal)), np.inf)
    for part, own, limits in (
        (slice(count), scales.states[:, :count].max(axis=0), instance.initial),
        (dynamics.controls, scales.controls, instance.bounds(instance.model.control_limits)),
        (dynamics.statics, scales.statics, instance.bounds(instance.model.static_limits)),
    ):
        used[part], ranges[part] = own, limits[1] - limits[0]
    # A nominal value is 1 where nothing gave it one. A true 1 only costs the search below.
    unsized = (scales.nominal == 1) | rests_on_rounding(
        instance, candidate.guesses.rest, scales.objective
    )
    unsized &= np.isfinite(used) & (ranges > _FAR * used)
    unsized &= np.isinf(ranges) | (scales.nominal != 1)
    if not unsized.any():
        return np.zeros(len(used))
    sizes = nominal_values(instance, candidate.guesses.rest, scales.objective)
    return np.where(unsized & (sizes > _FAR * used), sizes, 0)


def _nudged(candidate: Candidate, sized: Array) -> Trajectory:
    """The result's path, with its controls, static variables and free initial values moved."""
    instance, path, scales = candidate.nlp.instance, candidate.rollout.path, candidate.scales
    dynamics, count = instance.model.derived(Dynamics), instance.model.x.numel()
    random, breaks = np.random.default_rng(0), path.controls.breaks
    waves = legendre(spread(breaks, SAMPLES), _DEGREE) @ random.uniform(
        -1, 1, (_DEGREE + 1, len(scales.controls))
    )
    sizes = np.maximum(scales.controls, sized[dynamics.controls])
    values = path.controls.on_pieces(SAMPLES) + _NUDGE * sizes * waves
    controls = Piecewise.through(breaks, SAMPLES, values).clipped(
        *instance.bounds(instance.model.control_limits)
    )
    sizes = np.maximum(scales.statics, sized[dynamics.statics])
    statics = path.statics + _NUDGE * sizes * random.uniform(0.5, 1, len(sizes))
    sizes = np.max([scales.states[0, :count], scales.nominal[:count], sized[:count]], axis=0)
    series = path.states.coefficients.copy()
    series[0, 0, :count] += (
        _NUDGE * sizes * random.uniform(0.5, 1, count) * np.less(*instance.initial)
    )
    return replace(
        path,
        states=replace(path.states, coefficients=series),
        controls=controls,
        statics=np.clip(statics, *instance.bounds(instance.model.static_limits)),
    )
