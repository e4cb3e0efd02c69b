"""`Solution`: what `solve` returns, and the errors that carry one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..simulation import notebook
from ..simulation.result import Result, Signal
from ..solvers.attempts import counted
from ..support.arrays import Array, whole_number
from ..support.errors import OcpkitError, ProblemError
from ..support.files import PathLike
from ..support.turns import one_at_a_time
from . import storage
from .records import SolutionData
from .summary import summary

if TYPE_CHECKING:
    from ..formulations.instance import Instance
    from .fits.profiles import Profile


class Solution(SolutionData):
    """The result of `solve`. It is a checked local optimum if and only if it is `verified`.

    `s[name]` gives any state, control, algebraic state, table or output as a function of time.
    `costate`, `table`, `to_csv`, `plot` and `load_into` work as they do on a `Simulation`.

    Attributes
    ----------
    objective : float
        The objective, in your units and with your sign.
    verified : bool
        Whether the solver converged and an independent simulation confirmed the result.
    status, message : str
        How the solve ended: a short label such as "verified", and an explanation.
    check : Check
        What the simulation found. Its `errors` and `tolerances` are dictionaries by kind of error.
    warnings : list of str
        What to know before relying on the result. `solve` also issues each as an `OcpkitWarning`.
    conflicts : list of str
        For an infeasible problem, the limits that could not be met together.
    budgets : dict of str to BudgetUse
        The spending, the limits and the shadow prices of each budget.
    variables, parameters : dict
        The values of the static variables and of the parameters, by name.
    events : dict of str to float
        The time of each event.
    standard_errors : dict
        For a fit to data, the standard error of each static variable, and of each free initial
        value under a name such as "initial(x)". It is infinite if the data do
        not determine the variable, and NaN if that is on a bound or the result is not verified.
    covariance : numpy.ndarray
        The covariance of those unknowns. Its `names` are theirs, and index it too.
    observations : dict of str to Measurements
        The `times`, `values`, `sigma` and `noise` of each series that was fitted.
    chances : dict of str to Chance
        Under `scenarios`, for each limit with a probability: the scenarios `given_up`, the `share`
        that keeps it, and the `fresh_share` of new samples that does.
    start_time, final_time : float
        The ends of the horizon.
    sensitivities : dict
        The derivative of the optimal objective with respect to each parameter. It is NaN where
        there is none. For a parameter that moves a jump in time, it may take two more solves.
    switches : dict of str to list of float
        The times at which each control passes from one bound to the other. It is empty unless the
        result is verified.
    attempts : list of Attempt
        Each NLP solve's `reason`, `intervals`, `status`, `iterations`, `objective` and `seconds`.
        Its `stage` is "first", "refinement", "search", "rescue" or "check". Printed, the list tells
        the story of the solve.
    optima : list of Solution
        The distinct verified optima, the best first. There may be several if `starts` was given.
    iterations : int or None
        The solver's iterations, summed over `attempts`. It is None if the solver does not tell.
    evaluations : dict of str to int
        The solver's evaluations of "functions", "jacobians", "hessians" and "hessian_products",
        summed over `attempts`. A count that is not known is left out.
    kkt_error : float
        The KKT error on the last NLP, as for a `Run`.
    history : numpy.ndarray
        A row for each iterate of `attempts`: the objective, and the primal and dual infeasibility.
    seconds : float
        The wall-clock time of the whole solve.
    timings : dict of str to float
        The seconds spent on "build", "solve" and "check".
    method : dict
        The name and settings of the transcription that gave this result.
    mesh : numpy.ndarray
        Its mesh points, in your unit of time.
    size : dict of str to int
        Its NLP's numbers of "intervals", "variables", "constraints" and Jacobian "nonzeros".
    solver, binding : str
        The NLP solver, and the interface through which it ran.
    linear_solver : str
        What solved IPOPT's linear systems: "stagewise", "mumps", or your own choice. Several are
        joined by "and", and each of `attempts` has its own. It is empty for another NLP solver.
    options : dict
        The solver's options in the first NLP solve.
    """

    @property
    def optima(self) -> list[Solution]:
        """The distinct verified optima that were found, the best first, which is this one."""
        return [self, *self.others] if self.verified else []

    @property
    def mesh(self) -> Array:
        """The mesh points, in the user's time."""
        return self.clock(self.restart.mesh.points)

    @property
    def sensitivities(self) -> dict[str, Any]:
        """The derivative of the optimal objective with respect to each parameter."""
        return self.named("parameter", self.flat_gradient())

    def derivative(self, name: str, parameter: str) -> Any:
        """How a part of the optimal plan moves with a parameter.

        It is the derivative on the solution's own mesh, with the same limits binding. If one of
        them begins or ceases to bind at this very value, the two sides differ. The result is then
        NaN, with a warning that names the limit.

        Parameters
        ----------
        name : str
            A control, a state, an output, a static variable or an event.
        parameter : str
            A parameter, or one of its entries. A whole vector adds a last axis to the result.

        Returns
        -------
        callable or float or numpy.ndarray
            A function of time; or for a static variable or an event, the number itself.

        Raises
        ------
        ProblemError
            If a name is unknown, the solve did not converge, the solution was read from a file, or
            the optimum is not unique.

        Examples
        --------
        >>> s = ok.solve(ok.catalogue.load("si"))
        >>> s.derivative("u", "budget")(2.0) > 0
        True
        """
        if self.origin is None:
            raise ProblemError(
                "Only a converged result has derivatives, and not once it has been saved or sent "
                "to another process. Solve again, with this one as the warm start."
            )
        from .derivatives import Derivatives

        with one_at_a_time(), np.errstate(all="ignore"):
            known = vars(self).setdefault("_derivatives", Derivatives(self.origin))
            return known.of(name, parameter)

    def sample(self, count: int, seed: int = 0) -> dict[str, Array]:
        """Draw the unknowns of a fit from their `covariance`, and simulate each draw.

        The draws are normal, or log-normal if those fit the data better, and keep all bounds.

        Parameters
        ----------
        count : int
            The number of draws, at most 100,000.
        seed : int, default 0
            The seed of the draws.

        Returns
        -------
        dict of str to numpy.ndarray
            A row for each draw, under the name of each static variable and free event, as
            "initial(x)" for a free initial value, and as "final(x)" for each state.

        Raises
        ------
        ProblemError
            If this is no verified fit, was read from a file, or leaves an unknown undetermined.

        Warns
        -----
        OcpkitWarning
            If an unknown is on a bound. Every draw then has it there.

        Examples
        --------
        >>> p = ok.Problem("decay", horizon=3)
        >>> x, rate = p.state("x", 8), p.variable("rate", lower=0)
        >>> p.ode(x, -rate * x)
        >>> p.observe("x", x, [1, 2, 3], [4.1, 1.9, 1], sigma=0.1)
        >>> {name: draws.shape for name, draws in ok.solve(p).sample(50).items()}
        {'final(x)': (50,), 'rate': (50,)}
        """
        from .fits.sampling import MAX_DRAWS, sampled

        count, seed = whole_number(count, "count", most=MAX_DRAWS), whole_number(seed, "seed", 0)
        with one_at_a_time(), np.errstate(all="ignore"):
            return sampled(self, self._fitted_instance("sample"), count, seed)

    def profile(self, name: str, values: Any = None, *, level: float = 0.95) -> Profile:
        """Fit again with one unknown fixed at other values, to find those that the data allow.

        Unlike a standard error, this holds on a bound, on a kink, and far from the optimum.

        Parameters
        ----------
        name : str
            A static variable, a free event or an entry, or a free initial value as "initial(x)".
        values : sequence of float, optional
            The values to try. By default they go to either side until the interval is passed.
        level : float, default 0.95
            The confidence of the interval.

        Returns
        -------
        Profile
            It has the `values`, their `objectives`, the `interval`, and a `plot`.

        Raises
        ------
        ProblemError
            If this is no verified fit, was read from a file, or has no such unknown.

        Warns
        -----
        OcpkitWarning
            If it finds a better fit than this one.

        Examples
        --------
        >>> p = ok.Problem("decay", horizon=3)
        >>> x, rate = p.state("x", 8), p.variable("rate", lower=0)
        >>> p.ode(x, -rate * x)
        >>> p.observe("x", x, [1, 2, 3], [4.1, 1.9, 1], sigma=0.1)
        >>> [round(end, 2) for end in ok.solve(p).profile("rate").interval]
        [0.67, 0.72]
        """
        from .fits.profiles import profiled

        with one_at_a_time(), np.errstate(all="ignore"):
            return profiled(self, self._fitted_instance("profile"), name, values, level)

    def _fitted_instance(self, method: str) -> Instance:
        if not (self.observations and self.verified):
            raise ProblemError(f"{method}() needs a verified fit to data, without scenarios.")
        if self.origin is None or self.again is None:
            raise ProblemError(
                f"{method}() needs the equations, which only the result of solve() itself has. "
                "Solve again, with this one as the warm start."
            )
        return self.origin.statement.written

    def hamiltonian(self, t: Any) -> Any:
        """Evaluate the Hamiltonian along the solution.

        It is the running objective, plus the costates times the states' rates, less the shadow
        prices times the rates of spending.

        Parameters
        ----------
        t : float or array_like
            Times within the horizon.

        Returns
        -------
        float or numpy.ndarray
            The Hamiltonian at each time, in units of the objective per unit of time.
        """
        return Signal(self.optimality_curve().select(slice(0, 1)), *self.horizon)(t)

    def pontryagin_residual(self, t: Any) -> Any:
        """Estimate how much a better choice of the controls would improve the Hamiltonian.

        The minimum principle makes this zero at an optimum. The estimate comes from the slope and
        curvature of the Hamiltonian in each control, and leaves out held controls.

        Parameters
        ----------
        t : float or array_like
            Times within the horizon.

        Returns
        -------
        float or numpy.ndarray
            The improvement at each time, in the Hamiltonian's unit. It is never negative.
        """
        return Signal(
            self.optimality_curve().select(slice(1, 2)).clipped(0, np.inf), *self.horizon
        )(t)

    def switching_function(self, name: str) -> Signal:
        """Give the derivative of the Hamiltonian with respect to a control.

        At an optimum it is zero where the control is off its bounds, and its sign says which bound
        a bang-bang control is on. It includes the terms of active path constraints. A held control
        has no condition at a single instant, so its switching function is zero throughout.

        Parameters
        ----------
        name : str
            The name of a control, or of one entry such as "u[2]".

        Returns
        -------
        Signal
            A function of time.

        Raises
        ------
        ProblemError
            If `name` is not a control.
        """
        slot = self.layout.find(name)
        if slot.kind != "control":
            raise ProblemError(f"'{name}' is not a control, so it has no switching function.")
        columns = slice(2 + slot.first, 2 + slot.first + slot.size)
        return Signal(self.optimality_curve().select(columns), *self.horizon, slot.vector)

    def figure(
        self, against: Result | None = None, label: str = "comparison", *, shown: bool = False
    ) -> Any:
        """With nothing else to set it `against`, the states stand beside the uncontrolled run."""
        controlled = bool(self.layout.names("control"))
        usual = self.uncontrolled() if against is None and controlled else None
        other = (usual, "no control") if against is None else (against, label)
        return self._figure(*other, "" if self.verified else ", NOT VERIFIED", shown)

    def save(self, path: PathLike) -> None:
        """Write the whole solution as JSON, for `ocpkit.load`.

        Parameters
        ----------
        path : str or path-like
            The file to write. A file of that name is replaced.
        """
        storage.save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        """Lets a solution pass between processes without its problem's symbols."""
        return storage.from_data, (storage.to_data(self), Solution)

    def __repr__(self) -> str:
        return (
            f"<Solution of {self.layout.problem!r}: objective {self.objective:.7g}, {self.status}>"
        )

    def _repr_html_(self) -> str:
        """What a notebook shows. A result that is not verified says so first, and says why."""
        verdict = "verified" if self.verified else f"NOT VERIFIED ({self.status})"
        check = f"largest relative error {self.check.worst:.1e}" if self.check.errors else "not run"
        rows = [
            *([] if self.verified else [("why", self.message)]),
            *self._main_figures(),
            *(
                (f"standard error of {name}", notebook.numbers(error, 3))
                for name, error in self.standard_errors.items()
            ),
            *((f"{name} switches", notebook.numbers(at, 6)) for name, at in self.switches.items()),
            ("check", check),
            ("method", f"{self.method['name']}, {self.size['intervals']} intervals"),
            ("solver", f"{self.solver}, {counted(self.iterations)}, {self.seconds:.2f} s"),
            *(("warning", text) for text in self.warnings),
        ]
        return notebook.page(f"Solution of {self.layout.problem}: {verdict}", rows, self.figure())

    def __str__(self) -> str:
        return summary(self)


def load(path: PathLike) -> Solution:
    """Read a solution that `Solution.save` wrote.

    Parameters
    ----------
    path : str or path-like
        The JSON file, of at most 512 MiB.

    Returns
    -------
    Solution
        The saved result, which can be evaluated, plotted and used as a warm start. The file holds
        no equations, so its plots lack the uncontrolled run.

    Raises
    ------
    InputError
        If the file cannot be read, is too large or damaged, is not a saved solution, or has a later
        format version.

    Examples
    --------
    >>> p = ok.Problem("regulator", horizon=1)
    >>> x, u = p.state("x", initial=1), p.control("u")
    >>> p.ode(x, u)
    >>> p.minimize(running=x**2 + u**2)
    >>> ok.solve(p).save("regulator.json")
    >>> round(ok.load("regulator.json").objective, 4)
    0.7616
    """
    return storage.load(path, Solution)


class SolveError(OcpkitError, RuntimeError):
    """A solve ended without a verified optimum.

    The message says why. With `throw=False`, `solve` returns the solution instead of raising this.

    Attributes
    ----------
    solution : Solution
        What was reached. Its `status`, `check`, `conflicts` and `attempts` help to find the cause.
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a solve.

    It is a `KeyboardInterrupt`, so `except Exception` does not catch it.

    Attributes
    ----------
    solution : Solution
        The last iterate, which can be saved or used as a warm start.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.message)
        self.solution = solution
