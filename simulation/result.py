"""`Result`: what simulations, warm starts and solutions share, in the user's names and units."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..formulations.declarations import Measurements
from ..formulations.instance import Instance
from ..formulations.layout import Layout
from ..formulations.scenarios.names import common, description
from ..formulations.scenarios.risk import measured
from ..formulations.timeline.clock import Clock
from ..formulations.timeline.order import SLIVER
from ..support.arrays import Array, finite_array, locate, merge_points, midpoints, spread
from ..support.errors import ProblemError, UnknownName
from ..support.files import PathLike, write_csv
from ..support.symbolic import stack
from . import notebook, plotting
from .budgets import BudgetUse, budget_uses, plain
from .fan import fan_figure
from .piecewise import Piecewise
from .rollout import Rollout
from .scenario_parts import Parts, Spread, pooled_budgets, spread_of
from .trajectory import Trajectory, outputs, with_implied

#: A time may lie outside the horizon by this share of it, so that a rounded final time is accepted.
_OVERHANG = 1e-6
#: Added to a normalised time, so that a period's first instant belongs to that period although
#: rounding may have put it just before.
_NUDGE = 4e-16
#: The value before a jump is read this much earlier, which is more than `_NUDGE` makes up.
_JUST_BEFORE = 4e-15
#: Normalised times are reported to this many decimals, so that both sides of a jump show one time.
_TIME_DECIMALS = 12
#: The default times number about `_DRAWN_POINTS`, which draws a smooth curve, with at least
#: `_LEAST_PER_PIECE` in each piece.
_DRAWN_POINTS, _LEAST_PER_PIECE = 400, 3
#: A step between two pieces of a control is shown as a jump if it exceeds this share of the
#: control's largest magnitude. Any step of a piecewise constant control is real, but polynomial
#: pieces never meet exactly.
_HELD_JUMP, _JUMP = 1e-9, 1e-2
#: A phase below this share of the horizon is one that the solver has shrunk as far as it may.
_VANISHED = 20 * SLIVER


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
        if tau.size and not -_OVERHANG <= tau.min() <= tau.max() <= 1 + _OVERHANG:
            raise ProblemError(
                f"The time must lie from {self.start:g} to {self.end:g}, the horizon."
            )
        values = self.factor * self.curve(tau + _NUDGE)
        return plain(np.moveaxis(values, -1, 0) if self.vector else values[..., 0])

    @staticmethod
    def stacked(parts: list[Signal]) -> Signal:
        """Signals over one horizon, as the entries of one vector."""
        breaks = merge_points(*(part.curve.breaks for part in parts))
        series = [part.factor * part.curve.on(breaks).coefficients for part in parts]
        most = max(own.shape[1] for own in series)
        padded = [np.pad(own, [(0, 0), (0, most - own.shape[1]), (0, 0)]) for own in series]
        limits = [
            np.sort(p.factor * np.array([whole.lower, whole.upper]), axis=0)
            for p in parts
            for whole in [p.curve.select(slice(None))]
        ]
        curve = Piecewise(breaks, np.concatenate(padded, axis=2), *np.hstack(limits))
        return Signal(curve, parts[0].start, parts[0].end, vector=True)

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
    events: dict[str, float] = field(default_factory=dict, kw_only=True)
    #: The times at which some state jumps.
    jump_times: list[float] = field(default_factory=list, kw_only=True)
    observations: dict[str, Measurements] = field(default_factory=dict, kw_only=True)
    spread: Spread | None = field(default=None, kw_only=True)

    @staticmethod
    def fields(instance: Instance, rollout: Rollout) -> dict[str, Any]:
        """The arguments that make a `Result` of a rollout.

        A result's normalised time is in proportion to the user's, however the phases stretched.
        """
        model, path = instance.model, with_implied(instance, rollout.path)
        clock, events = instance.clock(path.statics), model.declared.events
        times = stack(event.time for event in events.values())
        marks = model.timeline.marks
        when = marks.values(times, path.statics, instance.parameters)
        shown = replace(path, controls=without_slivers(instance, path.controls, clock))
        found: dict[str, Any] = {
            "layout": model.layout,
            "spread": spread_of(instance, path),
            "path": shown.retimed(clock.knots, clock.shares),
            "outputs": outputs(instance, shown).retimed(clock.knots, clock.shares),
            "events": dict(zip(events, when.tolist(), strict=True)),
            "jump_times": np.unique(
                marks.values(marks.jumps, path.statics, instance.parameters)
            ).tolist(),
            "observations": {name: o.data for name, o in model.declared.observations.items()},
            "start_time": model.start,
            "final_time": model.start + instance.duration(path.statics),
            "parameter_values": instance.parameters,
            "maximize": model.sign < 0,
            "objective": model.sign * rollout.objective(instance),
            "budgets": budget_uses(instance, path.statics, rollout.spent(model), path.prices),
        }
        if found["spread"] is not None and found["spread"].learning:
            parts, own = Parts(Result(**found)), found["spread"]
            found["path"] = replace(found["path"], controls=parts.mean_controls())
            if own.level:  # the solver's objective has a trace of the mean in it
                risk = measured(model.sign * own.objectives, parts.weights, own.level)
                found["objective"] = model.sign * float(risk)
        return found

    @cached_property
    def scenarios(self) -> list[Scenario]:
        """The result in each scenario, under the original problem's names; or an empty list."""
        if self.spread is None:
            return []
        parts, uncertain = Parts(self), self.spread.uncertain
        weights = enumerate(parts.weights.tolist())
        return [Scenario(**parts.fields(k), weight=w, uncertain=uncertain) for k, w in weights]

    def past(self, problem: Any, time: float) -> Any:
        """What `Problem.after` needs to know of the time until then."""
        from .past import past_of

        return past_of(self, problem, time)

    def common_plan(self) -> Result:
        """The plan of a result with scenarios, in a form that suits the original problem."""
        if self.spread is not None and self.spread.learning:
            raise ProblemError(
                "After learn_at, each scenario has a plan of its own. Give one of the result's "
                "scenarios, such as s.scenarios[0]."
            )
        return Result(**Parts(self).fields(0))

    def __getitem__(self, name: Any) -> Signal:
        """Any declared quantity, or one entry such as "x[2]", as a function of time.

        A component of the Pyomo model that the problem was read from may stand for its name.
        """
        if type(name).__module__.startswith("pyomo."):
            from ..formulations.pyomo_dae.results import names_of

            parts = [
                self[own].derivative(order) if order else self[own]
                for own, order in names_of(self, name)
            ]
            return parts[0] if len(parts) == 1 else Signal.stacked(parts)
        if self.spread is not None and name not in self and name in self.scenarios[0]:
            raise UnknownName(f"'{name}' differs between scenarios: use .scenarios[k][{name!r}].")
        slot = self.layout.find(name)
        return Signal(self.curve(slot.group).select(slot.columns), *self.horizon, slot.vector)

    def __contains__(self, name: str) -> bool:
        return name in self.layout.slots or name in self.layout.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.layout.slots)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.layout.problem!r}: objective {self.objective:.7g}>"

    def _repr_html_(self) -> str:
        """What a notebook shows: the main figures, and the picture that `plot` draws."""
        title = f"{type(self).__name__} of {self.layout.problem}"
        notes = [("note", text) for text in getattr(self, "notes", [])]  # a warm start has these
        return notebook.page(title, [*self._main_figures(), *notes], self.figure())

    def _main_figures(self) -> list[notebook.Row]:
        horizon = f"{self.start_time:.7g} to {self.final_time:.7g} {self.layout.time_unit}"
        constants = common({**self.events, **self.variables})
        return [
            ("objective", f"{self.objective:.8g}" + " (maximised)" * self.maximize),
            ("horizon", horizon.strip()),
            *(notebook.budget_row(name, use) for name, use in pooled_budgets(self).items()),
            *((name, notebook.numbers(value)) for name, value in constants.items()),
        ]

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
        return self.clock(np.unique(self._grid().round(_TIME_DECIMALS)))

    def drawn_times(self) -> Array:
        """As `times`, but with both sides of each jump."""
        return self.clock(self._grid())

    def clock(self, tau: Array) -> Array:
        """Normalised times in the user's unit."""
        return self.start_time + tau * (self.final_time - self.start_time)

    def named(self, group: str, values: Array) -> dict[str, Any]:
        slots = {name: s for name, s in self.layout.slots.items() if s.group == group}
        shapes = {name: s.shape or (s.size,) * s.vector for name, s in slots.items()}
        return {name: plain(values[s.columns].reshape(shapes[name])) for name, s in slots.items()}

    def curve(self, group: str) -> Piecewise:
        if group in ("state", "control"):
            return self.path.states if group == "state" else self.path.controls
        if group == "output":
            return self.outputs
        return Piecewise.constant(
            self.path.statics if group == "variable" else self.parameter_values
        )

    def costate(self, name: str) -> Signal:
        """The derivative of the objective still to come with respect to a state, over time.

        Parameters
        ----------
        name : str
            A state, or one entry such as "x[2]".

        Returns
        -------
        Signal
            A function of one time or an array of times. Its values have the sign of the objective
            as you declared it, whether that is minimised or maximised.

        Raises
        ------
        ProblemError
            If `name` is not a state, or the result has no costates, as a `Simulation` has none.
        """
        slot = self.layout.find(name)
        if slot.kind != "state":
            raise ProblemError(f"'{name}' is not a state, so it has no costate.")
        if self.path.costates is None:
            raise ProblemError(f"This {type(self).__name__} has no costates.")
        sign = -1.0 if self.maximize else 1.0
        return Signal(self.path.costates.select(slot.columns), *self.horizon, slot.vector, sign)

    def table(self, times: Any = None) -> dict[str, Array]:
        """Sample the result as columns by name, in a form that `pandas.DataFrame` takes.

        Parameters
        ----------
        times : float or sequence of float, optional
            Times within the horizon. By default they are close enough together to draw the result,
            and a jump shows as two rows at one time.

        Returns
        -------
        dict of str to ndarray
            Time comes first, as "t" (or "time" if "t" is one of your names). Then come the
            controls, the states, the algebraic states with the tables and outputs, the static
            decisions, and any costates as "costate_x". Each entry of a vector has a column of its
            own.

        Raises
        ------
        ProblemError
            If a time is not finite or lies outside the horizon.

        Examples
        --------
        >>> list(ok.simulate(ok.catalogue.load("si")).table([0, 5, 10]))
        ['t', 'u', 'i']
        """
        if times is None:
            tau = self._grid()
            clock = self.clock(tau.round(_TIME_DECIMALS))
        else:
            clock = finite_array(times, "The times").ravel()
            # A line from 0 to 1 normalises the times, and refuses any outside the horizon.
            line = Piecewise.linear(np.arange(2.0), np.arange(2.0)[:, None])
            tau = Signal(line, *self.horizon)(clock)
        heading = next(word for word in ("t", "time", "time_", "_time") if word not in self)
        columns = {heading: clock}
        for group in ("control", "state", "output", "variable"):
            columns.update(
                zip(self.layout.names(group), self.curve(group)(tau + _NUDGE).T, strict=False)
            )
        if self.path.costates is not None:
            costates = (-1 if self.maximize else 1) * self.path.costates(tau).T
            names = (f"costate_{name}" for name in self.layout.names("state"))
            columns.update((n, c) for n, c in zip(names, costates, strict=False) if n not in self)
        return columns

    def to_dataframe(self, times: Any = None) -> Any:
        """Give the columns of `table(times)` as a pandas data frame.

        Parameters
        ----------
        times : float or sequence of float, optional
            Times within the horizon. By default they are close enough together to draw the result,
            and a jump shows as two rows at one time.

        Returns
        -------
        pandas.DataFrame
            One row for each time. The time is the first column rather than the index, since a jump
            repeats it.

        Raises
        ------
        ImportError
            If pandas is not installed.
        ProblemError
            If a time is not finite or lies outside the horizon.
        """
        try:
            pandas = importlib.import_module("pandas")
        except ModuleNotFoundError as error:
            if error.name != "pandas":
                raise
            raise ModuleNotFoundError(
                "to_dataframe() needs pandas: run 'pip install pandas'. Without it, table() gives "
                "the same columns as a dictionary.",
                name="pandas",
            ) from None
        return pandas.DataFrame(self.table(times))

    def to_csv(self, path: PathLike, times: Any = None) -> None:
        """Write the columns of `table(times)` to a CSV file, under a row of their names.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. Missing folders are made.
        times : float or sequence of float, optional
            Times within the horizon. By default they are close enough together to draw the result,
            and a jump shows as two rows at one time.

        Raises
        ------
        ProblemError
            If a time is not finite or lies outside the horizon.
        """
        columns = self.table(times)
        write_csv(path, list(columns), np.column_stack(list(columns.values())).tolist())

    def plot(self, path: PathLike | None = None, *, against: Result | None = None) -> Any:
        """Draw up to 20 panels: the controls, states, algebraic states, data series and budgets.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, in the format of its ending, such as .png, .pdf or .svg.
            Without it, the figure is left for `matplotlib.pyplot.show()`.
        against : Simulation, WarmStart or Solution, optional
            Another result, whose states are drawn dashed for comparison.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, whether it was saved or not.

        Raises
        ------
        ProblemError
            If Matplotlib cannot write the format that `path` names.
        """
        return plotting.plot(partial(self.figure, against), path)

    def figure(
        self, against: Result | None = None, label: str = "comparison", *, shown: bool = False
    ) -> Any:
        """The figure of `plot`, unknown to pyplot unless it is to be `shown`."""
        return self._figure(against, label, "", shown)

    def _figure(self, against: Result | None, label: str, note: str, shown: bool) -> Any:
        if self.spread is not None:
            return fan_figure(self, against, label, note, shown)
        return plotting.result_figure(self, against, label, note, shown)

    def load_into(self, model: Any) -> None:
        """Put the result into the variables of the Pyomo model that its problem was read from.

        Each variable that is not fixed is set at each point of the time set. For more points,
        discretise the model or a clone of it first.

        Parameters
        ----------
        model : pyomo.environ.ConcreteModel
            The model, which is changed in place. Its variables are matched by name.

        Raises
        ------
        ProblemError
            If the model has another horizon, or none of the result's variables.

        Warns
        -----
        OcpkitWarning
            If the model's objective, in which Pyomo sums Integrals by trapezoids, then differs.
        """
        from ..formulations.pyomo_dae.results import load_into

        load_into(self, model)

    def _grid(self) -> Array:
        """Normalised times in every piece, with both sides of each jump of a control or a state."""
        controls = self.path.controls
        breaks = merge_points(self.path.states.breaks, controls.breaks)
        each = max(_LEAST_PER_PIECE, -(-_DRAWN_POINTS // len(breaks)))
        inner = spread(breaks, np.arange(1, each) / each).ravel()
        ends = controls.on_pieces(np.array([0.0, 1.0]))
        step = np.abs(ends[1:, 0] - ends[:-1, 1])
        held = ~controls.coefficients[:, 1:].any(axis=(0, 1))
        jumps = (step > np.where(held, _HELD_JUMP, _JUMP) * np.abs(ends).max(axis=(0, 1))).any(
            axis=1
        )
        of_states = (np.array(self.jump_times) - self.start_time) / (
            self.final_time - self.start_time
        )
        at = np.append(controls.breaks[1:-1][jumps], of_states.clip(SLIVER, 1 - SLIVER))
        at = breaks[np.unique(np.searchsorted((breaks[:-1] + breaks[1:]) / 2, at))]
        return np.sort(np.concatenate([breaks, inner, at - _JUST_BEFORE]))


@dataclass(repr=False, eq=False)
class Scenario(Result):
    """One scenario of a result, under the names of the problem that the scenarios were made from.

    Attributes
    ----------
    objective : float
        This scenario's own objective.
    weight : float
        Its probability.
    parameters : dict
        Its parameter values.
    budgets : dict of str to BudgetUse
        Its spending. A shadow price, like a costate, is that of the objective of all scenarios.
    """

    weight: float = field(kw_only=True)
    uncertain: list[str] = field(kw_only=True)

    @property
    def description(self) -> str:
        """The values of its uncertain parameters, as text."""
        values = dict(zip(self.layout.names("parameter"), self.parameter_values, strict=True))
        return description({name: values[name] for name in self.uncertain})


def without_slivers(instance: Instance, controls: Piecewise, clock: Clock) -> Piecewise:
    """Give each phase of next to no length its neighbour's controls, as its own mean nothing."""
    grid = instance.model.grid
    if len(grid) == 2 or (lasting := np.diff(clock(grid)) > _VANISHED * clock.duration).all():
        return controls
    kept = lasting[locate(grid, midpoints(controls.breaks))]
    if not kept.any():
        return controls
    pieces, ends = np.flatnonzero(kept), controls.on_pieces(np.array([0.0, 1.0]))
    following = np.searchsorted(pieces, np.flatnonzero(~kept))
    coefficients, last = controls.coefficients * kept[:, None, None], following == len(pieces)
    coefficients[~kept, 0] = np.clip(
        ends[pieces[following - last], 1 * last],
        *instance.control_bounds(midpoints(controls.breaks)[~kept]),
    )
    return replace(controls, coefficients=coefficients)


def shown_path(instance: Instance, path: Trajectory) -> Trajectory:
    """A path as a `Result` without scenarios has it."""
    path = with_implied(instance, path)
    clock = instance.clock(path.statics)
    path = replace(path, controls=without_slivers(instance, path.controls, clock))
    return path.retimed(clock.knots, clock.shares)


def as_result(instance: Instance, path: Trajectory) -> Result:
    """A path as a warm start, for which its integrals do not matter."""
    integrals = np.zeros((len(path.states.breaks) - 1, instance.model.rates.numel()))
    return Result(**Result.fields(instance, Rollout(path, integrals)))
