"""IPOPT through `casadi.nlpsol`, and what CasADi's other solvers share with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import casadi as ca
import numpy as np

from ...support.arrays import Array, Index
from ...support.errors import ProblemError
from ...support.quiet import hushed
from ...transcriptions.nlp.scaled import ScaledNLP
from ..run import Guard, Latest, PrimalDual, Run, stdout_diverted

_QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
#: CasADi looks for NaNs itself, and IPOPT's own check crashes on the failure that CasADi reports.
_NO_SECOND_CHECK = {"check_derivatives_for_naninf": "no"}


class Callback(ca.Callback):  # type: ignore[misc]
    """A CasADi function that calls Python on views of CasADi's own buffers."""

    def __init__(
        self,
        name: str,
        inputs: Sequence[int],
        outputs: Sequence[ca.Sparsity],
        function: Callable[..., Sequence[Any]],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._inputs[k])

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return self._outputs[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        views = (
            np.frombuffer(a) if a else np.zeros(n)
            for a, n in zip(arguments, self._inputs, strict=True)
        )
        for result, value in zip(results, self._function(*views), strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0


def _sparsity(rows: Index, columns: Index, shape: tuple[int, int]) -> tuple[ca.Sparsity, Index]:
    """The pattern in CasADi's column order, and the permutation that takes values there."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return ca.Sparsity(*shape, starts.tolist(), rows[order].tolist()), order


def _oracle(nlp: ScaledNLP, guard: Guard) -> dict[str, Callback]:
    """The same callbacks that cyipopt gets, in the shapes that CasADi's IPOPT binding expects."""
    n, m, dense = nlp.n, nlp.m, ca.Sparsity.dense
    jacobian_pattern, order = _sparsity(*nlp.jacobianstructure(), (m, n))
    hessian_pattern, _ = _sparsity(*nlp.hessianstructure()[::-1], (n, n))
    f, g = guard.wrap(nlp.objective, ()), guard.wrap(nlp.constraints, m)
    gradient, jacobian = guard.wrap(nlp.gradient, n), guard.wrap(nlp.jacobian, len(order))
    hessian = guard.wrap(nlp.hessian, hessian_pattern.nnz())
    return {
        "rows": Callback("rows", [n], [dense(1), dense(m)], lambda x: (f(x), g(x))),
        "grad_f": Callback(
            "grad_f", [n, 0], [dense(1), dense(n)], lambda x, _: (f(x), gradient(x))
        ),
        "jac_g": Callback(
            "jac_g", [n, 0], [dense(m), jacobian_pattern], lambda x, _: (g(x), jacobian(x)[order])
        ),
        "hess_lag": Callback(
            "hess_lag", [n, 0, 1, m], [hessian_pattern], lambda x, _, s, w: (hessian(x, w, s[0]),)
        ),
    }


def build(
    solver: str,
    problem: dict[str, Any],
    options: Mapping[str, Any],
    named: Mapping[str, Any],
    **hooks: Any,
) -> ca.Function:
    """Make the CasADi solver. `named` are the user's own options, to quote if one is refused."""
    own = {"ipopt": {**options, **_NO_SECOND_CHECK}} if solver == "ipopt" else options
    try:
        with nullcontext() if solver == "ipopt" else stdout_diverted(), hushed():
            return ca.nlpsol("solver", solver, problem, {**_QUIET, **own, **hooks})
    except RuntimeError as error:
        lines = [
            line
            for line in str(error).splitlines()
            if "ption" in line and "print_options" not in line
        ]
        reason = (lines or [str(error)])[-1].split(": ", 1)[-1]
        raise ProblemError(f"{solver} refused one of the options {dict(named)}: {reason}") from None


def try_options(options: Mapping[str, Any]) -> None:
    """Minimise the square of one variable by IPOPT with these options."""
    x = ca.SX.sym("x")
    with stdout_diverted():
        build("ipopt", {"x": x, "f": x**2}, options, options)(x0=1)


def watcher(nlp: ScaledNLP, guard: Guard, show: Callable[[Array], None]) -> Callback:
    """The callback of each iteration, which passes the variables to `show`."""

    def each_iteration(x: Array, f: Array, g: Array, *_: Array) -> tuple[float]:
        show(x)
        guard.record(float(f[0]), float(np.abs(g - np.clip(g, nlp.cl, nlp.cu)).max(initial=0)))
        return (float(guard.stopping),)

    return Callback(
        "watcher", [nlp.n, 1, nlp.m, nlp.n, nlp.m, 0], [ca.Sparsity.dense(1)], each_iteration
    )


def arguments(nlp: ScaledNLP, start: PrimalDual) -> dict[str, Array]:
    limits = {"lbx": nlp.lb, "ubx": nlp.ub, "lbg": nlp.cl, "ubg": nlp.cu}
    return {"x0": start.x, "lam_g0": start.rows, "lam_x0": start.bounds, **limits}


def vectors(result: Mapping[str, ca.DM]) -> list[Array]:
    """The variables and the two multipliers in a solver's result."""
    return [result[key].full().ravel() for key in ("x", "lam_g", "lam_x")]


def run(
    named: Mapping[str, Any],
    nlp: ScaledNLP,
    start: PrimalDual,
    options: Mapping[str, Any],
    guard: Guard,
) -> Run:
    oracle, x, seen = _oracle(nlp, guard), ca.MX.sym("x", nlp.n), Latest(start.x)
    problem = dict(zip("xfg", (x, *oracle["rows"](x)), strict=True))
    hooks = {name: callback for name, callback in oracle.items() if name != "rows"}
    hooks["iteration_callback"] = watcher(nlp, guard, seen.step)
    function = build("ipopt", problem, options, named, no_nlp_grad=True, calc_lam_p=False, **hooks)
    try:
        result = function(**arguments(nlp, start))
    except RuntimeError:
        return Run(start, "Internal_Error", seen.iterations, answered=False)
    stats = function.stats()
    steps = stats.get("iterations", {})
    history = list(zip(*(steps.get(key, []) for key in ("obj", "inf_pr", "inf_du")), strict=False))
    count, shift = (stats["iter_count"], steps["regularization_size"][-1]) if history else (0, 0.0)
    return Run(PrimalDual(*vectors(result)), stats["return_status"], count, history, shift)
