"""Match a file's headings with a problem's names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from ...formulations.model import Model
from ...support.errors import InputError

TIME = "<time>"
_TIMES = "t time times tspan tout tgrid tau year years month months week weeks day days hour hours"
_COSTATES = ("costate", "lambda", "lam", "adjoint", "λ")


def costate(name: str) -> str:
    return f"<costate of {name}>"


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().lstrip("'").strip("\u200b\ufeff ")


def _bare(text: str) -> str:
    """Without case, spaces and punctuation: "U_1", "u(1)" and "u 1" are all "u1"."""
    return re.sub(r"[\W_]", "", text.casefold())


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
        from_one = (f"{name}{size}" for name, size in self._vectors)
        self._known = {*map(_bare, (*self._names, *from_one)), *_TIMES.split()} - {""}

    def _add(self, name: str, entries: list[str], group: str) -> None:
        self._names[name] = entries
        if group == "state":
            for prefix in _COSTATES:
                self._names.setdefault(f"{prefix}_{name}", list(map(costate, entries)))

    def is_known(self, heading: str) -> bool:
        text = _plain(heading)
        return text in self._names or bool({_bare(text), _bare(_without_unit(text))} & self._known)

    def match(self, headings: list[str]) -> list[list[str]]:
        """For each heading, the problem's entries that it stands for. An unknown one has none."""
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
        if len(upper) > 1:
            found[upper[0]] = [TIME]
        for form in forms:
            claim_names(form, str)
        for word in _TIMES.split():
            for k, text in enumerate(texts):
                if not found[k] and free([TIME]) and _bare(_without_unit(text)) == word:
                    found[k] = [TIME]
        for form in forms:
            claim_names(form, _bare)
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
