"""Random functions of time: waves, tables, steps and narrow pulses."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import PchipInterpolator

from .model import Model, Random, Signal, chance, maths, pick, where

# Pulses are from 1e-5 to 1e-2 of the horizon wide.
WIDTH_EXPONENTS = (-5, -2)
# The stops of a bell, in widths from its centre. Beyond six it is under 1e-15 of its height.
BELL_STOPS = (-6, -3, -1.5, 0, 1.5, 3, 6)


def wave(amplitude: float, frequency: float, phase: float) -> Signal:
    """Amplitude sin(frequency t + phase)."""
    return Signal(
        lambda t: amplitude * maths(t).sin(frequency * t + phase),
        integral=lambda t: (
            amplitude / frequency * (math.cos(phase) - maths(t).cos(frequency * t + phase))
        ),
    )


def random_wave(random: Random) -> Signal:
    return wave(random.uniform(0.3, 1), random.uniform(2, 8), random.uniform(0, 2 * math.pi))


def staircase(boundaries: Sequence[float], values: Sequence[float]) -> Signal:
    """One value in each period, written with `if_else`."""

    def value(t: Any) -> Any:
        result = values[0]
        for time, later in zip(boundaries[1:-1], values[1:], strict=True):
            result = where(t < time, result, later)
        return result

    return Signal(value, boundaries)


def table(model: Model, times: Sequence[float], values: Sequence[float], kind: str) -> Signal:
    """Data with "constant", "linear" or monotone "cubic" interpolation."""
    curve = {
        "constant": lambda t: values[max(bisect_right(times, t) - 1, 0)],
        "linear": lambda t: np.interp(t, times, values),
        "cubic": PchipInterpolator(times, values),
    }[kind]
    return model.signal(Signal(lambda t: float(curve(t)), times, None, kind), f"{kind}-table")


def random_table(model: Model, random: Random, kind: str | None = None) -> Signal:
    """From four to eight unevenly spaced rows, with values between -1 and 1."""
    times = np.cumsum([0, *random.uniform(0.3, 1, random.integers(3, 8))])
    values = random.uniform(-1, 1, len(times)).tolist()
    kind = kind or pick(random, ["constant", "linear", "cubic"])
    return table(model, (times / times[-1]).tolist(), values, kind)


def step(t: Any, time: float, style: str) -> Any:
    """0 before that time and 1 after it. The "floor" style needs both to lie between 0 and 1."""
    if style == "floor":
        return maths(t).floor(t - time + 1)
    if style == "sign":
        sign = ca.sign if isinstance(t, ca.SX) else np.sign
        return (1 + sign(t - time)) / 2
    return where(t < time, 0.0, 1.0)


def bell(centre: float, width: float, height: float) -> Signal:
    """Height exp(-((t - centre) / width)^2)."""
    half_area = height * width * math.sqrt(math.pi) / 2
    return Signal(
        lambda t: height * maths(t).exp(-(((t - centre) / width) ** 2)),
        [centre + k * width for k in BELL_STOPS],
        lambda t: half_area * (1 + maths(t).erf((t - centre) / width)),
    )


def box(start: float, width: float, height: float, style: str) -> Signal:
    end = start + width
    return Signal(
        lambda t: height * (step(t, start, style) - step(t, end, style)),
        [start, end],
        lambda t: height * where(t < start, 0.0, where(t < end, t - start, width)),
    )


def pulse(
    model: Model,
    random: Random,
    place: str,
    *,
    area: float | None = None,
    shape: str | None = None,
) -> Signal:
    """A narrow pulse of that area, or else of height 1. `place` says where it will be used.

    The shape is "bell", or the style of a box's steps. The pulse lies between 0.08 and 0.92.
    """
    time, width = random.uniform(0.15, 0.85), 10 ** random.uniform(*WIDTH_EXPONENTS)
    shape = shape or ("bell" if chance(random, 0.6) else random_style(random))
    if shape == "bell":
        made = bell(time, width, 1 if area is None else area / (width * math.sqrt(math.pi)))
    else:
        made = box(time, width, 1 if area is None else area / width, shape)
    return model.signal(made, f"{shape}-pulse-in-{place}({width:.0e})")


def random_style(random: Random) -> str:
    return pick(random, ["if_else", "floor", "sign"])


def disturbance(model: Model, random: Random, place: str) -> Signal:
    """A wave, a table, a step or a pulse, whose integral is at most of order 1."""
    kind = pick(random, ["wave", "table", "table", "step", "pulse", "pulse"])
    if kind == "table":
        return random_table(model, random)
    if kind == "pulse":
        return pulse(model, random, place, area=random.uniform(0.2, 0.6))
    if kind == "step":
        time, style = random.uniform(0.1, 0.9), random_style(random)
        return model.signal(Signal(lambda t: step(t, time, style), [time]), f"{style}-step")
    return random_wave(random)
