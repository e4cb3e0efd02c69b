"""Campos, Silva and Torres, "Numerical Optimal Control of HIV Transmission in Octave/MATLAB"."""

from __future__ import annotations

import numpy as np

from ...formulations import catalogue
from ...simulation.simulate import simulate
from ...solving.solve import solve
from ...support.arrays import Array
from ...warmstarts.sweep.iteration import sweep
from ..outputs import Outputs
from .shared import published, run_studies

TITLE = "Campos, Silva and Torres"
_NORMS = {"1": 1, "2": 2, "max": np.inf}


def error_norms(scheme: str) -> Array:
    """For each norm and state, the error of 100 steps against an accurate solution."""
    problem, t = catalogue.load("sica"), np.linspace(0, 20, 101)
    truth, run = simulate(problem, tolerance=1e-12), simulate(problem, method=scheme, steps=100)
    errors = np.array([run[name](t) - truth[name](t) for name in "sica"])
    return np.array([np.linalg.norm(errors, order, axis=1) for order in _NORMS.values()])


def reproduce(out: Outputs) -> bool:
    out.heading("Tables 2 to 4: the errors of Euler, Heun and RK4")
    out.text(
        "The paper measures against Octave's ode45, whose own error is most of what its Table 4 "
        "shows."
    )
    rows = [
        (
            scheme,
            norm,
            *(
                text
                for pair in zip(ours, theirs, strict=True)
                for text in map("{:.7f}".format, pair)
            ),
        )
        for scheme, table in published("campos").items()
        for norm, ours, theirs in zip(_NORMS, error_norms(scheme), table, strict=True)
    ]
    out.table(
        "errors",
        ("scheme", "norm", *(f"{name} {who}" for name in "sica" for who in ("here", "paper"))),
        rows,
    )

    out.heading("With and without control")
    problem = catalogue.load("sica")
    swept, solved = sweep(problem), solve(problem)
    runs = {"no control": simulate(problem), "sweep": swept, "NLP": solved}
    t = np.linspace(0, 20, 401)
    out.table(
        "control",
        (
            "policy",
            "objective",
            "s at 20 years",
            "i at 20 years",
            "largest difference from the NLP's u",
        ),
        [
            (
                label,
                f"{run.objective:.8g}",
                f"{run['s'](20):.5f}",
                f"{run['i'](20):.5f}",
                f"{np.abs(run['u'](t) - solved['u'](t)).max():.1e}",
            )
            for label, run in runs.items()
        ],
    )
    out.figure("nlp", solved.figure(), "The NLP's solution against the uncontrolled run.")
    out.figure(
        "sweep",
        swept.figure(runs["no control"], "no control"),
        "The sweep's solution against the uncontrolled run.",
    )
    return run_studies("campos", out) and swept.converged
