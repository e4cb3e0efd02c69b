"""Bounds on a problem's symbols, and on expressions of them."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..formulations.analysis.graph import Graph
from ..formulations.instance import Instance
from ..formulations.rewriting.operations import function_of
from ..support.intervals import ANYTHING, Interval, enclose, has_rule
from ..support.symbolic import evaluate, make_function


def symbol_ranges(instance: Instance) -> dict[int, Interval]:
    """Bounds on the symbols, by their hashes. A symbol that is not here may be anything."""
    model, declared = instance.model, instance.model.declared
    lower, upper = instance.bounds(model.state_limits)
    groups: list[tuple[ca.SX, Any, Any]] = [
        (model.x, np.where(instance.nonnegative, np.maximum(lower, 0), lower), upper),
        (model.u, *instance.bounds(model.control_limits)),
        (model.v, *model.timeline.marks.bounds(instance.parameters)),
        (model.p, instance.parameters, instance.parameters),
        (model.time, [model.start], [np.inf if declared.end is None else declared.end]),
        *((window.symbol, [0.0], [1.0]) for window in declared.windows),
    ]
    for q in declared.of_kind("table"):  # a table stays between the values of its rows
        function = make_function("rows", [model.time, declared.row_time], [q.definition])
        rows = evaluate(
            function, *(np.asarray(q.grid)[:, None] - origin for origin in (0, model.start))
        )[0]
        groups.append((q.symbol, rows.min(axis=0), rows.max(axis=0)))
    return {
        symbol.element_hash(): (float(low), float(high))
        for symbols, lows, highs in groups
        for symbol, low, high in zip(
            ca.vertsplit(symbols) if symbols.numel() else [], lows, highs, strict=True
        )
    }


@np.errstate(all="ignore")
def bounds_of(expression: ca.SX, ranges: dict[int, Interval]) -> Interval:
    """Bounds on a scalar expression, by interval arithmetic."""
    graph = Graph(function_of(ca.densify(expression)))
    found = [ranges.get(graph.symbols[k].element_hash(), ANYTHING) for k in range(graph.inputs)]
    for node in range(graph.inputs, len(graph)):
        operation = graph.operations[node]
        if operation == "const":
            found.append((float(graph.expression(node)),) * 2)
        else:
            found.append(
                enclose(operation, *(found[k] for k in graph.operands[node]))
                if has_rule(operation)
                else ANYTHING
            )
    return found[graph.outputs[0]]
