"""Restate a problem as a simpler one, carry a start there, and carry the result back.

Start with `reduction.py`, the interface, and `statement.py`, a chain of reductions. `slacks.py` and
`rate_states.py` are made before any solve. `smoothing.py`, `modes.py` and `pulses.py` are made by
the moves of the search. `switches.py` finds the thresholds that the first two of those work on.
"""
