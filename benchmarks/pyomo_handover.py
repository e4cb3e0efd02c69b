"""Time the hand-over of a discretised Pyomo model against Pyomo's writing of its .nl file.

python benchmarks/pyomo_handover.py [--variables 50000] [--repeats 3]
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

from ocpkit.pyomo_solver.nlp import ModelNLP

PATCHES, POINTS = 10, 3
#: Each patch has two states, their derivatives and a control at each point.
PER_ELEMENT = 5 * PATCHES * POINTS


def ring_of_epidemics(elements: int) -> pyo.ConcreteModel:
    """SIR patches on a ring, each with its own distancing, by Radau collocation."""
    m = pyo.ConcreteModel()
    m.t, m.k = dae.ContinuousSet(bounds=(0, 100)), pyo.RangeSet(0, PATCHES - 1)
    m.s, m.i, m.u = (pyo.Var(m.k, m.t, bounds=(0, 1), initialize=0.1) for _ in range(3))
    m.ds, m.di = dae.DerivativeVar(m.s), dae.DerivativeVar(m.i)

    def infections(m, k, t):
        return 0.3 * pyo.exp(-m.u[k, t]) * m.s[k, t] * (m.i[k, t] + m.i[(k + 1) % PATCHES, t] / 5)

    m.new = pyo.Expression(m.k, m.t, rule=infections)
    m.fall = pyo.Constraint(m.k, m.t, rule=lambda m, k, t: m.ds[k, t] == -m.new[k, t])
    m.rise = pyo.Constraint(
        m.k, m.t, rule=lambda m, k, t: m.di[k, t] == m.new[k, t] - m.i[k, t] / 9
    )
    m.cost = dae.Integral(
        m.t, wrt=m.t, rule=lambda m, t: sum(m.i[k, t] + m.u[k, t] ** 2 for k in m.k)
    )
    m.objective = pyo.Objective(rule=lambda m: m.cost)
    m.s[:, 0].fix(0.99)
    m.i[:, 0].fix(0.01)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=POINTS)
    return m


def hand_over(model: pyo.ConcreteModel) -> ModelNLP:
    """All that is done before IPOPT's first iteration, with one evaluation of every derivative."""
    nlp = ModelNLP(model)
    nlp.constraints(nlp.start), nlp.jacobian(nlp.start), nlp.hessian(nlp.start, np.ones(nlp.m), 1)
    return nlp


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--variables", type=int, default=50_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    model = ring_of_epidemics(-(-options.variables // PER_ELEMENT))
    with tempfile.TemporaryDirectory() as folder:
        actions = (lambda: model.write(str(Path(folder, "model.nl"))), lambda: hand_over(model))
        writing, handing = np.min(
            [[*map(seconds, actions)] for _ in range(options.repeats)], axis=0
        )
    print(f"{hand_over(model).n:,} variables: Pyomo writes the .nl file in {writing:.2f} s.")
    print(f"The hand-over takes {handing:.2f} s, which is {handing / writing:.2f} times as long.")


if __name__ == "__main__":
    main()
