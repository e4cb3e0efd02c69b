"""Importing this module registers the solver for `pyomo.environ.SolverFactory("ocpkit")`."""

from __future__ import annotations

from pyomo.environ import SolverFactory

from .pyomo_solver.solver import PyomoSolver

__all__ = ["PyomoSolver"]

SolverFactory.register("ocpkit", doc="IPOPT through ocpkit, with no executable")(PyomoSolver)
