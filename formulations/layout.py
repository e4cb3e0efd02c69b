"""Where each of the user's names sits in the flat vectors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

from ..support.errors import UnknownName, unknown
from .declarations import entry_names


@dataclass(frozen=True)
class Slot:
    """Where one name's values are: `size` columns from `first` on, in the vector of `group`.

    The group is the declared `kind`, except that algebraic states and tables are among the outputs.
    """

    kind: str
    group: str
    first: int
    size: int
    vector: bool
    label: str
    #: The rows and columns of a matrix, whose entries run row by row.
    shape: tuple[int, ...] = field(default=(), repr=False)

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.size)


@dataclass(frozen=True)
class Layout:
    """A problem's names: all that a result needs to be read without the problem."""

    problem: str
    time_unit: str
    slots: dict[str, Slot]

    @cached_property
    def entries(self) -> dict[str, Slot]:
        """Each scalar entry, such as "u" or "x[2]"."""
        return {
            entry: replace(slot, first=slot.first + k, size=1, vector=False, shape=())
            for name, slot in self.slots.items()
            for k, entry in enumerate(entry_names(name, slot.size, slot.vector, slot.shape))
        }

    def names(self, *groups: str) -> list[str]:
        """The scalar entries of some groups, group by group."""
        return [n for group in groups for n, slot in self.entries.items() if slot.group == group]

    def find(self, name: str) -> Slot:
        slot = self.slots.get(name) or self.entries.get(name)
        if slot is None:
            raise UnknownName(unknown("name", name, self.slots))
        return slot
