"""Short ways to the parts of a solve, for the tests that look inside one."""

from dataclasses import replace

from ocpkit.solvers.deadline import Deadline
from ocpkit.solvers.runner import Runner, build
from ocpkit.solvers.solver import Solver
from ocpkit.solving.driver import Driver
from ocpkit.solving.strategy import DEFAULT
from ocpkit.solving.task import Task


def new_runner():
    return Runner(Solver(), Deadline())


def cold_plan(problem, method=None, **changes):
    """The plan from the first guess, by `method` as it stands."""
    task = Task.of(problem, method)
    return replace(task.cold_plan, method=task.method, **changes)


def first_nlp(problem, method=None):
    plan = cold_plan(problem, method)
    return build(replace(plan, mesh=plan.method.first_mesh(plan.statement.instance)))


def searched(problem, method=None):
    """The `Verdict` that the default search ends with."""
    return Driver(Task.of(problem, method), new_runner(), DEFAULT).run().best
