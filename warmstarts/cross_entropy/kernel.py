"""Many RK4 rollouts at once, in one fused loop with the samples innermost."""

from __future__ import annotations

import ctypes
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import comb
from typing import Any

import casadi as ca
import numpy as np

from ...formulations.analysis.dae_index import newton
from ...formulations.model import Model
from ...simulation.integration import TABLEAUS
from ...support.arrays import Array, Index
from ...support.symbolic import stack
from ...support.tape import Tape
from . import compiler
from .codegen import LANES, PRELUDE, c_body, numpy_values

#: The kinds of kernel. PATH integrates the states under the sampled controls, and SPENDING only the
#: spending that does not depend on the states. A kind of 0 or more is the index of a baseline,
#: whose controls replace the sampled ones.
PATH, SPENDING = -1, -2
_RK4 = TABLEAUS["rk4"]
#: The operations that each thread must have to do. With fewer, the call is over before another
#: thread could help.
_WORTH_A_THREAD = 3e6
#: The rates are evaluated this far inside each piece, in time scaled to [0, 1], so that data that
#: jump at a breakpoint are read on the correct side.
_INSET = 1e-13

_LOOP = """
static inline __attribute__((always_inline))
void rates(double t, const V *x, const V *u, const V *z, const V *v, const double *p, V *out) {
%(body)s
}
/* The samples are the last axis of each array, so its rows are `stride` numbers apart. */
#define AT(array, row) (*(V *)((array) + (row) * stride + s))
void run(long first, long last, long stride, long pieces, long order, const double *breaks,
         const long *steps, const double *controls, const double *statics, const double *p,
         double *state, double *totals) {
  static const double node[] = {0, 0.5, 0.5, 1}, weight[] = {1. / 6, 1. / 3, 1. / 3, 1. / 6};
  for (long s = first; s < last; s += LANES) {
    V x[NX + 1], y[NX + 1], next[NX + NQ], z[NZ + 1], v[NV + 1], u[NU + 1], out[NX + NQ + NZ];
    for (int i = 0; i < NX; i++) next[i] = AT(state, i);
    for (int i = 0; i < NQ; i++) next[NX + i] = ALL(0.0);
    for (int i = 0; i < NZ; i++) z[i] = AT(state, NS + i);
    for (int i = 0; i < NV; i++) v[i] = AT(statics, i);
    for (long k = 0; k < pieces; k++) {
      const double width = breaks[k + 1] - breaks[k], part = 1.0 / steps[k], h = width * part;
      V c[4][NU + 1];
      for (int j = 0; j < order; j++)
        for (int i = 0; i < NU; i++) c[j][i] = AT(controls, (k * order + j) * NU + i);
      for (long n = 0; n < steps[k]; n++) {
        for (int i = 0; i < NX; i++) y[i] = x[i] = next[i];
        for (int stage = 0; stage < 4; stage++) {
          const double b = (n + node[stage]) * part, a = 1 - b;
          if (stage != 2) /* the two middle stages share their controls */
            for (int i = 0; i < NU; i++)
              u[i] = order == 1 ? c[0][i] : order == 2 ? a * c[0][i] + b * c[1][i]
                : a * a * (a * c[0][i] + 3 * b * c[1][i]) + b * b * (3 * a * c[2][i] + b * c[3][i]);
          rates(breaks[k] + %(inset)r + b * (width - 2 * %(inset)r), y, u, z, v, p, out);
          for (int i = 0; i < NX + NQ; i++) next[i] += h * weight[stage] * out[i];
          for (int i = 0; i < NX; i++) y[i] = x[i] + h * node[(stage + 1) & 3] * out[i];
          for (int i = 0; i < NZ; i++) z[i] = out[NX + NQ + i];
        }
      }
    }
    for (int i = 0; i < NX; i++) AT(state, i) = next[i];
    for (int i = 0; i < NZ; i++) AT(state, NS + i) = z[i];
    for (int i = 0; i < NQ; i++) AT(totals, i) = next[NX + i];
  }
}
"""


@dataclass(frozen=True)
class Batch:
    """The inputs of a kernel for many samples, whose number is a multiple of `LANES`.

    `steps` is the number of RK4 steps on each piece between `breaks`. `controls` are Bernstein
    coefficients of shape (pieces, order, controls, samples), and `statics` has a column for each
    sample. `constants` are the parameters, followed by the lower limits, the upper limits and the
    scales of the quantities that `limited` returns.
    """

    breaks: Array
    steps: Index
    controls: Array
    statics: Array
    constants: Array

    def between(self, first: int, last: int) -> Batch:
        """The pieces from `first` up to `last`. Its `controls` are a view, not a copy."""
        return Batch(
            self.breaks[first : last + 1],
            self.steps[first:last],
            self.controls[first:last],
            self.statics,
            self.constants,
        )


def limited(model: Model) -> tuple[ca.SX, Index]:
    """The states, algebraic states and path constraints, and the indices of their limits."""
    values = stack([model.x, model.z, model.path.body])
    return values, np.concatenate([model.state_limits, model.implicit_limits, model.path.limits])


class Kernel:
    """Integrates the states, the running cost, the spending and the violation of path limits.

    `kind` is `PATH`, `SPENDING` or the index of a baseline. `checked` lists the entries of
    `limited` whose violation is integrated.
    """

    def __init__(
        self, model: Model, kind: int, checked: tuple[int, ...], compiled: bool = True
    ) -> None:
        values = limited(model)[0]
        lower, upper, size = (
            ca.SX.sym(name, values.numel()) for name in ("lower", "upper", "size")
        )
        beyond = ca.fmax(ca.fmax(lower - values, values - upper), 0) / size
        violation = ca.sum1(stack([0, *(beyond[k] for k in checked if kind == PATH)]))
        if kind == SPENDING:
            free = [
                0 if ca.depends_on(r, stack([model.x, model.z])) else r
                for r in ca.vertsplit(model.rates)
            ]
            output, self._moving, self._roots = stack([*free, 0]), 0, 0
        else:
            output = ca.substitute(
                stack([model.ode, model.rates, violation, model.z]),
                model.z,
                newton(model.residuals, model.z),
            )
            self._moving, self._roots = model.x.numel(), model.z.numel()
        if kind >= 0:
            output = ca.substitute(output, model.u, model.baselines[kind].controls)
        self._states, self._totals = model.x.numel(), model.rates.numel() + 1
        inputs = [*model.point[:-1], stack([model.p, lower, upper, size])]
        self._tape = Tape(inputs, ca.cse(output))
        self._run = self._compile(inputs) if compiled else None

    @property
    def compiled(self) -> bool:
        return self._run is not None

    def __call__(self, batch: Batch, state: Array, threads: int = 1) -> tuple[Array, Array]:
        """The final states and algebraic states, and the integrals, from `state` at the start."""
        state, count = state.copy(), state.shape[1]
        totals = np.empty((self._totals, count))
        if self._run is None:
            with np.errstate(all="ignore"):
                self._with_numpy(batch, state, totals)
            return state, totals
        arrays = [
            np.ascontiguousarray(a)
            for a in (
                batch.breaks,
                batch.steps.astype(ctypes.c_long),
                batch.controls,
                batch.statics,
                batch.constants,
            )
        ]
        arguments = (
            count,
            *batch.controls.shape[:2],
            *(a.ctypes.data for a in (*arrays, state, totals)),
        )
        work = count * int(batch.steps.sum()) * len(self._tape)
        parts = int(max(1, min(threads, work / _WORTH_A_THREAD)))
        edges = (np.arange(parts + 1) * (count // LANES) // parts * LANES).tolist()
        if parts == 1:
            self._run(0, count, *arguments)
        else:
            run = self._run
            with ThreadPoolExecutor(parts) as pool:
                list(pool.map(lambda first, last: run(first, last, *arguments), edges, edges[1:]))
        return state, totals

    def _compile(self, inputs: list[ca.SX]) -> Any:
        names = [
            ["t"],
            *(
                [f"{letter}[{k}]" for k in range(part.numel())]
                for letter, part in zip("xuzvp", inputs[1:], strict=True)
            ),
        ]
        body = c_body(self._tape, names, [False, True, True, True, True, False])
        sizes = {
            "NX": self._moving,
            "NS": self._states,
            "NQ": self._totals,
            "NZ": self._roots,
            "NU": inputs[2].numel(),
            "NV": inputs[4].numel(),
        }
        defines = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        library = compiler.load(PRELUDE + defines + _LOOP % {"body": body, "inset": _INSET})
        if library is None:
            return None
        library.run.argtypes, library.run.restype = (
            [ctypes.c_long] * 5 + [ctypes.c_void_p] * 7,
            None,
        )
        return library.run

    def _with_numpy(self, batch: Batch, state: Array, totals: Array) -> None:
        """The same loop, one NumPy call an operation, for machines with no compiler."""
        moving, constants = self._moving, batch.constants.tolist()
        x, z = state[:moving], state[self._states :]
        totals[:] = 0
        out = np.empty((moving + len(totals) + self._roots, state.shape[1]))
        for k, (steps, coefficients) in enumerate(zip(batch.steps, batch.controls, strict=True)):
            width, degree = batch.breaks[k + 1] - batch.breaks[k], len(coefficients) - 1
            for n in range(steps):
                start = x.copy()
                for node, weight in zip(_RK4.nodes, _RK4.weights, strict=True):
                    b = (n + node) / steps
                    u = sum(
                        comb(degree, j) * b**j * (1 - b) ** (degree - j) * c
                        for j, c in enumerate(coefficients)
                    )
                    y = start + node * width / steps * out[:moving] if node else start
                    time = batch.breaks[k] + _INSET + b * (width - 2 * _INSET)
                    inputs = [[time], y if moving else state, u, z, batch.statics, constants]
                    for row, value in zip(out, numpy_values(self._tape, inputs), strict=True):
                        row[:] = value
                    x += weight * width / steps * out[:moving]
                    totals += weight * width / steps * out[moving : moving + len(totals)]
                    z[: self._roots] = out[moving + len(totals) :]
