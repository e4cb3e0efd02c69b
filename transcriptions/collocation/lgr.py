"""Legendre-Gauss-Radau collocation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...formulations.instance import Instance
from ...formulations.limits import Limits
from ...formulations.model import Model
from ...simulation.piecewise import Piecewise
from ...simulation.rollout import Rollout
from ...simulation.trajectory import Trajectory
from ...support.arrays import HAIR, Array, Index, Mask, locate, midpoints, spread, whole_number
from ...support.errors import ProblemError, unknown
from ...support.polynomials import fit, legendre
from ..mesh import Mesh, Shortfall
from ..method import Method, Transcript
from ..nlp.assembly import Assembly, Role
from ..nlp.dynamics import Dynamics
from ..nlp.elements import Nodes
from ..nlp.program import Program
from ..nlp.segments import checkpoint
from ..scaling.angles import turns
from .damping import damped
from .hp import refined
from .radau import Stencil, stencil

MAX_DEGREE = 40
_SCHEMES = ("radau", "gromov")


@dataclass(frozen=True)
class LGR(Method):
    """Legendre-Gauss-Radau collocation, the default transcription.

    On each interval, the states are polynomials that satisfy the dynamics at the Radau points.

    Parameters
    ----------
    intervals : int, optional
        The number of intervals of a fixed mesh, at most 20,000. Holds, periods, tables' rows and
        switches in time are always mesh points, and may add to the count. By default, the mesh is
        refined until `tolerance` is met.
    degree : int, default 4
        The degree of the states' polynomials, from 1 to 40. Refinement may raise it, up to 8, on
        intervals where the solution is smooth.
    scheme : {"radau", "gromov"}, default "radau"
        "radau" collocates at Radau points that include the right end, which damps stiff modes.
        "gromov" is the scheme of [1]_: its points include the left end, and quadrature gives the
        next interval's start.
    tolerance : float, default 1e-6
        The relative error at which refinement ends, from 1e-12 to below 0.1. A value above 1e-4
        also loosens the check of the result.
    presolve : bool, default True
        Whether a cold start on a large fixed mesh first solves roughly on a much coarser one.
    control_degree : {None, 0, 1}, optional
        By default, the controls have one degree less than the states. 1 makes them straight lines
        on each interval, and 0 constants: less accurate, but unable to oscillate between the nodes.
        It must be below `degree`.

    Raises
    ------
    ProblemError
        If a setting is outside its range.

    References
    ----------
    .. [1] Gromov, Bulla, Serea and Romero-Severson, "Numerical optimal control for HIV prevention
       with dynamic budget allocation", section 4.

    Examples
    --------
    >>> p = ok.Problem("regulator", horizon=1)
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=x**2 + u**2)
    >>> round(ok.solve(p, ok.LGR(intervals=5, degree=3)).objective, 4)
    0.7616
    """

    name: ClassVar[str] = "lgr"

    degree: int = 4
    scheme: str = "radau"
    control_degree: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.degree, "degree", most=MAX_DEGREE)
        if self.control_degree is not None:
            whole_number(
                self.control_degree, "control_degree", least=0, most=min(1, self.degree - 1)
            )
        if self.scheme not in _SCHEMES:
            raise ProblemError(unknown("scheme", self.scheme, _SCHEMES))

    @property
    def order(self) -> int:
        return self.degree

    def assemble(self, instance: Instance, mesh: Mesh) -> Transcript:
        return Collocation(instance.model, mesh, self.scheme, self.control_degree)

    @property
    def rings(self) -> bool:
        return self.control_degree is None and self.degree > 2

    def steadier(self) -> LGR | None:
        return replace(self, control_degree=1) if self.rings else None

    def nonzeros(self, model: Model, mesh: Mesh) -> int:
        dynamics = model.derived(Dynamics)
        each = len(dynamics.direct.jacobian_pattern[0]) + len(dynamics.direct.hessian_pattern[0])
        return int((mesh.orders * (each + (mesh.orders + 1) * dynamics.x.numel())).sum())

    def refine(self, mesh: Mesh, shortfall: Shortfall) -> Mesh:
        """Cut at junctions, and then raise the degree or split, whichever costs less."""
        return refined(mesh, shortfall, self.degree, self.control_degree is not None)


class Collocation(Transcript):
    """Each interval owns its nodes, its equations, and its state points but the first."""

    def __init__(self, model: Model, mesh: Mesh, scheme: str, control_degree: int | None) -> None:
        self.mesh, self._scheme, self._lined = mesh, scheme, control_degree is not None
        self._lines = mesh.points if mesh.control_points is None else mesh.control_points
        self._counts = mesh.orders + (scheme == "gromov")
        self._firsts = np.cumsum(self._counts) - self._counts
        total = int(self._counts.sum())
        self._tau, state_tau, self._weights = np.empty(total), np.empty(total), np.empty(total)
        for rule, intervals, owned in self._groups:
            at = spread(mesh.points, rule.points)[intervals]
            self._tau[owned], state_tau[owned] = at[:, rule.nodes], at[:, 1:]
            self._weights[owned] = mesh.widths[intervals, None] * rule.weights

        build = Assembly(model)
        self._dynamics = dynamics = build.dynamics
        states = build.states(np.append(0.0, state_tau))
        self._starts, self._states = build.starts(states[self._firsts], mesh.points), states[1:]
        self._algebraics = build.algebraics(self._tau)
        element, controls, free = self._make_controls(build, control_degree)
        at_nodes = np.empty_like(self._states)
        for rule, intervals, owned in self._groups:
            at_nodes[owned] = self._points(intervals, owned)[:, rule.nodes]
        self._term = build.term(element, [at_nodes, controls, self._algebraics], dynamics.labels)
        self._defects = build.defects(state_tau)
        self._collocate(build)
        build.integrate(self._term, self._tau, self._weights)
        build.constrain(self._term, self._tau, free)
        self._close(build, states)
        self._join_phases(build)
        self._finish(build)
        self.program = Program(build)

    def _finish(self, build: Assembly) -> None:
        """A subclass may change the NLP here."""

    @cached_property
    def _groups(self) -> list[tuple[Stencil, Index, Index]]:
        """For each degree: its stencil, its intervals, and the nodes that each of those owns."""
        groups = []
        for degree in sorted(set(self.mesh.orders.tolist())):
            rule = stencil(self._scheme, degree)
            intervals = np.flatnonzero(self.mesh.orders == degree)
            owned = self._firsts[intervals, None] + np.arange(len(rule.weights))
            groups.append((rule, intervals, owned))
        return groups

    def _points(self, intervals: Index, owned: Index) -> Index:
        return np.concatenate([self._starts[intervals, None], self._states[owned]], axis=1)

    def _make_controls(self, build: Assembly, degree: int | None) -> tuple[Nodes, Index, Mask]:
        """The nodes' element, their control variables, and the nodes that can take an equality."""
        free = np.full(len(self._tau), degree is None)
        if degree is None:
            self._controls = build.controls(self._tau)
            if self._scheme == "gromov":
                free[self._firsts] = False
                self._tie_first_controls(build)
            return Nodes(build.dynamics.direct, self._tau[:, None]), self._controls, free
        # A line of the controls usually spans one interval, but may span several.
        breaks = self._lines
        self._controls = build.lines(breaks, degree)
        owner = locate(breaks, self._tau)
        changes = np.diff(owner, prepend=-1, append=len(breaks)) > 0
        free[changes[1:]], free[changes[:-1]] = True, degree == 1
        through = (self._tau - breaks[owner]) / np.diff(breaks)[owner]
        data = np.column_stack([self._tau - HAIR, 0 * through, through, through])
        return (
            Nodes(build.model.derived(checkpoint), data),
            self._controls[owner].reshape(len(owner), -1),
            free,
        )

    def _collocate(self, build: Assembly) -> None:
        rates = self._term.outputs[:, self._dynamics.ode]
        for rule, intervals, owned in self._groups:
            rows = self._defects[owned]
            build.linear.add(
                rows[:, :, None],
                self._points(intervals, owned)[:, None],
                rule.difference[..., None],
            )
            row, node = np.nonzero(rule.quadrature)
            weights = self.mesh.widths[intervals, None] * rule.quadrature[row, node]
            self._term.feeds.add(rows[:, row], rates[owned][:, node], -weights[..., None])

    def _tie_first_controls(self, build: Assembly) -> None:
        """Put the control at the uncollocated node on the polynomial through the others.

        That node counts in the quadrature alone, which a free control there would exploit.
        """
        varying = np.array([grid is None for grid in build.model.holds], dtype=bool)
        for rule, _, owned in self._groups:
            basis = legendre(rule.points[rule.nodes], rule.degree - 1)
            weights = np.append(-1.0, np.linalg.solve(basis[1:].T, basis[0]))
            at = self._tau[owned[:, :1]]
            rows = build.rows.add(Role.TIE, np.arange(len(varying)), at, Limits.ZERO, keep=varying)
            build.linear.add(rows[:, None], self._controls[owned], weights[:, None])

    def _close(self, build: Assembly, states: Index) -> None:
        """Add the conditions at the ends, one of which no node covers."""
        dynamics, end = self._dynamics, -1 if self._scheme == "gromov" else 0
        controls = self._controls[[0, -1], [0, 1]] if self._lined else self._controls[[0, -1]]
        algebraics, tau = self._algebraics[[0, -1]], np.array([float(-end)])
        if dynamics.z.numel():
            algebraics[end] = build.algebraics(tau)[0]
            parts = [states[[end]], controls[[end]], algebraics[[end]]]
            term = build.term(Nodes(dynamics.direct, tau[:, None]), parts, dynamics.labels)
            rows = build.rows.add(Role.RESIDUAL, np.arange(dynamics.z.numel()), tau, Limits.ZERO)
            term.feeds.add(rows, term.outputs[0, dynamics.residuals], 1.0)
        build.constrain_state(states[end], tau[0], np.append(controls[end], algebraics[end]))
        build.close(states, controls, algebraics)

    def _join_phases(self, build: Assembly) -> None:
        """Where a state or a constraint jumps, impose the constraints on the side with no node."""
        model, left = build.model, self._scheme == "gromov"
        windows = model.phases.breaks[1:-1] if model.phases.phased.any() else np.zeros(0)
        for point in np.union1d(model.jump_points, windows):
            k = int(np.searchsorted(midpoints(self.mesh.points), point))
            node = self._firsts[k] - left
            line = np.searchsorted(midpoints(self._lines), point) - left
            controls = self._controls[line, -left] if self._lined else self._controls[node]
            build.constrain_state(
                self._states[node] if left else self._starts[k],
                point + (-HAIR if left else HAIR),
                np.append(controls, self._algebraics[node]),
                model.phases.phased | (point in model.jump_points),
            )

    def defect_multipliers(self, costates: Piecewise) -> Array:
        values = super().defect_multipliers(costates).reshape(self._defects.shape)
        if self._scheme == "gromov":
            for _, _, owned in self._groups:
                values[owned[:, :-1]] -= values[owned[:, -1:]]
        return values.ravel()

    def read(self, instance: Instance, x: Array, multipliers: Array) -> Rollout:
        states = np.zeros((len(self.mesh), self._counts.max() + 1, self._states.shape[1]))
        costates = np.empty(self._states.shape)
        for rule, intervals, owned in self._groups:
            states[intervals, : len(rule.points)] = fit(
                rule.points, x[self._points(intervals, owned)]
            )
            costates[owned] = (
                -rule.quadrature.T @ multipliers[self._defects[owned]] / rule.weights[:, None]
            )
        path = Trajectory(
            Piecewise(self.mesh.points, states),
            self._read_controls(instance, x[self._controls]),
            self._through_nodes(x[self._algebraics]),
            x[self.program.variables.of(Role.STATIC)],
            self._through_nodes(costates),
            self.prices(multipliers),
        )
        rates = self._term.element.value(x[self._term.variables], instance.parameters)[
            :, self._dynamics.rates
        ]
        integrals = np.add.reduceat(self._weights[:, None] * rates, self._firsts)
        return Rollout(damped(instance, path), integrals)

    def _through_nodes(self, values: Array) -> Piecewise:
        """Polynomials through the collocated nodes alone, as only their values were optimised."""
        coefficients = np.zeros((len(self.mesh), self.mesh.orders.max(), values.shape[1]))
        for rule, intervals, owned in self._groups:
            coefficients[intervals, : rule.degree] = fit(
                rule.collocated, values[owned[:, -rule.degree :]]
            )
        return Piecewise(self.mesh.points, coefficients)

    def _read_controls(self, instance: Instance, values: Array) -> Piecewise:
        bounds = instance.bounds(instance.model.control_limits)
        if self._lined:
            return Piecewise.lines(self._lines, values).on(self.mesh.points).clipped(*bounds)
        # Each node may have wound an angle by whole turns, and no polynomial follows that.
        for k in np.flatnonzero(periods := turns(instance)):
            values[:, k] = np.unwrap(values[:, k], period=periods[k])
        controls = self._through_nodes(values)
        held = np.array([grid is not None for grid in instance.model.holds], dtype=bool)
        controls.coefficients[:, :, held] = 0
        controls.coefficients[:, 0, held] = values[self._firsts][:, held]
        return controls.confined(*bounds)
