"""`Translator`: what the following of a rule needs from `Symbols`, which in turn follows rules."""

from __future__ import annotations

from typing import Any, Protocol

import casadi as ca

from ..problem import Problem
from .clock import Clock
from .probing import Probes
from .tracks import Track


class Translator(Protocol):
    clock: Clock
    probes: Probes
    problem: Problem
    parameters: dict[int, float]

    def translate(self, expression: Any, owner: Any) -> ca.SX: ...

    def now(self, track: Track) -> ca.SX: ...

    def at_time(self, expression: ca.SX, time: float) -> ca.SX: ...
