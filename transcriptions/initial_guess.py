"""First guesses: from the problem alone, or from an earlier result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..formulations.instance import Instance
from ..formulations.scenarios.names import original
from ..simulation.piecewise import Piecewise
from ..simulation.result import Result
from ..simulation.rollout import Accuracy, roll_out
from ..simulation.trajectory import SAMPLES, Trajectory
from ..support.arrays import Array, Index, merge_points, midpoints, nan_to_num, spread
from ..support.errors import ProblemError, SimulationError
from .nlp.dynamics import Dynamics
from .scaling.angles import ANY_TIME, turns
from .scaling.nominal import nominal_values, resting_point

#: The factors by which a control is tried against a budget or a constraint.
_FACTORS = 10.0 ** np.linspace(-6, 6, 193)
#: A control is raised by at most this factor to spend its budget.
_MOST_RAISED = 10
#: A simulated guess has at least this many pieces.
_PIECES = 32
#: A guess needs little accuracy.
_RTOL = 1e-5
#: A first guess moves each control from rest by this share of its nominal value, or by the second
#: share if it can go either way.
_SHARE, _TWO_WAY = 0.5, 0.01
#: A simulation whose states are this many times larger than expected has run away.
_RUNAWAY = 1e3
#: A path has exploded if a state that can change sign has grown this many times.
_EXPLODED = 1e8
#: Factors whose breach of a limit is within this share of the least breach are equally good. Of
#: those, the one nearest to 1 is taken.
_AS_GOOD = 1e-3


class InitialGuesses:
    """Makes paths to start from. `nominal` holds the expected magnitude of a node's variables."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self._dynamics = instance, instance.model.derived(Dynamics)
        self.rest = resting_point(instance)
        self.nominal = nominal_values(instance, self.rest)
        self.start = self.rest[: instance.model.x.numel()]
        self.statics = self.rest[self._dynamics.statics]
        #: Why the first simulation that failed did so.
        self.failure = ""

    @cached_property
    def constants(self) -> Array:
        """Constant controls, a share of their nominal values from rest, fitted to the limits.

        A budget is usually there to be spent, so they are raised towards that share of its limit.
        """
        model, part = self.instance.model, self._dynamics.controls
        rest, (lower, upper) = self.rest[part], self.instance.bounds(model.control_limits)
        # A control that can go either way stays near rest, but not on it: by symmetry that could
        # be a stationary point from which no Newton step leads away.
        either = (lower < rest) & (rest < upper) & (turns(self.instance) == 0)
        step = self.nominal[part] * np.where(
            either, _TWO_WAY, _SHARE * np.where(rest < upper, 1, -1)
        )
        step = np.where(np.isnan(model.values["control"]), step, model.values["control"] - rest)
        return np.clip(rest + self._within_limits(step), lower, upper)

    @cached_property
    def first(self) -> Trajectory:
        """The first guess: a simulation under those `constants`, unless that fails or explodes."""
        controls = within_phases(self.instance, self.constants)
        guess = self.attempt(controls, lambda: self.simulated(controls))
        return self.straight(controls) if self.exploded(guess) else guess

    def simulated(
        self,
        controls: Piecewise,
        start: Array | None = None,
        statics: Array | None = None,
        breaks: Array | None = None,
    ) -> Trajectory:
        """The path under `controls`. Raises `SimulationError` if there is none."""
        instance = self.instance
        pieces = np.linspace(0, 1, _PIECES + 1) if breaks is None else breaks
        start, statics = (
            self.start if start is None else start,
            self.statics if statics is None else statics,
        )
        grid = merge_points(
            instance.grid,
            controls.breaks,
            pieces if len(instance.grid) < _PIECES or breaks is not None else instance.grid,
        )
        return roll_out(instance, controls, start, statics, grid, Accuracy(_RTOL, rough=True)).path

    def resimulated(self, path: Trajectory, breaks: Array) -> Trajectory:
        """`path` with the states that its controls really give, unless those run away."""
        start = np.clip(path.states(0.0)[: len(self.start)], *self.instance.initial)
        try:
            simulated = self.steered(self.simulated(path.controls, start, path.statics, breaks))
        except SimulationError:
            return path
        peaks = [np.abs(p.states.coefficients).max() for p in (simulated, path)]
        usual = max(peaks[1], self.nominal[self._dynamics.states].max())
        return simulated if peaks[0] < _RUNAWAY * usual else path

    def exploded(self, path: Trajectory) -> bool:
        """Whether a simulated path is unstable, so that straight lines are a better start."""
        count = len(self.start)
        peaks = np.abs(path.states.coefficients[..., :count]).max(axis=(0, 1))
        return bool((peaks > _EXPLODED * self.nominal[:count])[~self.instance.nonnegative].any())

    def steered(self, path: Trajectory) -> Trajectory:
        """`path`, tilted to end within the final limits and clipped to the states' bounds."""
        count = self.instance.model.x.numel()
        lower, upper = np.full((2, path.states.columns), [[-np.inf], [np.inf]])
        lower[:count], upper[:count] = self.instance.bounds(self.instance.model.state_limits)
        states = path.states.clipped(lower, upper)
        end = states(1.0)[:count]
        miss = np.tile(np.clip(end, *self.instance.final) - end, self._dynamics.copies)
        if miss.any():
            values = states.on_pieces(SAMPLES) + spread(states.breaks, SAMPLES)[..., None] * miss
            states = Piecewise.through(states.breaks, SAMPLES, values).clipped(lower, upper)
        return replace(path, states=states)

    def straight(self, controls: Piecewise) -> Trajectory:
        """States that go straight to their final limits, for dynamics that cannot be simulated."""
        states, algebraics = (
            Piecewise.constant(self.rest[k])
            for k in (self._dynamics.states, self._dynamics.algebraics)
        )
        return self.steered(Trajectory(states, controls, algebraics, self.statics))

    def adopted(self, source: Result) -> Trajectory:
        """An earlier result, matched by name and stretched over this horizon."""
        instance, model, path = self.instance, self.instance.model, source.path
        given = set(source.layout.names("control"))
        for name in model.names["control"]:
            if name not in given and original(name) not in given:
                raise ProblemError(
                    f"The warm start, from '{source.layout.problem}', has no control '{name}'."
                )

        def columns(group: str) -> Index:
            places = {name: k for k, name in enumerate(source.layout.names(group))}
            names = model.names[group]
            if group == "control":  # a plan without scenarios suits each of them
                names = [name if name in places else original(name) for name in names]
            return np.array([places.get(name, -1) for name in names], dtype=np.intp)

        controls = path.controls.select(columns("control")).clipped(
            *instance.bounds(model.control_limits)
        )
        statics = np.clip(
            adopted_statics(instance, source, self.statics), *instance.bounds(model.static_limits)
        )
        known = columns("state")
        if (known < 0).any():
            return self.attempt(controls, lambda: self.simulated(controls, statics=statics))
        dynamics = self._dynamics
        same = np.array_equal(known, np.arange(len(source.layout.names("state"))))
        if same and (path.states.columns, path.algebraics.columns) == (
            dynamics.x.numel(),
            dynamics.z.numel(),
        ):
            fits = path.prices is not None and len(path.prices) == sum(
                len(a.limits) for a in model.accounts
            )
            return replace(
                path, controls=controls, statics=statics, prices=path.prices if fits else None
            )
        states = path.states.select(np.tile(known, dynamics.copies))
        return Trajectory(
            states, controls, Piecewise.constant(self.rest[dynamics.algebraics]), statics
        )

    def attempt(self, controls: Piecewise, simulate: Callable[[], Trajectory]) -> Trajectory:
        """A simulated path, steered; or straight lines if the simulation fails."""
        try:
            return self.steered(simulate())
        except SimulationError as error:
            self.failure = self.failure or str(error)
            return self.straight(controls)

    @np.errstate(all="ignore")
    def _within_limits(self, step: Array) -> Array:
        """Scale the controls in each budget and path constraint until it holds at the start."""
        instance, dynamics = self.instance, self._dynamics
        rows, columns = dynamics.direct.jacobian_pattern
        part, bounds = dynamics.controls, instance.bounds(instance.model.control_limits)
        limits = {
            k: [np.mean(side / np.diff(account.grid)) for side in instance.bounds(account.limits)]
            for k, account in enumerate(instance.model.accounts, start=dynamics.rates.start + 1)
        }
        wanted = {k: _SHARE * high for k, (_, high) in limits.items() if 0 < high < np.inf}
        limits.update(
            enumerate(
                np.transpose(instance.bounds(instance.model.path.limits)), dynamics.path.start
            )
        )
        for k, (low, high) in limits.items():
            involved = np.isin(np.arange(part.start, part.stop), columns[rows == k])
            if not involved.any():
                continue
            nodes = np.tile(self.rest, (len(_FACTORS), 1))
            nodes[:, part] = np.clip(nodes[:, part] + step * _FACTORS[:, None] ** involved, *bounds)
            rate = dynamics.reduced.at(nodes, ANY_TIME, instance.parameters)[:, k]
            low = max(
                low, min(wanted.get(k, -np.inf), rate[np.searchsorted(_FACTORS, _MOST_RAISED)])
            )
            miss = nan_to_num(np.abs(rate - np.clip(rate, low, high)), nan=np.inf)
            close = np.flatnonzero(miss <= miss.min() + _AS_GOOD * np.abs(np.clip(rate, low, high)))
            best = close[np.argmin(np.abs(close - len(_FACTORS) // 2))] if close.size else 0
            if 0 < best < len(_FACTORS) - 1:
                step = step * _FACTORS[best] ** involved
        return step


def adopted_statics(instance: Instance, source: Result, others: Array) -> Array:
    """The static variables that `source` has by the same name, and `others` for the rest."""
    known = {
        **dict(zip(source.layout.names("variable"), source.path.statics, strict=False)),
        **source.events,
    }
    statics = np.array(
        [known.get(n, v) for n, v in zip(instance.model.names["variable"], others, strict=True)]
    )
    if instance.model.length is None:
        statics[0] = source.final_time
    return statics


def within_phases(instance: Instance, controls: Array) -> Piecewise:
    """Constant `controls` as a function of time, moved within the bounds of each phase."""
    phases = instance.model.phases
    if not phases.on_controls.any():
        return Piecewise.constant(controls)
    values = np.clip(controls, *instance.control_bounds(midpoints(phases.breaks)))
    return Piecewise(phases.breaks, values[:, None])
