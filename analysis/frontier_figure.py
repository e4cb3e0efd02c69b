"""The figure of a frontier: its objective, its slope, and the plans along it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..simulation.plotting import literal, panel_grid, save_figure, time_label
from ..support.files import PathLike

#: At most this many controls are drawn, each at this many of the values at most.
_MOST_CONTROLS, _MOST_PLANS = 4, 9
#: With more values than this, they are not marked.
_MOST_MARKS = 60


def frontier_figure(frontier: Any, path: PathLike | None, shown: bool = True) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    order = np.argsort(frontier.values)
    values, failed = frontier.values[order], np.isnan(frontier.objectives[order])
    good = order[~failed]
    first: Any = frontier.solutions[good[0]] if len(good) else None
    controls = first.layout.names("control") if first else []
    title = f"The optimum along {frontier.name}"
    title += f" (the first {_MOST_CONTROLS} controls)" * (len(controls) > _MOST_CONTROLS)
    figure, axes = panel_grid(2 + len(controls[:_MOST_CONTROLS]), title, shown and path is None)
    for panel, label, series in (
        (axes[0], "objective", frontier.objectives),
        (axes[1], "slope of the objective", frontier.slopes),
    ):
        panel.plot(values, series[order], marker="o" * (len(values) <= _MOST_MARKS), markersize=3)
        for k, change in enumerate(frontier.changes):
            name = "a limit begins or ceases to bind" * (not k)
            panel.axvline(change, color="0.5", linestyle=":", linewidth=1, label=name)
        if failed.any():
            style = {"color": "C3", "marker": "x", "linestyle": "none", "label": "no optimum"}
            heights = np.full(failed.sum(), 0.03)
            panel.plot(values[failed], heights, transform=panel.get_xaxis_transform(), **style)
        panel.set(xlabel=literal(frontier.name), ylabel=label)
    if frontier.changes or failed.any():
        axes[0].legend(fontsize=7)
    colours = ScalarMappable(Normalize(values[0], values[-1]), "viridis")
    picked = good[
        np.unique(np.linspace(0, len(good) - 1, _MOST_PLANS).round().astype(int))[: len(good)]
    ]
    for panel, name in zip(axes[2:], controls, strict=False):
        for k in picked:
            table = frontier.solutions[k].table()
            colour = colours.to_rgba(frontier.values[k])
            panel.plot(next(iter(table.values())), table[name], color=colour, linewidth=1.2)
        panel.set(xlabel=time_label(first), ylabel=literal(name))
    if controls:
        figure.colorbar(colours, ax=axes[-1], label=literal(frontier.name))
    if path is not None:
        save_figure(figure, path)
    return figure
