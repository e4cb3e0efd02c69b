"""`read_warm_start`: another program's result as a warm start."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...formulations.instance import Instance
from ...formulations.problem import Problem
from ...simulation.piecewise import Piecewise
from ...simulation.rollout import Rollout
from ...simulation.trajectory import SAMPLES, Trajectory
from ...solving.solution import Solution
from ...solving.storage import FORMAT, checked_from_data
from ...support.arrays import Array, locate, merge_points, midpoints, spread
from ...support.errors import InputError, ProblemError, SimulationError
from ...support.files import PathLike, decode, read_bytes
from ...transcriptions.initial_guess import InitialGuesses
from ..result import WarmStart, simulated
from . import array_files
from .columns import MAX_BYTES, Column
from .headings import Headings, costate
from .series import Series, read_series
from .text_tables import read_text_table

#: The times may miss the horizon's ends by this share of it, as printed numbers do.
_SLACK = 1e-4
#: Longer files are thinned to about this many times.
_MOST_PIECES = 4_000


def read_warm_start(
    path: PathLike,
    problem: Problem,
    *,
    parameters: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> WarmStart:
    """Read controls, and perhaps states and costates, on any time grid.

    The file may be a text table, JSON, .npz or .mat, of at most 32 MiB and 100,000 times.
    `columns` names those of a table that has no header, and `decimal` settles the decimal mark.
    Values are joined by straight lines, missing states are simulated, and controls are clipped to
    their bounds: see the result's `notes`.
    """
    began, instance = time.perf_counter(), Instance(problem, parameters)
    if decimal not in (None, ".", ","):
        raise ProblemError(f"decimal must be '.' or ',', not {decimal!r}.")
    data = read_bytes(path, MAX_BYTES)
    try:
        found = _columns(data, path, instance, decimal)
        if not found:
            raise InputError("it holds no numbers")
        series = read_series(found, instance.model, None if columns is None else list(columns))
        notes = list(series.notes)
        rollout = _rollout(instance, series, notes)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None
    seconds = time.perf_counter() - began
    return WarmStart.of(instance, rollout, source="file", seconds=seconds, notes=notes)


def _columns(data: bytes, path: PathLike, instance: Instance, decimal: str | None) -> list[Column]:
    """The content says what the format is, as names often do not."""
    if data.startswith(b"\x93NUMPY"):
        return array_files.npy_columns(data)
    if data.startswith(b"PK\x03\x04"):
        return array_files.npz_columns(data)
    version_4 = os.fspath(path).lower().endswith(".mat") and data[:4].count(0) >= 3
    if data.startswith((b"MATLAB", b"\x89HDF", b"Octave-1")) or version_4:
        return array_files.mat_columns(data)
    text = decode(data)
    if "\x00" in text:
        raise InputError("it is not text, JSON, .npz or .mat")
    if array_files.is_octave_text(text):
        return array_files.octave_columns(text)
    if not text.lstrip().startswith(("{", "[")):
        return read_text_table(text, Headings(instance.model).is_known, decimal)
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    except (RecursionError, ValueError) as error:
        raise InputError(str(error)[:200]) from None
    if isinstance(content, dict) and content.get("format") == FORMAT:
        content = checked_from_data(content, "it", Solution).table()
    return array_files.json_columns(content)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for name, value in pairs:
        if content.setdefault(name, value) is not value:
            raise InputError(f"it has '{name}' twice")
    return content


def _normalised(instance: Instance, series: Series) -> tuple[Array, float]:
    """The file's times on [0, 1], and the final time."""
    model, times = instance.model, series.times
    length = model.length or times[-1] - model.start
    tau = (times - model.start) / length if length > 0 else np.zeros(len(times))
    # Held controls need a value in their last period, but none at its end.
    last = max((1.0 if grid is None else grid[-2] for grid in model.holds), default=1.0)
    if abs(tau[0]) > _SLACK or not last - _SLACK <= tau[-1] <= 1 + _SLACK or tau[-1] == tau[0]:
        horizon = f"{model.start + length:g}" if model.length else "a free end"
        raise InputError(
            f"its times run from {times[0]:g} ({series.ends[0]}) to {times[-1]:g} "
            f"({series.ends[1]}), but the horizon runs from {model.start:g} to {horizon}"
        )
    stretched = (tau - tau[0]) / ((tau[-1] if tau[-1] > 1 - _SLACK else 1) - tau[0])
    return stretched, model.start + length


def _curve(tau: Array, table: Array) -> Piecewise:
    if tau[-1] < 1:
        tau, table = np.append(tau, 1.0), np.vstack([table, table[-1]])
    jumps = np.diff(tau) < 1e-9
    tau = tau[np.maximum.accumulate(np.arange(len(tau)) * ~np.append(False, jumps))]
    keep = (
        (np.arange(len(tau)) % -(-len(tau) // _MOST_PIECES) == 0)
        | np.append(jumps, True)
        | np.append(True, jumps)
    )
    return Piecewise.linear(tau[keep], table[keep])


def _controls(instance: Instance, tau: Array, series: Series, notes: list[str]) -> Piecewise:
    model, (lower, upper) = instance.model, instance.bounds(instance.model.control_limits)
    table = (
        np.array([series.values[name] for name in model.names["control"]]).reshape(-1, len(tau)).T
    )
    clipped = np.clip(table, lower, upper)
    for k in np.flatnonzero((clipped != table).any(axis=0)).tolist():
        moved = np.abs(clipped - table)[:, k]
        notes.append(
            f"Clipped '{model.names['control'][k]}' to its bounds at {np.count_nonzero(moved)} "
            f"time(s), by up to {moved.max():.3g}."
        )
    curve = _curve(tau, clipped)
    breaks = merge_points(curve.breaks, model.grid)
    ends = curve(spread(breaks, np.array([0.0, 1.0])))
    # Neither the left side of a jump nor the end.
    current = np.append(np.diff(tau) > 1e-9, tau[-1] < 1)
    for k, grid in enumerate(model.holds):
        if grid is not None:
            period = locate(grid, tau + 1e-7)
            levels = curve(midpoints(grid))[:, k]
            for j in np.unique(period[current]):
                levels[j] = np.median(clipped[current & (period == j), k])
            if np.abs(levels[period] - clipped[:, k])[current].max() > 1e-6 * np.abs(levels).max():
                notes.append(
                    f"'{model.names['control'][k]}' is held, and takes its median in each period."
                )
            ends[:, :, k] = levels[locate(grid, midpoints(breaks))][:, None]
    return Piecewise.lines(breaks, ends).clipped(lower, upper)


def _rollout(instance: Instance, series: Series, notes: list[str]) -> Rollout:
    model, guesses = instance.model, InitialGuesses(instance)
    tau, final_time = _normalised(instance, series)
    controls, states = _controls(instance, tau, series, notes), model.names["state"]
    statics = np.array(
        [
            series.statics.get(n, v)
            for n, v in zip(model.names["variable"], guesses.statics, strict=True)
        ]
    )
    if model.length is None:
        statics[0] = final_time
    statics = np.clip(statics, *instance.bounds(model.static_limits))
    first = [
        series.values.get(name, [value])[0]
        for name, value in zip(states, guesses.start, strict=True)
    ]
    given = [k for k, name in enumerate(states) if name in series.values and tau[-1] == 1]
    try:
        rollout = simulated(instance, controls, np.clip(first, *instance.initial), statics)
    except SimulationError as error:
        if len(given) < len(states):
            raise InputError(
                f"it lacks some states, and its controls cannot be simulated. {error}"
            ) from None
        notes.append(f"Its objective is unknown, as its controls cannot be simulated. {error}")
        path = replace(guesses.straight(controls), statics=statics)
        zeros = np.zeros((len(controls.breaks) - 1, 1, path.states.columns))
        path = replace(path, states=Piecewise(controls.breaks, zeros))
        rollout = Rollout(path, np.full((len(zeros), model.rates.numel()), np.nan))
    if 0 < len(given) < len(states):
        notes.append(
            f"Simulated: {', '.join(name for name in states if name not in series.values)}."
        )
    return replace(rollout, path=_with_given(instance, rollout.path, tau, series, given))


def _with_given(
    instance: Instance, path: Trajectory, tau: Array, series: Series, given: list[int]
) -> Trajectory:
    """The simulated path, with the file's own states and costates where it has them."""
    names, breaks = instance.model.names["state"], path.states.breaks
    if given:
        curve = _curve(tau, np.column_stack([series.values[names[k]] for k in given]))
        values = path.states.on_pieces(SAMPLES)
        values[..., given] = curve(spread(breaks, SAMPLES))
        path = replace(path, states=Piecewise.through(breaks, SAMPLES, values))
    if all(costate(name) in series.values for name in names):
        table = instance.model.sign * np.column_stack(
            [series.values[costate(name)] for name in names]
        )
        path = replace(path, costates=_curve(tau, table))
    return path
