"""`read_warm_start`: another program's result as a warm start."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..formulations.instance import Instance
from ..formulations.problem import Problem
from ..formulations.timeline.placement import first_statics
from ..simulation.piecewise import Piecewise
from ..simulation.rollout import Rollout
from ..simulation.trajectory import SAMPLES, Trajectory
from ..solving.solution import Solution
from ..solving.storage import FORMAT, checked_from_data
from ..support.arrays import Array, locate, merge_points, midpoints, spread
from ..support.errors import InputError, ProblemError, SimulationError
from ..support.files import PathLike, decode, read_bytes
from ..transcriptions.initial_guess import InitialGuesses
from ..warmstarts.result import WarmStart, simulated
from . import array_files, other_formats
from .columns import MAX_BYTES, Column
from .headings import Headings, costate
from .series import SLACK, Series, read_series
from .text_tables import read_text_table

#: Longer files are thinned to about this many times, because the simulation treats each interval
#: between two times as a piece of its own.
_MOST_PIECES = 4_000
#: Two times closer than this fraction of the horizon are the two sides of a jump. Some programs
#: write a jump with a tiny gap, to keep their times increasing.
_SAME_TIME = 1e-9
#: A time this little before the start of a period, as a fraction of the horizon, belongs to that
#: period, because printing may have rounded it down.
_PERIOD_NUDGE = 1e-7
#: A held control that varies within a period by less than this fraction of its largest value is
#: constant but for rounding, and gets no note.
_HELD_TOLERANCE = 1e-6


def read_warm_start(
    path: PathLike,
    problem: Problem,
    *,
    parameters: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> WarmStart:
    """Read a warm start from a file, such as the result of another program.

    The file needs a time and every control, on any grid that spans the horizon. States, costates
    and static decisions are optional. Values are interpolated linearly, controls are clipped to
    their bounds, and missing states are simulated. A control with no value at the final time keeps
    each value until the next time. Dates are counted in the problem's `time_unit`.

    Parameters
    ----------
    path : str or path-like
        A text table such as CSV, a JSON file, a saved solution, or a .npy, .npz, .mat or Octave
        text file. It may hold at most 32 MiB and 100,000 times. The format is recognised from the
        content.
    problem : Problem
        The problem whose names the file's headings are matched with.
    parameters : mapping, optional
        Values, by name, that replace those of the problem's parameters.
    columns : sequence of str, optional
        A name for each column, in place of any header. Without it, a table that has no header is
        read as the time followed by the controls.
    decimal : {".", ","}, optional
        The decimal mark of a text table. By default it is inferred from the numbers.

    Returns
    -------
    WarmStart
        The file's values, with the objective from a simulation of its controls. Its `notes` say
        what was clipped, assumed or left out.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous, or does not fit the problem.
    ProblemError
        If the problem, `parameters` or `decimal` is not valid.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("start.json").write_text('{"t": [0, 25], "u": [0.8, 0]}')
    >>> start = ok.read_warm_start("start.json", ok.catalogue.load("si"))
    >>> print(f"{start['u'](12.5):.2f}")
    0.40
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
        return from_series(instance, series, "file", began)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None


def from_series(instance: Instance, series: Series, source: str, began: float) -> WarmStart:
    """The warm start of `series`, whose making `began` at that reading of the clock."""
    notes, instance = list(series.notes), _on_its_timeline(instance, series)
    rollout = _rollout(instance, series, notes)
    seconds = time.perf_counter() - began
    return WarmStart.of(instance, rollout, source=source, seconds=seconds, notes=notes)


def _columns(data: bytes, path: PathLike, instance: Instance, decimal: str | None) -> list[Column]:
    """Read the columns in the format that the content shows, since a file's name may mislead."""
    other_formats.refuse_other_binary(data)
    if data.startswith(b"\x93NUMPY"):
        return array_files.npy_columns(data)
    if data.startswith(b"PK\x03\x04"):
        return array_files.npz_columns(data)
    version_4 = os.fspath(path).lower().endswith(".mat") and data[:4].count(0) >= 3
    if array_files.is_mat(data) or version_4:
        return array_files.mat_columns(data)
    text = decode(data)
    if "\x00" in text:
        raise InputError("it is not text, JSON, .npz or .mat")
    other_formats.refuse_other_text(text)
    if array_files.is_octave_text(text):
        return array_files.octave_columns(text)
    if not text.lstrip().startswith(("{", "[")):
        return read_text_table(text, Headings(instance.model), decimal)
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


def _on_its_timeline(instance: Instance, series: Series) -> Instance:
    """The instance with its events in the order that the file's static variables give."""
    model, marks = instance.model, instance.model.timeline.marks
    if not marks.moving.any():
        return instance
    pairs = zip(model.names["variable"], instance.guessed, strict=True)
    given = np.array([series.statics.get(name, guess) for name, guess in pairs])
    if model.length is None:
        given[0] = series.times[-1]
    statics = first_statics(model.declared, marks, instance.parameters, given)
    return instance.arranged(statics, separate=False)


def _normalised(instance: Instance, series: Series) -> Array:
    """The file's times scaled to [0, 1]."""
    model, times = instance.model, series.times
    length = model.length or times[-1] - model.start
    tau = (times - model.start) / length if length > 0 else np.zeros(len(times))
    # Held controls need a value in their last period, but none at its end.
    last = max((1.0 if grid is None else grid[-2] for grid in model.holds), default=1.0)
    if abs(tau[0]) > SLACK or not last - SLACK <= tau[-1] <= 1 + SLACK or tau[-1] == tau[0]:
        horizon = f"{model.start + length:g}" if model.length else "a free end"
        raise InputError(
            f"its times run from {times[0]:g} ({series.ends[0]}) to {times[-1]:g} "
            f"({series.ends[1]}), but the horizon runs from {model.start:g} to {horizon}"
        )
    return (tau - tau[0]) / ((tau[-1] if tau[-1] > 1 - SLACK else 1) - tau[0])


def _curve(tau: Array, table: Array) -> Piecewise:
    """Interpolate `table` linearly. A long one is thinned, but keeps its ends and its jumps."""
    if tau[-1] < 1:
        tau, table = np.append(tau, 1.0), np.vstack([table, table[-1]])
    jumps = np.diff(tau) < _SAME_TIME
    tau = tau[np.maximum.accumulate(np.arange(len(tau)) * ~np.append(False, jumps))]
    keep = (
        (np.arange(len(tau)) % -(-len(tau) // _MOST_PIECES) == 0)
        | np.append(jumps, True)
        | np.append(True, jumps)
    )
    return Piecewise.linear(tau[keep], table[keep])


def _stairs(tau: Array, table: Array, stepped: list[bool]) -> tuple[Array, Array]:
    """Rows whose linear interpolation keeps each `stepped` column constant between two times."""
    lasting = np.diff(tau) >= _SAME_TIME
    starts, ends = table[:-1], np.where(stepped, table[:-1], table[1:])
    times = np.column_stack([tau[:-1], tau[1:]])[lasting].ravel()
    rows = np.stack([starts, ends], axis=1)[lasting].reshape(len(times), -1)
    new = np.append(True, (np.diff(times) > 0) | np.diff(rows, axis=0).any(axis=1))
    return times[new], rows[new]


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
    if series.stepped and tau[-1] < 1:
        raise InputError(
            f"{series.ends[1]}: '{series.stepped[0]}' is missing, although the horizon goes on"
        )
    # Thinning keeps every jump, so the small steps of a long file are joined by lines instead.
    if series.stepped and len(tau) <= _MOST_PIECES:
        stepped = [name in series.stepped for name in model.names["control"]]
        tau, clipped = _stairs(tau, clipped, stepped)
    curve = _curve(tau, clipped)
    breaks = merge_points(curve.breaks, model.grid)
    ends = curve(spread(breaks, np.array([0.0, 1.0])))
    # The left side of a jump and the final time only close what came before them, so they do not
    # count towards the value of a held control.
    current = np.append(np.diff(tau) > _SAME_TIME, tau[-1] < 1)
    for k, grid in enumerate(model.holds):
        if grid is not None:
            period = locate(grid, tau + _PERIOD_NUDGE)
            levels = curve(midpoints(grid))[:, k]
            for j in np.unique(period[current]):
                levels[j] = np.median(clipped[current & (period == j), k])
            if (
                np.abs(levels[period] - clipped[:, k])[current].max()
                > _HELD_TOLERANCE * np.abs(levels).max()
            ):
                notes.append(
                    f"'{model.names['control'][k]}' is held, and takes its median in each period."
                )
            ends[:, :, k] = levels[locate(grid, midpoints(breaks))][:, None]
    return Piecewise.lines(breaks, ends).clipped(lower, upper)


def _rollout(instance: Instance, series: Series, notes: list[str]) -> Rollout:
    model, guesses = instance.model, InitialGuesses(instance)
    tau = _normalised(instance, series)
    controls, states = _controls(instance, tau, series, notes), model.names["state"]
    statics = np.array(
        [
            series.statics.get(n, v)
            for n, v in zip(model.names["variable"], guesses.statics, strict=True)
        ]
    )
    marks = model.timeline.marks
    statics = np.where(marks.timing, instance.guessed, statics).clip(
        *marks.bounds(instance.parameters)
    )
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
