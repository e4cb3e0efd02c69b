"""The transcriptions by name, for the command line and for study files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..support.errors import ProblemError, unknown
from .collocation.lgr import LGR
from .method import Method
from .shooting.multiple_shooting import MultipleShooting

METHODS: dict[str, type[Method]] = {method.name: method for method in (LGR, MultipleShooting)}


def make_method(name: str, settings: Mapping[str, Any]) -> Method:
    if name not in METHODS:
        raise ProblemError(unknown("method", name, METHODS))
    known = [field.name for field in fields(METHODS[name])]
    for key in settings:
        if key not in known:
            raise ProblemError(unknown(f"setting of {name}:", key, known))
    return METHODS[name](**settings)
