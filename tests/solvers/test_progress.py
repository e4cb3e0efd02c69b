"""What a user is told during a solve, and after it."""

import io
import sys

import pytest

import ocpkit as ok
from ocpkit.solvers import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "arguments", "shown"),
    [
        (Terminal, 0, {}, True),
        (Terminal, 3_600, {}, False),
        (io.StringIO, 0, {}, False),
        (Terminal, 0, {"progress": lambda attempt: None}, False),
    ],
)
def test_only_a_long_solve_on_a_terminal_shows_a_line(monkeypatch, stream, delay, arguments, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY", delay)
    ok.solve(ok.catalogue.load("si"), **arguments)
    text = sys.stderr.getvalue()
    assert ("ocpkit, " in text, bool(text)) == (shown, shown)
    assert not text.split("\r")[-1].strip()


def test_the_attempts_print_as_numbered_sentences(si_solution):
    lines = str(si_solution.attempts).splitlines()
    assert len(lines) == len(si_solution.attempts)
    assert lines[0].startswith("1. Simulated guess (") and "the solver converged after" in lines[0]
    assert f"at an objective of {si_solution.objective:.8g}." in lines[-1]
