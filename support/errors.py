"""The exceptions and warnings that ocpkit raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class OcpkitError(Exception):
    """Base of every error that ocpkit raises on purpose."""


class ProblemError(OcpkitError, ValueError):
    """A mistake in a declaration or in the arguments of a call."""


class InputError(OcpkitError, ValueError):
    """A file that cannot be read."""


class SimulationError(OcpkitError, ArithmeticError):
    """A simulation that met a NaN or blew up."""


class UnknownName(ProblemError, KeyError):
    """A look-up by a name that the problem does not have."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class OcpkitWarning(UserWarning):
    """Something about a result that its user should know."""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, and offer the nearest valid one."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return f"Unknown {what} {name!r}.{hint} Valid: {listed or 'none'}."
