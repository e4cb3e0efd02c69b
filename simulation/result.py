"""`Result`: a result that is read by the user's names, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.layout import Layout
from ..support.arrays import Array, finite_array, merge_points, spread
from ..support.errors import ProblemError
from ..support.files import PathLike, write_csv
from . import plotting
from .budgets import BudgetUse, budget_uses, plain
from .piecewise import Piecewise
from .rollout import Rollout
from .trajectory import Trajectory, outputs


@dataclass(frozen=True)
class Signal:
    """A function of time. A vector gives an array with its entries along the first axis."""

    curve: Piecewise
    start: float
    end: float
    vector: bool = False
    factor: float = 1.0

    def __call__(self, t: Any) -> Any:
        tau = (finite_array(t, "The time") - self.start) / (self.end - self.start)
        if tau.size and not -1e-6 <= tau.min() <= tau.max() <= 1 + 1e-6:
            raise ProblemError(
                f"The time must lie from {self.start:g} to {self.end:g}, the horizon."
            )
        # The nudge makes a period's first instant belong to it in spite of rounding.
        values = self.factor * self.curve(tau + 4e-16)
        return plain(np.moveaxis(values, -1, 0) if self.vector else values[..., 0])

    def derivative(self, order: int = 1) -> Signal:
        """The derivative with respect to time, piece by piece."""
        curve = self.curve
        widths = np.diff(curve.breaks)[:, None, None] * (self.end - self.start)
        coefficients = (
            np.polynomial.legendre.legder(curve.coefficients, order, axis=1) * (2 / widths) ** order
        )
        return replace(self, curve=Piecewise(curve.breaks, coefficients))


@dataclass(repr=False, eq=False)
class Result:
    """States, controls and budgets over time, with their objective."""

    layout: Layout
    path: Trajectory
    outputs: Piecewise
    start_time: float
    final_time: float
    parameter_values: Array
    maximize: bool
    objective: float
    budgets: dict[str, BudgetUse]

    @staticmethod
    def fields(instance: Instance, rollout: Rollout) -> dict[str, Any]:
        """The arguments that make a `Result` of a rollout."""
        model, path = instance.model, rollout.path
        return {
            "layout": model.layout,
            "path": path,
            "outputs": outputs(instance, path),
            "start_time": model.start,
            "final_time": model.start + instance.duration(path.statics),
            "parameter_values": instance.parameters,
            "maximize": model.sign < 0,
            "objective": model.sign * rollout.objective(instance),
            "budgets": budget_uses(instance, path.statics, rollout.spent(model), path.prices),
        }

    def __getitem__(self, name: str) -> Signal:
        """Any declared quantity, or one entry such as "x[2]", as a function of time."""
        slot = self.layout.find(name)
        return Signal(self.curve(slot.group).select(slot.columns), *self.horizon, slot.vector)

    def __contains__(self, name: str) -> bool:
        return name in self.layout.slots or name in self.layout.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.slots)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.layout.problem!r}: objective {self.objective:.7g}>"

    @property
    def horizon(self) -> tuple[float, float]:
        return self.start_time, self.final_time

    @property
    def variables(self) -> dict[str, Any]:
        """The static decisions."""
        return self.named("variable", self.path.statics)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameter values of this result."""
        return self.named("parameter", self.parameter_values)

    @property
    def times(self) -> Array:
        """Times close enough together to draw the result."""
        return self.clock(np.unique(self._grid().round(12)))

    def clock(self, tau: Array) -> Array:
        """Normalised times in the user's unit."""
        return self.start_time + tau * (self.final_time - self.start_time)

    def named(self, group: str, values: Array) -> dict[str, Any]:
        slots = {name: s for name, s in self.layout.slots.items() if s.group == group}
        return {n: plain(values[s.columns if s.vector else s.first]) for n, s in slots.items()}

    def curve(self, group: str) -> Piecewise:
        curves = {"state": self.path.states, "control": self.path.controls, "output": self.outputs}
        constants = self.path.statics if group == "variable" else self.parameter_values
        return curves.get(group) or Piecewise.constant(constants)

    def costate(self, name: str) -> Signal:
        """The derivative of the objective still to come with respect to a state."""
        slot = self.layout.find(name)
        if slot.kind != "state":
            raise ProblemError(f"'{name}' is not a state, so it has no costate.")
        if self.path.costates is None:
            raise ProblemError(f"This {type(self).__name__} has no costates.")
        sign = -1.0 if self.maximize else 1.0
        return Signal(self.path.costates.select(slot.columns), *self.horizon, slot.vector, sign)

    def table(self, times: Any = None) -> dict[str, Array]:
        """Columns by name: time first, then controls, states, outputs, decisions and costates.

        Without `times`, a jump of a control shows as two rows at one time.
        """
        if times is None:
            tau = self._grid()
            clock = self.clock(tau.round(12))
        else:
            clock = finite_array(times, "The times").ravel()
            tau = Signal(Piecewise.linear(np.arange(2.0), np.arange(2.0)[:, None]), *self.horizon)(
                clock
            )
        heading = next(word for word in ("t", "time", "time_", "_time") if word not in self)
        columns = {heading: clock}
        for group in ("control", "state", "output", "variable"):
            columns.update(
                zip(self.layout.names(group), self.curve(group)(tau + 4e-16).T, strict=False)
            )
        if self.path.costates is not None:
            costates = (-1 if self.maximize else 1) * self.path.costates(tau).T
            names = (f"costate_{name}" for name in self.layout.names("state"))
            columns.update((n, c) for n, c in zip(names, costates, strict=False) if n not in self)
        return columns

    def to_csv(self, path: PathLike, times: Any = None) -> None:
        """Write `table(times)` as CSV."""
        columns = self.table(times)
        write_csv(path, list(columns), np.column_stack(list(columns.values())).tolist())

    def plot(self, path: PathLike | None = None, *, against: Result | None = None) -> Any:
        """Draw controls, states and budgets. Returns the Matplotlib figure, or saves it too."""
        return plotting.plot(partial(self.figure, against), path)

    def figure(
        self, against: Result | None = None, label: str = "comparison", *, shown: bool = False
    ) -> Any:
        """The figure of `plot`, unknown to pyplot unless it is to be `shown`."""
        return plotting.result_figure(self, against, label, "", shown)

    def load_into(self, model: Any) -> None:
        """Put the result into the variables of the Pyomo model that its problem was read from."""
        from ..formulations.pyomo_dae.results import load_into

        load_into(self, model)

    def _grid(self) -> Array:
        """Normalised times in every piece, with both sides of each jump of a control."""
        controls = self.path.controls
        breaks = merge_points(self.path.states.breaks, controls.breaks)
        each = max(3, -(-400 // len(breaks)))
        inner = spread(breaks, np.arange(1, each) / each).ravel()
        ends = controls.on_pieces(np.array([0.0, 1.0]))
        step = np.abs(ends[1:, 0] - ends[:-1, 1])
        held = ~controls.coefficients[:, 1:].any(axis=(0, 1))
        jumps = (step > np.where(held, 1e-9, 1e-2) * np.abs(ends).max(axis=(0, 1))).any(axis=1)
        at = breaks[np.searchsorted((breaks[:-1] + breaks[1:]) / 2, controls.breaks[1:-1][jumps])]
        return np.sort(np.concatenate([breaks, inner, at - 4e-15]))
