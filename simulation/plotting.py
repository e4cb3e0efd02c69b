"""The standard figure of a result: controls, states and budgets."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..formulations.declarations import Measurements, entry_names
from ..formulations.layout import Layout
from ..support.arrays import Array
from ..support.errors import ProblemError
from ..support.files import PathLike, atomic
from .budgets import BudgetUse
from .data_panel import draw_data, totals

#: With more panels than this, each is too small to read. The title says if some are left out.
MOST_PANELS = 20
#: A vector with more entries than this gets no legend for them, as it would cover the curves.
MOST_LABELS = 8
#: The width and the height of a panel, in inches.
_PANEL = (3.9, 2.6)


class Result(Protocol):
    """What a figure needs of a result."""

    layout: Layout
    objective: float
    budgets: dict[str, BudgetUse]
    events: dict[str, float]
    observations: dict[str, Measurements]

    def table(self) -> dict[str, Array]: ...

    def __getitem__(self, name: str) -> Callable[[Array], Array]: ...


def literal(text: object) -> str:
    """Text that Matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def panel_grid(count: int, title: str, shown: bool = False) -> tuple[Any, list[Any]]:
    """A figure with `count` axes. Only one to be `shown` goes through pyplot and its windows."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    width, height = (
        max(_PANEL[0] * columns, 6.4),
        max(_PANEL[1] * rows + 0.4, 4 if count == 1 else 0),
    )
    if shown:
        from matplotlib.pyplot import figure as make
    else:
        from matplotlib.figure import Figure as make
    figure = make(figsize=(width, height), layout="constrained")
    figure.suptitle(literal(title))
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Any, path: PathLike) -> None:
    """Save in the format that the file's ending names."""
    ending = Path(path).suffix[1:].lower() or "png"
    if ending not in figure.canvas.get_supported_filetypes():
        raise ProblemError(f"Cannot save a figure as .{ending}: use .png, .pdf or .svg.")
    with atomic(path, binary=True) as file:
        figure.savefig(file, format=ending, dpi=100)


def plot(draw: Callable[..., Any], path: PathLike | None) -> Any:
    """The figure that `draw` makes: saved to `path`, or else ready for `pyplot.show`."""
    figure = draw(shown=path is None)
    if path is not None:
        save_figure(figure, path)
    return figure


def result_figure(
    result: Result, against: Result | None, other: str, note: str, shown: bool
) -> Any:
    """One panel for each data series, control, state and budget. `against` is drawn dashed."""
    tables = result.table(), against.table() if against is not None else {}
    panels: list[Callable[[Any], None]] = [
        partial(_signal, result, name, tables[0], tables[1] if kind != "control" else {}, other)
        for kind in ("observed", "control", "state", "algebraic")
        for name, slot in result.layout.slots.items()
        if kind == ("observed" if name in result.observations else slot.kind)
    ]
    budgets = [partial(_budget, result, name, use) for name, use in result.budgets.items()]
    total = len(panels) + len(budgets)
    budgets = budgets[: MOST_PANELS // 4] if total > MOST_PANELS else budgets
    panels = [*panels[: MOST_PANELS - len(budgets)], *budgets]
    note += f" ({len(panels)} of {total} panels)" if total > len(panels) else ""
    title = f"{result.layout.problem}: objective {result.objective:.7g}{note}"
    figure, axes = panel_grid(len(panels), title, shown)
    for draw, panel in zip(panels, axes, strict=True):
        draw(panel)
    return figure


def time_label(result: Result) -> str:
    unit = result.layout.time_unit
    return literal(f"time ({unit})" if unit else "time")


def _signal(
    result: Result, name: str, own: dict[str, Array], other: dict[str, Array], word: str, axes: Any
) -> None:
    slot = result.layout.slots[name]
    data = result.observations.get(name)
    for k, entry in enumerate(entry_names(name, slot.size, slot.vector)):
        alone = "this policy" if data is None else "model"
        label = entry if 1 < slot.size <= MOST_LABELS else alone if slot.size == 1 else None
        summed = data is not None and data.over is not None
        curve = (
            totals(data, result[entry])
            if data and summed
            else (next(iter(own.values())), own[entry])
        )
        (line,) = axes.plot(*curve, label=label and literal(label))
        if data is not None:
            draw_data(axes, data, k, line.get_color(), line.get_color() if slot.size > 1 else "C1")
        if entry in other and not summed:
            colour = line.get_color() if slot.size > 1 else "0.45"
            axes.plot(next(iter(other.values())), other[entry], "--", color=colour, lw=1)
    if other:
        axes.plot([], [], "--", color="0.45", lw=1, label=word)
    mark_events(result.events, axes)
    if other or data is not None or 1 < slot.size <= MOST_LABELS:
        axes.legend(fontsize=7, ncols=2 if slot.size > 3 else 1)
    axes.set_title(
        literal(slot.label or f"{slot.kind if data is None else 'observed'} {name}"), fontsize=10
    )
    axes.set(xlabel=time_label(result), ylabel=literal(name + ", in each period" * summed))


def mark_events(events: dict[str, float], axes: Any) -> None:
    style = {"rotation": 90, "fontsize": 7, "color": "0.35", "ha": "right", "va": "top"}
    for name, time in events.items():
        axes.axvline(time, color="0.6", lw=0.8, ls=":")
        if len(events) <= MOST_LABELS:
            axes.text(time, 0.98, literal(name), transform=axes.get_xaxis_transform(), **style)


def _budget(result: Result, name: str, use: BudgetUse, axes: Any) -> None:
    periods = len(use.periods) - 1
    spent, limit = (np.reshape(values, (-1, periods)) for values in (use.spent, use.limit))
    if periods == 1:
        places = np.arange(len(spent))
        axes.bar(places, spent[:, 0], 0.6, label="spent")
        axes.hlines(limit[:, 0], places - 0.4, places + 0.4, "C3", label="limit")
        if len(spent) <= MOST_LABELS:
            names = entry_names(name, len(spent), len(spent) > 1)
            axes.set_xticks(places, map(literal, names), fontsize=8)
        axes.set(ylabel="integral over the horizon", xlim=(-0.9, len(spent) - 0.1))
    else:
        for k, (row, most) in enumerate(zip(spent, limit, strict=True)):
            axes.stairs(row, use.periods, fill=len(spent) == 1, label=None if k else "spent")
            axes.stairs(most, use.periods, baseline=None, color="C3", label=None if k else "limit")
        axes.set(xlabel=time_label(result), ylabel="integral over each period")
    axes.margins(y=0.25)
    axes.legend(fontsize=7, ncols=2, loc="upper right")
    axes.set_title(literal(f"budget {name}"), fontsize=10)
