"""A trapezoidal scheme, written against `ocpkit.extend` alone, is refined and checked."""

from dataclasses import dataclass

import numpy as np
import pytest

import ocpkit as ok
from ocpkit import extend
from ocpkit.extend import Piecewise


class Trapezoids(extend.Transcript):
    def __init__(self, instance, mesh):
        build = extend.Assembly(instance.model)
        self.mesh, self.dynamics = mesh, build.dynamics
        tau = extend.spread(mesh.points, np.array([0.0, 1.0])).ravel()
        states, self.weights = build.states(mesh.points), np.repeat(mesh.widths / 2, 2)
        self.ends = np.stack([build.starts(states[:-1], mesh.points), states[1:]], axis=1)
        self.controls, z = build.controls(tau), build.algebraics(tau)
        parts = [self.ends.reshape(len(tau), -1), self.controls, z]
        nodes = extend.Nodes(self.dynamics.direct, tau[:, None])
        self.term = build.term(nodes, parts, self.dynamics.labels)
        self.rows = build.defects(mesh.points[:-1] + mesh.widths / 2)
        build.linear.add(self.rows[:, None], self.ends, np.array([[-1], [1]]))
        slopes = self.term.outputs[:, self.dynamics.ode]
        self.term.feeds.add(np.repeat(self.rows, 2, axis=0), slopes, -self.weights[:, None])
        build.constrain(self.term, tau, np.ones(len(tau), bool))
        build.integrate(self.term, tau, self.weights)
        build.close(states, self.controls, z)
        self.program = extend.Program(build)

    def read(self, instance, x, multipliers):
        def pairs(rows):
            return rows.reshape(len(self.mesh), 2, -1)

        points, ends = self.mesh.points, x[self.ends]
        values = self.term.element.value(x[self.term.variables], instance.parameters)
        bend = np.diff(pairs(values[:, self.dynamics.ode]), axis=1)[:, 0]
        middle = ends.mean(axis=1) - self.mesh.widths[:, None] * bend / 8
        parabolas = np.stack([ends[:, 0], middle, ends[:, 1]], axis=1)
        path = extend.Trajectory(
            states=Piecewise.through(points, np.array([0, 0.5, 1]), parabolas),
            controls=Piecewise.lines(points, pairs(x[self.controls])),
            algebraics=Piecewise.constant([]),
            statics=np.zeros(0),
            costates=Piecewise(points, -multipliers[self.rows][:, None]),
            prices=self.prices(multipliers),
        )
        rates = self.weights[:, None] * values[:, self.dynamics.rates]
        return extend.Rollout(path, pairs(rates).sum(axis=1))


@dataclass(frozen=True)
class Trapezoid(extend.Method):
    name = "trapezoid"
    order = 2

    def assemble(self, instance, mesh):
        return Trapezoids(instance, mesh)

    def refine(self, mesh, shortfall):
        return mesh.split(np.where(shortfall.worst > 1, 3, 1))

    def nonzeros(self, model, mesh):
        return 2 * len(mesh) * (model.x.numel() + model.u.numel()) ** 2


def bryson_denham():
    """The optimum is 4 / (9 l) for a wall at l."""
    p = ok.Problem("wall", 1)
    x, v, u = p.state("x", 0, final=0), p.state("v", 1, final=-1), p.control("u")
    p.ode([x, v], [v, u])
    p.constraint("wall", x, upper=1 / 9)
    p.minimize(running=u**2 / 2)
    return p


def test_constant_costates_do_not_hide_a_coarse_control():
    assert ok.solve(bryson_denham(), Trapezoid(tolerance=1e-4)).objective == pytest.approx(4, 1e-4)
    assert not ok.solve(bryson_denham(), Trapezoid(40), throw=False).verified


def test_sharing_nodes_leaves_each_period_of_a_held_control_its_own_variable():
    p = ok.Problem("held", 1)
    x, u, v = p.state("x", 1), p.control("u", hold=0.5), p.control("v")
    p.ode(x, u + v)
    p.minimize(running=x**2)
    tau = np.array([0.1, 0.4, 0.6, 0.9])
    indices = extend.Assembly(p.model()).controls(tau, shared=tau > 0.2)
    assert [len(set(column)) for column in indices.T] == [2, 1]
