"""Prove which states the dynamics keep non-negative.

A set of states stays non-negative if each one's rate is non-negative wherever it is zero and the
others are non-negative: Gromov, Bulla, Serea and Romero-Severson, "Numerical optimal control for
HIV prevention with dynamic budget allocation", section 2.2. Interval arithmetic bounds the rates
on all these faces at once. It may miss a state, but never reports one wrongly.
"""

from __future__ import annotations

import numpy as np

from ...support.arrays import Array, Mask
from ...support.intervals import enclose
from ...support.tape import Tape
from ..model import Model


def _tape(model: Model) -> Tape:
    return Tape(model.point, model.slopes)


def _jump_tape(model: Model) -> Tape:
    return Tape(model.point, model.jumped)


def nonnegative_states(model: Model, parameters: Array, lower: Array, upper: Array) -> Mask:
    """The states that stay non-negative under any controls within their bounds."""
    kept = np.maximum(lower[model.initial_limits], lower[model.state_limits]) >= 0
    others = [
        *(
            list(zip(lower[k], upper[k], strict=True))
            for k in (model.control_limits, model.implicit_limits, model.static_limits)
        ),
        list(zip(parameters, parameters, strict=True)),
    ]
    # Column k of the bounds is the face x[k] = 0. A state whose rate may be negative on its face
    # is dropped, and the rest are tried again without assuming that it is non-negative.
    on_face = np.eye(len(kept), dtype=bool)
    while kept.any():
        low = np.where(kept[:, None] | on_face, 0.0, -np.inf)
        states = list(zip(low, np.where(on_face, 0.0, np.inf), strict=True))
        with np.errstate(all="ignore"):
            rates = model.derived(_tape).run(
                [[(0.0, 1.0)], states, *others], lambda c: (c, c), enclose
            )
        holds = np.array([np.broadcast_to(r[0], len(kept))[k] >= 0 for k, r in enumerate(rates)])
        if len(model.jump_points):
            states = [(0.0 if sure else -np.inf, np.inf) for sure in kept]
            with np.errstate(all="ignore"):
                after = model.derived(_jump_tape).run(
                    [[(0.0, 1.0)], states, *others], lambda c: (c, c), enclose
                )
            holds &= np.array([low >= 0 for low, _ in after])
        if holds[kept].all():
            break
        kept &= holds
    return kept
