"""Refuse conditions that hold at single instants, such as `time == 4`.

No mesh and no integrator ever lands on such an instant, so the condition would silently be false.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...support.arrays import Array, Mask, merge_points
from ...support.errors import ProblemError
from .discontinuities import COMPARISONS, CONDITIONS, PATH, STATIC, Watched
from .features import Features, Inputs, arguments

#: An instant is compared with the times this far to each side, as a share of the horizon.
_BESIDE = 1e-8
#: The operands of a comparison are equal if they are this much nearer each other than beside it.
_TIED = 1e-3
#: A difference below this share of the values is rounding.
_ROUNDING = 1e-6
#: One refusal is enough, and a condition that recurs shows itself among the first instants.
_MOST_INSTANTS = 500


@np.errstate(all="ignore")
def refuse_instants(
    watched: Watched | None, inputs: Inputs, found: Features, limits: tuple[Array, Array]
) -> None:
    """Raise if some condition holds at one instant, and changes a rate or a constraint there.

    `limits` are those of the path constraints. Conditions that change nothing are let be, such as
    the guard in `if_else(t == 0, 1, sin(t) / t)`. So is a window of no length in a rate, such as
    `a <= t <= a`, which is a usual way to say "never".
    """
    if watched is None or not watched.switches:
        return
    structure, model = inputs.structure, inputs.structure.model
    graph, whole = structure.graph, structure.running
    touches = np.sort(np.concatenate([[0.0, 1.0], found.touches]))
    cluster = np.cumsum(np.diff(touches, prepend=-1) > _BESIDE / 10) - 1
    centres = np.bincount(cluster, touches) / np.bincount(cluster)
    tau = merge_points(centres[:_MOST_INSTANTS])

    # Any states and controls will do, as long as no symmetry hides the condition's effect.
    size = model.x.numel() + model.u.numel() + model.z.numel()
    point = np.random.default_rng(0).uniform(0.3, 0.9, size)
    values = partial(replace(inputs, path=lambda t: np.tile(point, (len(t), 1))).values, whole)
    plain = values(tau)
    inward = [np.where(tau == end, -way, way) for end, way in ((0, -_BESIDE), (1, _BESIDE))]
    near, far = (np.stack([values(tau + k * step) for step in inward]) for k in (1, 2))

    nodes = [k for k in watched.switches if graph.operations[k] in (*COMPARISONS, "not")]
    gap = np.abs(arguments(whole, nodes, plain))
    beside, further = (np.abs([arguments(whole, nodes, v) for v in pair]) for pair in (near, far))
    tied = gap < _TIED * beside.min(axis=0)
    changes = {
        node: partial(np.where, tied[:, k], float(graph.operations[node] in ("le", "eq", "not")))
        for k, node in enumerate(nodes)
        if tied[:, k].any()
    }
    # An equality of operands that are on the move holds for an instant. One of stairs need not.
    passing = dict(zip(nodes, (beside != further).any(axis=0).T, strict=True))
    strictly = dict(zip(nodes, (gap > 0).T, strict=True))

    outputs = whole.columns(graph.outputs[: len(structure.labels)])
    for exact in (whole.overridden(plain, changes), plain):
        allowed = _ROUNDING * (np.abs(exact) + np.abs(near)) + 100 * np.abs(far - near)
        alone = (np.abs(exact - near) > allowed).all(axis=0)
        for k, output in np.argwhere(alone[:, outputs]):
            row, shift = output - structure.first_constraint, (exact - near[0])[k, outputs[output]]
            for node in graph.ancestors([graph.outputs[output]]):
                operation, column = graph.operations[node], whole.column[node]
                if operation not in (*CONDITIONS, "mul") or structure.uses[node] & PATH:
                    continue
                if not alone[k, column] or not np.isin(near[:, k, column], (0, 1)).all():
                    continue
                if operation in ("eq", "ne", "not") and node in passing and passing[node][k]:
                    matters = True
                elif exact[k, column] != 1:
                    matters = False
                elif 0 < tau[k] < 1:
                    too_short = exact is plain and node in strictly and strictly[node][k]
                    matters = too_short or (row >= 0 and not structure.uses[node] & STATIC)
                else:
                    matters = row >= 0 and _tightens(inputs, row, shift, limits)
                if matters:
                    time, label = model.start + tau[k] * inputs.duration, structure.labels[output]
                    raise ProblemError(_message(structure.text(node), label, time, row))


def _tightens(inputs: Inputs, row: int, shift: float, limits: tuple[Array, Array]) -> bool:
    """Whether a constraint on states asks for more at an end of the horizon than just inside it."""
    structure = inputs.structure
    output = structure.graph.outputs[structure.first_constraint + row]
    on_controls: Mask = structure.feeding([output], structure.model.u)
    side = limits[1] if shift > 0 else limits[0]
    return bool(np.isfinite(side[row]) and not on_controls.any())


def _message(condition: str, label: str, time: float, row: int) -> str:
    advice = (
        "Impose it with at='start' or at='end', or over a stretch of time."
        if row >= 0
        else "A rate has no effect in an instant: give it a stretch of time, with < and >."
    )
    return (
        f"In {label}, the condition {condition} singles out one instant, t = {time:.6g}, "
        f"which no simulation or mesh would ever meet. {advice}"
    )
