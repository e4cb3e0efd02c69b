"""Sani and Kroese, "Controlling the Number of HIV Infectives in a Mobile Population", 2."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..problem import Problem
from .settings import Settings

#: With every pair of patches linked, the equations grow with the square of their number.
MAX_PATCHES = 500


def constant(name: str, settings: Settings) -> Problem:
    """Problem I: infection between patches, and a constant population."""
    return _build(name, settings, constant_size=True, mobile=False)


def varying(name: str, settings: Settings) -> Problem:
    """Problem II: infection between patches, and a fixed inflow."""
    return _build(name, settings, constant_size=False, mobile=False)


def mobility(name: str, settings: Settings) -> Problem:
    """Problem III: infection within patches, a fixed inflow, and migration."""
    return _build(name, settings, constant_size=False, mobile=True)


def _neighbours(patches: int, topology: str) -> ca.DM:
    """The matrix with a one for each pair of connected patches."""
    gap = np.abs(np.subtract.outer(range(patches), range(patches)))
    linked = gap > 0 if topology == "complete" else (gap > 0) & np.isin(gap, (1, patches - 1))
    return ca.sparsify(ca.DM(linked.astype(float)))


def _build(name: str, settings: Settings, *, constant_size: bool, mobile: bool) -> Problem:
    p = Problem(name, settings.number("horizon"), time_unit="years")
    R = settings.count("patches", MAX_PATCHES)
    links = _neighbours(R, settings.choice("topology", "complete", "ring"))
    linear = settings.choice("response", "saturating", "linear") == "linear"
    mu, gamma, B_own, c, S0 = settings.parameters(p, "mu gamma beta_within effect susceptible")
    B_other = 0 if mobile else settings.parameters(p, "beta_between")[0]
    IF0, IM0 = (
        settings.vector(p, key, R, repeat=False) for key in ("infected_women", "infected_men")
    )
    V = (
        2 * R * S0 + ca.sum1(IF0 + IM0)
        if constant_size
        else 2 * R * settings.parameters(p, "inflow")[0] / mu
    )

    sF = p.state("sF", S0 / V, size=R, lower=0, label="susceptible women (share)")
    iF = p.state("iF", IF0 / V, size=R, lower=0, label="infected women (share)")
    sM = p.state("sM", S0 / V, size=R, lower=0, label="susceptible men (share)")
    iM = p.state("iM", IM0 / V, size=R, lower=0, label="infected men (share)")
    cap = (B_own if mobile else ca.fmin(B_own, B_other)) / c if linear else None
    u = p.control("u", size=R, lower=0, upper=cap, label="spending a year")
    nF, n = sF + iF, sF + iF + sM + iM

    def force(infected: ca.SX) -> ca.SX:
        """The force of infection on each patch. It is the source patch's control that counts."""
        own, other = (
            (B - c * u if linear else B / (1 + c * u)) * (infected / nF) for B in (B_own, B_other)
        )
        return own if mobile else own + links @ other

    v = settings.parameters(p, "migration")[0] / V if mobile else 0

    def moves(z: ca.SX) -> ca.SX:
        leaving = v * z / n
        return links @ (leaving / ca.fmax(ca.sum2(links), 1)) - leaving * (R > 1)

    newF, newM = sF * force(iM), sM * force(iF)
    inflow = (mu * n + gamma * (iF + iM)) / 2 if constant_size else mu / (2 * R)
    p.ode(sF, inflow - newF - mu * sF + moves(sF))
    p.ode(iF, newF - (mu + gamma) * iF + moves(iF))
    p.ode(sM, inflow - newM - mu * sM + moves(sM))
    p.ode(iM, newM - (mu + gamma) * iM + moves(iM))
    p.minimize(running=ca.sum1(newF + newM))
    p.budget("spend", u, equals=settings.vector(p, "budgets", R))
    return p
