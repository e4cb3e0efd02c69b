"""The figures of a study. Each has a caption that says what it shows, and what it leaves out."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from ..simulation.plotting import literal, panel_grid, time_label
from ..simulation.result import Result
from ..support.arrays import Array
from .profiles import case, efforts, performance_ratios
from .rows import Row, approach_names, grouped, instance, rivalry, success

#: A figure, which is None if there is nothing to draw, and its caption.
Drawn = tuple[Any, str]

MOST_PANELS, MOST_LINES = 12, 20
#: With more approaches than there are colours, each solver gets a panel of its own.
_COLOURS = 10
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "osD^vP"
_WORDS = {
    "cpu_seconds": "CPU seconds",
    "iterations": "iterations",
    "function_evaluations": "function evaluations",
}
#: A logarithmic axis shows a distance or an error of zero at this value.
_FLOOR = 1e-12
#: A caption names at most this many of the approaches that it leaves out.
_MOST_NAMED = 12


def by_solver(rows: list[Row]) -> dict[str, list[Row]]:
    """The rows of each solver if there are too many approaches for one panel, and else all."""
    solvers, count = grouped(rows, lambda row: row["solver"]), len(_approaches(rows))
    return solvers if count > _COLOURS and 1 < len(solvers) < count else {"": rows}


def _approaches(rows: list[Row]) -> dict[str, list[Row]]:
    return grouped(rows, approach_names(rows))


def _styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    return {
        label: {
            "color": f"C{k % _COLOURS}",
            "linestyle": _DASHES[k % 4],
            "marker": _MARKERS[k % 6],
            "label": literal(label),
        }
        for k, label in enumerate(islice(labels, MOST_LINES))
    }


def _left_out(labels: Iterable[str], why: str) -> str:
    names = list(dict.fromkeys(labels))
    more = f", and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f" Left out {why}: {'; '.join(names[:_MOST_NAMED])}{more}." * bool(names)


def _crowded(labels: Iterable[str], most: int = MOST_LINES) -> str:
    return _left_out(islice(labels, most, None), "for lack of room")


def _with_legend(figure: Any, always: bool) -> Any:
    entries = {
        label: line
        for axes in figure.axes
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if len(entries) > 1 or (entries and always):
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
    groups: dict[str, Any], title: str, draw: Callable[[Any, Any], None], legend: bool = False
) -> Any:
    """A panel for each group. A single line gets a `legend` only if that is asked for."""
    if not groups:
        return None
    note = f" (the first {MOST_PANELS} of {len(groups)})" * (len(groups) > MOST_PANELS)
    figure, axes = panel_grid(min(len(groups), MOST_PANELS), title + note)
    if len(groups) == 2:
        figure.set_size_inches(9.5, 3.8)
    for panel, (label, group) in zip(axes, groups.items(), strict=False):
        panel.set_title(literal(label if len(label) < 50 else label[:47] + "..."), fontsize=9)
        draw(panel, group)
    return _with_legend(figure, legend)


def _shares(
    rows: list[Row],
    title: str,
    measures: tuple[str, str],
    values: Callable[[list[Row], str], dict[str, Array]],
    axis: str,
) -> Drawn:
    """For each approach, the share of its cases whose `values` are below each point of an axis."""
    parts = by_solver(rows)
    panels = {_WORDS[measure]: (rows, measure) for measure in measures}
    if len(parts) > 1:
        panels = {solver: (own, measures[1]) for solver, own in parts.items()}
    labels = _approaches(next(iter(parts.values())))
    styles = _styles(labels)
    found = {name: (values(*part), part[1]) for name, part in panels.items()}

    def draw(panel: Any, part: tuple[dict[str, Array], str]) -> None:
        # Panels of the same measure have the same axis.
        alike = [v for curves, own in found.values() if own == part[1] for v in curves.values()]
        finite = np.concatenate([np.zeros(0), *(v[np.isfinite(v)] for v in alike)])
        least, most = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
        ends = least / 1.05, 1.3 * max(most, 2 * least)
        for label in (label for label in styles if label in part[0]):
            own = np.sort(part[0][label])
            steps = np.concatenate([[least], own[np.isfinite(own)], ends[1:]])
            shares = np.searchsorted(own, steps, side="right") / len(own)
            panel.step(steps, shares, where="post", **{**styles[label], "marker": None})
        panel.set_xscale("log", base=2 if ends[1] < 100 * ends[0] and least >= 1 else 10)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * _is_labelled(x, ends))
        panel.set(xlim=ends, ylim=(-0.02, 1.03), xlabel=_WORDS[part[1]] + axis)
        panel.set(ylabel=f"share {success(rows)} within it")
        if len(parts) == 1:  # the axis says it all
            panel.set_title("")

    count = len(grouped(rows, case))
    caption = f" There {'is 1 case' if count == 1 else f'are {count} cases'}"
    if any(len(own) < count for own in _approaches(rows).values()):
        caption += ", and each share is of those that the approach was run on"
    caption += "." + " Each panel compares the runs of one solver." * (len(parts) > 1)
    for name, (curves, measure) in found.items():
        unknown = (label for label in styles if label not in curves)
        where = f"of the panel '{name}', " * (len(parts) > 1)
        caption += _left_out(unknown, f"{where}as their {_WORDS[measure]} are not known")
    return _panels(found, title, draw, len(labels) > 1), caption + _crowded(labels) + _crowded(
        found, MOST_PANELS
    )


def _is_labelled(tick: float, ends: Any) -> bool:
    """A logarithmic axis of under two decades has labels at 2 and 5 too."""
    return bool(ends[1] < 100 * ends[0] and f"{tick:e}"[0] in "25")


def profiles(rows: list[Row]) -> Drawn:
    measures, axis = ("cpu_seconds", "iterations"), ", as a multiple of the best"
    figure, more = _shares(rows, "Performance profiles", measures, performance_ratios, axis)
    return figure, (
        f"The share of cases that each approach has {success(rows)} within a multiple of the least "
        f"effort of any on that case, after Dolan and Moré.{more}"
    )


def data_profiles(rows: list[Row]) -> Drawn:
    measures = "cpu_seconds", "function_evaluations"
    figure, more = _shares(rows, "Data profiles", measures, efforts, "")
    return figure, (
        f"The share of cases that each approach has {success(rows)} within a given effort, after "
        f"Moré and Wild.{more}"
    )


def distances(rows: list[Row]) -> Drawn:
    measured = [row for row in rows if row["distance"] is not None]
    if len({row["warm_start"] for row in measured}) < 2:
        return None, ""
    starts, parts = grouped(rows, lambda row: row["warm_start"]), grouped(measured, _solver_on)
    counted = {n: own for n, own in parts.items() if any(r["iterations"] is not None for r in own)}
    styles, counts = _styles(starts), [r["iterations"] or 0 for r in measured if r["solved"]]
    top = 2 * max([1, *counts])
    least = min((row["distance"] for row in measured if row["distance"] > _FLOOR), default=1) / 3
    most = max(3 * least, *(row["distance"] for row in measured))

    def draw(panel: Any, group: list[Row]) -> None:
        for label, own in grouped(group, lambda row: row["warm_start"]).items():
            for solved, runs in grouped(own, lambda row: row["solved"]).items():
                if label in styles:
                    style = {**styles[label], "linestyle": "none", "markersize": 4, "alpha": 0.6}
                    panel.plot(
                        [max(row["distance"], least) for row in runs],
                        [row["iterations"] if solved else top for row in runs],
                        **(style if solved else {**style, "marker": "x", "label": None}),
                    )
        panel.set_yscale("symlog", linthresh=1, linscale=0.3, subs=[2, 5])
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" * bool(1 < y < top < 300))
        panel.set(xscale="log", xlim=(least / 2, 2 * most), ylim=(-0.3, 1.4 * top))
        panel.set(xlabel="the start's distance from the optimum", ylabel="iterations")

    caption = "Each mark is a run. A distance is the root mean square over the scaled variables."
    caption += " The crosses at the top are failures." * any(not r["solved"] for r in measured)
    caption += f" A distance of zero is drawn at {least:.1g}." * any(
        row["distance"] < least for row in measured
    )
    if missing := len(rows) - len(measured):
        caption += f" {missing} runs without a known start or optimum are left out."
    caption += _left_out(
        (n for n in parts if n not in counted), "as their iterations are not known"
    )
    figure = _panels(counted, "Iterations against distance", draw)
    return figure, caption + _crowded(starts) + _crowded(counted, MOST_PANELS)


def _solver_on(row: Row) -> str:
    return " / ".join(filter(None, (row["family"], row["solver"])))


def convergence(rows: list[Row], history: Callable[[Row], Any]) -> Drawn:
    (solver, own), *others = by_solver(rows).items()
    name, labels, drawn = approach_names(own), _approaches(own), set[str]()
    styles, meshes = _styles(labels), len({row["mesh"] for row in rows}) > 1
    several = any((row["solves"] or 0) > 1 for row in own)

    def draw(panel: Any, group: list[Row]) -> None:
        for label, (row, *_) in grouped(group, name).items():
            errors = np.reshape(history(row), (-1, 3))[:, 1:].max(axis=1)
            if label in styles and errors.size:
                panel.plot(
                    np.maximum(errors, _FLOOR), **styles[label], markevery=[-1], markersize=4
                )
                drawn.add(label)
        panel.set(yscale="log", xlabel="iteration", ylabel="primal or dual infeasibility")
        panel.xaxis.get_major_locator().set_params(integer=True)

    groups = grouped(own, lambda row: instance(row) + f", {row['mesh']}" * meshes)
    groups = {n: g for n, g in groups.items() if any(row["linear_solver"] for row in g)}
    figure = _panels(groups, "Convergence", draw, len(labels) > 1)
    caption = "IPOPT's own measure of its error at each iterate"
    caption += f", for the solver '{solver}' alone" * bool(others)
    caption += ", from the first seed" * (len({row["seed"] for row in rows}) > 1) + "."
    caption += " A search's NLPs follow each other, so a rise may mark a new one." * several
    caption += _left_out((n for n in styles if n not in drawn), "as they give no such record")
    return figure, caption + _crowded(labels)


def work_precision(rows: list[Row]) -> Drawn:
    name, labels = approach_names(rows), _approaches(rows)
    styles, drawn = _styles(labels), set[str]()

    def draw(panel: Any, group: list[Row]) -> None:
        truth = min((row for row in group if row["verified"]), key=lambda row: row["check_error"])
        for row in (row for row in group if name(row) in styles):
            error = max(
                abs(row["objective"] - truth["objective"]) / (abs(truth["objective"]) or 1),
                truth["check_error"] / 1e3,
                _FLOOR,
            )
            fill = {} if row["verified"] else {"markerfacecolor": "none"}
            style = {**styles[name(row)], "linestyle": "none", "markersize": 5, **fill}
            panel.plot(row["seconds"], error, **style)
            drawn.add(name(row))
        panel.set(
            xscale="log",
            yscale="log",
            xlabel="seconds, with warm start and check",
            ylabel="relative error of objective",
        )
        ends = np.multiply(panel.get_xlim(), (0.5, 2))
        panel.set(xlim=ends, ylim=np.multiply(panel.get_ylim(), (0.2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * _is_labelled(x, ends))

    finished = grouped((r for r in rows if r["objective"] is not None and not r["raw"]), instance)
    groups = {k: g for k, g in finished.items() if any(row["verified"] for row in g)}
    return _panels(groups, "Work and precision", draw), (
        "Errors are against the verified run with the smallest error in its check, and are drawn "
        "no lower than a thousandth of that error."
        + " Hollow marks are not verified."
        * any(not r["verified"] for g in groups.values() for r in g)
        + _left_out((n for n in styles if n not in drawn), "as they have no objective here")
        + _crowded(labels)
    )


def _best(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["solved"] and row["gap"] == 0]


def sweeps(rows: list[Row]) -> Drawn:
    """The best objective against the last parameter, with a line for each value of the others."""
    values = [row["values"] for row in rows]
    key = list(values[0])[-1] if values[0] else ""
    if not all(isinstance(v.get(key), int | float) for v in values):
        return None, ""
    meshes = rows[0]["raw"] and len({row["mesh"] for row in rows}) > 1

    def others(row: Row) -> str:
        own = row["parameters"].rpartition(f"{key}=")[0].rstrip(", ")
        return ", ".join(filter(None, (own, row["mesh"] * meshes)))

    lines = grouped(rows, others)
    if all(len({row["values"][key] for row in line}) < 2 for line in lines.values()):
        return None, ""

    def draw(panel: Any, group: list[Row]) -> None:
        for k, label in enumerate(islice(lines, MOST_LINES)):
            points = sorted((r["values"][key], r["objective"]) for r in group if others(r) == label)
            style = {"marker": "o" if len(points) < 60 else None, "markersize": 4, "color": f"C{k}"}
            panel.plot(*np.reshape(points, (-1, 2)).T, **style, label=literal(label))
        panel.set(xlabel=literal(key), ylabel=f"best {success(rows)} objective")

    groups = grouped(_best(rows), lambda row: row["problem"])
    caption = f"The best objective of the {success(rows)} runs at each value." + _crowded(lines)
    return _panels(groups, "The optimum along the sweep", draw), caption


def controls(rows: list[Row], load: Callable[[Row], Result]) -> Drawn:
    def draw(panel: Any, group: list[Row]) -> None:
        solution = load(group[0])
        table = solution.table()
        for name in solution.layout.names("control")[:MOST_LINES]:
            panel.plot(next(iter(table.values())), table[name], label=literal(name))
        panel.set(xlabel=time_label(solution), ylabel="control")

    groups = grouped((row for row in _best(rows) if row["check_error"] is not None), rivalry)
    caption = f"The controls of the best run on each problem, up to {MOST_LINES} of them."
    return _panels(groups, "Optimal controls", draw), caption
