"""The part of `Problem` that fits a model to measurements."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ..support.arrays import Expression
from ..support.errors import ProblemError
from .declarations import Observation, Range, entry_names, numbers
from .events import Events
from .measurements import checked_measurements, checked_noise, is_symbolic
from .noise import Noise
from .registry import INSTANT, RUNNING, refuse_taken

#: How many levels of an expression CasADi compares to tell that it is the one which has that name.
_DEPTH = 8


class Observations(Events):
    """Series of measurements."""

    def observe(
        self,
        name: str,
        value: Expression,
        times: Any,
        values: Any,
        sigma: Any = None,
        *,
        noise: Noise | None = None,
        over: Any = None,
    ) -> None:
        """Fit an expression to measurements, by adding sum(((value - values) / sigma)^2).

        The sum is added to the objective, which may be left out if there is nothing else to
        minimise. With another kind of `noise` it is the deviance, which is -2 log likelihood less a
        constant. A solution then has `standard_errors` of the static variables.

        Parameters
        ----------
        name : str
            The name of the series. A result gives the fitted curve under this name. It may be the
            name of the state or the output that is observed.
        value : expression
            What was measured: a state, or any expression without a control.
        times : sequence of float
            At most 5,000 times within the horizon. They may repeat, and need not be in order.
        values : array_like
            One value for each time, or for a vector one row for each time. NaN or None is a gap.
        sigma : float, array_like or expression, optional
            The standard deviation of the measurements: one for all, for each entry, or for each
            value. By default it is 1 in the sum, and the standard errors take it from the
            residuals. An expression may have unknowns, and adds 2 log(sigma) for each value.
        noise : Poisson, NegativeBinomial, Binomial or LogNormal, optional
            How the measurements scatter, if they are not normal.
        over : float or sequence of float, optional
            Makes `value` a rate, and each measurement its total over a period of this length that
            ends at the measurement's time. The rate may then contain a control.

        Raises
        ------
        ProblemError
            If the name is taken, a time is outside the horizon, the data do not match the times or
            are all gaps, `sigma` is not positive, or `value` contains a control. Also for a
            negative count, more successes than trials, or a log-normal value that is not positive.

        Examples
        --------
        >>> p = ok.Problem("decay", horizon=3)
        >>> x, rate = p.state("x", 8), p.variable("rate", lower=0)
        >>> p.ode(x, -rate * x)
        >>> p.observe("x", x, [1, 2, 3], [4, None, 1], sigma=0.1)
        >>> round(ok.solve(p).variables["rate"], 4)
        0.6931
        """
        what, noise = f"observation '{name}'", checked_noise(name, sigma, noise)
        body = self._expression(value, f"O{what[1:]}", INSTANT if over is None else RUNNING)
        refuse_taken(name, self.observations, self.events)
        data = checked_measurements(name, body.numel(), times, values, noise, over)
        self._refuse_outside(data.times, f"A time of {what}")
        self._refuse_outside(data.since, f"The start of a period of {what}")
        spread, size = None, body.numel() if body.numel() > 1 else None
        if is_symbolic(noise.spread):
            spread = self._expression(noise.spread, f"{noise.word} of {what}", INSTANT)
            if spread.numel() not in (1, body.numel()):
                raise ProblemError(f"{noise.word} of {what} needs 1 or {body.numel()} entries.")
            spread = ca.repmat(spread, body.numel() // spread.numel(), 1)
        named = self.quantities.get(name)
        known = named and (named.definition if named.kind == "output" else named.symbol)
        if known is None or known.shape != body.shape or not ca.is_equal(known, body, _DEPTH):
            self._declare(name, "output", size, definition=body)
        total = None if over is None else self._total(f"total({name})", body, size)
        self.observations[name] = Observation(name, body, data, spread, total)
        self._model = None

    def _total(self, name: str, rate: ca.SX, size: int | None) -> ca.SX:
        """New states that add up a `rate` from the start."""
        name, zero = self.unused_name(name), numbers(0, rate.numel())
        start = self._new_symbols(
            entry_names(f"initial({name})", rate.numel(), size is not None), "initial value"
        )
        ends: dict[str, Any] = {
            "initial": Range(zero, zero),
            "final": Range.unbounded(rate.numel()),
        }
        total = self._declare(name, "state", size, start=start, **ends)
        self.equations.update(zip(self.quantities[name].entries, ca.vertsplit(rate), strict=True))
        return total
