"""`Discontinuities`: a model's switches and curves, and what each one depends on.

A switch is an operation that jumps, such as `<` or `floor`, or that has a kink, such as `fabs`. A
curve is a smooth function that can turn a slowly varying argument into a narrow peak or a steep
step, as exp(-(t / 0.001)^2) does. An integrator or a mesh can miss either.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ...support.arrays import Mask
from ...support.symbolic import make_function, stack
from ...support.tape import OPERATIONS
from ..declarations import entry_names
from ..describe import formulas
from ..model import Model
from .dae_index import eliminate
from .graph import Graph, Subgraph

#: Bit flags for what a node depends on. Tables count as time, and algebraic states as states.
TIME, STATE, CONTROL, STATIC, PARAMETER, WINDOW = 1, 2, 4, 8, 16, 32
PATH = STATE | CONTROL

COMPARISONS = ("lt", "le", "eq", "ne")
CONDITIONS = (*COMPARISONS, "not", "and", "or")
KINKS = ("fabs", "fmin", "fmax")
#: These switch where a quotient or their operand is a whole number; all others switch at zero.
STAIRS = ("floor", "ceil", "fmod", "remainder")
_JUMPS = (*COMPARISONS, *STAIRS, "not", "sign", "copysign")
#: These can be flat on both sides of a peak, so that an integrator gets no warning of it.
_CURVES = ("exp", "expm1", "tanh", "atan", "erf", "sin", "cos", "cosh", "call")
#: A peak made by one of these has long tails, which warn an integrator of it. They are therefore
#: searched only where they depend on time alone, which costs little.
_RATIONAL = ("inv", "div", "pow", "constpow", "sqrt", "log", "log1p")

_OBJECTIVE = "the running objective"
#: An expression in a message is cut to this many characters, so that the advice stays in sight.
_LONGEST_TEXT = 80


@dataclass(frozen=True)
class Watched:
    """The nodes of the `switches` and `curves` to search, and the subgraph that evaluates them."""

    switches: list[int]
    curves: list[int]
    subgraph: Subgraph


class Discontinuities:
    """The model as written, with tables as inputs and explicit algebraic states replaced.

    The graph's inputs are time, the tables, the windows, `x`, `u`, `z`, `v`, `p`, and the states'
    values at single instants. Its outputs are the rates, the path constraints from
    `first_constraint` on, and then the terms at instants.
    `labels` names all but those last.
    """

    timeless = True

    def __init__(self, model: Model) -> None:
        self.model, self.tables, declared = model, model.of_kind("table"), model.declared
        sampled = stack([model.x_start, *(ca.vec(sample.symbols) for sample in declared.samples)])
        self._inputs = [
            (stack([model.time, *(q.symbol for q in self.tables)]), TIME),
            (stack(window.symbol for window in declared.windows), WINDOW),
            *((model.x, STATE), (model.u, CONTROL), (model.z, STATE), (model.v, STATIC)),
            *((model.p, PARAMETER), (sampled, STATE)),
        ]
        #: The number of inputs that are values at single instants.
        self.sampled = int(sampled.numel())
        self._function = self._written()
        count = self._function.n_instructions()
        used = {OPERATIONS[self._function.instruction_id(k)] for k in range(count)}
        #: Whether there is nothing to look for, as in most models. The graph is then never built.
        self.plain = used.isdisjoint((*_JUMPS, *KINKS, *_CURVES)) and not ca.depends_on(
            self._outputs, self._inputs[0][0]
        )

    @cached_property
    def graph(self) -> Graph:
        return Graph(self._function)

    @cached_property
    def uses(self) -> list[int]:
        """For each node, the flags (`TIME`, `STATE` and so on) of all that it depends on."""
        return self.graph.inherited([f for s, f in self._inputs for _ in range(s.numel())])

    @cached_property
    def table_values(self) -> ca.Function:
        definitions = stack(q.definition for q in self.tables)
        time = self.model.time
        definitions = ca.substitute(
            definitions, self.model.declared.row_time, time - self.model.start
        )
        return make_function("tables", [time], [definitions])

    @cached_property
    def window_ends(self) -> ca.Function:
        model = self.model
        ends = [stack(getattr(w, end) for w in model.declared.windows) for end in ("first", "last")]
        return make_function("windows", [model.v, model.p], ends)

    @cached_property
    def running(self) -> Subgraph:
        """All that the rates and the path constraints are made of."""
        return Subgraph(self.graph, self.graph.outputs[: len(self.labels)])

    @cached_property
    def of_time(self) -> Watched | None:
        """The switches and curves that depend on time and parameters alone."""
        return self._watched(k for k in self._varying if not self._decided(k))

    @property
    def fixed(self) -> Watched | None:
        """`of_time`, unless decisions stretch normalised time."""
        return None if self.model.timeline.marks.moving.any() else self.of_time

    @cached_property
    def moving(self) -> Watched | None:
        """The other switches and curves of time: static decisions move them in normalised time."""
        stretched = self.model.timeline.marks.moving.any()
        timed = (k for k in self._varying if not self.uses[k] & PATH)
        return self._watched(k for k in timed if stretched or self._decided(k))

    @cached_property
    def on_path(self) -> Watched | None:
        """Those that depend on the states or the controls."""
        return self._watched(k for k in self._varying if self.uses[k] & PATH)

    @cached_property
    def switches(self) -> list[int]:
        """Every switch, those in the terms at the ends too."""
        if self.plain:
            return []
        graph = self.graph
        return [
            k
            for k, operation in enumerate(graph.operations)
            if operation in (*_JUMPS, *KINKS)
            and not (operation == "not" and graph.operations[graph.operands[k][0]] in CONDITIONS)
        ]

    @cached_property
    def decided_jumps(self) -> list[int]:
        """The jumps that a decision can move. No derivative shows what moving them would gain."""
        jumps = [k for k in self.switches if self.graph.operations[k] in _JUMPS]
        if not jumps:
            return []
        used = set(self.graph.ancestors(self.graph.outputs))
        return [k for k in jumps if k in used and self._decided(k)]

    @cached_property
    def decided_kinks(self) -> list[int]:
        """The kinks that a decision can move."""
        return [k for k in self.switches if self.graph.operations[k] in KINKS and self._decided(k)]

    @property
    def limiting_jumps(self) -> list[int]:
        """Those of `decided_jumps` that more than the objective depends on."""
        if not self.decided_jumps:
            return []
        outputs = list(self.graph.outputs)
        del outputs[len(self.labels)], outputs[self.labels.index(_OBJECTIVE)]
        return sorted(set(self.decided_jumps).intersection(self.graph.ancestors(outputs)))

    @property
    def constraint_jumps(self) -> list[int]:
        """Those of `decided_jumps` that a path constraint depends on."""
        if not self.decided_jumps:
            return []
        outputs = self.graph.outputs[self.first_constraint : len(self.labels)]
        return sorted(set(self.decided_jumps).intersection(self.graph.ancestors(outputs)))

    def feeding(self, nodes: Iterable[int], symbols: ca.SX) -> Mask:
        """Which of the model's `symbols`, such as `model.u`, some of `nodes` depend on."""
        targets = list(nodes)
        if not targets:
            return np.zeros(symbols.numel(), dtype=bool)
        inputs = (k for k in self.graph.ancestors(targets) if k < self.graph.inputs)
        used = {self.graph.expression(k).element_hash() for k in inputs}
        return np.array([symbols[k].element_hash() in used for k in range(symbols.numel())], bool)

    def timing_parameters(self) -> Mask:
        """The parameters that decide when a function of time alone switches."""
        return self.feeding(self.of_time.switches if self.of_time else [], self.model.p)

    def limit_shaping_parameters(self) -> Mask:
        """The parameters inside a curve of time alone that a path constraint depends on."""
        if self.of_time is None:
            return np.zeros(self.model.p.numel(), dtype=bool)
        graph = self.graph
        limits = graph.ancestors(graph.outputs[self.first_constraint : len(self.labels)])
        curves = set(self.of_time.curves).intersection(limits)
        shaping = [k for k in curves if graph.operations[k] in (*_CURVES, *_RATIONAL)]
        return self.feeding(shaping, self.model.p)

    def text(self, node: int) -> str:
        """A node as the user would write it."""
        text = formulas(self.graph.expression(node))[0]
        return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 4] + " ..."

    def _decided(self, node: int) -> bool:
        return bool(self.uses[node] & (PATH | STATIC))

    @cached_property
    def _varying(self) -> list[int]:
        """The nodes of the rates and the path constraints that change over time."""
        if self.plain:
            return []
        nodes = self.graph.ancestors(self.graph.outputs[: len(self.labels)])
        return [k for k in nodes if k >= self.graph.inputs and self.uses[k] & (TIME | PATH)]

    def _watched(self, candidates: Iterable[int]) -> Watched | None:
        nodes = list(candidates)
        if not nodes:
            return None
        graph, every_switch = self.graph, set(self.switches)
        # A function of time can have a narrow peak although none of its parts has one. So each
        # whole function of time that enters a rate or meets a state counts as a curve too.
        largest = {j for k in self._varying if self.uses[k] & PATH for j in graph.operands[k]}
        largest.update(graph.outputs)
        switches = [k for k in nodes if k in every_switch]
        curves = [
            k
            for k in nodes
            if graph.operations[k] in _CURVES
            or (not self.uses[k] & PATH and (graph.operations[k] in _RATIONAL or k in largest))
        ]
        if not switches and not curves:
            return None
        return Watched(switches, curves, Subgraph(graph, switches + curves))

    def _written(self) -> ca.Function:
        model, declared = self.model, self.model.declared
        assert declared.objective is not None
        rates = {f"the equation of '{name}'": e for name, e in declared.equations.items()}
        rates[_OBJECTIVE] = declared.objective.running
        for budget in declared.budgets.values():
            rates[f"budget '{budget.name}'"] = stack([budget.rate, *budget.baseline.values()])
        limited = [c for c in declared.constraints.values() if c.at is None]
        self.labels = [label for label, body in rates.items() for _ in range(body.numel())]
        self.first_constraint = len(self.labels)
        for c in limited:
            names = entry_names(c.name, c.body.numel(), c.body.numel() > 1)
            self.labels += [f"constraint '{name}'" for name in names]
        self.labels += list(declared.peaks)
        at_ends = [
            declared.objective.terminal,
            *(jump.after for jump in declared.jumps),
            *(sample.body for sample in declared.samples),
            *(o.body for o in declared.observations.values() if o.total is None),
            *(c.body for c in declared.constraints.values() if c.at),
        ]
        outputs = stack(
            [*rates.values(), *(c.body for c in limited), *declared.peaks.values(), *at_ends]
        )

        if model.names["algebraic"]:
            unknowns = stack(q.symbol for q in model.of_kind("algebraic"))
            residuals = stack(declared.equations[name] for name in model.names["algebraic"])
            outputs = ca.substitute(outputs, unknowns, eliminate(residuals, unknowns)[0])
            # A table of zeros may have let the model eliminate more than could be done here.
            kept = np.isin(model.names["algebraic"], model.names["implicit"])
            outputs = ca.substitute(outputs, unknowns, unknowns * kept)
        self._outputs = outputs
        return make_function("written", [stack(s for s, _ in self._inputs)], [outputs])
