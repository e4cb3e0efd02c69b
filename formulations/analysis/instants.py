"""Refuse conditions that hold at single instants, such as `time == 4`.

No mesh and no integrator ever lands on such an instant, so the condition would silently be false.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...support.arrays import GENERIC_RANGE, Array, Mask, merge_points
from ...support.errors import ProblemError
from .discontinuities import COMPARISONS, CONDITIONS, PATH, STATIC, Watched
from .features import Features, Inputs, arguments

#: An instant is compared with the times this far to each side, as a share of the horizon. That is
#: well above the error in a switch's time, and too near for a smooth function to have changed much.
_BESIDE = 1e-8
#: Times closer together than this are one instant, which the search met in several cells.
_SAME_INSTANT = _BESIDE / 10
#: Rounding keeps the operands a and b of a comparison from being exactly equal at an instant. They
#: count as equal if |a - b| there is below this share of |a - b| beside it.
_TIED = 1e-3
#: A difference below this share of the values is rounding.
_ROUNDING = 1e-6
#: A value stands out at an instant if it differs from those beside it by this many times their own
#: change over the same distance. A steep but continuous function does not.
_STANDS_OUT = 100
#: One refusal is enough, and a condition that recurs shows itself among the first instants.
_MOST_INSTANTS = 500


@np.errstate(all="ignore")
def refuse_instants(
    watched: Watched | None, inputs: Inputs, found: Features, limits: tuple[Array, Array]
) -> None:
    """Raise if some condition holds at one instant, and changes a rate or a constraint there.

    `limits` are those of the path constraints. A condition that changes nothing is accepted, such
    as the guard in `if_else(t == 0, 1, sin(t) / t)`. So is a window of no length in a rate, such as
    `a <= t <= a`, which is a usual way to say "never".
    """
    if watched is None or not watched.switches:
        return
    structure = inputs.structure
    probe = _Probe(watched, inputs, _candidates(found.touches), limits)
    for values in (probe.with_ties, probe.computed):
        for k, output, node in probe.suspects(values):
            if probe.matters(values, k, output, node):
                time = inputs.clock(probe.tau[k])
                label, row = structure.labels[output], output - structure.first_constraint
                raise ProblemError(_message(structure.text(node), label, time, row))


def _candidates(touches: Array) -> Array:
    """The instants to examine: the horizon's ends, and where a switch meets its threshold."""
    times = np.sort(np.concatenate([[0.0, 1.0], touches]))
    cluster = np.cumsum(np.diff(times, prepend=-1) > _SAME_INSTANT) - 1
    centres = np.bincount(cluster, times) / np.bincount(cluster)
    return merge_points(centres[:_MOST_INSTANTS])


class _Probe:
    """The nodes of the rates and the path constraints, at the instants `tau` and beside them.

    `computed` has their values, with a row for each instant and a column for each node. `with_ties`
    has what exact arithmetic would give, where rounding alone keeps two operands apart.
    """

    def __init__(
        self, watched: Watched, inputs: Inputs, tau: Array, limits: tuple[Array, Array]
    ) -> None:
        self.tau, self._inputs, self._limits = tau, inputs, limits
        self._structure = structure = inputs.structure
        self._graph, self._running = structure.graph, structure.running
        self._outputs = self._running.columns(self._graph.outputs[: len(structure.labels)])
        self.computed, self._near, self._far = self._sample()
        self.with_ties, self._passing, self._apart = self._compare(watched)

    def suspects(self, values: Array) -> Iterator[tuple[int, int, int]]:
        """Each (instant, output, condition) where both the output and the condition stand out.

        To stand out is to differ at the instant from the values on both sides of it. A condition is
        a node that is 0 or 1 on both sides, and that depends on no state or control. It may be a
        product, which is a usual way to write "and".
        """
        graph, near = self._graph, self._near
        rounding = _ROUNDING * (np.abs(values) + np.abs(near))
        allowed = rounding + _STANDS_OUT * np.abs(self._far - near)
        alone = (np.abs(values - near) > allowed).all(axis=0)
        for k, output in np.argwhere(alone[:, self._outputs]):
            for node in graph.ancestors([graph.outputs[output]]):
                operation, column = graph.operations[node], self._running.column[node]
                if operation not in (*CONDITIONS, "mul") or self._structure.uses[node] & PATH:
                    continue
                if alone[k, column] and np.isin(near[:, k, column], (0, 1)).all():
                    yield k, output, node

    def matters(self, values: Array, k: int, output: int, node: int) -> bool:
        """Whether the condition `node` must have been meant to act at instant `k`."""
        row = output - self._structure.first_constraint  # negative for a rate
        equality = self._graph.operations[node] in ("eq", "ne", "not")
        if equality and node in self._passing and self._passing[node][k]:
            return True
        if values[k, self._running.column[node]] != 1:
            return False
        if 0 < self.tau[k] < 1:
            # A window that is open by more than a tie was meant to act, but is too short to meet.
            too_short = values is self.computed and node in self._apart and self._apart[node][k]
            return bool(too_short or (row >= 0 and not self._structure.uses[node] & STATIC))
        shift = (values - self._near[0])[k, self._outputs[output]]
        return row >= 0 and _tightens(self._inputs, row, shift, self._limits)

    def _sample(self) -> tuple[Array, Array, Array]:
        """The values at the instants, `_BESIDE` to each side of them, and twice as far.

        The last two have the side as their first axis. At an end, both sides are the inner one.
        """
        model, tau = self._structure.model, self.tau
        # Any states and controls will do, as long as no symmetry hides the condition's effect.
        size = model.x.numel() + model.u.numel() + model.z.numel()
        point = np.random.default_rng(0).uniform(*GENERIC_RANGE, size)
        frozen = replace(self._inputs, path=lambda t: np.tile(point, (len(t), 1)))
        values = partial(frozen.values, self._running)
        inward = [np.where(tau == end, -way, way) for end, way in ((0, -_BESIDE), (1, _BESIDE))]
        near, far = (np.stack([values(tau + k * step) for step in inward]) for k in (1, 2))
        return values(tau), near, far

    def _compare(self, watched: Watched) -> tuple[Array, dict[int, Mask], dict[int, Mask]]:
        """The values with ties made exact, and two masks over the instants for each comparison.

        The first says that its operands are moving past each other, so that an equality holds for
        an instant only, as `floor(t) == 4` does not. The second says that they are not equal.
        """
        operations, running = self._graph.operations, self._running
        nodes = [k for k in watched.switches if operations[k] in (*COMPARISONS, "not")]
        gap = np.abs(arguments(running, nodes, self.computed))
        beside, further = (
            np.abs([arguments(running, nodes, side) for side in pair])
            for pair in (self._near, self._far)
        )
        tied = gap < _TIED * beside.min(axis=0)
        changes = {
            node: partial(np.where, tied[:, k], float(operations[node] in ("le", "eq", "not")))
            for k, node in enumerate(nodes)
            if tied[:, k].any()
        }
        passing = dict(zip(nodes, (beside != further).any(axis=0).T, strict=True))
        apart = dict(zip(nodes, (gap > 0).T, strict=True))
        return running.overridden(self.computed, changes), passing, apart


def _tightens(inputs: Inputs, row: int, shift: float, limits: tuple[Array, Array]) -> bool:
    """Whether a constraint on states asks for more at an end of the horizon than just inside it."""
    structure = inputs.structure
    output = structure.graph.outputs[structure.first_constraint + row]
    on_controls: Mask = structure.feeding([output], structure.model.u)
    side = limits[1] if shift > 0 else limits[0]
    return bool(np.isfinite(side[row]) and not on_controls.any())


def _message(condition: str, label: str, time: float, row: int) -> str:
    advice = (
        "Impose it with at=, which takes a time, 'start' or 'end'."
        if row >= 0
        else "A rate has no effect in an instant: give it some time with during(), or use jump()."
    )
    return (
        f"In {label}, the condition {condition} singles out one instant, t = {time:.6g}, "
        f"which no simulation or mesh would ever meet. {advice}"
    )
