"""Restate a problem with kinks, jumps or limits on rates as one that a smooth solver can take.

`operations.py` replaces operations inside a declaration's expressions, and is what the others use.
`disguised.py` turns conditions on time into events. `lifting.py` adds the slack variables and the
states that make a restatement exact. `smoothing.py` and `modes.py` deal with the switches that are
left. Start with `operations.py`.
"""
