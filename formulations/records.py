"""Visit the expressions inside a declaration's records: to list, change or pickle them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import casadi as ca


@dataclass(frozen=True)
class _Place:
    """Stands for the expression with this `index`."""

    index: int


def mapped(part: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """A record, or a collection of them, with each value of one `kind` changed."""
    if isinstance(part, kind):
        return change(part)
    if is_dataclass(part):
        record: Any = type(part)
        return record(*(mapped(getattr(part, field.name), kind, change) for field in fields(part)))
    if isinstance(part, dict):
        return {name: mapped(item, kind, change) for name, item in part.items()}
    if isinstance(part, list | tuple):
        return type(part)(mapped(item, kind, change) for item in part)
    return part


def packed(state: Any) -> tuple[Any, str]:
    """`state` without its expressions, and all of those as one text, so that they share symbols."""
    found: list[ca.SX] = []

    def taken_out(expression: ca.SX) -> _Place:
        found.append(expression)
        return _Place(len(found) - 1)

    plain, serializer = mapped(state, ca.SX, taken_out), ca.StringSerializer()
    # A function lists its operations in order. A deep expression alone would overflow the stack.
    everything = ca.vcat([ca.vec(expression) for expression in found])
    serializer.pack(ca.Function("order", ca.symvar(everything), [everything]))
    serializer.pack(found)
    return plain, serializer.encode()


def unpacked(plain: Any, text: str) -> Any:
    deserializer = ca.StringDeserializer(text)
    deserializer.unpack()
    found = deserializer.unpack()
    return mapped(plain, _Place, lambda place: found[place.index])


def expressions(part: Any) -> Iterator[ca.SX]:
    """Every expression in a record of a declaration, or in a collection of them."""
    if isinstance(part, ca.SX):
        yield part
    elif is_dataclass(part):
        yield from expressions([getattr(part, field.name) for field in fields(part)])
    elif isinstance(part, dict | list | tuple):
        for item in part.values() if isinstance(part, dict) else part:
            yield from expressions(item)
