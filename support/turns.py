"""Let threads take turns, as neither MUMPS nor CasADi's symbols are thread-safe."""

from __future__ import annotations

import os
import threading

_LOCKS = [threading.RLock()]
if hasattr(os, "register_at_fork"):
    # A forked child has none of its parent's other threads, so none of them could free the lock.
    os.register_at_fork(after_in_child=lambda: _LOCKS.append(threading.RLock()))


def one_at_a_time() -> threading.RLock:
    """The lock that a solve holds. Solves that are to overlap need processes."""
    return _LOCKS[-1]


def alone() -> bool:
    """Whether no other thread could print, or hold a lock. That of tqdm only redraws its bars."""
    return all(
        thread is threading.current_thread() or type(thread).__module__.startswith("tqdm.")
        for thread in threading.enumerate()
    )
