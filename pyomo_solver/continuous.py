"""What a model's equations in continuous time add to a solve through Pyomo."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial.legendre import legvander
from pyomo.dae import ContinuousSet

from ..simulation.piecewise import Piecewise
from ..solvers.run import INFEASIBLE
from ..support.arrays import Array, nan_to_num
from ..support.errors import OcpkitError, OcpkitWarning
from .nlp import ModelNLP
from .results import FAILED_CHECK, OUT_OF_TIME, add_solution, new_results

if TYPE_CHECKING:
    from ..formulations.problem import Problem
    from ..simulation.result import Result

#: A mesh is reported if a simulation leaves its states by this share of their size. Less than that
#: does not show in a plot.
_FAR_OFF = 1e-2
#: A model with more constraints is not simulated, as that could take much longer than its solve.
_MOST_CONSTRAINTS = 10_000
#: The search for a start in continuous time may take this many seconds.
_SEARCH_SECONDS = 30
#: The tolerance of a simulation, which is well below any error that is reported.
_TOLERANCE = 1e-6


def solved(model: Any, options: Mapping[str, Any], seconds: float | None, tee: bool) -> Any:
    """The results of an undiscretised model, which is solved and checked in continuous time."""
    from ..formulations.pyomo_dae.reader import from_pyomo
    from ..formulations.pyomo_dae.results import values_of
    from ..solving.solve import solve

    solution = solve(from_pyomo(model), options=options, time_limit=seconds, throw=False)
    endings = {"verified": "Solve_Succeeded", "infeasible": INFEASIBLE, "time limit": OUT_OF_TIME}
    results = new_results(model, endings.get(solution.status, FAILED_CHECK), solution.message)
    results.solver.verified, results.solver.iterations = solution.verified, solution.iterations
    results.__dict__["ocpkit"] = solution
    values = ((v, {"Value": x}) for v, x in values_of(solution, model) if math.isfinite(x))
    add_solution(results, variable=values)
    if tee:
        print(solution)
    return results


def warn_if_stale(model: Any, results: Any) -> None:
    """Say so if the model's objective, at the values just loaded, is not the solution's."""
    if "ocpkit" in results.__dict__:
        from ..formulations.pyomo_dae.results import warn_of_trapezoids

        warn_of_trapezoids(results.ocpkit, model)


@contextmanager
def _quietly() -> Iterator[None]:
    """The user asked for the NLP, and need not hear of trouble with the continuous problem."""
    with warnings.catch_warnings(action="ignore", category=OcpkitWarning), suppress(OcpkitError):
        yield


class Reading:
    """A discretised model's problem in continuous time, if it has one, beside its NLP."""

    def __init__(self, model: Any, nlp: ModelNLP) -> None:
        self._model, self._nlp = model, nlp
        self._sets = list(model.component_objects(ContinuousSet))

    @cached_property
    def _problem(self) -> Problem | None:
        if len(self._sets) == 1 and self._nlp.m <= _MOST_CONSTRAINTS:
            from ..formulations.pyomo_dae.reader import glance_at

            with _quietly():
                return glance_at(self._model)
        return None

    def starts(self, end: float) -> Iterator[Array]:
        """A simulation of the model's own first controls, and then the optimum of the problem."""
        from ..solving.solve import solve

        if self._problem is None:
            return
        if (simulation := self._simulated(self._nlp.start)) is not None:
            yield self._variables(simulation)
        solution, seconds = None, min(end - time.monotonic(), _SEARCH_SECONDS)
        with _quietly():
            solution = solve(self._problem, time_limit=seconds) if seconds > 0 else None
        if solution is not None:
            yield self._variables(solution)

    def mesh_error(self, x: Array) -> float | None:
        """How far a simulation of the controls in `x` leaves its states, relative to their size."""
        if self._problem is None or (simulation := self._simulated(x)) is None:
            return None
        times, errors = np.array(list(self._sets[0]), dtype=float), {}
        for name, values in self._series(x, "state").items():
            true = simulation[name](times)
            size = np.abs(true).max()
            errors[name] = (
                float(np.nanmax(np.abs(values - true)) / size) if size > _TOLERANCE else 0
            )
        name = max(errors, key=errors.__getitem__)
        if errors[name] > _FAR_OFF:
            warnings.warn(
                f"The result solves the discretised model, but a simulation of it leaves '{name}' "
                f"by {errors[name]:.1%} of its size. Use more finite elements, or let "
                "ocpkit.solve(ocpkit.from_pyomo(model)) choose the mesh.",
                OcpkitWarning,
                stacklevel=4,
            )
        return errors[name]

    def _variables(self, result: Result) -> Array:
        from ..formulations.pyomo_dae.results import values_of

        found = {id(variable): value for variable, value in values_of(result, self._model)}
        x = np.array([found.get(id(variable), np.nan) for variable in self._nlp.variables])
        return np.where(np.isfinite(x), x, self._nlp.start)

    def _series(self, x: Array, kind: str) -> dict[str, Array]:
        """The quantities of one kind at the points of the time set; NaN where `x` has none."""
        from ..formulations.pyomo_dae.results import named_elements

        assert self._problem is not None
        found, names = (
            dict(zip(map(id, self._nlp.variables), x, strict=True)),
            self._problem.quantities,
        )
        return {
            name: np.array(
                [
                    found.get(id(e), e.value if e is not None and e.fixed else None)
                    for e in elements
                ],
                dtype=float,
            )
            for name, elements in named_elements(self._model).items()
            if name in names and names[name].kind == kind
        }

    def _simulated(self, x: Array) -> Result | None:
        from ..simulation.result import Signal
        from ..simulation.simulate import simulate

        assert self._problem is not None
        series, time_set = self._series(x, "control"), self._sets[0]
        curve = self._control(np.reshape(list(series.values()), (-1, len(time_set))))
        controls = {
            name: Signal(curve.select(slice(k, k + 1)), time_set.first(), time_set.last())
            for k, name in enumerate(series)
        }
        first, statics = (
            {name: v[0] for name, v in self._series(x, kind).items() if np.isfinite(v[0])}
            for kind in ("state", "variable")
        )
        with _quietly():
            return simulate(
                self._problem, controls, initial=first, variables=statics, tolerance=_TOLERANCE
            )
        return None

    def _control(self, values: Array) -> Piecewise:
        """The controls between the points of the time set, as the model's scheme means them."""
        time_set = self._sets[0]
        points, edges = np.array(list(time_set)), np.array(time_set.get_finite_elements())
        scheme = time_set.get_discretization_info().get("scheme", "")
        forward, inner = "FORWARD" in scheme, "LEGENDRE" in scheme
        degree = (len(points) - 1) // (len(edges) - 1) - 1 - inner
        series = np.zeros((len(edges) - 1, degree + 1, len(values)))
        for k, (start, end) in enumerate(zip(edges, edges[1:], strict=False)):
            first = np.searchsorted(points, start) + (not forward)
            own = slice(first, first + degree + 1)
            basis = legvander(2 * (points[own] - start) / (end - start) - 1, degree)
            series[k] = np.linalg.solve(basis, nan_to_num(values[:, own].T))
        return Piecewise((edges - edges[0]) / (edges[-1] - edges[0]), series)
