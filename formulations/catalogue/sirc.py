"""Stachowiak and Szajowski, "Cross-Entropy Method in Application to the SIRC Model"."""

from __future__ import annotations

from ..problem import Problem
from .settings import Settings


def build(name: str, settings: Settings) -> Problem:
    p = Problem(name, settings.number("horizon"), time_unit="years")
    mu, gamma, alpha, delta, beta, sigma = settings.parameters(p, "mu gamma alpha delta beta sigma")
    rho_u, rho_v, u_max, v_max = settings.parameters(p, "effect_u effect_v u_max v_max")
    cost_S, cost_I, cost_control = settings.parameters(p, "cost_S cost_I cost_control")
    start = settings.vector(p, "start", 4)
    S = p.state("S", start[0], lower=0, label="susceptible share")
    I = p.state("I", start[1], lower=0, label="infected share")
    R = p.state("R", start[2], lower=0, label="recovered share")
    C = p.state("C", start[3], lower=0, label="cross-immune share")
    u = p.control("u", lower=0, upper=u_max, label="effort on the susceptible")
    v = p.control("v", lower=0, upper=v_max, label="effort on the infected")

    vaccinated, treated = rho_u * S * u, rho_v * I * v
    p.ode(S, mu * (1 - S) - beta * S * I + gamma * C - vaccinated)
    p.ode(I, beta * S * I + sigma * beta * C * I - (mu + alpha) * I - treated)
    p.ode(R, (1 - sigma) * beta * C * I + alpha * I - (mu + delta) * R + vaccinated + treated)
    p.ode(C, delta * R - beta * C * I - (mu + gamma) * C)
    p.minimize(running=cost_S * S + cost_I * I + cost_control * (u**2 + v**2))
    return p
