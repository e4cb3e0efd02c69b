"""The catalogue's `si` in plain Pyomo.DAE.

Solve it with `ocpkit solve examples/pyomo_si.py`.
"""

import pyomo.environ as pyo
from pyomo import dae

m = pyo.ConcreteModel("si")
m.t = dae.ContinuousSet(bounds=(0, 25))
m.mu = pyo.Param(initialize=0.02, mutable=True)
m.budget = pyo.Param(initialize=10, mutable=True)

m.i = pyo.Var(m.t, bounds=(0, 1))
m.di = dae.DerivativeVar(m.i)
m.u = pyo.Var(m.t, domain=pyo.NonNegativeReals)
m.i[0].fix(0.1)

m.incidence = pyo.Expression(m.t, rule=lambda m, t: 0.5 / (1 + m.u[t]) * m.i[t] * (1 - m.i[t]))
m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.di[t] == m.incidence[t] - m.mu * m.i[t])

m.infections = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.incidence[t])
m.spent = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t])
m.spend = pyo.Constraint(expr=m.spent == m.budget)
m.objective = pyo.Objective(expr=m.infections)
