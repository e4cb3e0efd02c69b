"""`evaluate`: what a plan does over many values of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..formulations.scenarios.risk import CVaR, level_of, measured, threshold
from ..formulations.scenarios.table import Table
from ..simulation import plotting
from ..simulation.fan import histogram
from ..simulation.result import Result
from ..simulation.simulate import inherited_parameters
from ..support.arrays import Array, Mask, finite_number
from ..support.errors import ProblemError
from ..support.files import PathLike
from ..support.turns import one_at_a_time
from ..verification.check import LIMIT
from ..verification.samples import simulated_samples
from .declare import table_for

MAX_SAMPLES = 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """What one plan did in each sample of the parameters, as `evaluate` returns it.

    Attributes
    ----------
    samples : dict of str to numpy.ndarray
        The values of each uncertain parameter.
    weights : numpy.ndarray
        The samples' probabilities.
    objectives : numpy.ndarray
        The objective in each sample. It is NaN where the simulation failed.
    breaches : dict of str to numpy.ndarray
        For each limit, how far each sample breaks it, relative to the size of its terms.
    broken : dict of str to float
        For each limit, the share of the samples, by weight, that break it by more than 1e-4.
    kept : numpy.ndarray
        For each sample, whether it keeps every limit.
    feasible, failed : float
        The shares of the samples that keep every limit, and that could not be simulated.
    mean, std : float
        The objective's mean and standard deviation, over the samples that could be simulated.
    """

    problem: str
    maximize: bool
    samples: dict[str, Array]
    weights: Array
    objectives: Array
    breaches: dict[str, Array]

    @property
    def broken(self) -> dict[str, float]:
        return {name: self._share(values > LIMIT) for name, values in self.breaches.items()}

    @property
    def feasible(self) -> float:
        return self._share(self.kept)

    @property
    def kept(self) -> Mask:
        return np.asarray(np.max([0 * self.objectives, *self.breaches.values()], axis=0) <= LIMIT)

    @property
    def failed(self) -> float:
        return self._share(np.isnan(self.objectives))

    @property
    def mean(self) -> float:
        return self.risk("mean")

    @property
    def std(self) -> float:
        objectives, weights = self._simulated()
        return float(np.sqrt((objectives - self.mean) ** 2 @ weights))

    def quantile(self, share: float) -> float:
        """Give the least objective that is not exceeded in this share of the samples.

        Parameters
        ----------
        share : float
            From 0 to 1.

        Returns
        -------
        float
            One of the samples' objectives.
        """
        if not 0 <= finite_number(share, "The share") <= 1:
            raise ProblemError(f"The share must be from 0 to 1, not {share!r}.")
        return float(threshold(*self._simulated(), share))

    def risk(self, risk: str | CVaR) -> float:
        """Give the mean, the worst or a conditional value at risk of the objective.

        Parameters
        ----------
        risk : {"mean", "worst"} or CVaR
            As for `scenarios`.

        Returns
        -------
        float
            That risk, over the samples that could be simulated.
        """
        (objectives, weights), sign = self._simulated(), -1 if self.maximize else 1
        return sign * float(measured(sign * objectives, weights, level_of(risk)))

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the spread of the objective, and how often each limit is broken.

        Parameters
        ----------
        path : str or path, optional
            A .png, .pdf or .svg file. Without one, `pyplot.show()` shows the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        return plotting.plot(self._figure, path)

    def __repr__(self) -> str:
        quantiles = ", ".join(f"{q:.0%} {self.quantile(q):.6g}" for q in (0.05, 0.5, 0.95))
        rows = [
            ("objective", f"mean {self.mean:.6g}, standard deviation {self.std:.4g}"),
            ("quantiles", f"{quantiles}, worst {self.risk('worst'):.6g}"),
            ("all limits", f"kept in {self.feasible:.1%}"),
            *((name, f"broken in {share:.1%}") for name, share in self.broken.items() if share),
            *[("simulation", f"failed in {self.failed:.1%}")] * bool(self.failed),
        ]
        width = max(len(label) for label, _ in rows)
        title = f"{self.problem}: a plan over {len(self.weights):,} samples"
        return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])

    def _share(self, chosen: Any) -> float:
        return float(self.weights[chosen].sum() / self.weights.sum())

    def _simulated(self) -> tuple[Array, Array]:
        sound = ~np.isnan(self.objectives)
        return self.objectives[sound], self.weights[sound] / self.weights[sound].sum()

    def _figure(self, shown: bool) -> Any:
        title = f"{self.problem}: a plan over {len(self.weights):,} samples"
        figure, (left, right) = plotting.panel_grid(2, title, shown)
        histogram(left, *self._simulated(), {"mean": self.mean})
        shares = {"any limit": 1 - self.feasible, **{n: s for n, s in self.broken.items() if s}}
        bars = right.barh(
            list(map(plotting.literal, shares)), [100 * s for s in shares.values()], 0.6
        )
        right.bar_label(bars, fmt=" %.1f%%", fontsize=8)
        right.set(
            xlabel="share of the samples (%)", xlim=(0, 115), ylim=(max(len(shares), 3) - 0.5, -0.5)
        )
        right.set_title("limits that are broken", fontsize=10)
        return figure


def evaluate(
    problem: Problem,
    plan: Result | Mapping[str, Any] | None,
    values: Any,
    weights: Any = None,
    *,
    count: int | None = None,
    seed: int = 1,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
) -> Evaluation:
    """Simulate one plan over many values of the parameters.

    Parameters
    ----------
    problem : Problem
        The problem for one set of values; or one of many scenarios, which stands for that.
    plan : Solution, Simulation, WarmStart or mapping
        A result, or controls as `simulate` takes them. If its scenarios have controls of their own,
        each sample follows the scenario that is nearest to it.
    values : mapping of str to sequence or distribution, or path
        The samples, or distributions to sample, as for `scenarios`. There may be 100,000.
    weights : sequence of float, optional
        The samples' probabilities. They are equal by default.
    count : int, optional
        The number of samples to draw. It is needed if `values` has no list.
    seed : int, default 1
        The seed of the sampling. It differs from that of `scenarios`, so the samples are fresh.
    parameters : mapping of str to float or sequence of float, optional
        Values of the other parameters. By default they are the plan's, or else the problem's.
    initial, variables : mapping of str to float or sequence of float, optional
        Free initial values and static decisions that `plan` does not give, as for `simulate`.

    Returns
    -------
    Evaluation
        The spread of the objective, and how often each limit is broken.

    Raises
    ------
    ProblemError
        If the samples or the plan do not suit the problem.
    SimulationError
        If no sample can be simulated.

    Examples
    --------
    >>> p = ok.Problem("drift", horizon=1)
    >>> x, u = p.state("x", initial=0), p.control("u")
    >>> p.ode(x, p.parameter("gain", 1) * u)
    >>> p.constraint("wall", x, upper=1)
    >>> p.maximize(terminal=x)
    >>> found = ok.evaluate(p, {"u": 1}, {"gain": [0.5, 0.9, 1.0, 1.2]})
    >>> round(found.mean, 6), found.broken["wall"]
    (0.9, 0.25)
    """
    if isinstance(problem, Problem) and problem.scenarios is not None:
        assert isinstance(problem.scenarios.original, Problem)
        problem = problem.scenarios.original
    usual = {**_certain(problem, plan), **(parameters or {})}
    table = table_for(problem, values, weights, count, seed, usual, MAX_SAMPLES)
    return evaluated(problem, plan, table, initial, variables)


def evaluated(
    problem: Problem, plan: Any, table: Table, initial: Any = None, variables: Any = None
) -> Evaluation:
    with one_at_a_time():
        found = simulated_samples(problem, plan, table, initial, variables)
    samples = {name: table.values[:, k] for name, k in table.uncertain.items()}
    return Evaluation(problem.name, problem.model().sign < 0, samples, table.weights, *found)


def _certain(problem: Problem, plan: Any) -> dict[str, Any]:
    """The parameter values for which `plan` was made: the mean, if it had scenarios."""
    if not (isinstance(plan, Result) and isinstance(problem, Problem)):
        return {}
    if not plan.scenarios:
        return inherited_parameters(problem, plan)
    first, weights = plan.scenarios[0], np.array([one.weight for one in plan.scenarios])
    mean = weights @ [one.parameter_values for one in plan.scenarios]
    return first.named("parameter", mean) if first.layout == problem.model().layout else {}
