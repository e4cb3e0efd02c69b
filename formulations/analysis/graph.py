"""`Graph`: expressions as a list of operations, any of which can be evaluated or bounded."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...support.arrays import Array
from ...support.intervals import Interval, enclose, has_rule
from ...support.symbolic import evaluate, make_function, stack
from ...support.tape import OPERATIONS, with_numpy


class Graph:
    """The nodes of `function`, which has one input and one output vector, operands first.

    Node `k` applies `operations[k]` to the nodes `operands[k]`. The first nodes are the entries of
    the input, and `outputs` lists the node of each entry of the output.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function, self.inputs = function, int(function.nnz_in(0))
        self.operations = ["input"] * self.inputs
        self.operands: list[tuple[int, ...]] = [()] * self.inputs
        self.outputs = [0] * function.nnz_out(0)
        #: For each node that is no input: its instruction, and which of that one's results it is.
        self._origins: list[tuple[int, int]] = []
        register: dict[int, int] = {}
        for k in range(function.n_instructions()):
            operation = OPERATIONS[function.instruction_id(k)]
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if operation == "input":
                register[targets[0]] = sources[1]
            elif operation == "output":
                self.outputs[targets[1]] = register[sources[0]]
            else:
                operands = tuple(register[source] for source in sources)
                for place, target in enumerate(targets):
                    register[target] = len(self.operations)
                    self.operations.append(operation)
                    self.operands.append(operands)
                    self._origins.append((k, place))

    def __len__(self) -> int:
        return len(self.operations)

    def inherited(self, flags: list[int]) -> list[int]:
        """For each node, the union of the bit `flags` of all the inputs that it depends on."""
        result = list(flags)
        for operands in self.operands[self.inputs :]:
            union = 0
            for operand in operands:
                union |= result[operand]
            result.append(union)
        return result

    def ancestors(self, nodes: Iterable[int]) -> list[int]:
        """`nodes` and all that they depend on, in order."""
        found = set(nodes)
        for node in range(max(found, default=0), self.inputs - 1, -1):
            if node in found:
                found.update(self.operands[node])
        return sorted(found)

    def expression(self, node: int) -> ca.SX:
        if node < self.inputs:
            return self.symbols[node]
        instruction, place = self._origins[node - self.inputs]
        result = self._instructions[instruction]
        return result.get_output(place) if self.operations[node] == "call" else result

    def called(self, node: int, operands: list[ca.SX]) -> ca.SX:
        """A node that calls a function, such as a CasADi interpolant, on other operands."""
        instruction, place = self._origins[node - self.inputs]
        function, values = self._instructions[instruction].which_function(), iter(operands)
        arguments = [
            ca.SX(function.sparsity_in(k), stack(next(values) for _ in range(function.nnz_in(k))))
            for k in range(function.n_in())
        ]
        return stack(result.nz[:] for result in function.call(arguments))[place]

    @cached_property
    def symbols(self) -> ca.SX:
        return self._function.sx_in(0)

    @cached_property
    def _instructions(self) -> ca.SX:
        return self._function.instructions_sx()


class Subgraph:
    """Some nodes of a graph, and all that they depend on.

    Its values are arrays with a row for each point and a column for each of `nodes`. The first
    columns are those of the graph's inputs that it uses, which `inputs` lists.
    """

    def __init__(self, graph: Graph, targets: Iterable[int]) -> None:
        self.graph, self.nodes = graph, graph.ancestors(targets)
        self.column = {node: k for k, node in enumerate(self.nodes)}
        self.inputs = [node for node in self.nodes if node < graph.inputs]
        self._function = make_function(
            "nodes",
            [stack(map(graph.expression, self.inputs))],
            [stack(map(graph.expression, self.nodes))],
        )

    def columns(self, nodes: Iterable[int]) -> list[int]:
        return [self.column[node] for node in nodes]

    def values(self, inputs: Array) -> Array:
        return evaluate(self._function, inputs)[0]

    def enclosures(self, inputs: Interval, left: Array, right: Array) -> dict[int, Interval]:
        """Bounds on each node over cells of time, given bounds on the inputs.

        `left` and `right` are the nodes' values at the ends of the cells. They serve as the bounds
        of an operation that has no interval rule, such as a CasADi interpolant.
        """
        found = {node: (inputs[0][:, k], inputs[1][:, k]) for k, node in enumerate(self.inputs)}
        for k, node in enumerate(self.nodes[len(self.inputs) :], len(self.inputs)):
            operation = self.graph.operations[node]
            if has_rule(operation):
                found[node] = enclose(operation, *(found[j] for j in self.graph.operands[node]))
            else:
                ends = left[:, k], right[:, k]
                found[node] = np.minimum(*ends), np.maximum(*ends)
        return found

    @np.errstate(all="ignore")
    def overridden(self, values: Array, changes: Mapping[int, Callable[[Array], Any]]) -> Array:
        """A copy of `values` in which some nodes are changed, and all that use them recomputed.

        `changes` maps a node to a function from its old column of values to its new one.
        """
        result, changed = values.copy(), set[int]()
        for k, node in enumerate(self.nodes):
            operands = self.graph.operands[node]
            if changed.intersection(operands):
                arguments = result[:, self.columns(operands)].T
                result[:, k] = with_numpy(self.graph.operations[node], *arguments)
                changed.add(node)
            if node in changes:
                result[:, k] = changes[node](result[:, k])
                changed.add(node)
        return result
