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
from .names import names
from .scaled import ScaledNLP

MAX_OPERATIONS = 20_000_000
#: Readers of .nl files recurse, so an expression deeper than this is split by a defined variable.
_DEEPEST = 40

_CODES = {
    "add": 0, "sub": 1, "mul": 2, "div": 3, "fmod": 4, "pow": 5, "constpow": 5, "floor": 13,
    "ceil": 14, "fabs": 15, "neg": 16, "tanh": 37, "tan": 38, "sqrt": 39, "sinh": 40, "sin": 41,
    "log": 43, "exp": 44, "cosh": 45, "cos": 46, "atanh": 47, "atan2": 48, "atan": 49, "asinh": 50,
    "asin": 51, "acosh": 52, "acos": 53,
}  # fmt: skip
#: Operations that the format lacks, or that not every reader has, in prefix notation.
_FORMS = {
    "sq": "o5 a n2", "twice": "o2 n2 a", "inv": "o3 n1 a", "log1p": "o43 o0 n1 a",
    "expm1": "o1 o44 a n1", "hypot": "o39 o0 o5 a n2 o5 b n2",
    "fmin": "o2 n0.5 o1 o0 a b o15 o1 a b", "fmax": "o2 n0.5 o0 o0 a b o15 o1 a b",
    "lt": "o35 o22 a b n1 n0", "le": "o35 o23 a b n1 n0", "eq": "o35 o24 a b n1 n0",
    "ne": "o35 o30 a b n1 n0", "not": "o35 o24 a n0 n1 n0", "if_else_zero": "o35 o30 a n0 b n0",
    "and": "o35 o21 o30 a n0 o30 b n0 n1 n0", "or": "o35 o20 o30 a n0 o30 b n0 n1 n0",
    "sign": "o35 o22 a n0 n-1 o35 o22 n0 a n1 n0",
}  # fmt: skip


class _Graph:
    """Expressions as prefix text.

    An expression that is used twice becomes a defined variable. Without that, the text of a few
    Runge-Kutta steps would be astronomically long.
    """

    def __init__(self, tape: Tape, count: int) -> None:
        self._nodes: list[list[str | int]] = [[f"v{k}"] for k in range(count)]
        self._uses = [0] * count
        self._roots = tape.run(
            [range(count)], lambda value: self._add([f"n{value!r}"]), self._apply
        )
        self._count = count

    def _add(self, words: list[str | int]) -> int:
        for word in words:
            if isinstance(word, int):
                self._uses[word] += 1
        self._nodes.append(words)
        self._uses.append(0)
        return len(self._nodes) - 1

    def _apply(self, operation: str, *operands: int) -> int:
        if operation in _CODES:
            return self._add([f"o{_CODES[operation]}", *operands])
        if operation not in _FORMS:
            raise ProblemError(
                f"The .nl format has no function '{operation}', which the problem uses."
            )
        meaning = dict(zip("ab", operands, strict=False))
        return self._add([meaning.get(word, word) for word in _FORMS[operation].split()])

    def texts(self) -> tuple[list[str], list[str]]:
        """The defined variables' segments, and the text of each output."""
        for root in self._roots:
            self._uses[root] += 1
        defined: list[str] = []
        texts: list[str] = []
        depths: list[int] = []
        for words, uses in zip(self._nodes, self._uses, strict=True):
            text = "\n".join(word if isinstance(word, str) else texts[word] for word in words)
            depth = 1 + max((depths[word] for word in words if isinstance(word, int)), default=0)
            if depth > _DEEPEST or (uses > 1 and depth > 1):
                number = self._count + len(defined)
                defined.append(f"V{number} 0 0\n{text}")
                text, depth = f"v{number}", 1
            texts.append(text)
            depths.append(depth)
        return defined, [texts[root] for root in self._roots]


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


def _lines(nlp: ScaledNLP, longest: tuple[int, int]) -> Iterator[str]:
    """The lines of the .nl file.

    Every variable and row is declared nonlinear. The format then needs no reordering, and a
    solver's vector is in the NLP's own order.
    """
    n, m = nlp.n, nlp.m
    defined, (objective, *constraints) = _Graph(_expanded(nlp), n).texts()
    rows, columns = nlp.program.jacobian_pattern
    starts = np.searchsorted(rows, np.arange(m + 2)).tolist()
    equalities = int((nlp.cl == nlp.cu).sum())
    ranges = int(np.isfinite(nlp.cu - nlp.cl).sum()) - equalities
    yield "g3 1 1 0\t# written by ocpkit"
    yield f" {n} {m} 1 {ranges} {equalities}\t# variables, rows, objectives, ranges, equalities"
    yield f" {m} 1\t# nonlinear constraints, objectives"
    yield " 0 0\t# network constraints"
    yield f" {n} {n} {n}\t# nonlinear variables in constraints, objectives, both"
    yield " 0 0 0 1\t# network variables, functions, arithmetic, flags"
    yield " 0 0 0 0 0\t# discrete variables"
    yield f" {len(rows) - starts[1]} {starts[1]}\t# non-zeros in the Jacobian, the gradient"
    yield f" {longest[0]} {longest[1]}\t# longest names of constraints, variables"
    yield f" {len(defined)} 0 0 0 0\t# defined variables"
    yield from defined
    yield from (f"C{k}\n{text}" for k, text in enumerate(constraints))
    yield f"O0 {int(nlp.instance.model.sign < 0)}\n{objective}"
    yield f"x{n}"
    yield from (f"{k} {value!r}" for k, value in enumerate(nlp.x0.tolist()))
    yield from ("r", *_limits(nlp.cl, nlp.cu), "b", *_limits(nlp.lb, nlp.ub))
    yield f"k{n - 1}"
    yield from map(str, np.cumsum(np.bincount(columns[starts[1] :], minlength=n))[:-1])
    for row in (*range(1, m + 1), 0):
        used = columns[starts[row] : starts[row + 1]].tolist()
        if used:
            yield f"J{row - 1} {len(used)}" if row else f"G0 {len(used)}"
            yield from (f"{column} 0" for column in used)


def write_nl(nlp: ScaledNLP, path: PathLike) -> None:
    """Write `path`, and the names in .row and .col files beside it."""
    target, program = Path(path), nlp.program
    if target.suffix != ".nl":
        raise ProblemError(f"The name of an .nl file must end in .nl, unlike {path}.")
    objective, *rows = names(program.model, program.rows)
    lists = {".row": [*rows, objective], ".col": names(program.model, program.variables)}
    longest = [max(len(name.encode()) for name in found) for found in lists.values()]
    with atomic(target) as file:
        file.writelines(line + "\n" for line in _lines(nlp, (longest[0], longest[1])))
    for suffix, found in lists.items():
        write_text(target.with_suffix(suffix), "".join(name + "\n" for name in found))
