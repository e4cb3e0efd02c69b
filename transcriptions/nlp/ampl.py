"""Write an NLP in AMPL's text .nl format, as Gay describes it in "Writing .nl Files"."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import casadi as ca
import numpy as np

from ...support.arrays import Array
from ...support.errors import ProblemError
from ...support.files import PathLike, atomic, write_text
from ...support.tape import Tape
from .ampl_graph import Graph
from .ampl_rows import Rows
from .names import names
from .scaled import ScaledNLP

MAX_OPERATIONS = 20_000_000
#: The magnitude of an expression is judged at the start, and this far to either side of it in the
#: scaled variables, because many expressions are zero at the start itself.
_NEARBY = 0.01


def _limits(lower: Array, upper: Array) -> Iterator[str]:
    for low, high in zip(lower.tolist(), upper.tolist(), strict=True):
        if low == high:
            yield f"4 {low!r}"
        elif low == -np.inf:
            yield "3" if high == np.inf else f"1 {high!r}"
        else:
            yield f"2 {low!r}" if high == np.inf else f"0 {low!r} {high!r}"


def _expanded(nlp: ScaledNLP) -> Tape:
    terms = nlp.program.terms
    if not all(term.element.function.is_a("SXFunction") for term in terms):
        raise ProblemError(
            "An .nl file cannot hold an integrator: export LGR, or shooting with 'rk4'."
        )
    operations = sum(term.element.function.n_instructions() * len(term.variables) for term in terms)
    if operations > MAX_OPERATIONS:
        raise ProblemError(
            f"This NLP has {operations:,} operations; the limit for .nl is {MAX_OPERATIONS:,}."
        )
    parts, x = nlp.symbolic(), ca.SX.sym("x", nlp.n)
    rows = ca.vertcat(nlp.instance.model.sign * parts["f"], parts["g"])
    return Tape([x], ca.Function("rows", [parts["x"]], [rows])(x))


def _arranged(nlp: ScaledNLP, auxiliaries: bool) -> Rows:
    # The steps differ from one variable to the next, so that differences do not stay zero.
    step = _NEARBY * np.cos(np.arange(nlp.n))
    points = np.clip([nlp.x0, nlp.x0 + step, nlp.x0 - step], nlp.lb, nlp.ub).T
    points[:, 0] = nlp.x0
    return Rows(Graph(_expanded(nlp), points), nlp.n, auxiliaries)


def _lines(nlp: ScaledNLP, arranged: Rows, longest: list[int]) -> Iterator[str]:
    """The lines of the .nl file.

    Every variable and row is declared nonlinear. The format then needs no reordering, and a
    solver's vector is in the NLP's own order.
    """
    objective, *constraints = arranged.rows
    zeros = np.zeros(len(arranged.starts))
    n, m = nlp.n + len(zeros), len(constraints)
    cl, cu = np.append(nlp.cl, zeros), np.append(nlp.cu, zeros)
    lb, ub = np.append(nlp.lb, zeros - np.inf), np.append(nlp.ub, zeros + np.inf)
    columns = np.array([column for row in constraints for column in row.weights], int)
    equalities = int((cl == cu).sum())
    ranges = int(np.isfinite(cu - cl).sum()) - equalities
    yield "g3 1 1 0\t# written by ocpkit"
    yield f" {n} {m} 1 {ranges} {equalities}\t# variables, rows, objectives, ranges, equalities"
    yield f" {m} 1\t# nonlinear constraints, objectives"
    yield " 0 0\t# network constraints"
    yield f" {n} {n} {n}\t# nonlinear variables in constraints, objectives, both"
    yield " 0 0 0 1\t# network variables, functions, arithmetic, flags"
    yield " 0 0 0 0 0\t# discrete variables"
    yield f" {len(columns)} {len(objective.weights)}\t# non-zeros in the Jacobian, the gradient"
    yield f" {longest[0]} {longest[1]}\t# longest names of constraints, variables"
    yield f" {len(arranged.defined)} 0 0 0 0\t# defined variables"
    yield from arranged.defined
    yield from (f"C{k}\n{row.text}" for k, row in enumerate(constraints))
    yield f"O0 {int(nlp.instance.model.sign < 0)}\n{objective.text}"
    yield f"x{n}"
    yield from (f"{k} {value!r}" for k, value in enumerate(nlp.x0.tolist() + arranged.starts))
    yield from ("r", *_limits(cl, cu), "b", *_limits(lb, ub))
    yield f"k{n - 1}"
    yield from map(str, np.cumsum(np.bincount(columns, minlength=n))[:-1])
    for k, row in enumerate([*constraints, objective]):
        if row.weights:
            yield f"J{k} {len(row.weights)}" if k < m else f"G0 {len(row.weights)}"
            yield from (f"{column} {weight!r}" for column, weight in row.weights.items())


def count_auxiliaries(nlp: ScaledNLP) -> int:
    """How many auxiliary variables the NLP's file has by default, or 0 if it can have no file."""
    try:
        return len(_arranged(nlp, auxiliaries=True).starts)
    except ProblemError:
        return 0


def write_nl(nlp: ScaledNLP, path: PathLike, auxiliaries: bool = True) -> int:
    """Write `path` with its .row and .col files, and return the number of auxiliary variables."""
    target, program = Path(path), nlp.program
    if target.suffix != ".nl":
        raise ProblemError(f"The name of an .nl file must end in .nl, unlike {path}.")
    arranged = _arranged(nlp, auxiliaries)
    added = range(len(arranged.starts))
    objective, *rows = names(program.model, program.rows)
    lists = {
        ".row": [*rows, *(f"auxiliary.equation@{k}" for k in added), objective],
        ".col": [
            *names(program.model, program.variables),
            *(f"auxiliary.value@{k}" for k in added),
        ],
    }
    longest = [max(len(name.encode()) for name in found) for found in lists.values()]
    with atomic(target) as file:
        file.writelines(line + "\n" for line in _lines(nlp, arranged, longest))
    for suffix, found in lists.items():
        write_text(target.with_suffix(suffix), "".join(name + "\n" for name in found))
    return len(added)
