"""Solve problems with kinks, jumps or limits on rates, by way of smooth restatements of them.

`restating.py` moves paths between a problem and a restatement of it. `continuation.py` finds a
start by smoothing the switches ever less, and `mode_search.py` then makes each switch an event.
Start with `strategy.py`, which chooses among them.
"""
