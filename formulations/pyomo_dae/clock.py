"""A model's time set, and the symbolic instant that its rules are called with."""

from __future__ import annotations

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.template_expr import IndexTemplate
from pyomo.dae import ContinuousSet

from ...support.errors import ProblemError

Index = tuple[Any, ...]
#: Where in a span a rule is sampled, as a share of its length. It is about sqrt(2) - 1, so that it
#: falls on no round time that a rule might single out.
GENERAL_SHARE = 0.4142135


def refusal(component: Any, reason: str) -> ProblemError:
    return ProblemError(f"Cannot read '{component.name}': {reason}.")


class NeedsNumber(Exception):
    """What a rule gave for a symbolic time has no meaning without the time's value."""


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Instant, Any], Any]:
    def method(self: Instant, other: Any) -> Any:
        if is_potentially_variable(other):
            return getattr(IndexTemplate, f"__{compare.__name__}__")(self, other)
        self.compared.add(float(pyo.value(other)))
        return bool(compare(self.sample, pyo.value(other)))

    return method


class Instant(IndexTemplate):  # type: ignore[misc]
    """The symbolic time that a rule is called with.

    It is a symbol in arithmetic and as an index. In a comparison with a number it acts as the time
    `sample`, and records that number in `compared`: only at such times can a rule change its form.
    """

    __slots__ = ("compared", "sample")

    def __init__(self, time: ContinuousSet, sample: float) -> None:
        super().__init__(time)
        self.sample = sample
        self.compared: set[float] = set()

    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __hash__ = None  # type: ignore[assignment]


class Clock:
    """The one `ContinuousSet` of a model, and where it stands in each component's indices."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, pyo.Block):
            raise ProblemError(f"Expected a Pyomo model, not {type(model).__name__}.")
        if not model.is_constructed():
            raise refusal(model, "it is abstract. Pass model.create_instance(...) instead")
        sets = list(model.component_objects(ContinuousSet, descend_into=True))
        if not sets:
            raise refusal(model, "it has no ContinuousSet")
        if len(sets) > 1:
            raise refusal(sets[1], f"it is a second ContinuousSet, beside '{sets[0].name}'")
        self.set = sets[0]
        self.points = sorted(self.set)
        self.start, self.end = self.points[0], self.points[-1]
        #: The points at which the model is compared with its rules.
        self.checked = self.points
        self.discretised = bool(self.set.get_discretization_info())
        #: The times at which data given by a rule jump.
        self.jumps: set[float] = set()
        #: Each component is kept alive beside its place, or its id could be used again.
        self._places: dict[int, tuple[int | None, Any]] = {}

    def place(self, component: Any) -> int | None:
        """Which of a component's indices is time, if any is."""
        if id(component) not in self._places:
            subsets = list(component.index_set().subsets()) if component.is_indexed() else []
            found = [k for k, subset in enumerate(subsets) if subset is self.set]
            if len(found) > 1:
                raise refusal(component, "it is indexed by time twice")
            widths = [subset.dimen for subset in subsets[: found[0]]] if found else []
            self._places[id(component)] = sum(widths) if found else None, component
        return self._places[id(component)][0]

    def split(self, component: Any, index: Any) -> tuple[Index, Any]:
        """An index as its other parts, and its time."""
        parts, place = as_tuple(index), self.place(component)
        assert place is not None
        return parts[:place] + parts[place + 1 :], parts[place]

    def join(self, component: Any, others: Index, time: Any) -> Any:
        place = self.place(component)
        return (*others[:place], time, *others[place:]) if others else time

    def by_others(self, component: Any) -> dict[Index, None]:
        """Each combination of a component's indices but time."""
        subsets = [subset for subset in component.index_set().subsets() if subset is not self.set]
        return dict.fromkeys(sum(map(as_tuple, parts), ()) for parts in product(*subsets))

    def inside(self, times: set[float]) -> list[float]:
        return sorted(time for time in times if self.start < time < self.end)

    def instant(self, sample: float) -> Instant:
        return Instant(self.set, sample)

    def between(self, start: float, end: float) -> float:
        """A time within a span that is no point of the time set."""
        time = start + GENERAL_SHARE * (end - start)
        return self.between(time, end) if time in self.points else float(time)


def as_tuple(index: Any) -> Index:
    return index if isinstance(index, tuple) else () if index is None else (index,)
