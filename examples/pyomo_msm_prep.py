"""The catalogue's `msm-prep` in plain Pyomo.DAE.

Pyomo cannot express held controls or budgets by period, so the Suffixes at the end declare them.
"""

import pyomo.environ as pyo
from pyomo import dae

MU, DA, DC, VB = 1 / 360, 1 / 3, 1 / 144, 0.00148
RECRUITS, CONTACTS, ODDS = {"H": 28, "L": 250}, {"H": 40.9, "L": 4.09}, {"H": 4, "L": 1}

m = pyo.ConcreteModel("msm-prep")
m.t = dae.ContinuousSet(bounds=(0, 600))
m.risk = pyo.Set(initialize=["H", "L"])
m.prep_dropout = pyo.Param(initialize=0, mutable=True)
m.budget = pyo.Param(initialize=3e6, mutable=True)

m.S, m.A, m.C, m.T = (pyo.Var(m.risk, m.t, domain=pyo.NonNegativeReals) for _ in range(4))
m.P, m.uP, m.uT = (pyo.Var(m.t, domain=pyo.NonNegativeReals) for _ in range(3))
m.dS, m.dA, m.dC, m.dT, m.dP = (dae.DerivativeVar(x) for x in (m.S, m.A, m.C, m.T, m.P))
m.S["H", 0].fix(9_900)
m.S["L", 0].fix(89_900)
m.A[:, 0].fix(10)
m.C[:, 0].fix(90)
m.T[:, 0].fix(0)
m.P[0].fix(0)


@m.Expression(m.risk, m.t)
def N(m, r, t):
    return m.S[r, t] + m.A[r, t] + m.C[r, t] + m.T[r, t] + (m.P[t] if r == "H" else 0)


@m.Expression(m.risk, m.t)
def met(m, r, t):
    return ODDS[r] * (m.N["H", t] + m.N["L", t]) / (4 * m.N["H", t] + m.N["L", t])


@m.Expression(m.risk, m.t)
def new(m, r, t):
    load = sum(CONTACTS[k] * (0.015 * m.A[k, t] + 0.001 * m.C[k, t]) for k in m.risk)
    return CONTACTS[r] * m.S[r, t] * load / sum(CONTACTS[k] * m.N[k, t] for k in m.risk)


@m.Expression(m.t)
def to_prep(m, t):
    return m.uP[t] * m.met["H", t] * m.S["H", t] - m.prep_dropout * m.P[t]


@m.Constraint(m.risk, m.t, range(4))
def ode(m, r, t, k):
    treated = (VB + m.uT[t] * m.met[r, t]) * m.C[r, t]
    protected = m.to_prep[t] if r == "H" else 0
    return [
        m.dS[r, t] == RECRUITS[r] - m.new[r, t] - MU * m.S[r, t] - protected,
        m.dA[r, t] == m.new[r, t] - (MU + DA) * m.A[r, t],
        m.dC[r, t] == DA * m.A[r, t] - (MU + DC) * m.C[r, t] - treated,
        m.dT[r, t] == treated - MU * m.T[r, t],
    ][k]


m.prep = pyo.Constraint(m.t, rule=lambda m, t: m.dP[t] == m.to_prep[t] - MU * m.P[t])


@m.Integral(m.t, wrt=m.t)
def cost(m, t):
    enrolment = (m.N["H", t] + m.N["L", t]) * (266 * m.uT[t] + 213 * m.uP[t])
    return 1299 * (m.T["H", t] + m.T["L", t]) + 776 * m.P[t] + enrolment


m.infections = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.new["H", t] + m.new["L", t])
m.objective = pyo.Objective(expr=m.infections)
m.yearly = pyo.Constraint(expr=m.cost <= m.budget)

# Both controls are constant for 12 months at a time. The budget applies to each year, and only to
# the cost above what the year would have cost with no control.
m.hold, m.every, m.over_baseline = pyo.Suffix(), pyo.Suffix(), pyo.Suffix()
m.hold[m.uP] = m.hold[m.uT] = 12
m.every[m.yearly] = 12
m.over_baseline[m.yearly] = True
