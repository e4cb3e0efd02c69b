"""What cross-entropy and the sweep reach, and how fast the rollouts are."""

from __future__ import annotations

import tracemalloc
from functools import partial

import numpy as np
from timing import best_of, hardware, heading, row

import ocpkit as ok
from ocpkit.formulations.instance import Instance
from ocpkit.support.cores import usable_cores
from ocpkit.transcriptions.initial_guess import InitialGuesses
from ocpkit.warmstarts.cross_entropy.kernel import PATH, Batch, Kernel, limited


def rollouts(name: str, samples: int, steps: int) -> tuple[Kernel, Kernel, Batch, np.ndarray]:
    instance = Instance(ok.catalogue.load(name))
    guesses, pieces = InitialGuesses(instance), 20
    shape = (pieces, 2, instance.model.u.numel(), samples)
    controls = guesses.constants[:, None] * np.random.default_rng(0).uniform(0.5, 1.5, shape)
    constants = np.append(instance.parameters, np.ones(3 * limited(instance.model)[0].numel()))
    batch = Batch(
        np.linspace(0, 1, pieces + 1),
        np.full(pieces, steps // pieces),
        controls,
        np.zeros((0, samples)),
        constants,
    )
    compiled, plain = (Kernel(instance.model, PATH, (), flag) for flag in (True, False))
    return compiled, plain, batch, np.tile(guesses.start[:, None], samples)


def kernels() -> None:
    heading(
        "2,000 RK4 rollouts of 400 steps",
        ("problem", "NumPy (s)", "kernel, 1 thread (s)", "ratio", "all threads (s)"),
    )
    for name in ("sirc-early", "patches-constant", "msm-prep"):
        compiled, plain, batch, start = rollouts(name, 2_000, 400)
        slow, expected = best_of(2, partial(plain, batch, start))
        fast, found = best_of(9, partial(compiled, batch, start))
        threaded, _ = best_of(9, partial(compiled, batch, start, usable_cores()))
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-9)
        row(name, f"{slow:.3f}", f"{fast:.4f}", f"{slow / fast:.0f}", f"{threaded:.4f}")
    peaks = []
    for steps in (400, 40_000):
        tracemalloc.start()
        ok.cross_entropy(
            ok.catalogue.load("sirc-early"),
            steps=steps,
            refine=False,
            max_iterations=2,
            samples=2_000,
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"\nA search with 100 times the steps needs {peaks[1] / peaks[0]:.2f} times the memory.")


def starts() -> None:
    heading("Gaps to the reference", ("problem", "CE gap", "CE (s)", "sweep gap", "sweep (s)"))
    for name in ok.catalogue.names():
        p, reference = ok.catalogue.load(name), ok.catalogue.reference(name)
        ok.cross_entropy(p, max_iterations=1)  # compiles
        found = [ok.cross_entropy(p), None if p.model().baselines else ok.sweep(p)]
        cells = [
            (f"{abs(w.objective / reference - 1):.0e}", f"{w.seconds:.1f}") if w else "--"
            for w in found
        ]
        row(name, *cells[0], *cells[1])


if __name__ == "__main__":
    print(hardware())
    kernels()
    starts()
