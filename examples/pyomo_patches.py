"""The catalogue's `patches-constant` in plain Pyomo.DAE."""

import pyomo.environ as pyo
from pyomo import dae

MU, GAMMA, TOTAL = 0.02, 1 / 12, 500_100

m = pyo.ConcreteModel("patches-constant")
m.t = dae.ContinuousSet(bounds=(0, 25))
m.patch = pyo.RangeSet(5)
m.sex = pyo.Set(initialize=["F", "M"])
m.K = pyo.Param(m.patch, initialize={1: 10, 2: 5, 3: 2, 4: 7, 5: 10}, mutable=True)

m.s = pyo.Var(m.sex, m.patch, m.t, domain=pyo.NonNegativeReals)
m.i = pyo.Var(m.sex, m.patch, m.t, domain=pyo.NonNegativeReals)
m.u = pyo.Var(m.patch, m.t, domain=pyo.NonNegativeReals)
m.ds = dae.DerivativeVar(m.s)
m.di = dae.DerivativeVar(m.i)
m.s[:, :, 0].fix(50_000 / TOTAL)
m.i[:, :, 0].fix(0)
m.i["M", 1, 0].fix(100 / TOTAL)


@m.Expression(m.sex, m.patch, m.t)
def source(m, sex, j, t):
    return m.i[sex, j, t] / ((m.s["F", j, t] + m.i["F", j, t]) * (1 + m.u[j, t]))


@m.Expression(m.sex, m.patch, m.t)
def new(m, sex, r, t):
    other = "M" if sex == "F" else "F"
    return m.s[sex, r, t] * sum((0.5 if j == r else 0.3) * m.source[other, j, t] for j in m.patch)


@m.Constraint(m.sex, m.patch, m.t)
def susceptible(m, sex, r, t):
    leaving = sum(MU * m.s[k, r, t] + (MU + GAMMA) * m.i[k, r, t] for k in m.sex)
    return m.ds[sex, r, t] == leaving / 2 - m.new[sex, r, t] - MU * m.s[sex, r, t]


@m.Constraint(m.sex, m.patch, m.t)
def infected(m, sex, r, t):
    return m.di[sex, r, t] == m.new[sex, r, t] - (MU + GAMMA) * m.i[sex, r, t]


m.spent = dae.Integral(m.patch, m.t, wrt=m.t, rule=lambda m, r, t: m.u[r, t])
m.spend = pyo.Constraint(m.patch, rule=lambda m, r: m.spent[r] == m.K[r])
m.cases = dae.Integral(m.sex, m.patch, m.t, wrt=m.t, rule=lambda m, sex, r, t: m.new[sex, r, t])
m.objective = pyo.Objective(expr=sum(m.cases[sex, r] for sex in m.sex for r in m.patch))
