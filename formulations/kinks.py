"""Find the times at which a model's explicit dependence on time jumps or bends.

An integrator or a mesh can step over a short pulse such as `if_else(fabs(t - 3) < 0.01, 1, 0)`
without ever seeing it, so these times become breaks of both.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from .arrays import Array, Mask
from .evaluation import evaluate, make_function
from .model import Model, stack

_COMPARING = (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX)
_SAMPLES = 20_001
_MOST = 5_000


def _indicators(model: Model) -> ca.Function | None:
    """Expressions of time and parameters alone that change value exactly at the kinks."""
    whole = stack(model.declared)
    if model.length is None or not ca.depends_on(whole, model.time):
        return None
    others = ca.symvar(whole)
    nodes = ca.Function("nodes", [stack(others)], [whole]).instructions_sx()
    allowed = {s.element_hash() for s in ca.vertsplit(stack([model.time, model.p]))}
    found = []
    for node in ca.vertsplit(nodes):
        if node.is_leaf():
            continue
        if node.op() in _COMPARING:
            indicator = node.dep(0) < node.dep(1)
        elif node.op() in (ca.OP_FABS, ca.OP_SIGN):
            indicator = node.dep(0) < 0
        elif node.op() == ca.OP_FMOD:
            indicator = ca.floor(node.dep(0) / node.dep(1))
        elif node.op() in (ca.OP_FLOOR, ca.OP_CEIL):
            indicator = node
        else:
            continue
        symbols = {s.element_hash() for s in ca.symvar(indicator)}
        if symbols <= allowed and model.time.element_hash() in symbols:
            found.append(indicator)
    return make_function("kinks", [model.time, model.p], [stack(found)]) if found else None


def timing_parameters(model: Model) -> Mask:
    """The parameters that decide when a kink occurs."""
    function = model.derived(_indicators)
    if function is None:
        return np.zeros(model.p.numel(), dtype=bool)
    used = {symbol.element_hash() for symbol in ca.symvar(function(model.time, model.p))}
    return np.array([model.p[k].element_hash() in used for k in range(model.p.numel())], dtype=bool)


def kinks(model: Model, parameters: Array) -> Array:
    """The kinks in normalised time, found by sampling and then bisection."""
    function = model.derived(_indicators)
    if function is None or model.length is None:
        return np.zeros(0)

    length = model.length

    def at(tau: Array) -> Array:
        return evaluate(function, (model.start + tau * length)[:, None], parameters)[0]

    grid = np.linspace(0, 1, _SAMPLES)
    values = at(grid)
    cell, column = (found[:_MOST] for found in np.nonzero(np.diff(values, axis=0)))
    left, right, before = grid[cell], grid[cell + 1], values[cell, column]
    for _ in range(42):
        middle = (left + right) / 2
        same = at(middle)[np.arange(len(cell)), column] == before
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
