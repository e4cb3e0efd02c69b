"""`worth`: the value of planning for uncertainty, and that of knowing the parameters."""

from __future__ import annotations

import math
import warnings
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..formulations.problem import Problem
from ..formulations.scenarios.risk import described, measured
from ..formulations.scenarios.table import Table
from ..simulation.result import Scenario
from ..solving.solution import Solution
from ..solving.solve import solve
from ..support.arrays import Array
from ..support.errors import OcpkitWarning, ProblemError
from ..support.turns import one_at_a_time
from ..support.workers import in_parallel
from ..transcriptions.method import Method
from ..verification.check import LIMIT
from .evaluation import Evaluation, evaluated


@dataclass(frozen=True, repr=False, eq=False)
class Worth:
    """Three ways to plan, each judged by the problem's risk over its scenarios.

    Attributes
    ----------
    planning : float
        What the plan for all scenarios gains over the plan for the mean parameters. It is infinite
        if that plan breaks a limit in some scenario, and NaN if there is no such plan.
    information : float
        What knowing the scenario from the start would gain over the plan for all scenarios.
    objective, nominal_objective, informed_objective : float
        The risk under the plan for all scenarios, under the plan for the mean parameters whatever
        limits it breaks, and under each scenario's own best plan.
    solution, nominal_solution : Solution
        The first two of those plans.
    nominal : Evaluation or None
        What the plan for the mean parameters does in each scenario.
    informed : numpy.ndarray
        Each scenario's own optimum.
    """

    solution: Solution
    nominal_solution: Solution
    nominal: Evaluation | None
    informed: Array

    @property
    def objective(self) -> float:
        return self.solution.objective

    @property
    def nominal_objective(self) -> float:
        return math.nan if self.nominal is None else self._risk(self.nominal.objectives)

    @property
    def informed_objective(self) -> float:
        return self._risk(self.informed)

    @property
    def planning(self) -> float:
        if self.nominal is not None and not self.nominal.kept.all():
            return math.inf
        return self._sign * (self.nominal_objective - self.objective)

    @property
    def information(self) -> float:
        return self._sign * (self.objective - self.informed_objective)

    @property
    def _sign(self) -> int:
        return -1 if self.solution.maximize else 1

    def _risk(self, objectives: Array) -> float:
        assert self.solution.spread is not None
        weights = np.array([one.weight for one in self.solution.scenarios])
        costs = self._sign * objectives
        return self._sign * float(measured(costs, weights, self.solution.spread.level))

    def __repr__(self) -> str:
        assert self.solution.spread is not None
        breaks = ", ".join(
            f"{name} in {share:.0%}"
            for name, share in (self.nominal.broken.items() if self.nominal else ())
            if self.nominal and (self.nominal.breaches[name] > LIMIT).any()
        )
        rows = [
            (
                "plan for the mean parameters",
                f"{self.nominal_objective:.7g}" + f", but breaks {breaks}" * bool(breaks),
            ),
            ("plan for all scenarios", f"{self.objective:.7g}"),
            ("perfect information", f"{self.informed_objective:.7g}"),
            ("value of planning", f"{self.planning:.4g}"),
            ("value of information", f"{self.information:.4g}"),
        ]
        risk = described(self.solution.spread.level)
        title = f"{self.solution.layout.problem}: {risk} over {len(self.informed):,} scenarios"
        return "\n".join([title, *(f"  {label:<28}  {text}" for label, text in rows)])


def worth(
    problem: Problem, solution: Solution | None = None, method: Method | None = None
) -> Worth:
    """Find the value of planning for uncertainty, and that of perfect information.

    This solves the original problem for the mean parameters, and for each scenario alone.

    Parameters
    ----------
    problem : Problem
        A problem that `scenarios` has made.
    solution : Solution, optional
        Its solution, if you have it already.
    method : LGR or MultipleShooting, optional
        The transcription of every solve.

    Returns
    -------
    Worth
        Both values, which are positive gains whether the objective is minimised or maximised.

    Raises
    ------
    ProblemError
        If `problem` has no scenarios or has a limit with a probability, or `solution`
        is not a verified one of it.
    SolveError
        If `problem` has no verified optimum.

    Warns
    -----
    OcpkitWarning
        If another solve fails. The value that needs it is then NaN.

    Examples
    --------
    >>> p = ok.Problem("aim", horizon=1)
    >>> x, u = p.state("x", initial=0), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=u**2, terminal=(x - p.parameter("target", 1)) ** 2)
    >>> found = ok.worth(ok.scenarios(p, {"target": [1, 3]}))
    >>> round(found.objective, 4), round(found.information, 4)
    (3.0, 0.5)
    """
    if not isinstance(problem, Problem) or problem.scenarios is None:
        raise ProblemError("worth() needs a problem that ocpkit.scenarios has made.")
    for name in problem.scenarios.chances:
        raise ProblemError(
            f"worth() takes no limit with a probability, such as '{name}', as a scenario on "
            "its own has no share to give up. Compare plans with evaluate()."
        )
    solution = solve(problem, method) if solution is None else solution
    if not (
        isinstance(solution, Solution)
        and solution.verified
        and solution.layout == problem.model().layout
    ):
        raise ProblemError(
            f"The solution must be a verified one of these scenarios, not {solution!r}."
        )
    original, scenarios = problem.scenarios.original, solution.scenarios
    assert isinstance(original, Problem)
    entries = scenarios[0].layout.names("parameter")
    table = Table(
        np.array([one.parameter_values for one in scenarios]),
        {name: entries.index(name) for name in problem.scenarios.uncertain},
        np.array([one.weight for one in scenarios]),
    )
    with one_at_a_time(), warnings.catch_warnings():
        warnings.simplefilter("ignore", OcpkitWarning)
        mean = scenarios[0].named("parameter", table.weights @ table.values)
        plan = solve(original, method, parameters=mean, throw=False)
        nominal = evaluated(original, plan, table) if plan.verified else None
        with closing(
            in_parallel(lambda k: _alone(original, method, scenarios[k]), len(table))
        ) as each:
            informed = np.array(list(each))
    failures = [f"scenario {k} alone" for k in np.flatnonzero(np.isnan(informed))[:1]]
    for what in failures + ["the mean parameters"] * (nominal is None):
        warnings.warn(
            f"No optimum was verified for {what}, so a value is NaN.", OcpkitWarning, stacklevel=2
        )
    return Worth(solution, plan, nominal, informed)


def _alone(problem: Problem, method: Method | None, scenario: Scenario) -> Any:
    """Starting from the common plan, which is feasible, keeps clear of optima that are worse."""
    for start in (scenario, None):
        s = solve(problem, method, warm_start=start, parameters=scenario.parameters, throw=False)
        if s.verified:
            return s.objective
    return math.nan
