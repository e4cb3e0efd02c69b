"""`from_pyomo`: the steps from a Pyomo.DAE model to a `Problem`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from ...support.errors import ProblemError
from ..problem import Problem
from .bounds import Bounds, series_bounds
from .clock import Clock, refusal
from .declaration import Declaration
from .probing import Probes
from .relations import Relation, read_constraints
from .roles import match
from .symbols import Series, Symbols
from .tracks import track_of

_READ = {
    pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression, pyo.Set,
    pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction,
    ContinuousSet, DerivativeVar, Integral,
}  # fmt: skip
#: A glance looks at about this many points, which shows any change over a good part of the horizon.
_GLANCES = 8


def from_pyomo(model: Any, controls: Iterable[Any] | None = None) -> Problem:
    """Read a Pyomo.DAE model as a `Problem`, and leave the model as it was.

    A variable over time becomes a state if its `DerivativeVar` is in use, an algebraic state if an
    equation determines it, and otherwise a control. A mutable `Param` without time becomes a
    parameter, and a linear constraint on `Integral` components a budget. Names are Pyomo's without
    the time index. docs/pyomo.md has the full rules.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        A model with one `ContinuousSet`, discretised or not, and at most one active objective.
    controls : iterable of Var or str, optional
        All the controls, or their names. It is needed only where the equations leave a choice, as
        `z == 2 * u` does. By default the variable with more bounds is then the control.

    Returns
    -------
    Problem
        The problem. Print it to see what was understood.

    Raises
    ------
    ProblemError
        If the model cannot be read faithfully, as with an integer variable
        or a DAE of index above 1. The message names the component.

    Warns
    -----
    OcpkitWarning
        If a condition on a control at one instant, or a Suffix with an unknown name, is left out.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo import dae
    >>> m = pyo.ConcreteModel()
    >>> m.t = dae.ContinuousSet(bounds=(0, 1))
    >>> m.x, m.u = pyo.Var(m.t), pyo.Var(m.t)
    >>> m.dx = dae.DerivativeVar(m.x)
    >>> m.x[0].fix(1)
    >>> m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    >>> m.cost = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    >>> m.objective = pyo.Objective(expr=m.cost)
    >>> round(ok.solve(ok.from_pyomo(m)).objective, 4)
    0.7616
    """
    return _problem(model, Clock(model), controls)


def glance_at(model: Any) -> Problem:
    """A quick reading, which compares the model with its rules at a few points only.

    It serves to simulate a discretised model, whose own constraints have the last word.
    """
    clock = Clock(model)
    clock.checked = [*clock.points[: -1 : max(len(clock.points) // _GLANCES, 1)], clock.end]
    return _problem(model, clock, None)


def _problem(model: Any, clock: Clock, controls: Iterable[Any] | None) -> Problem:
    _refuse_unreadable(model)
    name = model.name if model.name != "unknown" else "model"
    problem = Problem(name.strip("'"), (clock.start, clock.end))
    with Probes(model, clock) as probes:
        _read(model, Symbols(model, clock, probes, problem), controls)
    problem.model()
    return problem


def _read(model: Any, symbols: Symbols, controls: Iterable[Any] | None) -> None:
    objective = _the_objective(model, symbols)
    cost = symbols.translate(objective.expr, objective)
    running, once = read_constraints(model, symbols)
    _add_limited_derivatives(symbols)
    bounds = _read_bounds(symbols, running, once)
    series = list(symbols.series.values())
    equations = [r for r in running if r.equal and r.during is None]
    matched = match(equations, series, bounds, _named(controls, series))
    Declaration(symbols, bounds, matched).declare(objective, cost, running, once)
    symbols.suffixes.refuse_unused()


def _refuse_unreadable(model: Any) -> None:
    for component in model.component_objects(active=True, descend_into=True):
        if component.ctype not in _READ:
            raise refusal(
                component,
                f"a {component.ctype.__name__} has no place in an optimal control problem here",
            )


def _the_objective(model: Any, symbols: Symbols) -> Any:
    """A model without one asks for any path that meets its constraints."""
    found = list(model.component_data_objects(pyo.Objective, active=True, descend_into=True))
    if not found:
        nothing = pyo.Objective(expr=0.0, name="objective")
        nothing.construct()
        return nothing
    if len(found) > 1:
        raise refusal(found[1], f"it is a second active Objective, beside '{found[0].name}'")
    objective, component = found[0], found[0].parent_component()
    # Where a model has an Integral, Pyomo's discretisation builds the objective again.
    if next(model.component_objects(Integral), None) is not None and component.rule is not None:
        rebuilt = component.rule(component.parent_block(), objective.index())
        for variable in identify_variables(rebuilt):
            located = track_of(symbols.clock, variable)
            if located and located[1] in symbols.probes.times:
                reason = "it sums over the time set, so it grows with the mesh. Use an Integral"
                raise refusal(objective, reason)
    return objective


def _add_limited_derivatives(symbols: Symbols) -> None:
    """A derivative that is in no equation still counts if it is bounded or fixed: a rate limit."""
    for declared in symbols.derivatives.values():
        for track in declared.values():
            if any(e.fixed or e.has_lb() or e.has_ub() for e in symbols.elements(track).values()):
                symbols.find(track)


def _read_bounds(
    symbols: Symbols, running: list[Relation], once: list[Relation]
) -> dict[Series, Bounds]:
    bounds = {}
    for series in list(symbols.series.values()):
        bounds[series], varying, at_ends = series_bounds(symbols, series)
        running += varying
        once += at_ends
    return bounds


def _named(controls: Iterable[Any] | None, series: list[Series]) -> set[Series] | None:
    if controls is None:
        return None
    chosen: set[Series] = set()
    for control in [controls] if isinstance(controls, str | pyo.Var) else controls:
        name = getattr(control, "name", control)
        found = [s for s in series if name in (s.name, getattr(s.component, "name", None))]
        if not found or any(s.derivative is not None for s in found):
            kind = "a state" if found else "no variable over time that the model uses"
            raise ProblemError(f"'{name}' cannot be a control: it is {kind}.")
        chosen.update(found)
    return chosen
