"""The catalogue's `sirc-early` in plain Pyomo.DAE. `--set infected=1e-4` reaches `build`."""

import pyomo.environ as pyo
from pyomo import dae

MU, GAMMA, ALPHA, DELTA, BETA, SIGMA = 1 / 75, 0.5, 73, 1, 146, 0.078


def build(infected=1e-6):
    m = pyo.ConcreteModel("sirc-early")
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.S, m.I, m.R, m.C = (pyo.Var(m.t, bounds=(0, 1)) for _ in range(4))
    m.dS, m.dI, m.dR, m.dC = (dae.DerivativeVar(x) for x in (m.S, m.I, m.R, m.C))
    m.u, m.v = (pyo.Var(m.t, bounds=(0, 0.9)) for _ in range(2))
    for state, share in ((m.S, 1 - infected), (m.I, infected), (m.R, 0), (m.C, 0)):
        state[0].fix(share)

    @m.Constraint(m.t, range(4))
    def ode(m, t, k):
        S, I, R, C, u, v = (x[t] for x in (m.S, m.I, m.R, m.C, m.u, m.v))
        recovering = (1 - SIGMA) * BETA * C * I + ALPHA * I + 2 * S * u + 2 * I * v
        return [
            m.dS[t] == MU * (1 - S) - BETA * S * I + GAMMA * C - 2 * S * u,
            m.dI[t] == BETA * (S + SIGMA * C) * I - (MU + ALPHA) * I - 2 * I * v,
            m.dR[t] == recovering - (MU + DELTA) * R,
            m.dC[t] == DELTA * R - BETA * C * I - (MU + GAMMA) * C,
        ][k]

    @m.Integral(m.t, wrt=m.t)
    def cost(m, t):
        return 0.001 * m.S[t] + 0.997 * m.I[t] + 0.0005 * (m.u[t] ** 2 + m.v[t] ** 2)

    m.objective = pyo.Objective(expr=m.cost)
    return m
