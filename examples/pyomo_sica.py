"""The catalogue's `sica` in plain Pyomo.DAE."""

import pyomo.environ as pyo
from pyomo import dae

B, PHI, RHO, ALPHA, OMEGA, D = 2.1 / 69.54, 1, 0.1, 0.33, 0.09, 1

m = pyo.ConcreteModel("sica")
m.t = dae.ContinuousSet(bounds=(0, 20))
m.stage = pyo.Set(initialize=list("sica"))
m.x = pyo.Var(m.t, m.stage)
m.dx = dae.DerivativeVar(m.x, wrt=m.t)
m.u = pyo.Var(m.t, bounds=(0, 0.5))

m.start = pyo.ConstraintList()
for stage, share in zip(m.stage, (0.6, 0.2, 0.1, 0.1), strict=True):
    m.start.add(m.x[0, stage] == share)


@m.Constraint(m.t, m.stage)
def ode(m, t, stage):
    if t == m.t.first():
        return pyo.Constraint.Skip
    s, i, c, a = (m.x[t, k] for k in m.stage)
    infections = (1 - m.u[t]) * 1.6 * (i + 0.015 * c + 1.3 * a) * s
    rates = {
        "s": B * (1 - s) - infections + D * a * s,
        "i": infections - (RHO + PHI + B) * i + ALPHA * a + OMEGA * c + D * a * i,
        "c": PHI * i - (OMEGA + B) * c + D * a * c,
        "a": RHO * i - (ALPHA + B + D) * a + D * a**2,
    }
    return m.dx[t, stage] == rates[stage]


m.health = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t, "s"] - m.x[t, "i"] - m.u[t] ** 2)
m.objective = pyo.Objective(expr=m.health, sense=pyo.maximize)
