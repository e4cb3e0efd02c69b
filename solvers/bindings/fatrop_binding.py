"""fatrop, an interior-point solver built on the Riccati recursion, through `casadi.nlpsol`."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...support.workers import in_child
from ...transcriptions.nlp.scaled import ScaledNLP
from ..run import STOPPED, SUCCEEDED, Guard, Latest, PrimalDual, Run, crashed
from ..stationarity import completed
from .casadi_binding import Callback, build, evaluations, silenced, vectors
from .staged import Staged


def run(nlp: ScaledNLP, start: PrimalDual, options: Mapping[str, Any], guard: Guard) -> Run:
    """CasADi's interface gives fatrop no multipliers, shows no iterates, and cannot be stopped.

    So it runs in a child process, which can be killed. The Hessian, which is evaluated once at each
    iterate, sends that iterate here.
    """
    began, staged, seen = time.perf_counter(), Staged(nlp, start.x), Latest(start.x, -1)
    ends: list[tuple[list[Array], dict[str, Any], float, float]] = []

    def solve(send: Callable[[Any], None]) -> None:
        def keep(w: Array) -> tuple[float]:
            send(w[staged.variables])
            return (0.0,)

        w, f, g = (staged.problem[key] for key in "xfg")
        keeper = Callback("keeper", [w.numel()], [ca.Sparsity.dense(1)], keep)
        none, factor, y = ca.MX.sym("p", 0), ca.MX.sym("factor"), ca.MX.sym("y", g.numel())
        hessian, gradient = ca.hessian(factor * f + ca.dot(y, g), w)
        own = ca.Function("nlp_hess_l", [w, none, factor, y], [gradient + keeper(w), hessian])
        settings = {"fatrop": dict(options), "cache": {own.name(): own}, **staged.structure}
        function = build("fatrop", staged.problem, settings, options)
        with silenced(options):
            called, cpu = time.perf_counter(), time.process_time()
            result = vectors(function(**staged.arguments))
        send((result, function.stats(), time.perf_counter() - called, time.process_time() - cpu))

    def receive(message: Any) -> None:
        (ends.append if isinstance(message, tuple) else seen.step)(message)

    fault = in_child(solve, receive, lambda: guard.stopping)
    if not ends:
        if fault:
            return crashed(start, f"fatrop ended with {fault}")
        return Run(completed(nlp, seen.x), STOPPED, max(seen.iterations, 0))
    (x, rows, bounds), stats, seconds, cpu = ends[0]
    return Run(
        PrimalDual(x[staged.variables], rows[staged.rows], bounds[staged.variables]),
        SUCCEEDED if stats["success"] else f"Failed_With_Code_{stats['return_status']}",
        int(stats["iter_count"]),
        evaluations=evaluations(stats),
        setup_seconds=time.perf_counter() - began - seconds,
        cpu_seconds=cpu,
    )


def try_options(options: Mapping[str, Any]) -> None:
    """Minimise the square of one variable with these options, which only a solve checks."""
    x = ca.SX.sym("x")
    function = build("fatrop", {"x": x, "f": x**2}, {"fatrop": dict(options)}, options)
    try:
        with silenced({}):
            function(x0=1)
    except RuntimeError as error:
        reason = str(error).splitlines()[-1].split(": ", 1)[-1]
        raise ProblemError(f"fatrop refused one of the options {dict(options)}: {reason}") from None
