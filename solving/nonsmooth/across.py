"""Ask of a result in fixed modes whether crossing a threshold would be better.

Its own tests of optimality stay within its modes. These run on the model with its switches: the
search of the Hamiltonian, for controls, and the simulation of nearby policies, for a state that is
kept from crossing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...formulations.instance import Instance
from ...formulations.rewriting.switches import Switches
from ...simulation.trajectory import Trajectory
from ...support.arrays import Array, locate, merge_points, midpoints
from ...transcriptions.mesh import Mesh
from ...transcriptions.nlp.assembly import Role, Tags
from ...transcriptions.nlp.scaled import Point
from ..backends.run import Iterate
from ..candidate import Candidate
from ..session import Session
from ..verification.hamiltonian_search import changed_over_path, check_hamiltonian
from ..verification.optimality import check_nearby
from .restating import projected

#: A guard binds if moving it by its own scale would change the objective by this share.
_BINDING = 1e-6


def better_across(
    session: Session, candidate: Candidate, base: Instance
) -> tuple[Instance, Trajectory] | None:
    """A better path in other modes, if there is one. The check of `candidate` then fails."""
    steered = any(threshold.steered for threshold in base.model.derived(Switches).thresholds)
    pressed = _is_pressed(candidate, base)
    if not (steered or pressed):
        return None
    written = _on_base(session, candidate, base)
    check_hamiltonian(session, written)
    path = changed_over_path(session, written)
    if written.check.passed and pressed:
        path = check_nearby(session, written).path if path is None else path
    candidate.check = written.check
    instance = session.instance
    session.enter(candidate.nlp.instance, candidate.guesses)
    return None if written.check.passed or path is None else (instance, path)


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


def _on_base(session: Session, candidate: Candidate, base: Instance) -> Candidate:
    """The same result for the problem with its switches, with the multipliers that carry over."""
    instance, rollout = projected(candidate, base)
    own, path = candidate.nlp, rollout.path
    clock = own.instance.clock(candidate.rollout.path.statics)
    moved = np.interp(candidate.mesh.points, clock.knots, clock.shares)
    points = merge_points(moved, instance.grid)
    mesh = Mesh(points, candidate.mesh.orders[locate(moved, midpoints(points))])
    session.enter(instance)
    nlp = session.build(candidate.method, mesh, path, rough=False)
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
    written = Candidate(
        candidate.method,
        nlp,
        replace(candidate.run, iterate=Iterate(*nlp.scale(point))),
        session.guesses,
        candidate.check,
    )
    written.point, written.rollout, written.objective, written.carried = (
        point,
        rollout,
        candidate.objective,
        True,
    )
    return written


def _same_row(ours: list[str], theirs: list[str], row: int) -> int:
    """The row of `theirs` that is the same occurrence of the same name; or -1."""
    matches = [k for k, name in enumerate(theirs) if name == ours[row]]
    turn = ours[:row].count(ours[row])
    return matches[turn] if turn < len(matches) else -1
