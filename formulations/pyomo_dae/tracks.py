"""`Track`: the elements of a model that are one and the same thing at different times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .clock import Clock, Index, as_tuple


@dataclass(frozen=True, eq=False)
class Track:
    """`component` is indexed by time and by `others`.

    If it is a Block, the names and indices `inside` lead on from there to the element.
    """

    clock: Clock
    component: Any
    others: Index
    inside: tuple[tuple[str, Any], ...] = ()

    @property
    def key(self) -> tuple[Any, ...]:
        return id(self.component), self.others, self.inside

    @property
    def name(self) -> str:
        """Pyomo's name without the time index."""
        parts = [(self.component.name, self.others), *self.inside]
        return ".".join(
            f"{name}[{','.join(map(str, as_tuple(index)))}]" if as_tuple(index) else str(name)
            for name, index in parts
        )

    def index(self, time: Any) -> Any:
        return self.clock.join(self.component, self.others, time)

    def existing(self, time: float) -> Any:
        """The element at `time` if the model has made it, and else None."""
        return self._inner(self.component._data.get(self.index(time)))

    def built(self, time: float) -> Any:
        """The element at `time`, which Pyomo makes if need be. A Block may have none then."""
        return self._inner(self.component[self.index(time)])

    def _inner(self, element: Any) -> Any:
        for name, index in self.inside:
            component = None if element is None else element.component(name)
            element = component[index] if component is not None and index in component else None
        return element


def track_of(clock: Clock, element: Any) -> tuple[Track, float] | None:
    """The track of an element and its time, if it is indexed by time or lies in such a Block."""
    inside: tuple[tuple[str, Any], ...] = ()
    while element is not None:
        component = element.parent_component()
        if clock.place(component) is not None:
            others, time = clock.split(component, element.index())
            return Track(clock, component, others, inside), time
        inside = ((component.local_name, element.index()), *inside)
        element = component.parent_block()
    return None


def track_in(clock: Clock, component: Any, others: Index) -> Track:
    """One track of a component. That of a `Reference` is the track that it refers to."""
    track = Track(clock, component, others)
    found = track_of(clock, track.built(clock.end)) if component.is_reference() else None
    return found[0] if found else track
