"""Turn what a user gives as controls into something that can be integrated."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.layout import Slot
from ..support.arrays import TIME_SLACK, Array, finite_array, merge_points
from ..support.errors import ProblemError, unknown
from .integration import Feedback
from .piecewise import Piecewise
from .result import Result, Signal

_Law = Callable[[float, Array], Any]

#: A Python function can only be sampled. The first count finds a pulse of an hour in a year, and
#: the second, which is used only if the first saw a spike, one of a minute.
_SAMPLES = (10_000, 1_000_000)
#: With more rough times than this the function is noise, and no break would help.
_MOST_ROUGH = 20_000
#: A function f is rough at a sample if |f[k+1] - 2 f[k] + f[k-1]| exceeds this share of its range.
#: The integrator restarts at such times.
_ROUGH = 1e-3


def named_values(instance: Instance, group: str, given: Mapping[str, Any], values: Array) -> Array:
    """`values` with the entries of `group` that `given` names replaced."""
    values = values.copy()
    for name, value in given.items():
        slot = _slot(instance, group, name)
        values[slot.columns] = _sized(value, name, slot)
    return values


def make_policy(
    instance: Instance, controls: Any, duration: float, start: Array | None = None
) -> tuple[Piecewise | Feedback, Array]:
    """The policy, and the normalised times at which it is known to jump or bend.

    Given the states at the `start`, functions are searched for jumps and pulses in time.
    """
    names = instance.model.names["control"]
    if isinstance(controls, Result):
        whole = abs(controls.final_time - controls.start_time - duration) <= TIME_SLACK * duration
        if whole and controls.layout.names("control") == names:
            return controls.path.controls, controls.path.controls.breaks
        controls = {name: controls[name] for name in names}
    if not isinstance(controls, Mapping):
        raise ProblemError(f"The controls must be a result or a mapping by name, not {controls!r}.")

    fixed = np.clip(0.0, *instance.bounds(instance.model.control_limits))
    laws: list[tuple[str, Slot, _Law]] = []
    times, signals = [np.zeros(0)], list[tuple[Slot, Signal]]()
    for name, rule in controls.items():
        slot = _slot(instance, "control", name)
        if isinstance(rule, tuple) and len(rule) == 2 and np.ndim(rule[0]) == 1:
            rule = _table(name, slot, *rule, instance.model.start, duration)
        if isinstance(rule, Signal):
            times.append(rule.start + rule.curve.breaks * (rule.end - rule.start))
            span = np.array([rule.start, rule.end]) - instance.model.start - [0, duration]
            if np.abs(span).max() <= TIME_SLACK * duration and rule.curve.columns == slot.size:
                signals.append((slot, rule))
        if callable(rule):
            laws.append((name, slot, _law(instance, rule)))
            if start is not None and not isinstance(rule, Signal):
                times.append(_rough_times(laws[-1][2], instance.model.start, duration, start))
        else:
            fixed[slot.columns] = _sized(rule, name, slot)
    breaks = merge_points((np.concatenate(times) - instance.model.start) / duration)
    if not laws:
        return Piecewise.constant(fixed), breaks
    if len(signals) == len(laws):
        return _as_one(fixed, signals), breaks

    def feedback(tau: float, x: Array) -> Array:
        t, u = instance.model.start + tau * duration, fixed.copy()
        for name, slot, law in laws:
            u[slot.columns] = _sized(law(t, x), name, slot, f" at t = {t:.6g}")
        return u

    return feedback, breaks


def _as_one(fixed: Array, signals: list[tuple[Slot, Signal]]) -> Piecewise:
    """Signals over the whole horizon as one polynomial policy, which is much the quickest kind."""
    stacked = Signal.stacked([signal for _, signal in signals]).curve
    series = np.zeros((*stacked.coefficients.shape[:2], len(fixed)))
    series[:, 0] = fixed
    columns = np.concatenate([np.arange(len(fixed))[slot.columns] for slot, _ in signals])
    series[..., columns] = stacked.coefficients
    limits = np.outer([-np.inf, np.inf], np.ones(len(fixed)))
    limits[:, columns] = stacked.lower, stacked.upper
    return Piecewise(stacked.breaks, series, *limits)


@np.errstate(all="ignore")
def _rough_times(law: _Law, begin: float, duration: float, x: Array) -> Array:
    """The sampled times around which a function, with the states frozen, is far from straight."""
    for count in _SAMPLES:
        t = begin + duration * (np.arange(count) + 0.5) / count
        try:
            values = np.array([law(time, x) for time in t.tolist()], dtype=float).reshape(count, -1)
        except Exception:  # the simulation reports it, if it happens on the real path too
            return np.zeros(0)
        steps, least = np.diff(values, axis=0), _ROUGH * np.ptp(values, axis=0)
        rough = (np.abs(np.diff(steps, axis=0)) > least).any(axis=1)
        # A spike at a single sample suggests that others fell between the samples. Only then is
        # the finer sampling worth its cost.
        if not (steps[1:] * steps[:-1] < -(least**2)).any() or rough.sum() > _MOST_ROUGH:
            break
    return t[1:-1][rough] if rough.sum() <= _MOST_ROUGH else np.zeros(0)


def _slot(instance: Instance, group: str, name: str) -> Slot:
    layout = instance.model.layout
    slot = layout.slots.get(name) or layout.entries.get(name)
    if slot is None or slot.group != group:
        raise ProblemError(
            unknown(group, name, (n for n, s in layout.slots.items() if s.group == group))
        )
    return slot


def _sized(value: Any, name: str, slot: Slot, when: str = "") -> Array:
    array = finite_array(value, f"The value of '{name}'{when}").ravel()
    if array.size not in (1, slot.size):
        raise ProblemError(f"'{name}' needs {slot.size} value(s){when}, but got {array.size}.")
    return array


def _table(name: str, slot: Slot, times: Any, values: Any, start: float, duration: float) -> Signal:
    knots, data = finite_array(times, f"The times of '{name}'"), finite_array(values, f"'{name}'")
    if (
        data.shape[:1] != knots.shape
        or data.size != knots.size * slot.size
        or (np.diff(knots) < 0).any()
    ):
        raise ProblemError(
            f"The table of '{name}' needs rising times, and a row of values for each."
        )
    if (
        not knots.size
        or knots[0] > start + TIME_SLACK * duration
        or knots[-1] < start + (1 - TIME_SLACK) * duration
    ):
        raise ProblemError(f"The table of '{name}' does not cover the horizon.")
    unit = (knots - knots[0]) / (knots[-1] - knots[0])
    return Signal(Piecewise.linear(unit, data.reshape(len(knots), -1)), knots[0], knots[-1], True)


def _law(instance: Instance, rule: Callable[..., Any]) -> _Law:
    """`rule(t)` or `rule(t, states)`, as a function of time and the flat state."""
    try:
        inspect.signature(rule).bind(0.0)
    except ValueError:  # built-in functions may have no signature
        pass
    except TypeError:
        slots = [(n, s) for n, s in instance.model.layout.slots.items() if s.kind == "state"]
        return lambda t, x: rule(t, {n: x[s.columns if s.vector else s.first] for n, s in slots})
    return lambda t, _: rule(t)
