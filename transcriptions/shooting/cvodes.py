"""Shooting segments integrated by CVODES, for stiff models."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ...formulations.model import Model
from ...support.arrays import Array
from ...support.quiet import hushed
from ...support.symbolic import stack
from ..nlp.elements import Nodes, Smooth
from ..nlp.segments import SegmentSymbols

_OPTIONS = {
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
#: The units of the values, and of their first and second derivatives. A larger unit loosens the one
#: absolute tolerance, and the last keeps second derivatives from steering the step size at all.
_UNITS = (1, 1e4, 1e30)
#: The absolute tolerance is this share of the relative one.
_ABSOLUTE = 1e-2
#: The unit of a state that starts at zero is `_ZERO_STATE` times the segment's largest variable, or
#: `_TINY` if all of them are zero.
_ZERO_STATE, _TINY = 1e-6, 1e-20


class _Integrated(Smooth):
    """The segment, and its forward sensitivity equations of first and second order.

    They are written out and integrated as one system. That is several times faster than CasADi's
    own derivatives of an integrator, whose adjoint mode also fails on stiff models.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self._symbols = symbols = model.derived(SegmentSymbols)
        self._share, self._tolerance = ca.SX.sym("share"), tolerance
        dynamics = symbols.dynamics
        self._count = count = dynamics.x.numel()
        self._rates = symbols.data[1] * dynamics.flow.value(
            *symbols.node(dynamics.x, self._share), model.p
        )
        self._constants = stack([symbols.local[count:, 0], symbols.data, model.p])
        self._outputs = stack([dynamics.x, ca.SX.sym("integrals", model.rates.numel())])
        self.inputs = [ca.MX.sym("m", s.numel()) for s in (symbols.local, symbols.data, model.p)]
        local, data, parameters = self.inputs
        super().__init__(local, data, parameters, self._integrate([self._outputs], [self._rates]))

    @cached_property
    def jacobian(self) -> ca.Function:
        first, rates, _ = self._first
        final = self._integrate([self._outputs, first], [self._rates, rates])
        return ca.Function("jacobian", self.inputs, [ca.reshape(final, *first.shape)])

    @cached_property
    def hessian(self) -> ca.Function:
        first, rates, seeds = self._first
        size, width = first.shape
        moving = stack([self._outputs, self._symbols.local[self._count :, 0]])
        second = [ca.SX.sym("second", size, width - j) for j in range(width)]
        changes = [
            ca.jtimes(
                ca.vec(rates[:, j:]),
                stack([moving, ca.vec(first[:, j:])]),
                stack([seeds[:, j], ca.vec(second[j])]),
            )
            for j in range(width)
        ]
        final = self._integrate(
            [self._outputs, first, ca.horzcat(*second)], [self._rates, rates, stack(changes)]
        )
        weights = ca.MX.sym("weights", size)
        lower = ca.MX(ca.Sparsity.lower(width), ca.reshape(final, size, -1).T @ weights)
        return ca.Function("hessian", [*self.inputs, weights], [lower])

    @cached_property
    def _first(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The sensitivities, their rates, and the directions that those are taken along."""
        local = self._symbols.local
        first = ca.SX.sym("first", self._outputs.numel(), local.numel())
        seeds = ca.vertcat(first, ca.SX.eye(local.numel())[self._count :, :])
        return (
            first,
            ca.jtimes(self._rates, stack([self._outputs, local[self._count :, 0]]), seeds),
            seeds,
        )

    def _integrate(self, orders: list[ca.SX], rates: list[ca.SX]) -> ca.MX:
        """The final value of the highest order. Second derivatives do not steer the step size."""
        local, data, parameters = self.inputs
        start = np.zeros(sum(order.numel() for order in orders))
        size = self._outputs.numel()
        start[size + np.arange(self._count * (len(orders) > 1)) * (size + 1)] = 1
        # CVODES takes one absolute tolerance, so each order is integrated in a unit of its own,
        # and each state in units of its starting value.
        count, scales = self._count, ca.SX.sym("sizes", self._count)
        others = np.repeat(_UNITS[: len(orders)], [order.numel() for order in orders])[count:]
        states, units = stack(map(ca.vec, orders)), stack([scales, others])
        ode = ca.substitute(stack(map(ca.vec, rates)), states, states * units) / units
        system = {"t": self._share, "p": stack([self._constants, scales]), "x": states, "ode": ode}
        options = {**_OPTIONS, "reltol": self._tolerance, "abstol": _ABSOLUTE * self._tolerance}
        integrator = ca.integrator("segment", "cvodes", system, 0.0, 1.0, options)
        given = ca.if_else(
            local[:count] == 0, _ZERO_STATE * ca.norm_inf(local) + _TINY, ca.fabs(local[:count])
        )
        begin, scale = ca.vertcat(local[:count], start[count:]), ca.vertcat(given, others)
        final = integrator(
            x0=begin / scale, p=ca.vertcat(local[count:, 0], data, parameters, given)
        )
        return (scale * final["xf"])[len(start) - orders[-1].numel() :]


class Cvodes(Nodes):
    """A segment that cannot be integrated gives NaN, which makes the solver shorten its step."""

    def __init__(self, model: Model, tolerance: float, data: Array) -> None:
        super().__init__(model.derived(_Integrated, tolerance), data)

    def run(self, name: str, *arguments: Array) -> Array:
        # CVODES prints pages of messages when it fails.
        with hushed():
            return super().run(name, *arguments)
