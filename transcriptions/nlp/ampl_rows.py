"""Arrange a graph as the rows, auxiliary variables and defined variables of an .nl file.

Shared expressions are copied into each of their uses wherever that is affordable, because readers
handle the format's defined variables badly: SCIP copies them itself, and the AMPL Solver Library
(ASL) gets some of their second derivatives wrong. The copies grow exponentially with the number of
Runge-Kutta stages, so there the large expressions become auxiliary variables, each with an equality
that gives it its value. Where those are not wanted, shared expressions are defined variables.

ASL also copies every defined sum that a row adds up, and overruns its memory if they are nested. So
each row is multiplied out here, into terms that are not sums.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

from .ampl_graph import Graph

#: Readers of .nl files recurse, so an expression deeper than this is split by a defined variable.
_DEEPEST = 300
#: This many nodes make a file of a few megabytes, so a file with no more needs no auxiliaries.
_FEW_COPIES = 1_000_000
#: Nor does a file that copying enlarges by at most this factor, as it does those of collocation.
_MODEST_GROWTH = 30
#: A shared expression with more nodes than this, once copied out, becomes an auxiliary variable.
#: A smaller number gives more variables, and a larger one gives a longer file.
_LARGEST_SHARED = 50
#: The operations that ASL reports an error for, at some finite operands.
_PARTIAL = frozenset({
    "div", "inv", "fmod", "pow", "constpow", "sqrt", "hypot", "log", "log1p", "exp", "expm1",
    "sinh", "cosh", "asin", "acos", "acosh", "atanh", "atan2",
})  # fmt: skip
#: The operations that use their operands only in conditions.
_STEPS = frozenset({"lt", "le", "eq", "ne", "not", "and", "or", "sign"})


@dataclass(frozen=True)
class Row:
    """The text of the nonlinear part, and the linear weight of every variable in either part."""

    text: str
    weights: dict[int, float]


@dataclass(frozen=True)
class _Sum:
    """A row as a constant, weighted variables by their column, and weighted nonlinear nodes."""

    constant: float
    linear: dict[int, float]
    terms: dict[int, float]


@dataclass(frozen=True, slots=True)
class _Text:
    """An expression, and the columns that it `reads`. The `felt` ones are outside conditions."""

    prefix: str
    reads: frozenset[int]
    felt: frozenset[int]
    depth: int


class Rows:
    """The graph's roots as `rows`, followed by the equality of each auxiliary variable.

    `starts` are the starting values of the auxiliary variables, which follow the NLP's `count`
    variables, and `defined` are the segments of the defined variables.
    """

    def __init__(self, graph: Graph, count: int, auxiliaries: bool) -> None:
        self._graph, self._nodes, self._count = graph, graph.nodes, count
        self._guarded = self._find_guarded()
        nested = self._is_too_nested()
        self._shares = nested and not auxiliaries
        lifted = self._find_large() if nested and auxiliaries else []
        #: The column of each node that is a variable of the file, and what one unit of it is worth.
        self._columns = {k: (k, 1.0) for k in range(count)}
        self._columns |= dict(zip(lifted, enumerate(self._scales(lifted), count), strict=True))
        starts = [self._nodes[k].values[0] / self._columns[k][1] for k in lifted]
        self.starts = [float(start) if math.isfinite(start) else 0.0 for start in starts]
        sums = [*map(self._multiplied_out, graph.roots), *map(self._equality, lifted)]
        self.defined: list[str] = []
        self._affine = self._find_affine()
        self._texts: dict[int, _Text] = {}
        self._flat: dict[int, _Text] = {}
        self._write(k for total in sums for k in total.terms)
        self.rows = [self._row(total) for total in sums]

    def _find_guarded(self) -> set[int]:
        """The nodes that may have no value outside the branch of a condition that holds them.

        They stay inside that branch, as readers evaluate defined variables at every point.
        """
        always = set(self._graph.roots)
        for k in reversed(range(len(self._nodes))):
            if k in always:
                always.update(self._unconditional(k))
        guarded: set[int] = set()
        for k, node in enumerate(self._nodes):
            partial = node.operation in _PARTIAL and not node.weights
            if k not in always and (partial or not guarded.isdisjoint(self._unconditional(k))):
                guarded.add(k)
        return guarded

    def _unconditional(self, k: int) -> list[int]:
        node = self._nodes[k]
        return node.operands[:1] if node.operation == "if_else_zero" else node.operands

    def _is_too_nested(self) -> bool:
        """Whether copying every shared expression into its uses would give too long a text."""
        sizes: list[float] = []
        for node in self._nodes:
            sizes.append(1.0 + sum(sizes[k] for k in node.operands))
        copied = sum(sizes[k] for k in self._graph.roots)
        return copied > max(_FEW_COPIES, _MODEST_GROWTH * len(self._nodes))

    def _find_large(self) -> list[int]:
        """The nodes to make auxiliary variables of, so that only small ones are copied."""
        uses = Counter(k for node in self._nodes for k in node.operands)
        uses.update(self._graph.roots)
        large, sizes = [], [0.0] * len(self._nodes)
        for k, node in enumerate(self._nodes):
            sizes[k] = 1.0 + sum(sizes[j] for j in node.operands)
            if sizes[k] > _LARGEST_SHARED and uses[k] > 1 and k not in self._guarded:
                large.append(k)
                sizes[k] = 1.0
        return large

    def _scales(self, lifted: list[int]) -> list[float]:
        """A power of two near each node's magnitude, so that scaling by it rounds nothing.

        A node that is small only by cancellation, as a residual is, would have its rounding error
        for a scale. So a scale below one is raised towards the magnitude of what cancels.
        """
        sizes: list[float] = []
        gross: list[float] = []
        for node in self._nodes[: max(lifted, default=-1) + 1]:
            size = max((abs(v) for v in node.values.tolist() if math.isfinite(v)), default=0.0)
            parts = [abs(weight) * gross[k] for k, weight in node.weights]
            if node.operation in ("mul", "sq"):
                parts.append(gross[node.operands[0]] * gross[node.operands[-1]])
            elif node.operation == "div" and sizes[node.operands[1]]:
                parts.append(gross[node.operands[0]] / sizes[node.operands[1]])
            sizes.append(size)
            gross.append(max([size, *parts]))
        chosen = (max(sizes[k], min(gross[k], 1.0)) or 1.0 for k in lifted)
        return [2.0 ** math.floor(math.log2(size)) for size in chosen]

    def _multiplied_out(self, root: int, defining: bool = False) -> _Sum:
        """The root as a flat sum. If `defining`, its own auxiliary variable does not replace it."""
        constant, linear, terms = 0.0, {}, {}
        weights, waiting = {root: 1.0}, [-root]
        while waiting:
            # The latest node comes first, because no other can still add to its weight.
            k = -heapq.heappop(waiting)
            weight = weights.pop(k)
            if k in self._columns and not (defining and k == root):
                column, scale = self._columns[k]
                linear[column] = weight * scale
            elif (number := self._graph.number(k)) is not None:
                constant += weight * number
            elif self._nodes[k].weights:
                for operand, factor in self._nodes[k].weights:
                    if operand not in weights:
                        heapq.heappush(waiting, -operand)
                    weights[operand] = weights.get(operand, 0.0) + weight * factor
            elif weight:
                terms[k] = weight
        return _Sum(constant, linear, terms)

    def _equality(self, k: int) -> _Sum:
        """The node's scaled value, less its auxiliary variable."""
        total, (column, scale) = self._multiplied_out(k, defining=True), self._columns[k]
        return _Sum(
            total.constant / scale,
            {j: weight / scale for j, weight in total.linear.items()} | {column: -1.0},
            {j: weight / scale for j, weight in total.terms.items()},
        )

    def _find_affine(self) -> set[int]:
        """The nodes that are a constant plus a linear combination of the file's variables."""
        affine = set(self._columns)
        for k, node in enumerate(self._nodes):
            linear = node.weights and all(j in affine for j, _ in node.weights)
            if linear or node.operation == "constant":
                affine.add(k)
        return affine

    def _write(self, terms: Iterable[int]) -> None:
        """Give a text to the terms and to all that they hold, except what is affine."""
        uses = Counter(terms)
        for k in reversed(range(len(self._nodes))):
            if k in uses:
                uses.update(j for j in self._nodes[k].operands if j not in self._affine)
        for k in sorted(uses):
            text = self._composed(k)
            if (text.depth > _DEEPEST or (uses[k] > 1 and self._shares)) and k not in self._guarded:
                name = len(self._columns) + len(self.defined)
                self.defined.append(f"V{name} 0 0\n{text.prefix}")
                text = replace(text, prefix=f"v{name}", depth=0)
            self._texts[k] = text

    def _composed(self, k: int) -> _Text:
        node = self._nodes[k]
        words, felt = node.words, node.operands
        if node.operation in _STEPS:
            felt = []
        elif node.operation == "if_else_zero":
            condition, branch = node.operands
            felt = [branch]
            if branch not in self._guarded:
                # ASL's Hessian can be wrong if a branch is a bare variable. A product is safe.
                words = ["o2", "o35", "o30", condition, "n0", "n1", "n0", branch]
        texts = {j: self._operand(j) for j in node.operands}
        return _Text(
            "\n".join(word if isinstance(word, str) else texts[word].prefix for word in words),
            _union(text.reads for text in texts.values()),
            _union(texts[j].felt for j in felt),
            1 + max(text.depth for text in texts.values()),
        )

    def _operand(self, k: int) -> _Text:
        """An operand's text. An affine one is in full, as ASL miscalculates it if defined."""
        if k not in self._affine:
            return self._texts[k]
        if k not in self._flat:
            total = self._multiplied_out(k)
            linear = {j: weight for j, weight in sorted(total.linear.items()) if weight}
            parts = [_times(weight, f"v{j}") for j, weight in linear.items()]
            columns = frozenset(linear)
            self._flat[k] = _Text(_added(parts, total.constant), columns, columns, 1)
        return self._flat[k]

    def _row(self, total: _Sum) -> Row:
        # ASL merges the terms of a row that have the same variables, and then leaves the defined
        # variables of all but the first out of the Hessian. So they are merged here, and divided
        # by one, which stops ASL from taking them apart again.
        groups: dict[frozenset[int], list[str]] = {}
        for k, weight in reversed(total.terms.items()):
            text = self._texts[k]
            groups.setdefault(text.felt, []).append(_times(weight, text.prefix))
        parts = [f"o3\n{_added(group, 0.0)}\nn1" for group in groups.values()]
        columns = set(total.linear).union(*(self._texts[k].reads for k in total.terms))
        weights = {j: total.linear.get(j, 0.0) for j in sorted(columns)}
        return Row(_added(parts, total.constant), weights)


def _added(parts: list[str], constant: float) -> str:
    if constant or not parts:
        parts = [*parts, f"n{constant!r}"]
    # The format's sum of a list takes at least three operands.
    head = {1: [], 2: ["o0"]}.get(len(parts), ["o54", str(len(parts))])
    return "\n".join(head + parts)


def _times(weight: float, text: str) -> str:
    return text if weight == 1 else f"o2\nn{weight!r}\n{text}"


def _union(sets: Iterable[frozenset[int]]) -> frozenset[int]:
    """The union, which is one of the sets where it can be, so that most nodes share theirs."""
    total = frozenset[int]()
    for other in sets:
        total = other if total <= other else total if other <= total else total | other
    return total
