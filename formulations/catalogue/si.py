"""Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population", 3.2."""

from __future__ import annotations

from ..problem import Problem
from .settings import Settings


def build(name: str, settings: Settings) -> Problem:
    p = Problem(name, settings.number("horizon"), time_unit="years")
    beta, mu, i0, budget = settings.parameters(p, "beta mu initial_infected budget")
    i = p.state("i", initial=i0, lower=0, upper=1, label="infected share")
    u = p.control("u", lower=0, label="spending a year")

    incidence = beta / (1 + u) * i * (1 - i)
    p.ode(i, incidence - mu * i)
    p.minimize(running=incidence)
    p.budget("spend", u, equals=budget)
    return p
