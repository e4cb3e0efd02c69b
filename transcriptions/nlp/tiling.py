"""Differentiate one scenario's equations, and use the result for every scenario.

The functions of a problem of many scenarios repeat those of a `template`, which is the model with
only its first scenario. Each of their variables and outputs belongs to one scenario or is common,
but for the running objective, to which every scenario adds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from ...formulations.model import Model
from ...formulations.scenarios.names import COMMON, owners
from ...formulations.scenarios.template import first_scenario
from ...support.arrays import Array, Index, Mask
from ...support.symbolic import stack
from .elements import Element, Pattern, Smooth

#: The owner of an output that is the sum of the scenarios' parts.
SUMMED = -2


class Tiles:
    """Where the template's variables, parameters and outputs lie: a row for each scenario.

    A common output is `counted` in the first scenario only.
    """

    def __init__(self, count: int, variables: Index, parameters: Index, outputs: Index) -> None:
        """The last three arguments give the owner of each."""
        self.variables, self.parameters, self.outputs = (
            _places(count, part) for part in (variables, parameters, outputs)
        )
        self.counted: Mask = outputs[self.outputs] != COMMON
        self.counted[0] = True
        self.shape = len(outputs), len(variables)

    def jacobian(self, template: Pattern) -> tuple[Pattern, Mask]:
        """The places of those of all scenarios' non-zeros that count, and which those are."""
        kept = self.counted[:, template[0]]
        return (
            self.outputs[:, template[0]][kept],
            self.variables[:, template[1]][kept],
        ), kept.ravel()

    def hessian(self, template: Pattern) -> Pattern:
        """The places of all scenarios' non-zeros. Those at one place are to be added."""
        first, second = (self.variables[:, part].ravel() for part in template)
        return np.maximum(first, second), np.minimum(first, second)


def _places(count: int, owner: Index) -> Index:
    """The indices of the template's items in each scenario, which all have theirs in one order."""
    template, order = np.flatnonzero(owner <= 0), np.argsort(owner, kind="stable")
    places = np.tile(template, (count, 1))
    places[:, owner[template] == 0] = order[np.count_nonzero(owner < 0) :].reshape(count, -1)
    return places


class Tiling:
    """A model's `template`, and the owners of the parts of its nodes."""

    def __init__(self, model: Model, template: Model, count: int) -> None:
        self.template, self.count, copies = template, count, 1 + len(model.baselines)
        self.states, self.algebraics = (
            np.tile(owners(model.names[kind]), copies) for kind in ("state", "implicit")
        )
        self.controls, self.statics, self._parameters = (
            owners(model.names[kind]) for kind in ("control", "variable", "parameter")
        )
        others = model.p[np.flatnonzero(self._parameters > 0).tolist(), 0]
        summed = ca.depends_on(model.rates[0], others)
        rates = [SUMMED if summed else COMMON], owners(account.name for account in model.accounts)
        self._outputs = np.concatenate(
            [self.states, *rates, self.algebraics, owners(model.path.names)]
        )

    def tiles(self, outputs: slice, lines: bool = False) -> Tiles:
        """For some `outputs` of a node; or of a segment, whose controls are `lines`."""
        parts = self.states, *[self.controls] * (1 + lines), self.algebraics, self.statics
        return Tiles(self.count, np.concatenate(parts), self._parameters, self._outputs[outputs])


def tiling(model: Model) -> Tiling | None:
    """None unless the model has several scenarios that are alike."""
    scenarios = model.declared.scenarios
    if scenarios is None or len(scenarios) < 2 or not model.declared.alike:
        return None
    template = model.like(first_scenario(model.declared))
    # An uncertain time stretches the phases of every scenario, and an uncertain bound joins them.
    used = ca.symvar(stack([template.ode, template.rates, template.path.body]))
    alone = (owners(symbol.name() for symbol in used) <= 0).all()
    same = alone and len(template.baselines) == len(model.baselines)
    return Tiling(model, template, len(scenarios)) if same else None


class TiledSmooth(Smooth):
    """A function whose derivatives are those of its `template`, written out for each scenario."""

    def __init__(self, whole: Smooth, template: Smooth, tiles: Tiles) -> None:
        self.inputs, self.output, self.value = whole.inputs, whole.output, whole.value
        self._template, self._tiles = template, tiles

    @cached_property
    def jacobian(self) -> ca.Function:
        places, kept = self._tiles.jacobian(self._template.jacobian_pattern)
        values = self._for_each(self._template.jacobian)[np.flatnonzero(kept).tolist(), 0]
        return ca.Function("jacobian", self.inputs, [_summed(places, values, self._tiles.shape)])

    @cached_property
    def hessian(self) -> ca.Function:
        tiles, weights = self._tiles, ca.SX.sym("weights", self.output.numel())
        own = _gathered(weights, tiles.outputs) * ca.DM(1.0 * tiles.counted.T)
        values = self._for_each(self._template.hessian, own)
        places, size = tiles.hessian(self._template.hessian_pattern), tiles.shape[1]
        return ca.Function(
            "hessian", [*self.inputs, weights], [_summed(places, values, (size, size))]
        )

    def _for_each(self, function: ca.Function, *more: ca.SX) -> ca.SX:
        """The non-zeros of `function` in every scenario, as one column."""
        (local, data, parameters), tiles = self.inputs, self._tiles
        own = _gathered(local, tiles.variables), data, _gathered(parameters, tiles.parameters)
        values = function.map(len(tiles.variables))(*own, *more)
        return ca.sparsity_cast(values, ca.Sparsity.dense(values.nnz()))


def _gathered(column: ca.SX, places: Index) -> ca.SX:
    """A column for each scenario."""
    return ca.reshape(column[places.ravel().tolist(), 0], *places.shape[::-1])


def _summed(places: Pattern, values: ca.SX, shape: tuple[int, int]) -> ca.SX:
    """The sparse matrix that has the sum of the `values` at each place."""
    keys, target = np.unique(places[1] * shape[0] + places[0], return_inverse=True)
    pattern = ca.Sparsity.triplet(*shape, (keys % shape[0]).tolist(), (keys // shape[0]).tolist())
    adding = ca.Sparsity.triplet(len(keys), len(target), target.tolist(), list(range(len(target))))
    return ca.SX(pattern, ca.mtimes(ca.SX.ones(adding), values))


class TiledElement:
    """An `Element` that `make`s the template's, with a copy for each scenario at each of `data`."""

    def __init__(
        self,
        make: Callable[[Array], Element],
        data: Array,
        tiles: Tiles,
        function: Callable[[], ca.Function],
    ) -> None:
        self.data, self._tiles, self._function = data, tiles, function
        self._element = make(np.repeat(data, len(tiles.variables), axis=0))
        self.jacobian_pattern, self._kept = tiles.jacobian(self._element.jacobian_pattern)
        self.hessian_pattern = tiles.hessian(self._element.hessian_pattern)

    @property
    def function(self) -> ca.Function:
        return self._function()

    def value(self, local: Array, parameters: Array) -> Array:
        tiles, total = self._tiles, np.zeros((len(local), self._tiles.shape[0]))
        values = self._element.value(*self._each(local, parameters)).reshape(len(local), -1)
        counted = tiles.counted.ravel()
        np.add.at(total.T, tiles.outputs.ravel()[counted], values.T[counted])
        return total

    def jacobian(self, local: Array, parameters: Array) -> Array:
        values = self._element.jacobian(*self._each(local, parameters))
        return values.reshape(len(local), -1)[:, self._kept]

    def hessian(self, local: Array, parameters: Array, weights: Array) -> Array:
        own = weights[:, self._tiles.outputs] * self._tiles.counted
        values = self._element.hessian(
            *self._each(local, parameters), own.reshape(-1, own.shape[2])
        )
        return values.reshape(len(local), -1)

    def _each(self, local: Array, parameters: Array) -> tuple[Array, Array]:
        """The variables and the parameters of each copy of the template."""
        variables = local[:, self._tiles.variables]
        own = np.tile(parameters[self._tiles.parameters], (len(local), 1))
        return variables.reshape(len(own), -1), own
