"""The integrator reports its failures, and leaves the program's warnings as they are."""

import threading
import warnings

import numpy as np
import pytest
import scipy.integrate  # noqa: F401  (importing it adds filters of its own)

from ocpkit.simulation.integration import lsoda


def decay(rates=lambda y, t: -y, **options):
    return lsoda(rates, np.ones(1), np.array([0.0, 1.0]), 1e-9, np.full(1, 1e-12), **options)


@pytest.mark.parametrize("action", ["always", "error", "ignore"])
def test_a_stall_is_found_silently_under_any_filter(action):
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter(action)
        before = list(warnings.filters)
        assert decay(mxstep=2) is None
        assert decay()[-1] == pytest.approx(np.exp(-1))
        assert warnings.filters == before and not shown


def test_no_filter_leaks_through_a_thread_that_saves_and_restores_them():
    before, entered, finished = list(warnings.filters), threading.Event(), threading.Event()

    def overlap():
        with warnings.catch_warnings():
            entered.set()
            finished.wait()

    other = threading.Thread(target=overlap, daemon=True)

    def rates(y, t):
        if not entered.is_set():
            other.start()
            entered.wait()
        return -y

    decay(rates)
    finished.set()
    other.join()
    assert warnings.filters == before


def test_a_filter_that_is_set_meanwhile_is_kept():
    def rates(y, t):
        warnings.simplefilter("ignore", BytesWarning, lineno=7)
        return -y

    decay(rates)
    assert warnings.filters[0] == ("ignore", None, BytesWarning, None, 7)


def test_a_warning_that_shows_once_is_not_shown_anew():
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        for _ in range(2):
            warnings.warn("once", UserWarning, stacklevel=1)
            decay()
    assert len(shown) == 1
