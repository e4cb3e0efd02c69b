"""Evaluate a declared expression along a path."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ..formulations.instance import Instance
from ..simulation.piecewise import Piecewise
from ..simulation.trajectory import Trajectory, end_point, observe
from ..support.arrays import Array, midpoints, nan_to_num
from ..support.symbolic import evaluate, make_function, stack
from ..transcriptions.initial_guess import InitialGuesses
from ..transcriptions.nlp.dynamics import Dynamics

#: An expression is probed at these normalised times.
_TIMES = midpoints(np.linspace(0, 1, 33))


def along(instance: Instance, path: Trajectory, expression: ca.SX, tau: Array | None) -> Array:
    """A declared expression at the times `tau`; or, if that is None, a term at the end."""
    model = instance.model
    if tau is None:
        function = make_function(
            "at_end", [stack(model.ends[:-1]), model.p], [model.at_end(expression)]
        )
        return evaluate(function, end_point(instance, path), instance.parameters)[0]
    function = make_function("along", model.point, [model.flat([expression])])
    x, z = path.states(tau)[..., : model.x.numel()], observe(instance, path, tau)[0]
    return evaluate(
        function, tau[..., None], x, path.controls(tau), z, path.statics, instance.parameters
    )[0]


@np.errstate(all="ignore")
def probed(guesses: InitialGuesses, expression: ca.SX, running: bool) -> Array:
    """Rows of an expression's values: along the first guess, and with its decisions moved."""
    instance, nominal, guess = guesses.instance, guesses.nominal, guesses.first
    dynamics, found = instance.model.derived(Dynamics), []
    for way in (0, 1, -1):
        controls = np.clip(
            guesses.constants + way * nominal[dynamics.controls],
            *instance.bounds(instance.model.control_limits),
        )
        statics = np.clip(
            guess.statics + way * nominal[dynamics.statics] / 2,
            *instance.bounds(instance.model.static_limits),
        )
        moved = replace(
            guess, controls=Piecewise.constant(controls) if way else guess.controls, statics=statics
        )
        found.append(np.atleast_2d(along(instance, moved, expression, _TIMES if running else None)))
    return nan_to_num(np.vstack(found), posinf=0, neginf=0)
