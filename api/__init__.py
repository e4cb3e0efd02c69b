"""Optimal control under budgets: declared once, solved without tuning, and checked.

Each name is imported when first used, so that the command starts at once.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support.moved import keep_old_imports

__version__ = "0.1.0"

keep_old_imports()

#: The public names that are modules themselves.
_MODULES = {
    "catalogue": "formulations.catalogue",
    "ce": "warmstarts.cross_entropy.ce",
    "extend": "extend",
    "suite": "formulations.suite",
}
_HOMES = {
    "support.errors": (
        "InputError",
        "OcpkitError",
        "OcpkitWarning",
        "ProblemError",
        "SimulationError",
    ),
    "formulations.declarations": ("Free",),
    "formulations.noise": ("Binomial", "LogNormal", "NegativeBinomial", "Poisson"),
    "formulations.problem": ("Problem",),
    "formulations.pyomo_dae.reader": ("from_pyomo",),
    "simulation.budgets": ("BudgetUse",),
    "simulation.simulate": ("Simulation", "simulate"),
    "transcriptions.collocation.lgr": ("LGR",),
    "transcriptions.shooting.multiple_shooting": ("MultipleShooting",),
    "solvers.bindings.ampl_binding": ("AMPL",),
    "solvers.iterate": ("Iterate",),
    "solvers.run": ("Run",),
    "solving.export": ("NLP", "transcribe"),
    "solving.solution": ("Interrupted", "Solution", "SolveError", "load"),
    "solving.prepared": ("Prepared", "prepare"),
    "solving.solve": ("solve",),
    "warmstarts.cross_entropy.search": ("cross_entropy",),
    "warmstarts.random_start": ("random_start",),
    "readers.arrays": ("warm_start",),
    "readers.reader": ("read_warm_start",),
    "warmstarts.result": ("WarmStart",),
    "warmstarts.sweep.iteration": ("sweep",),
    "formulations.scenarios.risk": ("CVaR",),
    "simulation.result": ("Scenario",),
    "analysis.declare": ("scenarios",),
    "analysis.evaluation": ("Evaluation", "evaluate"),
    "analysis.frontier": ("Frontier", "vary"),
    "analysis.replanning": ("Replanning", "replan"),
    "analysis.worth": ("Worth", "worth"),
    "studies.horizons": ("HorizonCheck", "compare_horizons"),
    "studies.runner": ("StudyResult", "study"),
}
_HOME = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME, *_MODULES])

if TYPE_CHECKING:
    from . import extend as extend
    from .analysis.declare import scenarios as scenarios
    from .analysis.evaluation import Evaluation as Evaluation
    from .analysis.evaluation import evaluate as evaluate
    from .analysis.frontier import Frontier as Frontier
    from .analysis.frontier import vary as vary
    from .analysis.replanning import Replanning as Replanning
    from .analysis.replanning import replan as replan
    from .analysis.worth import Worth as Worth
    from .analysis.worth import worth as worth
    from .formulations import catalogue as catalogue
    from .formulations import suite as suite
    from .formulations.declarations import Free as Free
    from .formulations.noise import Binomial as Binomial
    from .formulations.noise import LogNormal as LogNormal
    from .formulations.noise import NegativeBinomial as NegativeBinomial
    from .formulations.noise import Poisson as Poisson
    from .formulations.problem import Problem as Problem
    from .formulations.pyomo_dae.reader import from_pyomo as from_pyomo
    from .formulations.scenarios.risk import CVaR as CVaR
    from .readers.arrays import warm_start as warm_start
    from .readers.reader import read_warm_start as read_warm_start
    from .simulation.budgets import BudgetUse as BudgetUse
    from .simulation.result import Scenario as Scenario
    from .simulation.simulate import Simulation as Simulation
    from .simulation.simulate import simulate as simulate
    from .solvers.bindings.ampl_binding import AMPL as AMPL
    from .solvers.iterate import Iterate as Iterate
    from .solvers.run import Run as Run
    from .solving.export import NLP as NLP
    from .solving.export import transcribe as transcribe
    from .solving.prepared import Prepared as Prepared
    from .solving.prepared import prepare as prepare
    from .solving.solution import Interrupted as Interrupted
    from .solving.solution import Solution as Solution
    from .solving.solution import SolveError as SolveError
    from .solving.solution import load as load
    from .solving.solve import solve as solve
    from .studies.horizons import HorizonCheck as HorizonCheck
    from .studies.horizons import compare_horizons as compare_horizons
    from .studies.runner import StudyResult as StudyResult
    from .studies.runner import study as study
    from .support.errors import InputError as InputError
    from .support.errors import OcpkitError as OcpkitError
    from .support.errors import OcpkitWarning as OcpkitWarning
    from .support.errors import ProblemError as ProblemError
    from .support.errors import SimulationError as SimulationError
    from .transcriptions.collocation.lgr import LGR as LGR
    from .transcriptions.shooting.multiple_shooting import MultipleShooting as MultipleShooting
    from .warmstarts.cross_entropy import ce as ce
    from .warmstarts.cross_entropy.search import cross_entropy as cross_entropy
    from .warmstarts.random_start import random_start as random_start
    from .warmstarts.result import WarmStart as WarmStart
    from .warmstarts.sweep.iteration import sweep as sweep
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f".{_MODULES[name]}", __name__)
        if name not in _HOME:
            raise AttributeError(f"module 'ocpkit' has no attribute {name!r}")
        return getattr(import_module(f".{_HOME[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
