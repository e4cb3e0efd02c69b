"""Look for a feasible direction of descent where held controls or static variables rest on kinks.

There the NLP has a derivative on each side, and the solver has seen only one. A gain may need
several decisions to leave their kinks or their bounds together, so that no one of them shows it. A
linear program over the one-sided derivatives finds such a direction, and a simulation judges it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..formulations.analysis.discontinuities import Discontinuities
from ..solvers.candidate import Candidate
from ..solvers.runner import Runner
from ..support.arrays import Array, Index, Mask, midpoints, nan_to_num
from ..transcriptions.nlp.assembly import Role
from ..transcriptions.nlp.scaled import ScaledNLP
from .finding import Finding, Verdict
from .line_search import Improvement
from .nearby import SEEN, from_better
from .trials import Trials
from .variations import Variation

#: The derivatives are taken this far to each side, in scaled units. That is beyond the distance at
#: which the barrier keeps a decision from a kink.
_BESIDE = 1e-4
#: Derivatives that differ by this share between the sides show a kink, and not mere curvature.
_KINK = 100 * _BESIDE
#: No decision moves further than this, in scaled units. These shares of the move are simulated.
_RADIUS, _STEPS = 0.1, (1.0, 0.25, 0.06)
#: A unit move costs this much of the scaled objective, so that nothing moves without need.
_INERTIA = 1e-3
#: The program is solved again at most this often, with decisions that moved both ways kept to one.
_MOST_PROGRAMS = 5
#: A step pays this many times the multiplier for each limit that it uses more of. A limit with no
#: multiplier may be broken by no more than the second number, which is a simulation's error.
_SURCHARGE, _SLIGHT = 2, 1e-6


@np.errstate(all="ignore")
def descent_off_kinks(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    candidate, allowed = verdict.candidate, SEEN * verdict.check.tolerances["objective"]
    if not candidate.instance.model.derived(Discontinuities).switches:
        return
    nlp, x = candidate.nlp, candidate.run.iterate.x
    groups, frozen = _at_switches(candidate)
    if not groups or not (sides := _one_sided(nlp, x, groups))[2].any():
        return
    move, fall = _steepest(nlp, x, *sides, frozen)
    if not fall * nlp.row_sizes[0] / candidate.scales.objective > allowed:
        return
    trials = Trials(verdict)
    variation = _as_variation(candidate, trials, move)
    found = max((_gain(trials, variation, step) for step in _STEPS), key=lambda i: i.gain)
    where = "a simulation shows that moving some decisions off their kinks together would be better"
    better = partial(from_better, candidate, found) if found.gain > allowed else tuple
    yield Finding("descent", found.gain, where, allowed, better)


def _at_switches(candidate: Candidate) -> tuple[list[Index], Index]:
    """The NLP's variables that enter a switch: by held control or static variable, and the rest.

    The rest are controls that are not held, which the search of the Hamiltonian moves instead.
    """
    model, tags = candidate.instance.model, candidate.nlp.program.variables
    structure, controls = model.derived(Discontinuities), tags.of(Role.CONTROL)
    switches = [*structure.decided_jumps, *structure.decided_kinks]
    entering = np.flatnonzero(structure.feeding(switches, model.u))
    held = [k for k in entering if model.holds[k] is not None]
    statics = tags.of(Role.STATIC)[structure.feeding(switches, model.v)]
    groups = [*(controls[tags.column[controls] == k] for k in held), *statics[:, None]]
    return groups, controls[np.isin(tags.column[controls], np.setdiff1d(entering, held))]


def _one_sided(nlp: ScaledNLP, x: Array, groups: list[Index]) -> tuple[Any, Any, Mask]:
    """The Jacobians for a rise and for a fall of each variable, and where those differ.

    Their first row is the objective's.
    """
    rows, columns = nlp.jacobianstructure()
    rows, columns = (
        np.append(np.zeros(nlp.n, np.intp), rows + 1),
        np.append(np.arange(nlp.n), columns),
    )

    def values(at: Array) -> Array:
        return nan_to_num(np.append(nlp.gradient(at), nlp.jacobian(at)), posinf=0, neginf=0)

    sides = np.tile(values(x), (2, 1))
    for group in groups:
        own, step = np.isin(columns, group), _BESIDE * np.isin(np.arange(nlp.n), group)
        for side, way in zip(sides, (1, -1), strict=True):
            side[own] = values(np.clip(x + way * step, nlp.lb, nlp.ub))[own]
    change, size = (np.bincount(columns, np.abs(v), nlp.n) for v in (sides[0] - sides[1], sides[0]))
    kinked = change > _KINK * size
    sides = np.where(kinked[columns], sides, values(x))
    rising, falling = (
        scipy.sparse.csr_array((v, (rows, columns)), (nlp.m + 1, nlp.n)) for v in sides
    )
    return rising, falling, kinked


def _steepest(
    nlp: ScaledNLP, x: Array, rising: Any, falling: Any, kinked: Mask, frozen: Index
) -> tuple[Array, float]:
    """The move that keeps the linearised limits and lowers the objective most, and by how much.

    The unknowns are each variable's rise, and then its fall.
    """
    from scipy.optimize import milp

    tags = nlp.program.variables
    driven = ((tags.role == Role.STATE) & (tags.tau > 0)) | (tags.role == Role.ALGEBRAIC)
    radius = np.where(driven, np.inf, _RADIUS)
    radius[frozen] = 0
    most = np.minimum(np.array([nlp.ub - x, x - nlp.lb]).clip(0), radius)
    matrix = scipy.sparse.hstack([rising, -falling], format="csr")
    costs = matrix[[0]].toarray()[0] + _INERTIA * np.tile(~driven, 2)
    values = np.clip(nlp.constraints(x), nlp.cl, nlp.cu)
    limits = matrix[1:], nlp.cl - values, nlp.cu - values
    move, fall = np.zeros(nlp.n), 0.0
    for _ in range(_MOST_PROGRAMS):
        found = milp(costs, constraints=limits, bounds=(0, most.ravel()))
        if found.x is None:
            break
        parts = found.x.reshape(2, -1)
        move, fall = parts[0] - parts[1], -float(found.fun)
        if not len(both := np.flatnonzero(kinked & (parts.min(axis=0) > _BESIDE))):
            break
        most[parts.argmin(axis=0)[both], both] = 0
    return move, fall


def _as_variation(candidate: Candidate, trials: Trials, move: Array) -> Variation:
    nlp, point, middles = candidate.nlp, candidate.point, midpoints(trials.policy.controls.breaks)
    before, after = (
        nlp.transcript.sketch(candidate.instance, point.x + step, point.rows).path
        for step in (0, move * nlp.variable_sizes)
    )
    start = (after.states(0.0) - before.states(0.0))[: len(trials.policy.start)]
    controls = after.controls(middles) - before.controls(middles)
    return Variation("", controls, start=start, statics=after.statics - before.statics)


def _gain(trials: Trials, variation: Variation, step: float) -> Improvement:
    """What a step gains in a simulation, after paying for whatever it takes of the limits."""
    trial = trials.along(variation, step)
    if trial is None or trials.base is None:
        return Improvement(0.0, "")
    change = trials.change(trial) * trials.lagrangian.weights
    gain = -float(change[0] + _SURCHARGE * change[1:].clip(0).sum())
    allowed = 2 * trials.breaches(trials.base.rollout)[0] + _SLIGHT
    if not gain > 0 or trials.breaches(trial.rollout)[1] > allowed:
        return Improvement(0.0, "")
    return Improvement(gain, "", trial.rollout.path, trials.policy.controls.breaks)
