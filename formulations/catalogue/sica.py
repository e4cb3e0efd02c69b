"""Campos, Silva and Torres, "Numerical Optimal Control of HIV Transmission in Octave/MATLAB", 4."""

from __future__ import annotations

from ..problem import Problem
from .settings import Settings


def build(name: str, settings: Settings) -> Problem:
    p = Problem(name, settings.number("horizon"), time_unit="years")
    b, beta, eta_c, eta_a = settings.parameters(p, "b beta eta_c eta_a")
    phi, rho, alpha, omega, d, u_max = settings.parameters(p, "phi rho alpha omega d u_max")
    start = settings.vector(p, "start", 4)
    s = p.state("s", start[0], lower=0, label="susceptible share")
    i = p.state("i", start[1], lower=0, label="infected share")
    c = p.state("c", start[2], lower=0, label="chronic share, in treatment")
    a = p.state("a", start[3], lower=0, label="share with AIDS")
    u = p.control("u", lower=0, upper=u_max, label="prevention effort")

    infections = (1 - u) * beta * (i + eta_c * c + eta_a * a) * s
    p.ode(s, b * (1 - s) - infections + d * a * s)
    p.ode(i, infections - (rho + phi + b) * i + alpha * a + omega * c + d * a * i)
    p.ode(c, phi * i - (omega + b) * c + d * a * c)
    p.ode(a, rho * i - (alpha + b + d) * a + d * a**2)
    p.maximize(running=s - i - u**2)
    return p
