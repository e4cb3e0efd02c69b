"""The figures of a study."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from ..simulation.plotting import literal, panel_grid, time_label
from ..simulation.result import Result
from .profiles import performance_ratios
from .rows import Row, approach_names, grouped, instance

MOST_PANELS, MOST_LINES = 12, 20
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "osD^vP"


def _styles(rows: list[Row]) -> dict[str, dict[str, Any]]:
    labels = islice(grouped(rows, approach_names(rows)), MOST_LINES)
    return {
        label: {
            "color": f"C{k % 10}",
            "linestyle": _DASHES[k % 4],
            "marker": _MARKERS[k % 6],
            "label": literal(label),
        }
        for k, label in enumerate(labels)
    }


def _left_out(rows: list[Row]) -> str:
    count = len(grouped(rows, approach_names(rows)))
    return f", for {MOST_LINES} of {count} approaches" * (count > MOST_LINES)


def _with_legend(figure: Any) -> Any:
    entries = {
        label: line
        for axes in figure.axes
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if len(entries) > 1:
        columns = max(1, min(4, int(figure.get_figwidth() * 12 / (max(map(len, entries)) + 8))))
        figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(entries) // columns))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            fontsize=8,
            frameon=False,
        )
    return figure


def _panels(
    groups: dict[str, list[Row]], title: str, draw: Callable[[Any, list[Row]], None]
) -> Any:
    if not groups:
        return None
    note = f" (the first {MOST_PANELS} of {len(groups)})" * (len(groups) > MOST_PANELS)
    figure, axes = panel_grid(min(len(groups), MOST_PANELS), title + note)
    for panel, (label, group) in zip(axes, groups.items(), strict=False):
        panel.set_title(literal(label if len(label) < 50 else label[:47] + "..."), fontsize=9)
        draw(panel, group)
    return _with_legend(figure)


def profiles(rows: list[Row]) -> Any:
    figure, axes = panel_grid(2, "Performance profiles" + _left_out(rows))
    figure.set_size_inches(9.5, 3.8)
    for panel, measure in zip(axes, ("seconds", "iterations"), strict=True):
        ratios = performance_ratios(rows, measure)
        end = 1.3 * max(2.0, *(r[np.isfinite(r)].max(initial=1) for r in ratios.values()))
        for label, style in _styles(rows).items():
            steps = np.concatenate(
                [[1.0], np.sort(ratios[label][np.isfinite(ratios[label])]), [end]]
            )
            shares = (ratios[label] <= steps[:, None]).mean(axis=1)
            panel.step(steps, shares, where="post", **{**style, "marker": None})
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.set(
            xlim=(1, end),
            ylim=(-0.02, 1.03),
            xlabel=f"{measure}, as a multiple of the best",
            ylabel="share verified within it",
        )
    return _with_legend(figure)


def convergence(rows: list[Row], history: Callable[[Row], Any]) -> Any:
    name, styles = approach_names(rows), _styles(rows)

    def draw(panel: Any, group: list[Row]) -> None:
        for label, (row, *_) in grouped(group, name).items():
            errors = np.reshape(history(row), (-1, 3))[:, 1:].max(axis=1)
            if label in styles and errors.size:
                panel.plot(np.maximum(errors, 1e-12), **styles[label], markevery=[-1], markersize=4)
        panel.set(
            yscale="log", xlabel="iteration, over all meshes", ylabel="primal or dual infeasibility"
        )
        panel.xaxis.get_major_locator().set_params(integer=True)

    return _panels(
        grouped((row for row in rows if row["iterations"]), instance),
        "Convergence" + _left_out(rows),
        draw,
    )


def work_precision(rows: list[Row]) -> Any:
    name, styles = approach_names(rows), _styles(rows)

    def draw(panel: Any, group: list[Row]) -> None:
        truth = min((row for row in group if row["verified"]), key=lambda row: row["check_error"])
        for label, runs in grouped(group, name).items():
            for row in runs[:30] if label in styles else []:
                error = max(
                    abs(row["objective"] - truth["objective"]) / (abs(truth["objective"]) or 1),
                    truth["check_error"] / 1e3,
                    1e-12,
                )
                fill = {} if row["verified"] else {"markerfacecolor": "none"}
                panel.plot(
                    row["seconds"],
                    error,
                    **{**styles[label], "linestyle": "none"},
                    **fill,
                    markersize=5,
                )
        panel.set(
            xscale="log",
            yscale="log",
            xlabel="seconds, with warm start and check",
            ylabel="relative error of objective",
        )
        panel.set(
            xlim=np.multiply(panel.get_xlim(), (0.5, 2)),
            ylim=np.multiply(panel.get_ylim(), (0.2, 5)),
        )
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")

    finished = grouped((row for row in rows if row["objective"] is not None), instance)
    return _panels(
        {k: g for k, g in finished.items() if any(row["verified"] for row in g)},
        "Work and precision" + _left_out(rows),
        draw,
    )


def sweeps(rows: list[Row]) -> Any:
    """The best objective against the last parameter, with a line for each value of the others."""
    values = [row["values"] for row in rows]
    key = list(values[0])[-1] if values[0] else None
    if (
        key is None
        or not all(isinstance(v[key], int | float) for v in values)
        or len({v[key] for v in values}) < 2
    ):
        return None

    def draw(panel: Any, group: list[Row]) -> None:
        lines = grouped(group, lambda row: row["parameters"].rpartition(f"{key}=")[0].rstrip(", "))
        for label, line in islice(lines.items(), MOST_LINES):
            points = sorted((row["values"][key], row["objective"]) for row in line)
            panel.plot(
                *zip(*points, strict=True),
                marker="o" if len(points) < 60 else None,
                markersize=4,
                label=literal(label),
            )
        panel.set(xlabel=literal(key), ylabel="best verified objective")

    best = [row for row in rows if row["verified"] and row["gap"] == 0]
    return _panels(grouped(best, lambda row: row["problem"]), "The optimum along the sweep", draw)


def controls(rows: list[Row], load: Callable[[Row], Result]) -> Any:
    def draw(panel: Any, group: list[Row]) -> None:
        solution = load(group[0])
        table = solution.table()
        for name in solution.layout.names("control")[:MOST_LINES]:
            panel.plot(next(iter(table.values())), table[name], label=literal(name))
        panel.set(xlabel=time_label(solution), ylabel="control")

    best = [row for row in rows if row["verified"] and row["gap"] == 0]
    return _panels(grouped(best, instance), "Optimal controls", draw)
