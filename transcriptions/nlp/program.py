"""`Program`: an unscaled NLP with exact sparse derivatives, at any parameter values.

Its rows are a linear function of the variables plus weighted outputs of elements. Each derivative
is the elements' own non-zeros times one sparse matrix, which is worked out once.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy

from ...support.arrays import Array, Index
from ...support.sparse import from_entries, from_rows
from .assembly import Assembly
from .elements import Pattern


class _Scatter:
    """Sums weighted source values into the non-zeros of a matrix, sorted by row."""

    def __init__(
        self, parts: list[tuple[Index, Index, Index, Array]], width: int, sources: int
    ) -> None:
        rows, columns, source, weights = (np.concatenate(p) for p in zip(*parts, strict=True))
        # Each part is in long sorted runs already, which a merge sort makes use of.
        keys = rows * width + columns
        order = keys.argsort(kind="stable")
        keys = keys[order]
        firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
        self.pattern: Pattern = rows[order[firsts]], columns[order[firsts]]
        starts = np.append(firsts, len(keys))
        self.matrix = from_rows(starts, source[order], weights[order], sources)


def sparse_product(matrix: Any, column: ca.MX) -> ca.MX:
    """A SciPy matrix times a CasADi column."""
    matrix = scipy.sparse.csc_array(matrix)
    matrix.sum_duplicates()
    sparsity = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(sparsity, matrix.data), column))


class Program:
    """Row 0 is the objective. `variables` and `rows` say what each index stands for."""

    def __init__(self, assembly: Assembly) -> None:
        self.model = assembly.model
        self.variables, self.rows = assembly.variables.tags(), assembly.rows.tags()
        self.terms = assembly.terms
        self._linear = assembly.linear.arrays()
        self._feeds = [term.feeds.arrays() for term in self.terms]
        widths = [len(self.variables), *(term.outputs.size for term in self.terms)]
        self._blocks = [
            from_entries(rows, columns, values, (len(self.rows), width))
            for (rows, columns, values), width in zip(
                [self._linear, *self._feeds], widths, strict=True
            )
        ]
        self._weights = [block.T for block in self._blocks[1:]]

    @property
    def jacobian_pattern(self) -> Pattern:
        return self._jacobian.pattern

    @property
    def hessian_pattern(self) -> Pattern:
        """The lower triangle."""
        return self._hessian.pattern

    def values(self, x: Array, parameters: Array) -> Array:
        total = self._blocks[0] @ x
        for term, block in zip(self.terms, self._blocks[1:], strict=True):
            total += block @ term.element.value(x[term.variables], parameters).ravel()
        return np.asarray(total)

    def jacobian(self, x: Array, parameters: Array) -> Array:
        parts = [t.element.jacobian(x[t.variables], parameters).ravel() for t in self.terms]
        return np.asarray(self._jacobian.matrix @ np.concatenate([[1.0], *parts]))

    def hessian(self, x: Array, parameters: Array, multipliers: Array) -> Array:
        parts = [
            t.element.hessian(
                x[t.variables], parameters, (w @ multipliers).reshape(t.outputs.shape)
            )
            for t, w in zip(self.terms, self._weights, strict=True)
        ]
        return np.asarray(self._hessian.matrix @ np.concatenate([part.ravel() for part in parts]))

    @property
    def matrix(self) -> Any:
        """The rows are this matrix times the variables followed by the terms' outputs."""
        return scipy.sparse.hstack([block.tocsr() for block in self._blocks])

    def outputs(self, x: ca.MX, parameters: ca.MX, variables: list[Index]) -> list[ca.MX]:
        """Each term's outputs as a CasADi expression, of the entries of `x` at its `variables`."""
        parts = []
        for term, own in zip(self.terms, variables, strict=True):
            count, width = own.shape
            local = ca.reshape(x[own.ravel().tolist()], width, count)
            parts.append(
                ca.vec(term.element.function.map(count)(local, term.element.data.T, parameters))
            )
        return parts

    def symbolic(self, x: ca.MX, parameters: ca.MX) -> ca.MX:
        """The rows as one CasADi expression."""
        outputs = self.outputs(x, parameters, [term.variables for term in self.terms])
        return sparse_product(self.matrix, ca.vertcat(x, *outputs))

    def first_nan(self, x: Array, parameters: Array) -> tuple[str, float] | None:
        """What is not finite at `x`, a value or else a derivative, and at which normalised time."""
        for derivative in (False, True):
            for term in self.terms:
                element, local = term.element, x[term.variables]
                found = (element.jacobian if derivative else element.value)(local, parameters)
                for copy, k in np.argwhere(~np.isfinite(found))[:1]:
                    label = term.labels[element.jacobian_pattern[0][k] if derivative else k]
                    tau = float(element.data[copy, 0]) if element.data.shape[1] else 1.0
                    return "the derivative of " * derivative + label, tau
        return None

    @cached_property
    def _jacobian(self) -> _Scatter:
        rows, columns, values = self._linear
        parts, offset = [(rows, columns, np.zeros(len(rows), np.intp), values)], 1
        for term, (rows, fed, weights) in zip(self.terms, self._feeds, strict=True):
            local_rows, local_columns = term.element.jacobian_pattern
            copy, output = np.divmod(fed, len(term.labels))
            # Pair each feed with every non-zero in the local row of its output.
            counts = np.bincount(local_rows, minlength=len(term.labels))
            each = counts[output]
            feed = np.repeat(np.arange(len(fed)), each)
            rank = (
                np.arange(len(feed))
                + ((np.cumsum(counts) - counts)[output] - np.cumsum(each) + each)[feed]
            )
            entry, copy = np.argsort(local_rows, kind="stable")[rank], copy[feed]
            source = offset + copy * len(local_rows) + entry
            parts.append(
                (rows[feed], term.variables[copy, local_columns[entry]], source, weights[feed])
            )
            offset += len(term.variables) * len(local_rows)
        return _Scatter(parts, len(self.variables), offset)

    @cached_property
    def _hessian(self) -> _Scatter:
        parts, offset = [], 0
        for term in self.terms:
            local_rows, local_columns = term.element.hessian_pattern
            first, second = term.variables[:, local_rows], term.variables[:, local_columns]
            # Where two local variables are one and the same, both triangles land on the diagonal.
            weights = np.where((first == second) & (local_rows != local_columns), 2.0, 1.0).ravel()
            lower = np.maximum(first, second).ravel(), np.minimum(first, second).ravel()
            parts.append((*lower, offset + np.arange(first.size), weights))
            offset += first.size
        return _Scatter(parts, len(self.variables), offset)
