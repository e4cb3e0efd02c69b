"""Ask of a result in fixed modes whether crossing a threshold would be better.

Its own tests stay within its modes. So it is carried back to the problem with its switches, and
those tests that can see across a threshold are run again there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..formulations.instance import Instance
from ..reductions.modes import Modes
from ..reductions.switches import Switches
from ..simulation.rollout import Rollout
from ..solvers.candidate import Candidate
from ..solvers.run import PrimalDual
from ..solvers.runner import Runner, build
from ..support.arrays import Array, locate, merge_points, midpoints
from ..transcriptions.mesh import Mesh
from ..transcriptions.nlp.assembly import Role, Tags
from ..transcriptions.nlp.scaled import Point
from .descent import descent_off_kinks
from .finding import Finding, Test, Verdict
from .hamiltonian_search import lower_hamiltonian
from .nearby import nearby_policies

#: A guard binds if moving it by its own scale would change the objective by this share.
_BINDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class _Carried(Candidate):
    """A result whose path and multipliers are those of its restatement."""

    given: tuple[Point, Rollout]
    carried: ClassVar[bool] = True

    @cached_property
    def point(self) -> Point:
        return self.given[0]

    @cached_property
    def rollout(self) -> Rollout:
        return self.given[1]


def across_thresholds(verdict: Verdict, runner: Runner) -> Iterator[Finding]:
    """The better plans of these findings are for the problem with its switches."""
    candidate, modes = verdict.candidate, verdict.candidate.statement.last
    if not isinstance(modes, Modes) or not verdict.check.passed:
        return
    thresholds = modes.source.model.derived(Switches).thresholds
    pressed = _is_pressed(candidate, modes.source)
    wanted: list[tuple[Test, bool]] = [
        (lower_hamiltonian, pressed or any(t.steered for t in thresholds)),
        (descent_off_kinks, any(not (t.steered or t.continuous) for t in thresholds)),
        (nearby_policies, pressed),
    ]
    if not (tests := [test for test, applies in wanted if applies]):
        return
    carried = replace(verdict, candidate=_carried_back(candidate))
    for found in (found for test in tests for found in test(carried, runner)):
        # Only a gain that fails the result is worth a search in other modes.
        better = tuple if verdict.including(found).check.passed else found.better
        yield Finding(found.kind, found.error, found.where, found.allowed, better)


def _is_pressed(candidate: Candidate, base: Instance) -> bool:
    """Whether a constraint that keeps a state, or a term at the end, off its threshold binds."""
    model, rows = candidate.nlp.instance.model, candidate.nlp.program.rows
    lower, upper = (
        side[rows.limits[1]]
        for side in (candidate.nlp.instance.lower, candidate.nlp.instance.upper)
    )
    added = [
        [
            name in model.declared.constraints.keys() - base.model.declared.constraints.keys()
            for name in names
        ]
        for names in (model.path.names, model.boundary.names)
    ]
    weights = np.abs(candidate.point.rows) * candidate.scales.of(rows) * (lower < upper)
    guards = (
        weights[k][np.array(own, bool)[rows.column[k]]]
        for k, own in zip((rows.of(Role.PATH), rows.of(Role.BOUNDARY)), added, strict=True)
    )
    return bool(sum(part.sum() for part in guards) > _BINDING * candidate.scales.objective)


def _carried_back(candidate: Candidate) -> Candidate:
    """The same result for the problem with its switches, with the multipliers that carry over."""
    statement, rollout = candidate.statement.rolled_back(candidate.rollout, -1)
    instance, own = statement.instance, candidate.nlp
    clock = own.instance.clock(candidate.rollout.path.statics)
    moved = np.interp(candidate.mesh.points, clock.knots, clock.shares)
    points = merge_points(moved, instance.grid)
    mesh = Mesh(points, candidate.mesh.orders[locate(moved, midpoints(points))])
    plan = candidate.next_plan("", statement=statement, guess=rollout.path, mesh=mesh, trusted=True)
    nlp = build(plan)
    names = {Role.PATH: "path", Role.BOUNDARY: "boundary"}

    def carried(old: Tags, new: Tags, multipliers: Array) -> Array:
        result, tau = np.zeros(len(new)), np.interp(old.tau, clock.knots, clock.shares)
        for role, column in set(zip(new.role.tolist(), new.column.tolist(), strict=True)):
            ours = np.flatnonzero((new.role == role) & (new.column == column))
            ours = ours[np.argsort(new.tau[ours], kind="stable")]
            if role in names:
                here, there = (
                    getattr(i.model, names[Role(role)]) for i in (instance, own.instance)
                )
                column = _same_row(here.names, there.names, column)
            theirs = np.flatnonzero((old.role == role) & (old.column == column))
            np.add.at(
                result,
                ours[np.searchsorted(midpoints(new.tau[ours]), tau[theirs])],
                multipliers[theirs],
            )
        return result

    point = Point(
        nlp.x0 * nlp.variable_sizes,
        carried(own.program.rows, nlp.program.rows, candidate.point.rows),
        carried(own.program.variables, nlp.program.variables, candidate.point.bounds),
    )
    run = replace(candidate.run, iterate=PrimalDual(*nlp.scale(point)))
    return _Carried(plan, nlp, run, given=(point, rollout))


def _same_row(ours: list[str], theirs: list[str], row: int) -> int:
    """The row of `theirs` that is the same occurrence of the same name; or -1."""
    matches = [k for k, name in enumerate(theirs) if name == ours[row]]
    turn = ours[:row].count(ours[row])
    return matches[turn] if turn < len(matches) else -1
