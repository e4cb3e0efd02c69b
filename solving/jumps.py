"""The jumps that a result crosses at times which its decisions set.

Moving such a time changes the objective, but no derivative of the NLP shows it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formulations.anatomy import PATH, STATE, STATIC, Anatomy
from ..formulations.arrays import Array, Index
from ..formulations.case import Case
from ..formulations.crossings import inputs_along, path_features
from ..formulations.trajectory import Trajectory

#: The two sides of a switch are this far from it, as a share of the horizon.
_BESIDE = 1e-9
#: A rate that changes by less than this share of its largest value is continuous.
_CONTINUOUS = 1e-5


@dataclass(frozen=True)
class Crossings:
    """The normalised `times` at which the graph's `nodes` switch, in order."""

    times: Array
    nodes: Index


@dataclass(frozen=True)
class Jump:
    """A jump in words, and whether it leaves the solver's costates and prices `incomplete`."""

    text: str
    incomplete: bool


def crossings(case: Case, path: Trajectory) -> Crossings:
    """Where `path` passes the jumps that a decision can move."""
    anatomy = case.model.derived(Anatomy)
    if not anatomy.decided_jumps:
        return Crossings(np.zeros(0), np.zeros(0, np.intp))
    (time, node), on_path = case.moving_jumps(path.statics), path_features(case, path)
    time, node = np.append(time, on_path.switches), np.append(node, on_path.nodes)
    kept = np.flatnonzero(
        np.isin(node, anatomy.decided_jumps) & (np.abs(time - 0.5) < 0.5 - _BESIDE)
    )
    # A held control changes at fixed times, whatever it changes to.
    pinned = np.abs(time[kept, None] - case.grid).min(axis=1) < _BESIDE
    held = np.array([grid is not None for grid in case.model.holds], dtype=bool)
    by_holds = {
        k
        for k in set(node[kept][pinned].tolist())
        if not anatomy.uses[k] & (STATE | STATIC) and held[anatomy.feeding([k], case.model.u)].all()
    }
    kept = kept[~(pinned & np.isin(node[kept], list(by_holds)))]
    kept = kept[np.argsort(time[kept], kind="stable")]
    return Crossings(time[kept], node[kept])


@np.errstate(all="ignore")
def felt_jump(case: Case, path: Trajectory) -> Jump | None:
    """A crossing at which a rate or a constraint really jumps: the first that the path sets, or
    else the first of all."""
    anatomy, found = case.model.derived(Anatomy), crossings(case, path)
    if not len(found.times):
        return None
    whole, inputs = anatomy.running, inputs_along(case, path)
    outputs = whole.columns(anatomy.graph.outputs[: len(anatomy.labels)])
    before, after = (inputs.values(whole, found.times + way * _BESIDE) for way in (-1, 1))
    changes = {
        node: lambda old, node=node: np.where(
            found.nodes == node, after[:, whole.column[node]], old
        )
        for node in set(found.nodes.tolist()) & set(whole.nodes)
    }
    flipped = whole.overridden(before, changes)[:, outputs]
    usual = inputs.values(whole, np.linspace(0, 1, 101))[:, outputs]
    allowed = _CONTINUOUS * np.nan_to_num(np.abs(usual), posinf=0).max(axis=0)
    felt = np.flatnonzero((~(np.abs(flipped - before[:, outputs]) <= allowed)).any(axis=1))
    if not len(felt):
        return None
    k = max(felt, key=lambda k: bool(anatomy.uses[found.nodes[k]] & PATH))
    node, time = int(found.nodes[k]), case.model.start + found.times[k] * inputs.duration
    text = f"the jump of {anatomy.text(node)} at t = {time:.6g}"
    return Jump(text, bool(anatomy.uses[node] & PATH))
