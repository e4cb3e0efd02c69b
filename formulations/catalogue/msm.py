"""HIV prevention under a yearly budget.

These are equations (1) and (6) of Gromov, Bulla, Serea and Romero-Severson, "Numerical optimal
control for HIV prevention with dynamic budget allocation".
"""

from __future__ import annotations

import casadi as ca

from ..problem import Problem
from .settings import Settings

_STATES = {
    "SH": "susceptible, high risk", "SL": "susceptible, low risk",
    "AH": "acute, high risk", "AL": "acute, low risk",
    "CH": "chronic, high risk", "CL": "chronic, low risk",
    "TH": "treated, high risk", "TL": "treated, low risk", "P": "on PrEP",
}  # fmt: skip
#: The longest horizon. It is far beyond any use of the model, and stops a mistyped setting early.
MAX_YEARS = 1_000


def build(name: str, settings: Settings) -> Problem:
    p = Problem(name, 12 * settings.count("years", MAX_YEARS), time_unit="months")
    aH, aL, mu, dA, dC, vb = settings.parameters(p, "alphaH alphaL mu dA dC vb")
    lH, lL, bA, bC, pi, rb = settings.parameters(p, "lH lL betaA betaC pi rb")
    rH, rL, x, y, discount = settings.parameters(
        p, "rhoH rhoL prep_dropout treatment_failure discount"
    )
    KT, KP, ET, EP = settings.parameters(
        p, "cost_treatment cost_prep cost_enrol_treatment cost_enrol_prep"
    )
    start = settings.vector(p, "start", len(_STATES))
    SH, SL, AH, AL, CH, CL, TH, TL, P = (
        p.state(key, start[k], lower=0, label=f"{label} (people)")
        for k, (key, label) in enumerate(_STATES.items())
    )
    offered = settings.choice("programmes", "both", "prep", "treatment")
    mostP, mostT = (None if offered in ("both", own) else 0 for own in ("prep", "treatment"))
    uP = p.control("uP", lower=0, upper=mostP, hold=12, label="share approached for PrEP a month")
    uT = p.control(
        "uT", lower=0, upper=mostT, hold=12, label="share approached for treatment a month"
    )

    NH, NL = SH + AH + CH + TH + P, SL + AL + CL + TL
    N = NH + NL
    e = N / (rb * NH + NL)
    loadH, loadL = bA * AH + bC * CH, bA * AL + bC * CL
    sigma = (lH * loadH + lL * loadL) / (lH * NH + lL * NL)
    newH = lH * ((1 - pi) * sigma + pi * loadH / NH) * SH
    newL = lL * ((1 - pi) * sigma + pi * loadL / NL) * SL
    to_P, to_TH, to_TL = rb * uP * e * SH, (vb + rb * uT * e) * CH, (vb + uT * e) * CL

    p.ode(SH, aH - newH - (rH + mu) * SH + rL * SL + x * P - to_P)
    p.ode(SL, aL - newL - (rL + mu) * SL + rH * (SH + P))
    p.ode(AH, newH - (rH + mu + dA) * AH + rL * AL)
    p.ode(AL, newL - (rL + mu + dA) * AL + rH * AH)
    p.ode(CH, dA * AH - (rH + mu + dC) * CH + rL * CL + y * TH - to_TH)
    p.ode(CL, dA * AL - (rL + mu + dC) * CL + rH * CH + y * TL - to_TL)
    p.ode(TH, to_TH - (y + rH + mu) * TH + rL * TL)
    p.ode(TL, to_TL - (y + rL + mu) * TL + rH * TH)
    p.ode(P, to_P - (x + rH + mu) * P)
    p.minimize(running=ca.exp(-discount * p.time) * p.output("incidence", newH + newL))
    cost = KT * (TH + TL) + KP * P + ET * N * uT + EP * N * uP
    p.budget(
        "yearly", cost, at_most=settings.parameters(p, "budget")[0], every=12, over_baseline=True
    )
    return p
