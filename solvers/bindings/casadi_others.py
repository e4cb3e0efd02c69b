"""The solvers that CasADi ships beside IPOPT. They differentiate the NLP's expression themselves.

Some cannot be stopped within an iteration, and fatrop not at all. So each runs in a child process,
which sends its iterates here and can be killed.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import casadi as ca

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...support.quiet import hushed
from ...transcriptions.nlp.scaled import ScaledNLP
from ..run import STOPPED, SUCCEEDED, Guard, Latest, PrimalDual, Run, crashed, stdout_diverted
from ..stationarity import completed
from .casadi_binding import Callback, arguments, build, vectors, watcher
from .staged import Staged

#: CasADi's names for the functions that its solvers call, by what they evaluate.
_COUNTERS = {
    "functions": ("nlp_fg", "nlp_g"),
    "jacobians": ("nlp_jac_fg", "nlp_jac_g", "nlp_gf_jg"),
    "hessians": ("nlp_hess_l",),
    "hessian_products": ("fwd1_nlp_grad_l",),
}
#: These show their start as well as each later iterate.
_SHOW_THE_START = ("fatrop", "sqpmethod")


def run(
    solver: str, nlp: ScaledNLP, start: PrimalDual, options: Mapping[str, Any], guard: Guard
) -> Run:
    from ...support.workers import in_child

    began, ends, parent = time.perf_counter(), list[Run](), os.getpid()
    seen, outlet = Latest(start.x, -(solver in _SHOW_THE_START)), list[Callable[[Any], None]]()
    # The child only calls the solver, so that it needs no lock which another thread may hold.
    here = Guard(lambda: os.getpid() == parent and guard.stopping)
    make = _fatrop if solver == "fatrop" else _other
    call = make(solver, nlp, start, options, here, lambda x: outlet[0](x))

    def solve(send: Callable[[Any], None]) -> None:
        outlet.append(send)
        called, cpu = time.perf_counter(), time.process_time()
        point, stats = call()
        seconds, cpu = time.perf_counter() - called, time.process_time() - cpu
        send(replace(_outcome(point, stats), seconds=seconds, cpu_seconds=cpu))

    def receive(message: Any) -> None:
        (ends.append if isinstance(message, Run) else seen.step)(message)

    setup = time.perf_counter() - began
    with _silenced(options):
        fault, count = in_child(solve, receive, lambda: guard.stopping), max(seen.iterations, 0)
    if ends:
        status = STOPPED if guard.stopping and not ends[0].converged else ends[0].status
        count = count if ends[0].iterations is None else ends[0].iterations
        setup = time.perf_counter() - began - ends[0].seconds
        return replace(ends[0], status=status, iterations=count, setup_seconds=setup)
    if guard.stopping or count:  # SLEQP raises when it fails, and when it is told to stop
        status = STOPPED if guard.stopping else f"Failed: {fault}"
        return Run(completed(nlp, seen.x), status, count, setup_seconds=setup)
    return crashed(start, f"{solver} ended with {fault}")


Call = Callable[[], tuple[PrimalDual, dict[str, Any]]]


def _other(
    solver: str,
    nlp: ScaledNLP,
    start: PrimalDual,
    options: Mapping[str, Any],
    guard: Guard,
    send: Callable[[Array], None],
) -> Call:
    hook = watcher(nlp, guard, send)
    function = build(solver, nlp.symbolic(), options, options, iteration_callback=hook)

    def call(_alive: Callback = hook) -> tuple[PrimalDual, dict[str, Any]]:
        return PrimalDual(*vectors(function(**arguments(nlp, start)))), function.stats()

    return call


def _fatrop(
    solver: str,
    nlp: ScaledNLP,
    start: PrimalDual,
    options: Mapping[str, Any],
    _guard: Guard,
    send: Callable[[Array], None],
) -> Call:
    """CasADi gives fatrop no multipliers, and no callback for its iterations.

    So the Hessian, which is evaluated once at each iterate, sends that iterate.
    """
    staged = Staged(nlp, start.x)

    def keep(w: Array) -> tuple[float]:
        send(w[staged.variables])
        return (0.0,)

    w, f, g = (staged.problem[key] for key in "xfg")
    hook = Callback("keeper", [w.numel()], [ca.Sparsity.dense(1)], keep)
    none, factor, y = ca.MX.sym("p", 0), ca.MX.sym("factor"), ca.MX.sym("y", g.numel())
    hessian, gradient = ca.hessian(factor * f + ca.dot(y, g), w)
    own = ca.Function("nlp_hess_l", [w, none, factor, y], [gradient + hook(w), hessian])
    settings = {solver: dict(options), "cache": {own.name(): own}, **staged.structure}
    function = build(solver, staged.problem, settings, options)

    def call(_alive: Callback = hook) -> tuple[PrimalDual, dict[str, Any]]:
        x, rows, bounds = vectors(function(**staged.arguments))
        point = PrimalDual(x[staged.variables], rows[staged.rows], bounds[staged.variables])
        return point, function.stats()

    return call


def _outcome(point: PrimalDual, stats: Mapping[str, Any]) -> Run:
    status, count = stats.get("return_status", "Failed"), stats.get("iter_count", -1)
    status = status if isinstance(status, str) else f"Failed_With_Code_{status}"
    calls = {
        kind: sum(counts)
        for kind, names in _COUNTERS.items()
        if (counts := [stats[key] for name in names if (key := f"n_call_{name}") in stats])
    }
    status = SUCCEEDED if stats["success"] else status
    return Run(point, status, int(count) if count >= 0 else None, evaluations=calls)


@contextmanager
def _silenced(options: Mapping[str, Any]) -> Iterator[None]:
    """No option makes some of the solvers quiet. One of the user's may ask them to speak."""
    with ExitStack() as stack:
        if not _asks_for_output(options):
            stack.enter_context(stdout_diverted())
            stack.enter_context(hushed())
        yield


def _asks_for_output(options: Mapping[str, Any]) -> bool:
    return any(
        _asks_for_output(value)
        if isinstance(value, Mapping)
        else value not in (0, "SILENT") and key.startswith(("print", "log", "verbose"))
        for key, value in options.items()
    )


def try_options(solver: str, options: Mapping[str, Any], named: Mapping[str, Any]) -> None:
    """Minimise the square of one variable with these options, as some are checked only then."""
    x = ca.SX.sym("x")
    own = {solver: dict(options)} if solver == "fatrop" else options
    function = build(solver, {"x": x, "f": x**2}, own, named)
    try:
        with _silenced({}):
            function(x0=1)
    except RuntimeError as error:
        reason = str(error).splitlines()[-1].split(": ", 1)[-1]
        raise ProblemError(f"{solver} refused one of the options {dict(named)}: {reason}") from None
