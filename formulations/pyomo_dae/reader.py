"""`from_pyomo`: the steps from a Pyomo.DAE model to a `Problem`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from ...support.errors import ProblemError
from ..problem import Problem
from .bounds import Bounds, series_bounds
from .clock import Clock, refusal
from .declaration import Declaration
from .relations import Relation, read_constraints
from .roles import match
from .suffixes import Suffixes
from .symbols import Series, Symbols

_READ = {
    pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression, pyo.Set,
    pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction,
    ContinuousSet, DerivativeVar, Integral,
}  # fmt: skip


def from_pyomo(model: Any, controls: Iterable[Any] | None = None) -> Problem:
    """Read an undiscretised Pyomo.DAE model as a `Problem`, and leave the model as it was.

    A variable over time becomes a state if its `DerivativeVar` is in use, an algebraic state if an
    equation determines it, and otherwise a control. A mutable `Param` without time becomes a
    parameter, and a linear constraint on `Integral` components a budget. Names are Pyomo's without
    the time index. docs/pyomo.md has the full rules.

    Parameters
    ----------
    model : pyomo.environ.ConcreteModel
        A model with one `ContinuousSet` and one active objective.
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
        If the model cannot be read faithfully, as with an integer variable, a discretised time set
        or a DAE of index above 1. The message names the component.

    Warns
    -----
    OcpkitWarning
        If a condition on a control at one end, or a Suffix with an unknown name, is left out.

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
    clock = Clock(model)
    _refuse_unreadable(model, clock)
    name = model.name if model.name != "unknown" else "model"
    symbols = Symbols(clock, Suffixes(model), Problem(name.strip("'"), (clock.start, clock.end)))
    objective = _the_objective(model)
    cost = symbols.translate(objective.expr, objective)
    running, once = read_constraints(model, symbols)
    _add_limited_derivatives(model, symbols)
    bounds = _read_bounds(symbols, running, once)
    series = list(symbols.series.values())
    matched = match([r for r in running if r.equal], series, bounds, _named(controls, series))
    Declaration(symbols, bounds, matched).declare(objective, cost, running, once)
    symbols.suffixes.refuse_unused()
    symbols.problem.model()
    return symbols.problem


def _refuse_unreadable(model: Any, clock: Clock) -> None:
    if clock.set.get_discretization_info():
        raise refusal(
            clock.set,
            "it is already discretised. Read the model before applying dae.collocation or "
            "dae.finite_difference",
        )
    for component in model.component_objects(active=True, descend_into=True):
        if component.ctype not in _READ:
            raise refusal(
                component,
                f"a {component.ctype.__name__} has no place in an optimal control problem here",
            )
        if component.ctype is pyo.Block and clock.place(component) is not None:
            raise refusal(
                component,
                "it is a Block indexed by time. Index the components inside it by time instead",
            )


def _the_objective(model: Any) -> Any:
    found = list(model.component_data_objects(pyo.Objective, active=True, descend_into=True))
    if not found:
        raise refusal(model, "it has no active Objective")
    if len(found) > 1:
        raise refusal(found[1], f"it is a second active Objective, beside '{found[0].name}'")
    return found[0]


def _add_limited_derivatives(model: Any, symbols: Symbols) -> None:
    """A derivative that is in no equation still counts if it is bounded or fixed: a rate limit."""
    for component in model.component_objects(DerivativeVar, descend_into=True):
        for index, element in component.items():
            if element.fixed or element.has_lb() or element.has_ub():
                symbols.find(component, symbols.clock.split(component, index)[0])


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
