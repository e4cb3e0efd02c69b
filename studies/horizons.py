"""Find the part of an optimal plan that is only there because the horizon ends.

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
    """The optimal plans for several horizons, as `compare_horizons` compared them.

    Attributes
    ----------
    solutions : list of Solution
        The solution for each horizon, from the shortest to the longest.
    tails : list of float
        For each solution but the longest, the length of the final stretch on which its controls
        differ from those of the longest. It is 0 if there is no such stretch.
    artefact : bool
        Whether the ending moves with the horizon: every shorter plan has such a stretch, and there
        it is closer to the end of the longest plan than to that plan at the same times.
    discard : float
        The length of time at the end of a plan that should not be trusted.
    """

    solutions: list[Solution]
    tails: list[float]
    artefact: bool

    @property
    def discard(self) -> float:
        """The longest of the `tails` if they are an `artefact`, and otherwise 0."""
        return max(self.tails) if self.artefact else 0.0

    def __repr__(self) -> str:
        if self.artefact:
            return f"The last {self.discard:.4g} time units move with the horizon: discard them."
        if not any(self.tails):
            return "The plans agree up to their ends: no artefact."
        return f"The last {max(self.tails):.4g} time units differ, but the plans share no ending."

    def plot(self, path: PathLike | None = None) -> Any:
        """Plot the controls for each horizon, with the stretch to discard shaded.

        Parameters
        ----------
        path : str or path-like, optional
            The file to save the figure to. Without it, ``matplotlib.pyplot.show()`` shows the
            figure.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each of the first 12 controls.
        """
        return plot(self.figure, path)

    def figure(self, *, shown: bool = False) -> Any:
        """Make the figure that `plot` draws, without saving it.

        Parameters
        ----------
        shown : bool, default False
            Whether to make it through pyplot, so that ``matplotlib.pyplot.show()`` shows it.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each of the first 12 controls.
        """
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
    """Solve a problem for several final times, to find artefacts of the horizon's end.

    An optimal plan often changes just before its final time, only because nothing counts after it.
    Such a change moves when the final time does, whereas a real feature of the plan stays where it
    is.

    Parameters
    ----------
    problem : Problem or callable
        A problem with a fixed final time, which is solved both whole and cut short at each of
        `ends`. Or a function that takes a final time and returns a problem, which is called for
        each of `ends`.
    ends : sequence of float, optional
        The final times. For a `Problem` they default to 0.7 and 0.85 of the horizon, moved to the
        nearest boundaries of periods if it has holds or budgets by period. A function needs at
        least two.
    method : LGR or MultipleShooting, optional
        The transcription. The default is that of `solve`.
    threshold : float, default 0.1
        Two plans differ at a time if some control differs by more than this fraction of its largest
        magnitude. It must lie between 0 and 1.
    **arguments
        Passed on to `solve`.

    Returns
    -------
    HorizonCheck
        The solutions, and how much of a plan's end to discard.

    Raises
    ------
    ProblemError
        If the final time is free, there are fewer than two horizons, or an argument is not valid.
    SolveError
        If a solve finds no verified optimum, unless ``throw=False`` is passed on.

    References
    ----------
    Gromov, Bulla, Serea and Romero-Severson, "Numerical optimal control for HIV prevention with
    dynamic budget allocation", section 5, check (b).

    Examples
    --------
    >>> check = ok.compare_horizons(ok.catalogue.load("si"), ends=[18, 21])
    >>> [f"{solution.final_time:g}" for solution in check.solutions]
    ['18', '21', '25']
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
        problems = [problem(end) for end in sorted(() if ends is None else ends)]
    if len(problems) < 2:
        raise ProblemError("Comparing horizons needs at least two of them.")
    solutions = [solve(each, method, **arguments) for each in problems]
    tails, moved = zip(
        *(_tail(short, solutions[-1], threshold) for short in solutions[:-1]), strict=True
    )
    return HorizonCheck(solutions, list(tails), all(moved))


def _tail(short: Solution, long: Solution, threshold: float) -> tuple[float, bool]:
    """Compare the end of a plan with a plan for a longer horizon.

    The result is the length of the final stretch on which they differ, and whether that stretch is
    closer to the longer plan's end than to the longer plan at the same times.
    """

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
    # The stretch starts where the count of later times above the threshold, less the count below
    # it, is greatest. A moment at which the plans cross then does not cut it short.
    excess = np.cumsum(np.sign(by_date - threshold)[::-1])[::-1]
    first = int(np.argmax(excess))
    if excess[first] <= 0:
        return 0.0, False
    return float(short.final_time - edges[first]), bool(
        by_end[first:].mean() < by_date[first:].mean()
    )
