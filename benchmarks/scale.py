"""How time and memory grow with the mesh, the model, the scenarios and the study.

python benchmarks/scale.py [start] [msm] [mesh] [ring] [scenarios] [thresholds] [pyomo] [study]
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

from timing import best_of, hardware, heading, peak_megabytes, row

import ocpkit as ok

METHODS = {"lgr": ok.LGR, "shooting": ok.MultipleShooting}


def apart(function: Any, *arguments: Any) -> Any:
    """In a process of its own, so that its peak of memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def solved(
    name: str, settings: dict[str, Any], method: str, intervals: int | None
) -> tuple[float, float, float, float]:
    """Seconds, seconds an iteration on the last mesh, megabytes added, and megabytes in all."""
    ok.solve(ok.catalogue.load("si"), METHODS[method](30))
    before, marks = peak_megabytes(), []
    s = ok.solve(
        ok.catalogue.load(name, **settings),
        METHODS[method](intervals, presolve=False),
        progress=marks.append,
    )
    return (
        s.seconds,
        marks[-1].seconds / max(marks[-1].iterations, 1),
        peak_megabytes() - before,
        peak_megabytes(),
    )


def start() -> None:
    seconds, _ = best_of(
        5,
        lambda: subprocess.run([sys.executable, "-m", "ocpkit.cli", "--help"], capture_output=True),
    )
    print(f"\nocpkit --help: {seconds:.2f} s")


def msm() -> None:
    heading("msm-prep, default settings: seconds to a verified optimum", ("dropout", *METHODS))
    for label, dropout in (("0", 0), ("1/60", 1 / 60), ("1/24", 1 / 24), ("1/12", 1 / 12)):
        load = partial(ok.catalogue.load, "msm-prep", prep_dropout=dropout)
        row(
            label,
            *(
                f"{best_of(2, lambda m=m, load=load: ok.solve(load(), m()))[0]:.2f}"
                for m in METHODS.values()
            ),
        )


def mesh() -> None:
    heading(
        "Ten times the intervals",
        ("problem", "method", "intervals", "time an iteration", "added memory"),
    )
    ring = {"patches": 20, "topology": "ring"}
    cases = ("sica", {}, 200), ("patches-constant", {}, 50), ("patches-mobility", ring, 20)
    for name, settings, intervals in cases:
        for method in METHODS:
            small, large = (
                apart(solved, name, settings, method, count)
                for count in (intervals, 10 * intervals)
            )
            row(
                name + ", 20 on a ring" * bool(settings),
                method,
                f"{intervals} to {10 * intervals}",
                *(f"x {large[k] / small[k]:.1f}" for k in (1, 2)),
            )


def ring() -> None:
    seconds, _, _, megabytes = apart(
        solved, "patches-mobility", {"patches": 250, "topology": "ring"}, "lgr", None
    )
    print(
        f"\n250 patches on a ring, 1,000 states, default settings: verified in {seconds:.0f} s and "
        f"{megabytes:.0f} MB"
    )


def city(count: int, method: str) -> tuple[float, float, float, float]:
    """As `solved`, for the tutorial's city without its hospital cap, in `count` scenarios."""
    from scipy import stats

    p = ok.Problem("city", horizon=182)
    beta, susceptible, ill = p.parameter("beta", 0.3), p.state("S", 1e6 - 100), p.state("I", 100)
    u = p.control("u", lower=0, upper=0.6, hold=7)
    infections = beta * (1 - u) * susceptible * ill / 1e6
    p.ode([susceptible, ill], [-infections, infections - 0.125 * ill])
    p.minimize(running=infections)
    p.budget("closure", u, at_most=30)
    uncertain = {"beta": stats.norm(0.3, 0.02)}
    ok.solve(ok.scenarios(p, uncertain, count=2), METHODS[method]())
    before, chosen = peak_megabytes(), METHODS[method]()
    seconds, s = best_of(1, lambda: ok.solve(ok.scenarios(p, uncertain, count=count), chosen))
    first = s.attempts[0]
    return seconds, first.seconds / first.iterations, peak_megabytes() - before, peak_megabytes()


def scenarios() -> None:
    columns = ("method", "time an iteration", "added memory", "seconds for 1,000", "MB for 1,000")
    heading("Ten times the scenarios, from 100 to 1,000, default settings", columns)
    for method in METHODS:
        small, large = (apart(city, count, method) for count in (100, 1_000))
        ratios = (f"x {large[k] / small[k]:.1f}" for k in (1, 2))
        row(method, *ratios, f"{large[0]:.0f}", f"{large[3]:.0f}")


def strained(count: int, kind: str) -> ok.Problem:
    """An SIR model in `count` scenarios, whose patients recover more slowly above a threshold."""
    import casadi as ca
    import numpy as np

    p = ok.Problem("strained", horizon=100)
    susceptible, ill = p.state("S", 0.99, lower=0), p.state("I", 0.01, lower=0)
    u = p.control("u", lower=0, upper=0.8)
    infections = p.parameter("beta", 0.3) * (1 - u) * susceptible * ill
    kink, jump = 0.1 * ill - 0.05 * ca.fmax(ill - 0.1, 0), ca.if_else(ill > 0.1, 0.08, 0.1) * ill
    p.ode([susceptible, ill], [-infections, infections - (kink if kind == "kink" else jump)])
    p.minimize(running=ill + 0.1 * u**2)
    return ok.scenarios(p, {"beta": np.linspace(0.25, 0.35, count)})


def thresholds() -> None:
    columns = ("threshold", "method", "8 scenarios", "32 scenarios", "ratio")
    heading("Seconds for an SIR model with a threshold in its dynamics", columns)
    for kind in ("kink", "jump"):
        for name, method in METHODS.items():
            few, many = (
                best_of(3, lambda n=n, k=kind, m=method: ok.solve(strained(n, k), m()))[0]
                for n in (8, 32)
            )
            row(kind, name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}")


def chain(count: int) -> Any:
    import pyomo.environ as pyo
    from pyomo import dae

    m = pyo.ConcreteModel()
    m.t, m.cell = dae.ContinuousSet(bounds=(0, 1)), pyo.RangeSet(count)
    m.x, m.flux, m.u = pyo.Var(m.cell, m.t, bounds=(0, 2)), pyo.Var(m.cell, m.t), pyo.Var(m.t)
    m.k = pyo.Param(m.cell, initialize=0.5, mutable=True)
    m.dx = dae.DerivativeVar(m.x)
    m.x[:, 0].fix(1)
    m.total = pyo.Expression(m.t, rule=lambda m, t: sum(m.x[i, t] for i in m.cell))
    m.law = pyo.Constraint(
        m.cell, m.t, rule=lambda m, i, t: m.flux[i, t] == m.k[i] * m.x[i, t] ** 2
    )
    m.ode = pyo.Constraint(
        m.cell,
        m.t,
        rule=lambda m, i, t: m.dx[i, t] == (m.flux[i - 1, t] if i > 1 else m.u[t]) - m.flux[i, t],
    )
    m.cost = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.total[t] + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


def pyomo() -> None:
    small, large = (best_of(2, partial(ok.from_pyomo, chain(count)))[0] for count in (100, 1_000))
    print(
        f"\nReading a Pyomo model: 100 states {small:.2f} s, 1,000 states {large:.2f} s, x "
        f"{large / small:.1f}"
    )


def studied(runs: int, jobs: int) -> tuple[float, float, float]:
    """Seconds, and the peak megabytes of the study's own process and of a worker."""
    design = {
        "problems": "si",
        "intervals": 20,
        "parameters": {"budget": [5 + 5 * k / runs for k in range(runs)]},
    }
    with tempfile.TemporaryDirectory() as folder:
        seconds, result = best_of(1, lambda: ok.study(design, folder, jobs=jobs, progress=False))
    assert all(run["verified"] for run in result.rows)
    return seconds, peak_megabytes(), max(run["peak_memory_mb"] for run in result.rows)


def study() -> None:
    small, serial, parallel = (
        apart(studied, 100, 1),
        apart(studied, 1_000, 1),
        apart(studied, 1_000, 2),
    )
    print(
        f"\nA study of 1,000 runs: {sum(serial[1:]) / sum(small[1:]):.2f} times the memory of 100; "
        f"{serial[0]:.0f} s in one process, {parallel[0]:.0f} s in two, x "
        f"{serial[0] / parallel[0]:.2f}"
    )


if __name__ == "__main__":
    print(hardware())
    for part in (start, msm, mesh, ring, scenarios, thresholds, pyomo, study):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
