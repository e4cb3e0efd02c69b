"""Match a file's headings with a problem's names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from ..formulations.model import Model
from ..support.errors import InputError
from .dates import UNITS, unit_named

TIME = "<time>"
#: Headings that mean the time, in order of preference. They come before a problem's names that
#: differ from them in case or punctuation.
_TIMES = "t time times tspan tout tgrid tau year years month months week weeks day days hour hours"
_DATES = "date dates datetime timestamp datum fecha"
_UNIT_WORDS = [word for unit, rest in UNITS.items() for word in (unit, *rest.split())]
#: Other headings for the time, without case or punctuation. They give way to the problem's names.
#: A single letter such as "s" or "h" is too often something else, and so is "min".
_OTHER_TIMES = re.compile(
    r"(t|(elapsed|sim|simulation|model)?time|elapsed|zeit|temps|tiempo|tempo|tijd)"
    r"(grid|span|points?|pts|vec|vector|values?|vals|eval|nodes|mesh|axis|array|opt|sol|sim|out)?"
    rf"(in)?({'|'.join(_UNIT_WORDS)})?(?<!^tmin)"
    r"|tt|seconds?|secs?|minutes?|hrs?|yrs?|" + _DATES.replace(" ", "|")
)
_COSTATES = ("costate", "lambda", "lam", "adjoint", "λ", "costates", "adjoints", "adj")
_COSTATE_PREFIX = re.compile(rf"^({'|'.join(_COSTATES)})_", re.IGNORECASE)


def costate(name: str) -> str:
    return f"<costate of {name}>"


def is_costate(entry: str) -> bool:
    return entry.startswith("<costate of ")


def is_date_heading(heading: str) -> bool:
    return _bare(heading) in _DATES.split()


def unit_in(heading: str) -> str | None:
    """The unit that a heading of the time ends with, as in "Time (h)", "t_days" or "year"."""
    return unit_named(_words(heading).rpartition("_")[2])


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lstrip("'").strip("\u200b\ufeff ")


def _bare(text: str) -> str:
    """Without case, spaces and punctuation: "U_1", "u(1)" and "u 1" are all "u1"."""
    return re.sub(r"[\W_]", "", text.casefold())


def _words(text: str) -> str:
    """Without case, and with one kind of gap: "COSTATE(S)" is "costate_s", not "costates"."""
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def _lower_prefix(text: str) -> str:
    """With only a costate's prefix in lower case, which keeps the states "S" and "s" apart."""
    return _COSTATE_PREFIX.sub(lambda found: found[0].lower(), re.sub(r"\((\D.*)\)$", r"_\1", text))


def _without_unit(text: str) -> str:
    return re.sub(r"\s*[(\[](?!\d+[)\]])[^)\]]*[)\]]$", "", text)


class Headings:
    """Exact names match first, then those that differ only in case, punctuation or a unit."""

    def __init__(self, model: Model) -> None:
        layout = model.layout
        #: Each name that a heading may match, and the entries that it stands for.
        self._names: dict[str, list[str]] = {}
        self._vectors = [
            (n, s.size) for n, s in layout.slots.items() if s.vector and s.group != "parameter"
        ]
        for name, slot in {**layout.slots, **layout.entries}.items():
            if slot.group != "parameter":
                self._add(
                    name,
                    [f"{name}[{k}]" for k in range(slot.size)] if slot.vector else [name],
                    slot.group,
                )
        groups = {"controls": model.names["control"], "states": model.names["state"]}
        for word, entries in {**groups, "costates": list(map(costate, groups["states"]))}.items():
            self._names.setdefault(word, entries)
        self._begin(self._names, self._vectors, set(model.names["control"]))

    def _begin(
        self, names: dict[str, list[str]], vectors: list[tuple[str, int]], controls: set[str]
    ) -> None:
        """`names` gives the entries that each stands for, and `vectors` their names and sizes."""
        self._names, self._vectors, self._controls = names, vectors, controls
        from_one = (f"{name}{size}" for name, size in vectors)
        self._known = set(map(_bare, (*names, *from_one))) - {""}

    def _add(self, name: str, entries: list[str], group: str) -> None:
        self._names[name] = entries
        if group == "state":
            for prefix in _COSTATES:
                self._names.setdefault(f"{prefix}_{name}", list(map(costate, entries)))

    def is_name(self, heading: str) -> bool:
        text = _plain(heading)
        return text in self._names or bool({_bare(text), _bare(_without_unit(text))} & self._known)

    def is_known(self, heading: str) -> bool:
        return self.is_name(heading) or self._time_rank(_plain(heading)) is not None

    def are_the_controls(self, headings: list[str]) -> bool:
        """Whether these headings stand for every control, and for nothing else."""
        found = self.match_names(headings)
        return all(found) and {entry for entries in found for entry in entries} == self._controls

    def _time_rank(self, text: str) -> int | None:
        """The lower the rank, the surer it is that a heading means the time."""
        word, usual = _bare(_without_unit(text)), _TIMES.split()
        if word == "t" and "T" in _without_unit(text):  # it may be a temperature
            return len(usual)
        if word in usual:
            return usual.index(word)
        if _OTHER_TIMES.fullmatch(word) and not self.is_name(text):
            return len(usual) + 1 + is_date_heading(word)
        return None

    def _time(self, texts: dict[int, str], spans_horizon: Callable[[int], bool]) -> int | None:
        """Of the columns that may be the time, the surest one whose values span the horizon."""
        ranks = {k: rank for k in texts if (rank := self._time_rank(texts[k])) is not None}
        options = sorted(ranks, key=ranks.__getitem__)
        if any(texts[k] == "t" or "time" in _bare(texts[k]) for k in options):
            options = [k for k in options if _without_unit(texts[k]) != "T"]
        if len(options) > 1:
            options = [k for k in options if spans_horizon(k)] or options
        return options[0] if options else None

    def match_names(self, headings: list[str]) -> list[list[str]]:
        """As `match`, for headings among which there is no time."""
        return self.match(headings, None)

    def match(
        self, headings: list[str], spans_horizon: Callable[[int], bool] | None
    ) -> list[list[str]]:
        """For each heading, the problem's entries that it stands for. An unknown one has none.

        `spans_horizon(k)` says whether the values under heading k could be the times.
        """
        texts = [_plain(heading) for heading in headings]
        names = self._counted_from_one(texts)
        found: list[list[str]] = [[] for _ in texts]
        forms: list[Callable[[str], str]] = [str, _without_unit]

        def free(entries: list[str]) -> bool:
            return not any(set(entries) & set(taken) for taken in found)

        def claim_names(form: Callable[[str], str], fold: Callable[[str], str]) -> None:
            table: dict[str, list[list[str]]] = {}
            for name, entries in names.items():
                if free(entries) and entries not in table.setdefault(fold(name), []):
                    table[fold(name)].append(entries)
            for k, text in enumerate(texts):
                options = (
                    table.get(fold(form(text)), []) if fold(form(text)) and not found[k] else []
                )
                if len(options) > 1:
                    raise InputError(
                        f"the heading '{text}' could mean '{options[0][0]}' or '{options[1][0]}'"
                    )
                if options and not free(options[0]):
                    raise InputError(f"it has '{text}' twice")
                found[k] = options[0] if options else found[k]

        # Exact names are matched before the time is, because "T" may be a state. Loose matches come
        # after it, so that "t" is not taken for that state. If "T" appears twice, the first is the
        # time.
        upper = [k for k, text in enumerate(texts) if text == "T"]
        if spans_horizon and len(upper) > 1:
            found[upper[0]] = [TIME]
        for form in forms:
            claim_names(form, str)
        if spans_horizon and free([TIME]):
            unmatched = {k: text for k, text in enumerate(texts) if not found[k]}
            if (clock := self._time(unmatched, spans_horizon)) is not None:
                found[clock] = [TIME]
        for fold in (_lower_prefix, _words, _bare):
            for form in forms:
                claim_names(form, fold)
        return found

    def _counted_from_one(self, texts: list[str]) -> dict[str, list[str]]:
        """The names, with a vector's entries shifted if the file numbers them from 1."""
        names, bare = (
            dict(self._names),
            {_bare(form) for text in texts for form in (text, _without_unit(text))},
        )
        for name, size in self._vectors:
            for stem in (name, *(f"{prefix}_{name}" for prefix in _COSTATES)):
                if _bare(f"{stem}{size}") in bare and stem in names:
                    if _bare(f"{stem}0") in bare:
                        raise InputError(
                            f"it numbers '{stem}' from 0 to {size}, but that has {size} entries"
                        )
                    del names[f"{stem}[0]"]
                    names.update(
                        {f"{stem}[{k + 1}]": [entry] for k, entry in enumerate(names[stem])}
                    )
                elif stem in names and _bare(f"{stem}1") in bare and _bare(f"{stem}0") not in bare:
                    raise InputError(
                        f"it has '{stem}' number 1, but neither number 0 nor number {size}"
                    )
        return names
