"""Tell the end of a plan from an artefact of where its horizon happens to end.

This is check (b) in section 5 of Gromov, Bulla, Serea and Romero-Severson, "Numerical optimal
control for HIV prevention with dynamic budget allocation".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..simulation.plotting import literal, panel_grid, plot, time_label
from ..solving.solution import Solution
from ..solving.solve import solve
from ..support.arrays import Array, finite_array, midpoints, positive_number
from ..support.errors import ProblemError
from ..support.files import PathLike
from ..transcriptions.method import Method


@dataclass(frozen=True, repr=False)
class HorizonCheck:
    """Optimal plans for several horizons, the longest last.

    `tails` says for how long before its own end each shorter plan departs from the longest. It is
    an `artefact` if those stretches look more like the longest plan's end than like that plan at
    the same dates.
    """

    solutions: list[Solution]
    tails: list[float]
    artefact: bool

    @property
    def discard(self) -> float:
        """How much of the end of a plan not to trust."""
        return max(self.tails) if self.artefact else 0.0

    def __repr__(self) -> str:
        if self.artefact:
            return f"The last {self.discard:.4g} time units move with the horizon: discard them."
        if not any(self.tails):
            return "The plans agree up to their ends: no artefact."
        return f"The last {max(self.tails):.4g} time units differ, but the plans share no ending."

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each control under each horizon, with the stretch to discard shaded."""
        return plot(self.figure, path)

    def figure(self, *, shown: bool = False) -> Any:
        longest = self.solutions[-1]
        names = longest.layout.names("control")[:12]
        figure, axes = panel_grid(
            len(names), f"{longest.layout.problem}: plans for {len(self.solutions)} horizons", shown
        )
        for panel, name in zip(axes, names, strict=True):
            for solution in self.solutions:
                panel.plot(
                    solution.times,
                    solution[name](solution.times),
                    label=f"until {solution.final_time:g}",
                )
            if self.artefact:
                panel.axvspan(
                    longest.final_time - self.discard,
                    longest.final_time,
                    color="0.88",
                    label="discard",
                )
            panel.set(xlabel=time_label(longest), ylabel=literal(name))
        axes[0].legend(fontsize=7)
        return figure


def compare_horizons(
    problem: Problem | Callable[[float], Problem],
    ends: Sequence[float] | None = None,
    method: Method | None = None,
    *,
    threshold: float = 0.1,
    **arguments: Any,
) -> HorizonCheck:
    """Solve for several final times, and compare the plans.

    A `Problem` is cut short at `ends`, by default near 0.7 and 0.85 of its horizon, and solved
    whole too. A function instead builds the problem for each of `ends`. Controls differ where they
    are `threshold` times their largest value apart. Other arguments go to `solve`.
    """
    positive_number(threshold, "threshold", below=1)
    if isinstance(problem, Problem):
        if problem.end is None:
            raise ProblemError("Comparing horizons needs a fixed one, but the final time is free.")
        grids = [
            g
            for g in (*problem.model().holds, *(a.grid for a in problem.model().accounts))
            if g is not None and len(g) > 2
        ]
        points = min(grids, key=len)[1:-1] if grids else np.array([0.7, 0.85])
        usual = (
            problem.start
            + (problem.end - problem.start)
            * points[np.abs(points[:, None] - [0.7, 0.85]).argmin(axis=0)]
        )
        cuts = np.unique(usual if ends is None else finite_array(ends, "ends"))
        problems = [*(problem.until(end) for end in cuts.tolist() if end != problem.end), problem]
    else:
        problems = [problem(end) for end in sorted(ends or ())]
    if len(problems) < 2:
        raise ProblemError("Comparing horizons needs at least two of them.")
    solutions = [solve(each, method, **arguments) for each in problems]
    tails, moved = zip(
        *(_tail(short, solutions[-1], threshold) for short in solutions[:-1]), strict=True
    )
    return HorizonCheck(solutions, list(tails), all(moved))


def _tail(short: Solution, long: Solution, threshold: float) -> tuple[float, bool]:
    """How long before its end a plan departs from a longer one, and whether they end alike."""

    def controls(solution: Solution, t: Array) -> Array:
        return np.array([solution[name](t) for name in long.layout.names("control")]).reshape(
            -1, len(t)
        )

    edges = np.linspace(short.start_time, short.final_time, 1_201)
    t = midpoints(edges)
    own, same_date = controls(short, t), controls(long, t)
    size = np.maximum(np.abs(controls(long, long.times)).max(axis=1), np.abs(own).max(axis=1))
    size = np.maximum(size, 1e-6 * size.max(initial=0) + 1e-300)[:, None]
    by_date = (np.abs(own - same_date) / size).max(axis=0, initial=0)
    by_end = (np.abs(own - controls(long, t + long.final_time - short.final_time)) / size).max(
        axis=0, initial=0
    )
    # The start of the final stretch that is, on balance, most over the threshold.
    excess = np.cumsum(np.sign(by_date - threshold)[::-1])[::-1]
    first = int(np.argmax(excess))
    if excess[first] <= 0:
        return 0.0, False
    return float(short.final_time - edges[first]), bool(
        by_end[first:].mean() < by_date[first:].mean()
    )
