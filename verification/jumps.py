"""The jumps that a result crosses at times which its decisions set.

Moving such a time changes the objective, but no derivative of the NLP shows it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formulations.analysis.discontinuities import PATH, STATE, STATIC, Discontinuities
from ..formulations.instance import Instance
from ..simulation.crossings import inputs_along, path_features
from ..simulation.trajectory import Trajectory
from ..support.arrays import Array, Index, nan_to_num

#: The two sides of a switch are this far from it, as a share of the horizon.
_BESIDE = 1e-9
#: A rate that changes by less than this share of its largest value is continuous.
_CONTINUOUS = 1e-5
#: That largest value is taken over these times.
_TIMES = np.linspace(0, 1, 101)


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


def crossings(instance: Instance, path: Trajectory) -> Crossings:
    """Where `path` passes the jumps that a decision can move."""
    structure = instance.model.derived(Discontinuities)
    if not structure.decided_jumps:
        return Crossings(np.zeros(0), np.zeros(0, np.intp))
    (time, node), on_path = instance.moving_jumps(path.statics), path_features(instance, path)
    time, node = np.append(time, on_path.switches), np.append(node, on_path.nodes)
    kept = np.flatnonzero(
        np.isin(node, structure.decided_jumps) & (np.abs(time - 0.5) < 0.5 - _BESIDE)
    )
    # A held control changes at fixed times, whatever it changes to.
    pinned = np.abs(time[kept, None] - instance.grid).min(axis=1) < _BESIDE
    held = np.array([grid is not None for grid in instance.model.holds], dtype=bool)
    by_holds = {
        k
        for k in set(node[kept][pinned].tolist())
        if not structure.uses[k] & (STATE | STATIC)
        and held[structure.feeding([k], instance.model.u)].all()
    }
    kept = kept[~(pinned & np.isin(node[kept], list(by_holds)))]
    kept = kept[np.argsort(time[kept], kind="stable")]
    return Crossings(time[kept], node[kept])


@np.errstate(all="ignore")
def felt_jump(instance: Instance, path: Trajectory) -> Jump | None:
    """A crossing at which a rate or a constraint really jumps, if there is one.

    It is the first that depends on the states or the controls, or else the first of all.
    """
    structure, found = instance.model.derived(Discontinuities), crossings(instance, path)
    if not len(found.times):
        return None
    whole, inputs = structure.running, inputs_along(instance, path)
    outputs = whole.columns(structure.graph.outputs[: len(structure.labels)])
    before, after = (inputs.values(whole, found.times + way * _BESIDE) for way in (-1, 1))
    changes = {
        node: lambda old, node=node: np.where(
            found.nodes == node, after[:, whole.column[node]], old
        )
        for node in set(found.nodes.tolist()) & set(whole.nodes)
    }
    flipped = whole.overridden(before, changes)[:, outputs]
    usual = inputs.values(whole, _TIMES)[:, outputs]
    allowed = _CONTINUOUS * nan_to_num(np.abs(usual), posinf=0).max(axis=0)
    felt = np.flatnonzero((~(np.abs(flipped - before[:, outputs]) <= allowed)).any(axis=1))
    if not len(felt):
        return None
    k = max(felt, key=lambda k: bool(structure.uses[found.nodes[k]] & PATH))
    node, time = int(found.nodes[k]), inputs.clock(found.times[k])
    text = f"the jump of {structure.text(node)} at t = {time:.6g}"
    return Jump(text, bool(structure.uses[node] & PATH))
