"""SciPy's SLSQP and trust-constr, with the NLP's exact derivatives."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...transcriptions.nlp.scaled import ScaledNLP
from ..run import OUT_OF_ITERATIONS, STOPPED, SUCCEEDED, Guard, Latest, PrimalDual, Run, crashed
from ..stationarity import completed

#: SLSQP is dense. With more variables it needs over a gigabyte, and minutes for one iteration.
MOST_FOR_SLSQP = 4_000
#: The code with which each method says that it is out of iterations.
_LIMIT_CODES = {"slsqp": 9, "trust-constr": 0}


class _Stop(Exception):
    """Leaves SciPy's loop, which in some versions cannot be asked to end."""


def run(
    method: str, nlp: ScaledNLP, start: PrimalDual, options: Mapping[str, Any], guard: Guard
) -> Run:
    """Neither method can start from multipliers."""
    seen, before = Latest(start.x), dict(nlp.evaluations)

    def each_iteration(x: Array, *_: Any) -> None:
        seen.step(x)
        if guard.stopping:
            raise _Stop

    described = _for_slsqp(nlp) if method == "slsqp" else _for_trust_constr(nlp)
    try:
        found = _minimize(
            method, nlp.objective, start.x, options, callback=each_iteration, **described
        )
    except _Stop:
        counts = nlp.evaluated_since(before)
        return Run(completed(nlp, seen.x), STOPPED, seen.iterations, evaluations=counts)
    except ProblemError:
        raise
    except (ValueError, TypeError, ArithmeticError, RuntimeError, MemoryError) as error:
        return crashed(start, f"{type(error).__name__}: {error}")
    status = OUT_OF_ITERATIONS if found.status == _LIMIT_CODES[method] else str(found.message)
    counts, multipliers = nlp.evaluated_since(before), found.get("v", ())
    point = completed(nlp, found.x, *multipliers)
    return Run(point, SUCCEEDED if found.success else status, int(found.nit), evaluations=counts)


def try_options(method: str, options: Mapping[str, Any]) -> None:
    """Minimise the square of one variable with these options."""
    try:
        _minimize(method, lambda x: x @ x, np.ones(1), options, jac=lambda x: 2 * x)
    except ProblemError:
        raise
    except (ValueError, TypeError) as error:
        raise ProblemError(f"{method} refused the options {dict(options)}: {error}") from None


def _minimize(
    method: str, objective: Callable[..., Any], x: Array, options: Mapping[str, Any], **more: Any
) -> Any:
    from scipy.optimize import OptimizeWarning, minimize

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says how the run went
        warnings.filterwarnings("error", "Unknown solver options", OptimizeWarning)
        try:
            return minimize(objective, x, method=method, options=dict(options), **more)
        except OptimizeWarning as error:
            raise ProblemError(f"{method} refused the options {dict(options)}: {error}") from None


def _jacobian(nlp: ScaledNLP, x: Array) -> Any:
    return scipy.sparse.csr_array((nlp.jacobian(x), nlp.jacobianstructure()), shape=(nlp.m, nlp.n))


def _for_slsqp(nlp: ScaledNLP) -> dict[str, Any]:
    from scipy.optimize import Bounds

    if nlp.n > MOST_FOR_SLSQP:
        raise ProblemError(
            f"slsqp is dense, and takes at most {MOST_FOR_SLSQP:,} variables, not {nlp.n:,}."
        )

    def side(kind: str, rows: Any, limits: Array, sign: int) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: sign * (nlp.constraints(x)[rows] - limits[rows]),
            "jac": lambda x: sign * _jacobian(nlp, x)[rows].toarray(),
        }

    equal = nlp.cl == nlp.cu
    sides = (
        ("eq", equal, nlp.cl, 1),
        ("ineq", ~equal & np.isfinite(nlp.cl), nlp.cl, 1),
        ("ineq", ~equal & np.isfinite(nlp.cu), nlp.cu, -1),
    )
    constraints = [side(*one) for one in sides if one[1].any()]
    return {"jac": nlp.gradient, "bounds": Bounds(nlp.lb, nlp.ub), "constraints": constraints}


def _for_trust_constr(nlp: ScaledNLP) -> dict[str, Any]:
    from scipy.optimize import Bounds, NonlinearConstraint

    def hessian(x: Array, multipliers: Array, factor: float) -> Any:
        entries = nlp.hessian(x, multipliers, factor), nlp.hessianstructure()
        lower = scipy.sparse.csr_array(entries, shape=(nlp.n, nlp.n))
        return lower + scipy.sparse.tril(lower, -1).T

    rows = NonlinearConstraint(
        nlp.constraints, nlp.cl, nlp.cu, lambda x: _jacobian(nlp, x), lambda x, y: hessian(x, y, 0)
    )
    return {
        "jac": nlp.gradient,
        "hess": lambda x: hessian(x, np.zeros(nlp.m), 1),
        "bounds": Bounds(nlp.lb, nlp.ub),
        "constraints": rows,
    }
