"""`Registry`: how a problem keeps track of its names and symbols."""

from __future__ import annotations

import itertools
from typing import Any, Self

import casadi as ca
import numpy as np

from ..support.arrays import Array, Expression, finite_array, whole_number
from ..support.errors import ProblemError
from ..support.symbolic import copy_of, stack
from .declarations import Declaration, Kind, Quantity, Range, entry_names
from .float_guard import guard_symbols
from .records import expressions, packed, unpacked
from .validation import Known, column, expression, limits

#: The most entries of one vector. Each is a scalar symbol, so a mistyped size would otherwise
#: exhaust time and memory before any error.
MAX_SIZE = 10_000
#: A name that is made from an expression has at most this many characters of it.
_LONGEST_NAME = 40
#: The attributes whose keys are the hashes of symbols.
_BY_HASH = ("_known", "_owner")

#: The kinds of symbol allowed in an expression that holds at all times.
RUNNING = ("time", "state", "control", "algebraic", "variable", "parameter", "table", "window")
#: The kinds that have a value at a single instant, as a control has not.
INSTANT = tuple(kind for kind in RUNNING if kind != "control")
#: The kinds allowed in a terminal objective, and in a constraint at an instant.
BOUNDARY = (*INSTANT, "initial value", "value at a time", "peak")


class Registry(Declaration):
    """A declaration that knows its own symbols, and checks new names and expressions."""

    _known: Known
    #: The name of each entry, by its symbol's hash; and all of those names.
    _owner: dict[int, str]
    _entries: set[str]
    _model: Any

    def __copy__(self) -> Self:
        """A copy has the same symbols, and nothing that is declared later changes the other."""
        other = self.copied()
        other.alike = self.alike
        guard_symbols(other, other._known)
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __getstate__(self) -> tuple[Any, str]:
        """What is kept by the hash of a symbol, which is an address, is listed with the symbol."""
        state: dict[str, Any] = {**vars(self), "_model": None}
        symbols = ca.symvar(stack(map(ca.vec, expressions(state))))
        for name in _BY_HASH:
            known = state[name]
            state[name] = [
                (s, known[s.element_hash()]) for s in symbols if s.element_hash() in known
            ]
        return packed(state)

    def __setstate__(self, saved: tuple[Any, str]) -> None:
        vars(self).update(state := unpacked(*saved))
        for name in _BY_HASH:
            setattr(self, name, {symbol.element_hash(): value for symbol, value in state[name]})
        guard_symbols(self, self._known)

    def unused_name(self, text: str) -> str:
        """A name for what a restatement adds: `text`, cut short and numbered if need be."""
        text = brief(text)
        names = itertools.chain([text], (f"{text} {k}" for k in itertools.count(2)))
        return next(
            n
            for n in names
            if n not in self.quantities
            and n not in self._entries
            and n not in self.constraints
            and n not in self.budgets
        )

    def hidden(
        self, name: str, kind: Kind, lower: Any, upper: Any, guess: Any = None, **fields: Any
    ) -> ca.SX:
        """Declare a scalar that a restatement adds."""
        return self._declare(name, kind, None, lower, upper, guess, **fields)

    @property
    def known_symbols(self) -> Known:
        """The kind of each symbol, by its hash."""
        return self._known

    def adopt(self, q: Quantity) -> None:
        """Take in a quantity that has its symbols already."""
        entries = q.entries
        for entry in (q.name, *entries):
            refuse_taken(entry, self.quantities, self._entries)
        self.quantities[q.name] = q
        for entry, element in zip(entries, q.symbol.nonzeros(), strict=True):
            self._known[element.element_hash()] = q.kind
            self._owner[element.element_hash()] = entry
        self._entries.update(entries)
        self._model = None

    def _expression(self, value: Expression, what: str, allowed: Any = RUNNING) -> ca.SX:
        return expression(value, what, self._known, allowed=allowed)

    def _declare(
        self,
        name: str,
        kind: Kind,
        size: int | None,
        lower: Expression = None,
        upper: Expression = None,
        guess: Any = None,
        label: str = "",
        **fields: Any,
    ) -> ca.SX:
        count = 1 if size is None else whole_number(size, f"The size of '{name}'", most=MAX_SIZE)
        entries = entry_names(name, count, size is not None, fields.get("shape", ()))
        refuse_taken(name, self.quantities, self._entries)
        bounds = Range.unbounded(count)
        if lower is not None or upper is not None:
            bounds = limits(lower, upper, f"{kind} '{name}'", self._known, count)
        fields.setdefault("value", _guess(guess, name, count))
        symbol = named_symbols(entries)
        self.adopt(Quantity(name, kind, symbol, size is not None, bounds, label, **fields))
        return copy_of(symbol)

    def _new_symbols(self, names: list[str], kind: str) -> ca.SX:
        """Symbols that stand for something other than a declared quantity."""
        symbols = named_symbols(names)
        self._known.update({symbol.element_hash(): kind for symbol in ca.vertsplit(symbols)})
        self._model = None
        return symbols

    def _names(self, target: ca.SX, kind: str, method: str) -> list[str]:
        """The names of the entries of `target`, which must all be symbols of one `kind`."""
        names = []
        for element in ca.vertsplit(column(target, f"The first argument of {method}()")):
            found = self._known.get(element.element_hash())
            if found != kind:
                raise ProblemError(
                    f"{method}() takes one of this problem's {kind} symbols first, not '{element}'"
                    + (
                        f", which is a {found}."
                        if found in ("control", "variable", "parameter")
                        else "."
                    )
                )
            names.append(self._owner[element.element_hash()])
        return names


def named_symbols(names: list[str]) -> ca.SX:
    return stack(ca.SX.sym(name) for name in names)


def refuse_taken(name: str, *taken: Any) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ProblemError(f"A name must be some text, not {name!r}.")
    if any(name in names for names in taken):
        raise ProblemError(f"The name '{name}' is declared twice. Give each thing its own name.")


def _guess(guess: Any, name: str, size: int) -> Array:
    if guess is None:
        return np.full(size, np.nan)
    values = finite_array(guess, f"The guess of '{name}'").ravel()
    if values.size not in (1, size):
        raise ProblemError(f"The guess of '{name}' has {values.size} entries, but needs {size}.")
    return np.broadcast_to(values, size).copy()


def brief(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."
