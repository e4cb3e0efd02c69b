"""Optimal control under budgets: declared once, solved without tuning, and checked.

Each name is imported when first used, so that the command starts at once.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "formulations": ("catalogue",),
    "warmstarts": ("ce",),
    "formulations.budgets": ("BudgetUse",),
    "formulations.declarations": ("Free",),
    "formulations.errors": (
        "InputError",
        "OcpkitError",
        "OcpkitWarning",
        "ProblemError",
        "SimulationError",
    ),
    "formulations.problem": ("Problem",),
    "formulations.pyomo_dae.reader": ("from_pyomo",),
    "formulations.simulation": ("Simulation", "simulate"),
    "transcriptions.lgr": ("LGR",),
    "transcriptions.shooting": ("MultipleShooting",),
    "solving.solution": ("Interrupted", "Solution", "SolveError"),
    "solving.solve": ("solve",),
    "warmstarts.cross_entropy": ("cross_entropy",),
    "warmstarts.reader": ("read_warm_start",),
    "warmstarts.result": ("WarmStart",),
    "warmstarts.sweep": ("sweep",),
    "warmstarts.random_start": ("random_start",),
    "studies.horizons": ("HorizonCheck", "compare_horizons"),
    "studies.runner": ("StudyResult", "study"),
    "solving.storage": ("load",),
    "solving.outside": ("NLP", "transcribe"),
}
_HOME = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from .formulations import catalogue as catalogue
    from .formulations.budgets import BudgetUse as BudgetUse
    from .formulations.declarations import Free as Free
    from .formulations.errors import InputError as InputError
    from .formulations.errors import OcpkitError as OcpkitError
    from .formulations.errors import OcpkitWarning as OcpkitWarning
    from .formulations.errors import ProblemError as ProblemError
    from .formulations.errors import SimulationError as SimulationError
    from .formulations.problem import Problem as Problem
    from .formulations.pyomo_dae.reader import from_pyomo as from_pyomo
    from .formulations.simulation import Simulation as Simulation
    from .formulations.simulation import simulate as simulate
    from .solving.outside import NLP as NLP
    from .solving.outside import transcribe as transcribe
    from .solving.solution import Interrupted as Interrupted
    from .solving.solution import Solution as Solution
    from .solving.solution import SolveError as SolveError
    from .solving.solve import solve as solve
    from .solving.storage import load as load
    from .studies.horizons import HorizonCheck as HorizonCheck
    from .studies.horizons import compare_horizons as compare_horizons
    from .studies.runner import StudyResult as StudyResult
    from .studies.runner import study as study
    from .transcriptions.lgr import LGR as LGR
    from .transcriptions.shooting import MultipleShooting as MultipleShooting
    from .warmstarts import ce as ce
    from .warmstarts.cross_entropy import cross_entropy as cross_entropy
    from .warmstarts.random_start import random_start as random_start
    from .warmstarts.reader import read_warm_start as read_warm_start
    from .warmstarts.result import WarmStart as WarmStart
    from .warmstarts.sweep import sweep as sweep
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME:
            raise AttributeError(f"module 'ocpkit' has no attribute {name!r}")
        if "." not in _HOME[name]:  # a module of its own
            return import_module(f".{_HOME[name]}.{name}", __name__)
        return getattr(import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
