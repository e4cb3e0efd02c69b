"""The exceptions and warnings that ocpkit raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

#: A message lists at most this many valid names, so that it stays readable for a large model.
_MOST_LISTED = 40


class OcpkitError(Exception):
    """The base of the errors that ocpkit raises on purpose.

    Catch it to handle `ProblemError`, `InputError`, `SimulationError` and `SolveError` alike.
    """


class ProblemError(OcpkitError, ValueError):
    """A mistake in a declaration or in the arguments of a call.

    The message uses the names that you declared. It is also a `ValueError`.

    Examples
    --------
    >>> try:
    ...     ok.Problem("backwards", horizon=(5, 2))
    ... except ok.ProblemError as error:
    ...     print(error)
    The horizon must end after 5, not at 2.
    """


class InputError(OcpkitError, ValueError):
    """A file that cannot be read, because it is missing, too large or malformed.

    It is also a `ValueError`.
    """


class SimulationError(OcpkitError, ArithmeticError):
    """A simulation that cannot be carried to the end of the horizon.

    A state blew up, a rate was NaN or infinite, an algebraic equation had no root that could be
    found, or the model changed too fast to follow. It is also an `ArithmeticError`.
    """


class UnknownName(ProblemError, KeyError):
    """A look-up by a name that the problem does not have."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class OcpkitWarning(UserWarning):
    """Something about an input or a result that you should know, but that stops nothing.

    It is a `UserWarning`. `warnings.simplefilter("error", ok.OcpkitWarning)` makes it an error.
    """


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and offer the nearest valid one."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = ", ".join(choices[:_MOST_LISTED]) + (", ..." if len(choices) > _MOST_LISTED else "")
    return f"Unknown {what} {name!r}.{hint} Valid: {listed or 'none'}."
